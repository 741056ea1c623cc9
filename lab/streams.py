"""What a stream achieved, from its results, its log or a simulation."""

import os
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..device.records import Record

_AGES_KEPT = 10_000  # a camera may run for months


def device_of(record: Record) -> str:
    """The id of the device that logged it. Devices may share a log."""
    return record.id.rpartition("-")[0]


def _source_of(record: Record) -> str:
    """A folder's frames, which have no times, are each named for their own file."""
    return os.path.dirname(record.input) if record.timestamp_s is None else record.input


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
    """Sums up the frames of streams, side by side or in turn. Its ages are those of the latest ten thousand."""

    def __init__(self) -> None:
        self.answered = 0
        self._ages_s: deque[float] = deque(maxlen=_AGES_KEPT)
        self._busy_s = np.zeros(3)
        self._past_s = 0.0
        self._began_s = 0.0
        self._ended_s = 0.0
        self._past_dropped = 0
        self._device = ""
        self._latest: dict[str, tuple[int, int]] = {}  # for each source, its last frame and how many it had dropped

    def add(
        self,
        frame: int,
        span_s: tuple[float, float],
        age_s: float,
        dropped: int,
        busy_s: Iterable[float],
        source: str = "",
    ) -> None:
        """Count a frame that was under way for this span. A number that does not rise begins another run."""
        if source in self._latest and frame <= self._latest[source][0]:
            self._end_run()
        if not self._latest:
            self._began_s = self._ended_s = span_s[0]

        self.answered += 1
        self._latest[source] = (frame, dropped)
        self._ended_s = max(self._ended_s, span_s[1])
        self._ages_s.append(age_s)
        self._busy_s += list(busy_s)

    def add_record(self, record: Record) -> None:
        """Count an inference, if it was a frame's."""
        if record.frame is None or record.age_s is None:
            return
        device = device_of(record)
        if device != self._device:  # its clock is another
            self._end_run()
            self._device = device

        parts = record.measured
        busy_s = parts.preprocess_s + parts.device_s + parts.encode_s, parts.upload_s, parts.decode_s + parts.edge_s
        span_s = record.start_s, record.start_s + record.latency_s - parts.wait_s
        self.add(record.frame, span_s, record.age_s, record.dropped, busy_s, _source_of(record))

    def score(self) -> StreamScore | None:
        """None before the first frame."""
        if not self.answered:
            return None
        span_s = max(self._past_s + self._ended_s - self._began_s, 1e-9)
        ages_s = np.array(self._ages_s)
        device, link, edge = np.minimum(self._busy_s / span_s, 1.0).tolist()
        return StreamScore(
            answered=self.answered,
            dropped=self._dropped(),
            frame_rate=self.answered / span_s,
            mean_age_s=float(ages_s.mean()),
            p99_age_s=float(np.percentile(ages_s, 99)),
            device_busy=device,
            link_busy=link,
            edge_busy=edge,
        )

    def _dropped(self) -> int:
        return self._past_dropped + sum(dropped for _, dropped in self._latest.values())

    def _end_run(self) -> None:
        self._past_s += self._ended_s - self._began_s
        self._began_s = self._ended_s
        self._past_dropped = self._dropped()
        self._latest = {}
