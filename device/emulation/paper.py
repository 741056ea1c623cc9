"""The paper's scenario: its processors at both ends, its 64-bit values, and replies that cost nothing."""

import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import replace

from ...payloads.payload import Payload
from ...policy import PaperScenario, Profile
from ...policy.latency import Parts
from ...protos.offer import Offer
from ...stages.manifest import Manifest
from ..costs.estimator import Estimator, FirstEstimates
from ..model.processor import Work
from ..planning.forecast import Case, RunForecast
from ..settings import Settings
from ..transport.interface import Call, Reply, Request, Transport
from .clock import Clock
from .processor import SlowProcessor
from .wrappers import WrappedCall, WrappedTransport

_VERSIONS_KEPT = 4


class PaperProfiles:
    """The scenario's times and sizes for each model version."""

    def __init__(self, scenario: PaperScenario) -> None:
        self.scenario = scenario
        self._by_version: dict[str, Profile] = {}

    def of(self, manifest: Manifest) -> Profile:
        """Those of this version."""
        if (profile := self._by_version.get(manifest.version)) is None:
            profile = self.scenario.profile(manifest.layer_table())
            self._by_version = dict([*self._by_version.items(), (manifest.version, profile)][-_VERSIONS_KEPT:])
        return profile


class PaperProcessor(SlowProcessor):
    """Each stage takes at least the scenario's time."""

    def __init__(self, profiles: PaperProfiles, clock: Clock) -> None:
        super().__init__(1.0, clock)
        self._profiles = profiles

    def _least_s(self, work: Work) -> float:
        return sum(self._profiles.of(work.manifest).device_s[work.stages.start : work.stages.stop])


class PaperTransport(WrappedTransport):
    """The link carries the scenario's sizes, and the edge takes as long as the scenario's would."""

    def __init__(self, inner: Transport, profiles: PaperProfiles, clock: Clock) -> None:
        super().__init__(inner)
        self._clock = clock
        self._profiles = profiles

    def upload_bytes(self, manifest: Manifest, cut: int, payload: Payload) -> float:
        return self._profiles.of(manifest).payload_bytes[cut]

    def download_bytes(self, offer: Offer, index: int) -> float:
        return self._profiles.of(offer.manifest).weights_bytes[index]

    def call(self, request: Request) -> Call:
        edge_s = sum(self._profiles.of(request.manifest).edge_s[request.step.rung.cut :])
        return _SlowEdgeCall(self._inner.call(request._replace(reply_bytes=0)), edge_s, request.cancel, self._clock)


class _SlowEdgeCall(WrappedCall):
    def __init__(self, inner: Call, edge_s: float, cancel: threading.Event, clock: Clock) -> None:
        super().__init__(inner)
        self._clock = clock
        self._edge_s = edge_s
        self._cancel = cancel

    def send(self) -> Reply:
        reply = self._inner.send()
        held_s = self._clock.hold(time.perf_counter(), self._edge_s - reply.times.edge_s, self._cancel)
        reply.times.edge_s += held_s
        reply.times.call_s += held_s
        reply.times.emulated_s += held_s
        return reply


class PaperEstimator(Estimator):
    """Plans are made from the scenario's profile, whatever is measured."""

    sets_edge_times = True

    def __init__(self, first: FirstEstimates, settings: Settings, profiles: PaperProfiles, manifest: Manifest) -> None:
        scenario = profiles.scenario
        self._paper = paper = profiles.of(manifest)
        power_w = scenario.capacitance * scenario.device_hz**3
        super().__init__(replace(first, stage_s=paper.device_s, edge_s=paper.edge_s, power_w=power_w), settings)

    def profile(self, weights_bytes: tuple[float, ...], rate_bps: float, return_s: Callable[[float], float]) -> Profile:
        if self._sends_last:
            return self._paper
        return replace(self._paper, payload_bytes=(*self._paper.payload_bytes[:-1], 0.0))


class PaperForecast(RunForecast):
    """The paper counts the stages and the upload, and nothing else."""

    def _at(self, cut: int, upload_s: float) -> Iterable[Case]:
        parts = Parts(device_s=self._costs.reach_s[cut], upload_s=float(upload_s), edge_s=self._costs.finish_s[cut])
        return [one._replace(parts=parts) for one in super()._at(cut, upload_s)]
