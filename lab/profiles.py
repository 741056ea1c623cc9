"""Makes profiles, and turns stored ones into what a live device would plan from."""

import logging
from collections.abc import Sequence
from contextlib import closing
from functools import partial

from ..base.errors import InputError
from ..base.stored import PathLike
from ..device.costs.estimator import Estimator, FirstEstimates
from ..device.costs.profiling import Profiler
from ..device.emulation.processor import slowed
from ..device.emulation.rig import MOST_SLOWDOWN
from ..device.model.cache import StageCache
from ..device.model.store import StageStore
from ..device.settings import Settings
from ..device.transport.client import EdgeClient
from ..device.transport.plain import PlainTransport
from ..models.inputs import Input
from ..models.timing import MACHINE_PROFILE, MachineProfile
from ..policy import Channel, Profile
from ..policy.checks import number
from ..protos.security import Security
from ..stages.engines import engine_named

_log = logging.getLogger(__name__)


def profile_against(
    edge: str, cache: PathLike, settings: Settings, *, examples: Sequence[Input], repeats: int, security: Security
) -> MachineProfile:
    """Time an edge's model on this machine, without becoming one of its devices."""
    with closing(EdgeClient(edge, security)) as client:
        client.connect()
        engine = engine_named(settings.engine, threads=settings.threads)
        store = StageStore(settings, client, PlainTransport(client), StageCache(cache), engine)
        return Profiler(settings, client, store, examples).measure(client.describe(settings.variant), repeats)


def stored_estimator(
    device_profile: str, edge_profile: str, *, slowdown: float, device_power_w: float, result_at: str
) -> Estimator:
    """The estimates that a live device would start from, given both ends' profiles."""
    settings = Settings(device_power_w=device_power_w, result_at=result_at)
    machine = MACHINE_PROFILE.load(device_profile)
    edge = MACHINE_PROFILE.load(edge_profile)
    work = {(one.architecture, len(one.stages), one.output_bytes) for one in (machine, edge)}
    if len(work) > 1 or len({machine.shapes, edge.shapes} - {""}) > 1:
        raise InputError(
            f"{device_profile} and {edge_profile} are of different models or shapes. Profile one on both ends."
        )
    if machine.has_tail:
        _log.warning("The model has a tail, which a profile does not time. It adds the same to every cut's latency.")

    first = FirstEstimates.of_profile(machine, [stage.mean_s for stage in edge.stages], settings.device_power_w)
    return Estimator(slowed(first, number("slowdown", slowdown, 1, MOST_SLOWDOWN)), settings)


def profile_on(estimator: Estimator, channel: Channel, round_trip_s: float) -> Profile:
    """The profile that a device with these estimates would report on a described link."""
    weights_bytes = estimator.first.machine.weights_bytes
    return estimator.profile(weights_bytes, channel.median_rate_bps(), partial(channel.return_s, round_trip_s))
