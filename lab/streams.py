"""What a stream achieved, from its results, its log or a simulation."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..device.records import Record

_AGES_KEPT = 10_000  # a camera may run for months


@dataclass(frozen=True)
class StreamScore:
    """How a stream went.

    Attributes:
        answered, dropped: Counts of frames.
        frame_rate: Answers a second.
        mean_age_s, p99_age_s: From a frame's arrival to its answer.
        device_busy, link_busy, edge_busy: The share of the time that each was at work.
    """

    answered: int
    dropped: int
    frame_rate: float
    mean_age_s: float
    p99_age_s: float
    device_busy: float
    link_busy: float
    edge_busy: float

    def __str__(self) -> str:
        return (
            f"{self.answered} frames answered, {self.dropped} dropped, {self.frame_rate:.1f} a second. "
            f"Age {self.mean_age_s * 1e3:.0f} ms, p99 {self.p99_age_s * 1e3:.0f}. "
            f"Busy: device {self.device_busy:.0%}, link {self.link_busy:.0%}, edge {self.edge_busy:.0%}."
        )


class StreamTally:
    """Sums up frames in order. Its ages are those of the latest ten thousand."""

    def __init__(self) -> None:
        self.answered = 0
        self._ages_s: deque[float] = deque(maxlen=_AGES_KEPT)
        self._busy_s = np.zeros(3)
        self._past_s = self._began_s = self._ended_s = 0.0
        self._past_dropped = self._dropped = 0
        self._frame = -1

    def add(self, frame: int, span_s: tuple[float, float], age_s: float, dropped: int, busy_s: Iterable[float]) -> None:
        """Count a frame that was under way for this span. A number that does not rise begins another stream."""
        if frame <= self._frame or not self.answered:
            self._past_s += self._ended_s - self._began_s
            self._past_dropped += self._dropped
            self._began_s = self._ended_s = span_s[0]
        self.answered += 1
        self._frame, self._dropped, self._ended_s = frame, dropped, max(self._ended_s, span_s[1])
        self._ages_s.append(age_s)
        self._busy_s += list(busy_s)

    def add_record(self, record: Record) -> None:
        """Count an inference, if it was a frame's."""
        if record.frame is not None and record.age_s is not None:
            parts = record.measured
            busy_s = parts.preprocess_s + parts.device_s + parts.encode_s, parts.upload_s, parts.decode_s + parts.edge_s
            span_s = record.start_s, record.start_s + record.latency_s - parts.wait_s
            self.add(record.frame, span_s, record.age_s, record.dropped, busy_s)

    def score(self) -> StreamScore | None:
        """None before the first frame."""
        if not self.answered:
            return None
        span_s, ages_s = max(self._past_s + self._ended_s - self._began_s, 1e-9), np.array(self._ages_s)
        device, link, edge = np.minimum(self._busy_s / span_s, 1.0).tolist()
        dropped, p99_s = self._past_dropped + self._dropped, float(np.percentile(ages_s, 99))
        return StreamScore(
            self.answered, dropped, self.answered / span_s, float(ages_s.mean()), p99_s, device, link, edge
        )
