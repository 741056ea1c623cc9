"""A forecast's rehearsal: the real path with made-up weights, whose answers mean nothing and are not recorded."""

import math
import random
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from ...base.ration import Ration
from ...models.proposing import LoadedProposer
from ...payloads.delivery import Segment
from ...payloads.ladders import Features, Held, Ladder, Step
from ...payloads.payload import Payload
from ...policy.checks import TINY
from ...protos import edge_pb2 as pb
from ...protos.offer import Offer
from ..costs.estimator import Estimator, FirstEstimates
from ..model.cache import StageCache
from ..model.store import StageStore
from ..transport.client import EdgeClient
from ..transport.gauge import Gauge
from ..transport.interface import Call, FrameHeard, LongCall, Request, Transport
from .rig import EmulatedRig
from .wrappers import WrappedTransport


class RehearsalRig(EmulatedRig):
    """It downloads no weights, and sends filler after cut 0. So it takes no exit and no draft."""

    answers_early = False

    def connect(self, client: EdgeClient, epoch: float) -> tuple[Transport, Gauge]:
        transport, gauge = super().connect(client, epoch)
        return _Rehearsing(transport), gauge

    def probing_ration(self) -> Ration:
        """Several devices rehearse in turn on one link, and those that wait must not probe it."""
        return Ration(TINY, math.inf)

    def store(self, client: EdgeClient, transport: Transport, cache: StageCache) -> StageStore:
        return _StandInStore(self.settings, client, transport, cache, self.engine())

    def estimator(self, first: FirstEstimates, offer: Offer, gauge: Gauge) -> Estimator:
        ladders = [Ladder(tuple(map(_as_filler, one.steps)), one.agreement) for one in first.ladders if not one.early]
        return super().estimator(replace(first, ladders=ladders), offer, gauge)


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
    def call(self, request: Request) -> Call:
        header = type(request.header)()
        header.CopyFrom(request.header)
        header.rehearsal = True
        rung, gate, *_ = request.step
        if isinstance(rung, _Filler) and gate.threshold:  # filler has no margin, so a coin decides
            header.min_margin = math.inf if random.random() < gate.passed_share else 0.0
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
    def holds(self, offer: Offer, index: int) -> bool:
        return True

    def missing_early_bytes(self, offer: Offer) -> int:
        return 0

    def proposers(self, offer: Offer, progress: Callable[[int], None]) -> dict[str, LoadedProposer]:
        return {}

    def _may_join(self, offer: Offer, span: range) -> bool:
        return self.joins

    def _load(self, offer: Offer, span: range, progress: Callable[[int], None]) -> Segment:
        return Segment(span, self.stand_in(offer, span), None)
