"""The decisions of a race. They take arrays, so that the planner scores the very code that the device runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ...base.errors import InputError
from ..channel import Reading
from ..checks import TINY, Floats, check_number, check_numbers
from .interface import RacingRule, Upload
from .markov import MarkovRule
from .paths import Indices

SCENARIOS = 8
_LARGEST = 1e100


@dataclass(frozen=True)
class Flights:
    """Uploads in flight, one per path. `rows` index the rule's cuts; `first_bps` was read as each began."""

    rows: Indices
    left_bits: Floats
    age_s: Floats
    first_bps: Floats
    now_bps: Floats


@dataclass(frozen=True)
class RaceRule(RacingRule):
    """Start an upload when `start` says so, keep computing while that may pay, and switch when that is cheaper.

    For each of `start.cuts`: `reach_s` and `compute_costs` are the time and the weighted energy of computing up to
    it, and `reply_s` is the time of sending from there but for the upload. `encode_s` is the part of that in which the
    device cannot compute, and is empty if negligible. `air_cost_per_s` is the weighted energy of sending. `outlook`
    holds rows of equally likely futures. With memory there is a row for each state, of how many times slower than the
    reading an upload goes; without, a row for each cut, of seconds per bit.
    """

    start: MarkovRule
    payload_bits: tuple[float, ...]
    reach_s: tuple[float, ...]
    compute_costs: tuple[float, ...]
    reply_s: tuple[float, ...]
    time_weight: float
    air_cost_per_s: float
    has_memory: bool
    outlook: tuple[float, ...]
    encode_s: tuple[float, ...] = ()
    kind: Literal["race"] = field(default="race", repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.start, MarkovRule):
            raise InputError(f"start is a {type(self.start).__name__}. Give a MarkovRule.")
        for name in ("payload_bits", "reach_s", "compute_costs", "reply_s"):
            check_numbers(self, name, len(self.start.cuts), _LARGEST)
        check_numbers(self, "encode_s", len(self.start.cuts) if len(self.encode_s) else 0, _LARGEST)
        check_number(self, "time_weight")
        check_number(self, "air_cost_per_s", 0, _LARGEST)
        rows = len(self.start.edges_bps) + 1 if self.has_memory else len(self.start.cuts)
        check_numbers(self, "outlook", rows * SCENARIOS, _LARGEST)

    def should_send(self, cut: int, readings: Sequence[Reading]) -> bool:
        """Whether to start the first upload here."""
        return self.start.should_send(cut, readings)

    def should_continue(self, cut: int, readings: Sequence[Reading], upload: Upload) -> bool:
        """Whether some later cut is expected to save more than the energy of reaching it."""
        cuts = self.start.cuts
        if cut >= cuts[-1] or upload.cut not in cuts:
            return False
        return cut not in cuts or bool(self.continues(cuts.index(cut), self._flight(cut, readings, upload))[0])

    def should_switch(self, cut: int, readings: Sequence[Reading], upload: Upload) -> bool:
        """Whether sending from here is expected to cost less than finishing the upload."""
        cuts = self.start.cuts
        if cut not in cuts or upload.cut not in cuts:
            return False
        return bool(self.switches(cuts.index(cut), self._flight(cut, readings, upload))[0])

    def switches(self, row: int, flights: Flights) -> NDArray[np.bool_]:
        """`should_switch` for many uploads."""
        s_per_bit = self._s_per_bit(flights)
        new_s_per_bit = s_per_bit if self.has_memory else 1 / flights.now_bps[:, None]
        stay = self._cost(flights.left_bits[:, None] * s_per_bit, self._wait_s(flights)[:, None])
        switch = self._cost(self.payload_bits[row] * new_s_per_bit, self.reply_s[row])
        better: NDArray[np.bool_] = switch.mean(axis=1) < stay.mean(axis=1)
        if self.payload_bits[row]:  # an upload that has left whole is final
            better &= flights.left_bits > 0
        if self.encode_s and self.encode_s[row] and better.any():
            # Encoding holds up every later cut, which is a loss in the futures where one of those wins anyway.
            later = self._best_later(row, s_per_bit[better])
            held_up = later + self.time_weight * self.encode_s[row]
            gains = np.minimum(stay[better], later) - np.minimum(switch[better], held_up)
            better[better] = gains.mean(axis=1) > 0
        return better

    def continues(self, row: int, flights: Flights) -> NDArray[np.bool_]:
        """`should_continue` for many uploads."""
        s_per_bit = self._s_per_bit(flights)
        upload_s = flights.left_bits[:, None] * s_per_bit
        stay = self._cost(upload_s, self._wait_s(flights)[:, None])
        # When computing is free it is insurance against an outage that no scenario foresees.
        worth = (flights.left_bits > 0) & (self.compute_costs[-1] <= self.compute_costs[row])
        for later in range(row + 1, len(self.reach_s)):
            if worth.all():
                break
            ahead_s = self.reach_s[later] - self.reach_s[row]
            new_upload_s = self.payload_bits[later] * (s_per_bit if self.has_memory else self._outlook[later])
            switch = self._cost(new_upload_s + np.minimum(upload_s, ahead_s), self.reply_s[later])
            switch += self.time_weight * np.maximum(ahead_s - upload_s, 0)
            worth |= np.maximum(stay - switch, 0).mean(axis=1) > self.compute_costs[later] - self.compute_costs[row]
        return worth

    @cached_property
    def _outlook(self) -> Floats:
        return np.reshape(self.outlook, (-1, SCENARIOS))

    def _cost(self, upload_s: Floats, quiet_s: Floats | float) -> Floats:
        return (self.time_weight + self.air_cost_per_s) * upload_s + self.time_weight * quiet_s

    def _best_later(self, row: int, s_per_bit: Floats) -> Floats:
        """In each future, the least cost of going on to a later cut and sending from there."""
        best, fewest_bits = np.full((len(s_per_bit), 1), np.inf), np.inf
        for later in range(row + 1, len(self.reach_s)):
            if self.payload_bits[later] < fewest_bits:
                fewest_bits = self.payload_bits[later]
                upload_s = fewest_bits * (s_per_bit if self.has_memory else self._outlook[later])
                quiet_s = self.reach_s[later] - self.reach_s[row] + self.reply_s[later]
                computing = self.compute_costs[later] - self.compute_costs[row]
                best = np.minimum(best, self._cost(upload_s, quiet_s) + computing)
        return best

    def _s_per_bit(self, flights: Flights) -> Floats:
        """The futures of each upload. A memoryless channel holds the rate that the upload began with."""
        if not self.has_memory:
            return 1 / flights.first_bps[:, None]
        states = np.searchsorted(self.start.edges_bps, flights.now_bps, "right")
        return np.asarray(self._outlook[states] / flights.now_bps[:, None], dtype=np.float64)

    def _wait_s(self, flights: Flights) -> Floats:
        """The wait for the reply after the last bit, less what has passed since, if it has gone."""
        rate_bps = np.maximum(flights.first_bps, flights.now_bps) if self.has_memory else flights.first_bps
        waited_s = np.maximum(flights.age_s - np.take(self.payload_bits, flights.rows) / rate_bps, 0)
        after_s = np.subtract(self.reply_s, self.encode_s or 0.0)
        wait_s: Floats = after_s[flights.rows] - np.where(flights.left_bits > 0, 0, waited_s)
        return np.maximum(wait_s, 0.0)

    def _flight(self, cut: int, readings: Sequence[Reading], upload: Upload) -> Flights:
        return Flights(
            rows=np.array([self.start.cuts.index(upload.cut)]),
            left_bits=np.array([8.0 * max(upload.total_bytes - upload.sent_bytes, 0)]),
            age_s=np.array([upload.elapsed_s]),
            first_bps=np.array([max(readings[upload.cut].rate_bps, TINY)]),
            now_bps=np.array([max(readings[cut].rate_bps, TINY)]),
        )
