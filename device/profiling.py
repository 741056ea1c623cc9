"""Times a model on this device, and the calls to its edge."""

import statistics
import threading
from contextlib import closing
from dataclasses import replace
from typing import Any

from ..base.errors import InputError
from ..base.stored import PathLike
from ..link import RealLink
from ..models.inputs import read_sample
from ..models.timing import (
    MACHINE_PROFILE,
    CallCost,
    MachineProfile,
    architecture_of,
    describe_machine,
    profile_machine,
)
from ..protos.offer import Offer
from ..protos.security import Security
from ..stages.engines import engine_named
from ..stages.samples import synthetic_sample
from .cache import StageCache
from .client import EdgeClient
from .fetcher import Fetcher
from .rig import Rig
from .settings import Settings

_REPEATS = 5
_SLOW_PROBE_S = 0.02
_PROBE_SIZES_BYTES = (16 << 10, 64 << 10, 256 << 10)


def machine_profile(rig: Rig, fetcher: Fetcher, offer: Offer, example: Any) -> MachineProfile:
    """The stored profile of this architecture on this machine, or else a new one."""
    manifest, settings = offer.manifest, rig.settings
    codec = settings.profiled_codec
    key = repr((architecture_of(manifest), describe_machine(), settings.engine, settings.threads, codec))
    if (stored := rig.cache.load(MACHINE_PROFILE, key)) is not None:
        return stored
    try:
        read_sample(example, manifest)
    except InputError:  # none was given, or it is bad and will be reported when it is run
        example = None
    profile = _measure(rig, fetcher, offer, example, _REPEATS)
    rig.cache.store(MACHINE_PROFILE, key, profile)
    return profile


def profile_against(
    edge: str,
    cache: PathLike,
    *,
    example: Any,
    engine: str,
    threads: int | None,
    codec: str,
    repeats: int,
    security: Security,
) -> MachineProfile:
    """Time an edge's model on this machine, without becoming one of its devices."""
    settings = Settings(codec=codec, engine=engine, threads=threads)
    with closing(EdgeClient(edge, security)) as client:
        client.connect()
        rig = Rig(settings, client, RealLink(), StageCache(cache), engine_named(engine, threads=threads))
        return _measure(rig, Fetcher(rig, threading.Event()), rig.describe(), example, repeats)


def _measure(rig: Rig, fetcher: Fetcher, offer: Offer, example: Any, repeats: int) -> MachineProfile:
    manifest, settings = offer.manifest, rig.settings
    source = synthetic_sample(manifest, 0) if example is None else example
    profile = profile_machine(
        manifest,
        (fetcher.stand_in(offer, index) for index in range(manifest.stage_count)),
        lambda: read_sample(source, manifest),
        engine=settings.engine,
        codec=settings.profiled_codec,
        repeats=repeats,
    )
    return replace(profile, call=_time_calls(rig.client, rig.timeout_s, repeats))


def _time_calls(client: EdgeClient, timeout_s: float, repeats: int) -> CallCost:
    """An empty call's time, and the extra for each byte. Probes grow only while the network is quick."""

    def median_s(size_bytes: int) -> float:
        return statistics.median(
            client.retry(lambda: client.probe(size_bytes, timeout_s), timeout_s) for _ in range(repeats)
        )

    fixed_s = median_s(0)
    for size_bytes in _PROBE_SIZES_BYTES:
        extra_s = max(median_s(size_bytes) - fixed_s, 0.0)
        if extra_s > _SLOW_PROBE_S:
            break
    return CallCost(fixed_s, extra_s / size_bytes)
