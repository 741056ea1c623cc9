"""Times a model on this device, and the calls to its edge."""

import statistics
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from ..base.errors import InputError
from ..base.machine import cpu_quota, describe_machine
from ..base.stored import PathLike
from ..base.tuning import Profiling
from ..link import Link, RealLink
from ..models import timing
from ..models.inputs import Examples, read_sample
from ..models.timing import MACHINE_PROFILE, CallCost, MachineProfile
from ..payloads.calibration import Ladder, every_ladder, usable_here
from ..payloads.codecs import codec_named, needs_basis
from ..payloads.packing import pack, pack_input
from ..protos.offer import Offer
from ..protos.security import Security
from ..stages.manifest import Manifest
from ..stages.samples import synthetic_sample
from ..stages.weights import stand_in_tensors
from .cache import StageCache
from .client import EdgeClient
from .estimator import Estimator, Known
from .grpc_transport import GrpcTransport
from .settings import Settings
from .store import StageStore


def estimator_for(
    settings: Settings,
    client: EdgeClient,
    store: StageStore,
    link: Link,
    given: MachineProfile | None,
    example: Any,
    offer: Offer,
) -> Estimator:
    """First estimates for an offer. Without a `given` profile the stages are timed, unless they have been before."""
    manifest = offer.manifest
    if given is not None:
        given.check_fits(manifest, settings.engine, settings.profiled_codec)
    machine = given or _stored_or_measured(settings, client, store, offer, example)
    known = Known(
        ladders=(ladders := list(every_ladder(usable_here(offer.choices), offer.ladders))),
        coding_factor=_coding_factor(settings, manifest, ladders, example),
        paper=settings.scenario.profile(manifest.layer_table()) if settings.scenario else None,
        tail_s=offer.tail_s,
        reply_bytes=settings.brief.size_bytes(manifest) if settings.brief else None,
        preprocess_s=_preprocess_s(settings, manifest, example),
        round_trip_s=link.measured_round_trip_s if isinstance(link, RealLink) else None,
    )
    return Estimator(machine, offer.edge_s, settings, known)


def _stored_or_measured(
    settings: Settings, client: EdgeClient, store: StageStore, offer: Offer, example: Any
) -> MachineProfile:
    """The stored profile of this work on this machine, or else a new one."""
    manifest, setting = offer.manifest, (settings.engine, settings.threads, settings.profiled_codec)
    first_key = repr((timing.architecture_of(manifest), describe_machine(), *setting))
    key = repr((first_key, timing.shapes_of(manifest), cpu_quota(), settings.slowdown > 1))
    # The first release timed each stage alone in a loop. Its profiles serve while the edge is away.
    for stored in (
        store.cache.load(MACHINE_PROFILE, one) for one in ((key,) if client.reachable else (key, first_key))
    ):
        if stored is not None and stored.is_of(manifest):
            return stored
    profile = _measure(
        settings, client, store, offer, next(iter(_readable(example, manifest)), None), Profiling.REPEATS
    )
    store.cache.store(MACHINE_PROFILE, key, profile)
    return profile


def _preprocess_s(settings: Settings, manifest: Manifest, example: Any) -> float | None:
    """The mean time to prepare the examples, if there are any. No stored profile knows today's inputs."""
    reads = [partial(read_sample, one, manifest, settings.quick_decode) for one in _readable(example, manifest)]
    if not reads:
        return None
    return statistics.fmean(timing.time_in_turn([read], 3 if reads[1:] else 5, first=True)[0].mean_s for read in reads)


def _coding_factor(settings: Settings, manifest: Manifest, ladders: list[tuple[int, Ladder]], example: Any) -> float:
    """How much longer coding takes here than on the machine that calibrated, by one codec that needs no basis."""
    ways = [
        (cut, rung)
        for cut, (rung, *_) in ladders
        if cut in manifest.narrow_cuts and rung.encode_s and rung.codec != "raw" and not needs_basis(rung.codec)
    ]
    if not ways:
        return 1.0
    # An exact codec's time depends much on the values, and a short one is mostly noise.
    cut, rung = max(ways, key=lambda way: (not codec_named(way[1].codec).exact, way[1].encode_s))
    if cut:
        encode = partial(pack, manifest, cut, stand_in_tensors(manifest.cuts[cut]), rung.codec)
    else:
        source = next(iter(_readable(example, manifest)), None)
        sample = synthetic_sample(manifest, 0) if source is None else read_sample(source, manifest)
        encode = partial(pack_input, manifest, sample, rung.codec)
    return timing.time_in_turn([encode], Profiling.REPEATS, settings.slowdown > 1)[0].mean_s / rung.encode_s


def profile_against(
    edge: str, cache: PathLike, *, example: Any, repeats: int, security: Security, **how: Any
) -> MachineProfile:
    """Time an edge's model on this machine, without becoming one of its devices. `how` are Settings."""
    settings = Settings(**how)
    with closing(EdgeClient(edge, security)) as client:
        client.connect()
        store = StageStore(settings, client, GrpcTransport(client), StageCache(cache))
        return _measure(settings, client, store, client.describe(settings.variant), example, repeats)


def _readable(example: Any, manifest: Manifest) -> list[Any]:
    """A few of the examples. One that is bad will be reported when it is run."""
    every, found = example if isinstance(example, Examples) else [] if example is None else [example], []
    for one in every[:: -(-len(every) // Profiling.EXAMPLES) or 1]:
        with suppress(InputError):
            read_sample(one, manifest)
            found.append(one)
    return found


def _measure(
    settings: Settings, client: EdgeClient, store: StageStore, offer: Offer, example: Any, repeats: int
) -> MachineProfile:
    manifest, load, warm = offer.manifest, partial(store.stand_in, offer), settings.slowdown > 1
    source = synthetic_sample(manifest, 0) if example is None else example
    profile = timing.profile_machine(
        manifest,
        timing.time_stages(manifest, load, store.joins, repeats, warm=warm, most_bytes=Profiling.HELD_BYTES),
        lambda: read_sample(source, manifest, settings.quick_decode),
        engine=settings.engine,
        codec=settings.profiled_codec,
        repeats=repeats,
        warm=warm,
    )

    def median_s(size_bytes: int) -> float:
        return statistics.median(client.retry(lambda: client.probe(size_bytes)) for _ in range(repeats))

    fixed_s = median_s(0)
    for size_bytes in Profiling.PROBE_BYTES:
        if (extra_s := max(median_s(size_bytes) - fixed_s, 0.0)) > Profiling.SLOW_PROBE_S:
            break
    return replace(profile, call=CallCost(fixed_s, extra_s / size_bytes))
