"""Makes the parts of a device that depend on its processor and its link."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..base.ration import Ration
from ..base.text import storable
from ..base.tuning import Background, Reviews, Sequences
from ..link import Link, RealLink
from ..models.inputs import Input
from ..payloads.ladders import Ladder
from ..policy.strategies import Policy
from ..protos.offer import Offer
from ..stages.engines import engine_named
from ..stages.engines.interface import Engine
from .costs.estimator import Estimator, FirstEstimates
from .costs.profiling import Profiler
from .model.cache import StageCache
from .model.processor import Processor
from .model.store import StageStore
from .planning.deployment import Deployment
from .planning.forecast import RunForecast
from .planning.quickest import QUICKEST
from .settings import Settings
from .transport.client import EdgeClient
from .transport.gauge import Gauge, Prober
from .transport.interface import Transport
from .transport.measured import MeasuredTransport
from .transport.uplink import Uplink


class Rig:
    """This machine on a real link. Emulation subclasses it to wrap each part, and so does a test to force one.

    Attributes:
        reviews: When a policy's plan is reviewed, and `frame_review_s` how often a stream's ladder is.
        answers_early: Its device can take exits and drafts.
        audits: Its device does the audits that it plans for.
    """

    slowdown = 1.0
    answers_early = True
    audits = True
    reviews = Reviews()
    frame_review_s = Sequences.REVIEW_S

    def __init__(self, settings: Settings, link: Link) -> None:
        self.settings = settings
        self.link = link

    def default_policy(self, offer: Offer) -> str:
        """An SNR changes within an inference, and needs a rule that reads it. But early answers gain far more."""
        is_measured = isinstance(self.link, RealLink) and not self.link.reports_snr
        return QUICKEST if is_measured or (offer.proposers and self.answers_early) else self.link.default_policy

    def connect(self, client: EdgeClient, epoch: float) -> tuple[Transport, Gauge]:
        """The link, whose clock starts at `epoch` on the `perf_counter`."""
        assert isinstance(self.link, RealLink)
        if self.settings.throttle:
            self.link.expect_stalls(self.settings.throttle.stall_s)
        uplink = Uplink()
        return MeasuredTransport(client, self.link, uplink), Prober(client, self.link, uplink, self.probing_ration())

    def processor(self) -> Processor:
        """What does the device's work."""
        return Processor(self.settings.throttle)

    def engine(self) -> Engine:
        """What runs its stages."""
        return engine_named(self.settings.engine, threads=self.settings.threads)

    def store(self, client: EdgeClient, transport: Transport, cache: StageCache) -> StageStore:
        """What gets its stages."""
        return StageStore(self.settings, client, transport, cache, self.engine())

    def profiler(self, client: EdgeClient, store: StageStore, examples: Sequence[Input]) -> Profiler:
        """What times them."""
        return Profiler(self.settings, client, store, examples)

    def estimator(self, first: FirstEstimates, offer: Offer, gauge: Gauge) -> Estimator:
        """What follows the times from there."""
        if not self.answers_early:
            first = replace(first, ladders=[one for one in first.ladders if not one.early])
        return Estimator(first, self.settings, lambda: gauge.round_trip_s - gauge.link.round_trip_s)

    def narrow(self, ladders: list[Ladder]) -> Sequence[Ladder]:
        """Those of some ladders that the planner may choose from."""
        return ladders

    def learning_ration(self) -> Ration:
        """How often it learns."""
        return Ration(*Background.LEARNING)

    def probing_ration(self) -> Ration:
        """How often it probes a steady link."""
        return Ration(*Background.PROBING)

    def forecast(self, goal: Deployment, gauge: Gauge, queue_s: float) -> RunForecast:
        """What the run is expected to take."""
        return RunForecast(goal, gauge, queue_s)

    def logged_setting(self) -> dict[str, Any]:
        """The fields of a run log's plan that describe the device and its link."""
        return {
            "link": storable(self.link.spec),
            "emulated_link": self.link.emulated,
            "reports_snr": self.link.reports_snr,
            "engine": self.settings.engine,
            "slowdown": self.slowdown,
            "scenario": "measured",
        }

    def plan_key(self, policy: str | Policy) -> str:
        """The name under which its plans are cached. A change of its spelling would lose those."""
        settings = self.settings
        names = ("result_at", "objective", "device_power_w", "codec", "engine", "threads")
        fields = self._key_fields() | {name: getattr(settings, name) for name in names}
        text = ", ".join(f"{name}={value!r}" for name, value in fields.items())
        name = policy if isinstance(policy, str) else "edge-only"
        channel = self.link.channel() if self.link.emulated else None
        private = " features only" if settings.features_only else ""
        return f"(Settings({text}), {name!r}, {self.link.spec!r}, {channel!r}){settings.reply}{private}"

    def _key_fields(self) -> dict[str, object]:
        return {"slowdown": self.slowdown, "scenario": None}
