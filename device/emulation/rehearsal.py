"""A forecast's rehearsal: the real path with made-up weights, whose answers mean nothing and are not recorded."""

import math
import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from ...base.ration import Ration
from ...models.inputs import Input
from ...models.proposing import LoadedProposer, Proposal
from ...payloads.delivery import Segment
from ...payloads.ladders import Features, Held, Ladder, Step
from ...payloads.payload import Payload
from ...policy.checks import TINY
from ...protos import edge_pb2 as pb
from ...protos.offer import Offer, StageFiles
from ...stages.engines.interface import Files
from ...stages.manifest import Blob, Manifest
from ...stages.specs import Array
from ...stages.weights import stand_in_weights
from ..costs.estimator import Estimator, FirstEstimates
from ..model.cache import StageCache
from ..model.store import StageStore
from ..planning.quickest import QUICKEST
from ..transport.client import EdgeClient
from ..transport.gauge import Gauge
from ..transport.interface import Call, FrameHeard, LongCall, Request, Transport
from .rig import EmulatedRig
from .wrappers import WrappedTransport


class RehearsalRig(EmulatedRig):
    """It downloads no weights, and sends filler after cut 0. Each gate passes on its calibrated share of inputs."""

    audits = False

    def default_policy(self, offer: Offer) -> str:
        """A steady rate stands for a real link."""
        return super().default_policy(offer) if self.link.reports_snr or self.link.has_memory else QUICKEST

    def connect(self, client: EdgeClient, epoch: float) -> tuple[Transport, Gauge]:
        transport, gauge = super().connect(client, epoch)
        return _Rehearsing(transport), gauge

    def probing_ration(self) -> Ration:
        """Several devices rehearse in turn on one link, and those that wait must not probe it."""
        return Ration(TINY, math.inf)

    def store(self, client: EdgeClient, transport: Transport, cache: StageCache) -> StageStore:
        return _StandInStore(self.settings, client, transport, cache, self.engine())

    def estimator(self, first: FirstEstimates, offer: Offer, gauge: Gauge) -> Estimator:
        ladders = [Ladder(tuple(map(_as_filler, one.steps)), one.agreement) for one in first.ladders]
        return super().estimator(replace(first, ladders=ladders), offer, gauge)


class EndRehearsalRig(RehearsalRig):
    """For one end alone, which takes no exit and no draft."""

    answers_early = False


class _Gates:
    """Made-up answers have no margins, so each step passes inputs on in turn, as evenly as its first share allows."""

    def __init__(self) -> None:
        self._owed: dict[Hashable, tuple[float, float]] = {}

    def passes_on(self, step: Step) -> bool:
        share, owed = self._owed.get(step.key, (step.gate.passed_share, 0.5))
        self._owed[step.key] = share, (owed + share) % 1
        return owed + share >= 1


class _StandInProposer(LoadedProposer):
    @cached_property
    def _gates(self) -> _Gates:
        return _Gates()

    def propose(self, given: Input, at_cut: Sequence[Array]) -> Proposal | None:
        proposal = super().propose(given, at_cut)
        return proposal and proposal._replace(is_strange=False)

    def is_sure(self, proposal: Proposal, step: Step) -> bool:
        return not self._gates.passes_on(step)


def _as_filler(step: Step) -> Step:
    rung, _, cost, _ = step
    if not (rung.cut and rung.uses_link):
        return step
    return step._replace(rung=_Filler(rung.cut, rung.codec, round(cost.size_bytes), cost.encode_s))


@dataclass(frozen=True)
class _Filler(Features):
    """Holds nothing, but is as large and takes as long to make as a real payload."""

    size_bytes: int = 0
    encode_s: float = 0.0

    def pack(self, held: Held) -> Payload:
        done_at = time.perf_counter() + self.encode_s
        while time.perf_counter() < done_at:
            pass
        specs = held.manifest.cuts[self.cut]
        parts = (bytes(self.size_bytes), *[b""] * (len(specs) - 1))
        return Payload(self.codec, self.form, specs, parts)


class _Rehearsing(WrappedTransport):
    def __init__(self, inner: Transport) -> None:
        super().__init__(inner)
        self._gates = _Gates()

    def call(self, request: Request) -> Call:
        header = type(request.header)()
        header.CopyFrom(request.header)
        header.rehearsal = True
        if request.step.gate.threshold:
            header.min_margin = math.inf if self._gates.passes_on(request.step) else 0.0
        return self._inner.call(request._replace(header=header))

    def long_call(self) -> LongCall:
        return _RehearsedCall(self._inner.long_call())


class _RehearsedCall(LongCall):
    _MARK = pb.FrameRequest(rehearsal=True).SerializeToString()  # two messages end to end are read as one

    def __init__(self, inner: LongCall) -> None:
        self._inner = inner

    def send(self, request: bytes, rank: int) -> None:
        self._inner.send(request + self._MARK, rank)

    def receive(self, timeout_s: float) -> FrameHeard:
        return self._inner.receive(timeout_s)

    def close(self) -> None:
        self._inner.close()


class _StandInStore(StageStore):
    _proposer_class = _StandInProposer

    def holds(self, offer: Offer, index: int) -> bool:
        return True

    def missing_early_bytes(self, offer: Offer) -> int:
        return self._uncached_early_bytes(offer)

    def _own_files(self, files: StageFiles, owner: Manifest, index: int, fetch: Callable[[Blob], bytes]) -> Files:
        return fetch(files.program), stand_in_weights(owner.stages[index])

    def _may_join(self, offer: Offer, span: range) -> bool:
        return self.joins

    def _load(self, offer: Offer, span: range, progress: Callable[[int], None]) -> Segment:
        return Segment(span, self.stand_in(offer, span), None)
