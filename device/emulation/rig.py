"""Puts a device together with whatever its arguments ask to emulate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ...base.errors import InputError
from ...base.machine import slowdown_for
from ...base.ration import Ration
from ...base.throttle import cpu_throttle
from ...link import Link, RealLink
from ...models.inputs import Input
from ...models.timing import Start
from ...policy import PaperScenario
from ...policy.checks import number
from ...protos.offer import Offer
from ..costs.estimator import Estimator, FirstEstimates
from ..costs.profiling import Profiler
from ..model.processor import Processor
from ..model.store import StageStore
from ..planning.deployment import Deployment
from ..planning.forecast import RunForecast
from ..rig import Rig
from ..settings import Settings
from ..transport.client import EdgeClient
from ..transport.gauge import Gauge
from ..transport.interface import Transport
from ..transport.plain import PlainTransport
from .clock import Clock
from .link import EmulatedGauge, EmulatedLink
from .paper import PaperEstimator, PaperForecast, PaperProcessor, PaperProfiles, PaperTransport
from .processor import SlowProcessor, slowed

MOST_SLOWDOWN = 1e6


class EmulatedRig(Rig):
    """A processor that is `slowdown` times slower, on a link that may be emulated. `cpu_mhz` is only for the log."""

    clock = Clock()

    def __init__(self, settings: Settings, link: Link, slowdown: float = 1.0, cpu_mhz: float | None = None) -> None:
        super().__init__(settings, link)
        self.slowdown = slowdown
        self._cpu_mhz = cpu_mhz

    def connect(self, client: EdgeClient, epoch: float) -> tuple[Transport, Gauge]:
        if isinstance(self.link, RealLink):
            return super().connect(client, epoch)
        return EmulatedLink(PlainTransport(client), self.link, epoch, self.clock), EmulatedGauge(client, self.link)

    def processor(self) -> Processor:
        return SlowProcessor(self.slowdown, self.clock) if self.slowdown > 1 else super().processor()

    def profiler(self, client: EdgeClient, store: StageStore, examples: Sequence[Input]) -> Profiler:
        return Profiler(self.settings, client, store, examples, Start.WARM if self.slowdown > 1 else Start.LATER)

    def estimator(self, first: FirstEstimates, offer: Offer, gauge: Gauge) -> Estimator:
        return super().estimator(slowed(first, self.slowdown), offer, gauge)

    def learning_ration(self) -> Ration:
        """An emulated wait is no processor time, so a share of that would starve it."""
        return Ration(1.0, 0.0) if self.link.emulated or self.slowdown > 1 else super().learning_ration()

    def logged_setting(self) -> dict[str, Any]:
        return super().logged_setting() | {"cpu_mhz": self._cpu_mhz}


class PaperRig(EmulatedRig):
    """The paper's processors and number sizes."""

    def __init__(self, settings: Settings, link: Link, scenario: PaperScenario) -> None:
        own = replace(settings, exact_weights=True, follow_drift=False, stops_anywhere=True, chooses_ways=False)
        super().__init__(own, link)
        self._profiles = PaperProfiles(scenario)

    def default_policy(self, offer: Offer) -> str:
        return self.link.default_policy

    def connect(self, client: EdgeClient, epoch: float) -> tuple[Transport, Gauge]:
        transport, gauge = super().connect(client, epoch)
        return PaperTransport(transport, self._profiles, self.clock), gauge

    def processor(self) -> Processor:
        return PaperProcessor(self._profiles, self.clock)

    def estimator(self, first: FirstEstimates, offer: Offer, gauge: Gauge) -> Estimator:
        return PaperEstimator(first, self.settings, self._profiles, offer.manifest)

    def forecast(self, goal: Deployment, gauge: Gauge, queue_s: float) -> RunForecast:
        return PaperForecast(goal, gauge, queue_s)

    def logged_setting(self) -> dict[str, Any]:
        return super().logged_setting() | {"scenario": "paper"}

    def _key_fields(self) -> dict[str, object]:
        return super()._key_fields() | {"scenario": self._profiles.scenario}


def rig_for(
    settings: Settings,
    link: Link,
    slowdown: float,
    cpu_mhz: float | None,
    scenario: PaperScenario | None,
    rig_class: type[EmulatedRig] | None = None,
) -> Rig:
    """The real rig, unless something is to be emulated. `rig_class` stands in for the usual emulated one."""
    if cpu_mhz is not None:
        if slowdown != 1:
            raise InputError("--cpu-mhz sets the slowdown. Give it or --slowdown, and not both.")
        slowdown = slowdown_for(cpu_mhz)
    slowdown = number("slowdown", slowdown, 1, MOST_SLOWDOWN)

    if scenario is not None:
        if slowdown != 1 or settings.codec not in (None, "raw"):
            raise InputError("The paper's scenario sets the device's speed and sizes. Drop --slowdown and --codec.")
        return PaperRig(settings, link, scenario)
    if slowdown == 1:
        settings = replace(settings, throttle=cpu_throttle())
    if rig_class is None and isinstance(link, RealLink) and slowdown == 1 and cpu_mhz is None:
        return Rig(settings, link)
    return (rig_class or EmulatedRig)(settings, link, slowdown, cpu_mhz)
