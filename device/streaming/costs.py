"""What each choice would cost a stream, from a calibration's figures and then from the stream's own frames."""

import math
import statistics
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

from ...base.drift import RunningMean
from ...base.tuning import Sequences, Streams
from ...models.inputs import Input
from ...policy.latency import Parts
from ...policy.strategies.throughput import MixRule
from ..planning.deployment import Deployment
from ..planning.routes import Pricing, without_file
from .choices import Choice

Task = Literal["decode", "scale", "encode", "edge decode", "edge"]

_CRF_PER_HALVING = 6  # x264's own scale
_STAMP_COUNT = 32


class Sharing(NamedTuple):
    """How a device that runs some of a file's frames itself knows when. Each time is for one frame that is run."""

    here_s: float
    edge_s: float
    rate_bps: float

    def has_time(self, unanswered_bytes: Sequence[int], running_count: int) -> bool:
        """Whether the frames that were sent keep the link or the edge busy until one more has run here."""
        waiting = unanswered_bytes[1:]  # the first may be all but done
        upload_s = 8 * (sum(waiting) + len(waiting) * Sequences.FRAME_BYTES) / self.rate_bps
        return max(upload_s, len(waiting) * self.edge_s) >= (running_count + Sequences.SHARING_LEAD) * self.here_s


class Quote(NamedTuple):
    """A choice's mean `parts` for a frame, and the time between two answers if frames are always at hand."""

    choice: Choice
    parts: Parts
    period_s: float
    sharing: Sharing | None = None


def _level() -> RunningMean:
    """How far a figure stands above the calibration's. It carries over to settings that are not in use."""
    return RunningMean(1.0, Sequences.MEAN_FRAMES / 8, 1 / Sequences.MEAN_FRAMES)


class Costs:
    """Work that has not been timed is taken to be as quick as it was in calibration, so that it gets its trial.

    Attributes:
        interval_s: Between the source's frames.
    """

    def __init__(self, cpus: float, in_flight: int, live: bool) -> None:
        self.interval_s = 1 / Streams.USUAL_FRAME_RATE
        self._cpus = cpus
        self._in_flight = in_flight
        self._live = live
        self._times_s: dict[Task, deque[float]] = defaultdict(lambda: deque(maxlen=Sequences.TIMED_FRAMES))
        self._size = _level()
        self._share = _level()
        self._stamps: deque[tuple[int, float]] = deque(maxlen=_STAMP_COUNT)

    def saw(self, frame: Input) -> None:
        """Note a frame's place and time."""
        self._stamps.append((frame.number or 0, frame.time_s))
        (first, first_s), (last, last_s) = self._stamps[0], self._stamps[-1]
        if last > first and last_s > first_s:
            self.interval_s = (last_s - first_s) / (last - first)

    def took(self, task: Task, time_s: float) -> None:
        """Note the time of a piece of work."""
        self._times_s[task].append(time_s)

    def coded(self, choice: Choice, size_bytes: int) -> None:
        """Note the size of a frame that was coded against the last."""
        self._size.add(size_bytes / _calibrated_bytes(choice))

    def checked(self, choice: Choice, was_still: bool) -> None:
        """Note whether a frame could reuse an answer."""
        self._share.add(0.0 if was_still else 1 / _calibrated_share(choice))

    def time_s(self, task: Task, untimed_s: float = 0.0) -> float:
        """The usual time of a piece of work."""
        times_s = tuple(self._times_s[task])
        return statistics.median(times_s) if times_s else untimed_s

    def quote(self, choice: Choice, frame: Input, deployment: Deployment, pricing: Pricing) -> Quote:
        """For frames like this one."""
        share = min(_calibrated_share(choice) * self._share.value, 1.0) if choice.threshold else 1.0
        if choice.way == "packets":
            return self._forwarded(choice, frame, deployment, pricing, share)

        decode_s = self.time_s("decode") if frame.coded else 0.0
        if choice.setting is None:
            return self._alone(choice, deployment, pricing, decode_s)
        looking = Parts(preprocess_s=decode_s + self.time_s("scale", choice.setting.scale_s / self._cpus))
        if choice.way == "device":
            return self._of(choice, looking + _lone_parts(pricing, deployment.placed) * share, pricing, 0.0)

        run = self._sent(deployment, pricing, _calibrated_bytes(choice) * self._size.value) + self._run_on_edge(pricing)
        run += Parts(encode_s=self.time_s("encode", choice.setting.encode_s / self._cpus))
        quote = self._of(choice, looking + run * share, pricing, share)
        if self._live or self._in_flight == 1 or not deployment.holds_all:
            return quote
        here = _lone_parts(pricing, deployment.placed)
        period_s = _shared_period_s(quote, here * share)
        if period_s > (1 - Sequences.LEAST_SHARED) * quote.period_s:
            return quote
        return quote._replace(period_s=period_s, sharing=Sharing(here.total_s, run.edge_s, pricing.rate_bps))

    def _forwarded(self, choice: Choice, frame: Input, deployment: Deployment, pricing: Pricing, share: float) -> Quote:
        assert frame.coded is not None
        parts = self._sent(deployment, pricing, frame.coded.mean_bytes) + self._run_on_edge(pricing) * share
        quote = self._of(choice, parts, pricing, share)

        # The packets of a frame that is dropped must go even so, unless each is a picture of its own.
        can_drop = not self._live or not frame.coded.track.coding.is_chained
        if can_drop or parts.upload_s < Sequences.FULL_LINK * self.interval_s:
            return quote
        return quote._replace(period_s=math.inf)

    def _alone(self, choice: Choice, deployment: Deployment, pricing: Pricing, decode_s: float) -> Quote:
        issued = deployment.issued
        cut = pricing.best(issued.free_stops or (0, *deployment.next_stops.values())).cut
        parts = Parts(preprocess_s=decode_s) + _lone_parts(pricing, cut)
        if whole_s := pricing.model.finish_s[0]:  # it is one edge, however long ago each way last saw it
            parts = replace(parts, edge_s=parts.edge_s * self.time_s("edge", whole_s) / whole_s)
        quote = self._of(choice, parts, pricing, 1.0 if pricing.model.leaves_work(cut) else 0.0)
        if isinstance(issued.plan.rule, MixRule):
            return quote._replace(period_s=issued.plan.rule.mix_at(pricing.rate_bps).period_s + decode_s)
        return quote

    def _sent(self, deployment: Deployment, pricing: Pricing, size_bytes: float) -> Parts:
        return Parts(
            upload_s=8 * (size_bytes + Sequences.FRAME_BYTES) / pricing.rate_bps,
            decode_s=self.time_s("edge decode"),
            reply_s=round_trip_s(deployment, pricing),
            other_s=pricing.model.other_s[0],
        )

    def _run_on_edge(self, pricing: Pricing) -> Parts:
        edge_s = self.time_s("edge", pricing.model.finish_s[0])
        return Parts(queue_s=pricing.queue_s, edge_s=edge_s, reply_s=pricing.download_s)

    def _of(self, choice: Choice, parts: Parts, pricing: Pricing, replied_share: float) -> Quote:
        """The device, both directions of the link, and the edge's decoder and model work side by side."""
        edge_s = max(parts.decode_s, parts.queue_s + parts.edge_s)
        busiest_s = max(_device_s(parts), parts.upload_s, edge_s, replied_share * pricing.download_s)
        return Quote(choice, parts, max(busiest_s, parts.total_s / self._in_flight))


