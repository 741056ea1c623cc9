"""Times a model on this device, and the calls to its edge."""

import statistics
from contextlib import closing
from dataclasses import replace
from typing import Any

from ..base.errors import InputError
from ..base.stored import PathLike
from ..base.tuning import Profiling
from ..models import timing
from ..models.inputs import read_sample
from ..models.timing import MACHINE_PROFILE, CallCost, MachineProfile
from ..protos.offer import Offer
from ..protos.security import Security
from ..stages.engines.interface import joined_spans
from ..stages.samples import synthetic_sample
from .cache import StageCache
from .client import EdgeClient
from .grpc_transport import GrpcTransport
from .settings import Settings
from .store import StageStore


def machine_profile(
    settings: Settings, client: EdgeClient, store: StageStore, offer: Offer, example: Any
) -> MachineProfile:
    """The stored profile of this work on this machine, or else a new one."""
    manifest, setting = offer.manifest, (settings.engine, settings.threads, settings.profiled_codec)
    shapeless_key = repr((timing.architecture_of(manifest), timing.describe_machine(), *setting))  # as first released
    key = shapeless_key + timing.shapes_of(manifest) + "quick" * settings.quick_decode
    # That release timed stages one by one. Where they run joined, its profile serves only while the edge is away.
    outdated = (store.joins or settings.quick_decode) and client.reachable
    for stored in (store.cache.load(MACHINE_PROFILE, one) for one in ((key,) if outdated else (key, shapeless_key))):
        if stored is not None and stored.is_of(manifest):
            return stored
    try:
        read_sample(example, manifest)
    except InputError:  # none was given, or it is bad and will be reported when it is run
        example = None
    profile = _measure(settings, client, store, offer, example, Profiling.REPEATS)
    store.cache.store(MACHINE_PROFILE, key, profile)
    return profile


def profile_against(
    edge: str, cache: PathLike, *, example: Any, repeats: int, security: Security, **how: Any
) -> MachineProfile:
    """Time an edge's model on this machine, without becoming one of its devices. `how` are Settings."""
    settings = Settings(**how)
    with closing(EdgeClient(edge, security)) as client:
        client.connect()
        store = StageStore(settings, client, GrpcTransport(client), StageCache(cache))
        return _measure(settings, client, store, client.describe(settings.variant), example, repeats)


def _measure(
    settings: Settings, client: EdgeClient, store: StageStore, offer: Offer, example: Any, repeats: int
) -> MachineProfile:
    manifest = offer.manifest
    source = synthetic_sample(manifest, 0) if example is None else example
    profile = timing.profile_machine(
        manifest,
        (store.stand_in(offer, range(index, index + 1)) for index in range(manifest.stage_count)),
        lambda: read_sample(source, manifest, settings.quick_decode),
        engine=settings.engine,
        codec=settings.profiled_codec,
        repeats=repeats,
        joined=((span, store.stand_in(offer, span)) for span in joined_spans(manifest) if store.joins),
    )

    def median_s(size_bytes: int) -> float:
        return statistics.median(client.retry(lambda: client.probe(size_bytes)) for _ in range(repeats))

    fixed_s = median_s(0)
    for size_bytes in Profiling.PROBE_BYTES:
        if (extra_s := max(median_s(size_bytes) - fixed_s, 0.0)) > Profiling.SLOW_PROBE_S:
            break
    return replace(profile, call=CallCost(fixed_s, extra_s / size_bytes))
