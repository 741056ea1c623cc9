"""A source's time: from its stamps, and for playing it as it was filmed."""

from ....base.tuning import Streams

_LEAST_STEP_S = 1e-3


class Clock:
    """Turns a source's stamps into times from its first frame, which always rise."""

    def __init__(self) -> None:
        self._origin_s: float | None = None
        self._last_s = 0.0
        self._last_at = 0.0
        self._step_s = 1 / Streams.USUAL_FRAME_RATE

    def time_s(self, stamp_s: float, arrived_at: float | None, *, is_anew: bool, may_leap: bool) -> float:
        """The next frame's time.

        Args:
            arrived_at: Given for a source that comes as it is filmed. That then says how long a break lasted.
            is_anew: The stamp has nothing to do with the last.
            may_leap: A long step forward is a new clock too, and no pause in the filming.
        """
        is_first = self._origin_s is None
        if self._origin_s is None:
            self._origin_s = stamp_s

        step_s = stamp_s - self._origin_s - self._last_s
        likely_s = self._step_s if arrived_at is None else max(arrived_at - self._last_at, _LEAST_STEP_S)
        has_fallen = step_s <= 0 if arrived_at is not None else step_s < -2 * self._step_s
        has_leapt = may_leap and step_s > likely_s + Streams.LEAP_S
        if not is_first and (is_anew or has_fallen or has_leapt):
            self._origin_s += step_s - likely_s
            step_s = likely_s

        if step_s > 0:
            self._step_s = min(step_s, 2 * self._step_s)
            self._last_s += step_s
        elif not is_first:  # a stamp that is repeated, or a little out of order
            self._last_s += _LEAST_STEP_S
        self._last_at = arrived_at or 0.0
        return self._last_s


class Pace:
    """Says when a camera would have delivered each frame. It does not sit out a long pause in the filming."""

    def __init__(self) -> None:
        self._began_at: float | None = None
        self._last_s = 0.0
        self._step_s: float | None = None

    def due_at(self, time_s: float, now: float, was_awaited: bool) -> float:
        """A frame that `was_awaited` from its source is not late, and the pace goes on from it."""
        step_s = time_s - self._last_s
        self._last_s = time_s
        if self._began_at is None:
            self._began_at = now - time_s
            return now

        if self._step_s is not None and step_s > max(Streams.LEAP_S, 3 * self._step_s):
            self._began_at -= step_s - self._step_s
        self._step_s = step_s
        if was_awaited:
            self._began_at = max(self._began_at, now - time_s)
        return self._began_at + time_s
