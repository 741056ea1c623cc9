"""The real link, as uploads, audits and probes share it."""

import math
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from ...base.tuning import Audits, Rates
from ...base.turns import Turns

_GAPS_REMEMBERED = 5
_LONGEST_GAP_S = 0.5  # a longer pause has no rhythm to go by


class Jam(NamedTuple):
    """An upload that was given up, and whose bytes still fill the link. It left at `left_at` on the `perf_counter`."""

    size_bytes: int
    left_at: float


class Uplink:
    """One upload goes at a time, or each would see half the rate. Probes and audits use the pauses between them.

    It also knows the replies that are awaited, since an acknowledgement may queue behind those.

    Attributes:
        extras_ended: How many probes and pieces of audits have left the link.
    """

    def __init__(self) -> None:
        self.turns = Turns()
        self.jam: Jam | None = None
        self.extras_ended = 0
        self._extras: list[None] = []
        self._awaited_bytes: list[int] = []
        self._gaps_s: deque[float] = deque([0.0], maxlen=_GAPS_REMEMBERED)
        self._freed_at: float | None = -math.inf  # None while an upload has it
        self._freed = threading.Event()
        self._streamed_at = -math.inf

    def take(self, rank: float) -> float:
        """Wait for an upload's turn, and say how long that took."""
        wait_s = self.turns.take(rank)
        if self._freed_at is not None:
            self._gaps_s.append(min(time.perf_counter() - self._freed_at, _LONGEST_GAP_S))
        self._freed_at = None
        return wait_s

    def give_back(self) -> None:
        """End an upload's turn."""
        self._freed_at = time.perf_counter()
        self.turns.give_back()
        if not self._freed.is_set():
            self._freed.set()

    def note_frame(self) -> None:
        """A camera's frame has left. Its pauses, for a still scene or a frame that runs here, are no end of uploads."""
        self._streamed_at = time.perf_counter()

    def quiet_s(self) -> float:
        """How long the link will stay free, by the usual pause. Infinite once the uploads have stopped."""
        return self._left_of(self._usual_gap_s())

    def await_pause(self) -> float:
        """If the usual pause is worth using, wait for the next to begin. Then say how much of it is left."""
        least_s, most_s = Audits.GAP_S
        usual_s = min(self._usual_gap_s(), most_s)
        if usual_s >= least_s and self._left_of(usual_s) < usual_s / 2:
            self._freed.clear()
            self._freed.wait(most_s + Rates.LONG_S)
            return usual_s  # this thread may wake late, and a small piece would cost as much as a large one
        return min(self._left_of(usual_s), most_s)

    def _usual_gap_s(self) -> float:
        return sorted(self._gaps_s)[(len(self._gaps_s) - 1) // 2]

    def _left_of(self, gap_s: float) -> float:
        freed_at = self._freed_at
        if freed_at is None:
            return 0.0
        now = time.perf_counter()
        since_s = now - freed_at
        has_stopped = since_s > self._usual_gap_s() + Rates.LONG_S and now - self._streamed_at > Rates.STALE_S
        return math.inf if has_stopped else max(gap_s - since_s, 0.0)

    @property
    def awaited_bytes(self) -> int:
        """The size of all those replies."""
        return sum(self._awaited_bytes)

    @property
    def awaited_count(self) -> int:
        """Their number."""
        return len(self._awaited_bytes)

    def expect_reply(self, size_bytes: int) -> None:
        """An upload has arrived, and its reply is awaited."""
        self._awaited_bytes.append(size_bytes)

    def got_reply(self, size_bytes: int) -> None:
        """That reply is here, or will not come."""
        self._awaited_bytes.remove(size_bytes)

    @contextmanager
    def carrying_extra(self) -> Iterator[None]:
        """While a probe or a piece of an audit is on the link."""
        self._extras.append(None)
        try:
            yield
        finally:
            self.extras_ended += 1
            self._extras.pop()

    def was_alone(self, extras_ended_then: int) -> bool:
        """Whether an upload has had the link to itself since `extras_ended` had this value."""
        return not self._extras and self.extras_ended == extras_ended_then


def distorts(reply_bytes: int, upload_bytes: int) -> bool:
    """Whether a reply is large enough to change an upload's apparent rate. A smaller one's time is subtracted."""
    return reply_bytes > max(Rates.SMALL_BYTES, Rates.REPLY_SHARE * upload_bytes)