def round_trip_s(deployment: Deployment, pricing: Pricing) -> float:
    """An emulated link states its own. A real one's is part of what a call costs."""
    return pricing.trip_s + deployment.estimator.first.call.fixed_s


def _device_s(parts: Parts) -> float:
    return parts.preprocess_s + parts.device_s + parts.encode_s + parts.other_s


def _shared_period_s(quote: Quote, here: Parts) -> float:
    """Where the device runs frames in the time that it would spend waiting. Their answers may need the link too."""
    idle_s = quote.period_s - _device_s(quote.parts)
    added_s = max(here.total_s - quote.parts.encode_s, 0.0)
    here_share = idle_s / (quote.period_s + added_s)
    return (1 - here_share) * quote.period_s + here_share * here.upload_s


def _lone_parts(pricing: Pricing, cut: int) -> Parts:
    """An inference from this cut in its best way, by the device's own estimates."""
    model = pricing.model
    way = pricing.route(cut, without_file(model, cut)).way
    parts = model.device_parts(cut, way)
    if way is None:
        return parts
    sending = model.sending(cut, way, pricing.trip_s)
    return parts + Parts(
        encode_s=sending.encode_s,
        upload_s=8 * sending.size_bytes / pricing.rate_bps,
        queue_s=pricing.queue_s if model.leaves_work(cut) else 0.0,
        edge_s=sending.edge_s,
        reply_s=sending.waiting_s + (pricing.download_s if model.leaves_work(cut) else 0.0),
    )


def _calibrated_bytes(choice: Choice) -> float:
    assert choice.setting is not None and choice.setting.crf is not None
    return float(choice.setting.size_bytes * 2 ** ((choice.setting.crf - choice.crf) / _CRF_PER_HALVING))


def _calibrated_share(choice: Choice) -> float:
    return choice.setting.run_share if choice.setting else 1.0
