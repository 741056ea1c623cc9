"""The passage of links that run in continuous time, whose rate changes during an upload."""

from collections.abc import Callable

from ..policy import Reading
from ..policy.strategies.curve import RateCurve
from .interface import Passage


class VaryingPassage(Passage):
    """A stretch of `curve` from `start_s` on. `observe` gives the SNR and rate that a device sees at a time."""

    def __init__(self, curve: RateCurve, start_s: float, observe: Callable[[float], tuple[float, float]]) -> None:
        self._curve, self._start_s, self._observe = curve, start_s, observe

    def read(self, cut: int, elapsed_s: float) -> Reading:
        """The channel at this time, whatever the cut."""
        return Reading(*self._observe(self._start_s + elapsed_s), elapsed_s)

    def upload_s(self, cut: int, elapsed_s: float, size_bytes: float) -> float:
        """The time until the curve has carried that much."""
        return float(self._curve.time_to_carry_s(self._start_s + elapsed_s, 8 * size_bytes))

    def carried_bytes(self, cut: int, elapsed_s: float, duration_s: float) -> float:
        """The integral of the rate."""
        start_s = self._start_s + elapsed_s
        return float(self._curve.bits_between(start_s, start_s + duration_s)) / 8
