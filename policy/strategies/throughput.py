"""Plans a stream. Device, link and edge work side by side, so the slowest of them sets the frame rate.

Hu and others, "Dynamic Adaptive DNN Surgery for Inference Acceleration on the Edge", plan one cut for that. Two cuts
in turn can balance the three where no single cut does.
"""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...base.tuning import Calls, Streams
from ..channel import Reading
from ..checks import Floats
from ..costs import CostModel, choose_placed
from ..latency import LatencyModel, times_to_finish
from ..plan import Plan
from ..problem import Problem
from .interface import Policy, RacingRule, Upload

_BANDS_BPS = np.geomspace(1e4, 1e9, 21)
_SHARES = np.linspace(0, 1, 21)[:-1]
_MOST_CUTS = 24
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread a share evenly over any run of frames


class Loads:
    """How long a frame at each cut keeps each resource busy. The uplink's share depends on the rate."""

    def __init__(self, problem: Problem) -> None:
        profile, self.model = problem.profile, LatencyModel(problem)
        self.device_s: Floats = np.add(self.model.reach_s, profile.device_overhead_s or profile.encode_s or 0.0)
        self.edge_s: Floats = np.add(times_to_finish(profile.edge_s), profile.edge_overhead_s or 0.0)
        self.downlink_s: Floats = np.array(profile.downlink_s or np.zeros(len(self.edge_s)))
        self.bits: Floats = 8 * np.array(profile.payload_bytes)

    def busy_s(self, rate_bps: float) -> Floats:
        """A row for each resource."""
        return np.array([self.device_s, self.bits / rate_bps, self.edge_s, self.downlink_s])

    def latency_s(self, rate_bps: float) -> Floats:
        """A lone frame's, at each cut."""
        return np.asarray(self.model.fixed_s + self.bits / rate_bps)


class Mix(NamedTuple):
    """Send `early_share` of the frames at cut `early`, and the others at `late`. One is answered every `period_s`."""

    early: int
    late: int
    early_share: float
    period_s: float
    latency_s: float


@dataclass(frozen=True)
class MixRule(RacingRule):
    """Take a cut of the mix for the rate first read. `edges_bps` divide the rates, and `draw` picks between the two.

    A device that holds every stage has the last as `rescue`. It runs on to there if an upload takes far too long.
    """

    edges_bps: tuple[float, ...]
    mixes: tuple[Mix, ...]
    rescue: int | None
    draw: float = 0.5

    @property
    def cuts(self) -> set[int]:
        """Every cut that it may take."""
        return {cut for mix in self.mixes for cut in (mix.early, mix.late)}

    def for_frame(self, number: int) -> "MixRule":
        """The rule for one frame."""
        return replace(self, draw=number * _GOLDEN % 1)

    def patience_s(self, readings: Sequence[Reading]) -> float:
        """How long to wait for a reply before running on."""
        return Streams.PATIENCE * self.mix_at(readings[0].rate_bps).latency_s

    def should_send(self, cut: int, readings: Sequence[Reading]) -> bool:
        """Whether this frame has reached its cut."""
        mix = self.mix_at(readings[0].rate_bps)
        return cut >= (mix.early if self.draw < mix.early_share else mix.late)

    def should_continue(self, cut: int, readings: Sequence[Reading], upload: Upload) -> bool:
        """Whether the device could finish by itself."""
        return self.rescue is not None

    def should_switch(self, cut: int, readings: Sequence[Reading], upload: Upload) -> bool:
        """Whether it has."""
        return cut == self.rescue

    def mix_at(self, rate_bps: float) -> Mix:
        """The mix for this rate."""
        return self.mixes[bisect.bisect_right(self.edges_bps, rate_bps)]


class Throughput(Policy):
    """Makes the most frames a second, with `in_flight` of them under way. A plan's cost is the time between two."""

    name = "throughput"

    def __init__(self, in_flight: int = Calls.IN_FLIGHT) -> None:
        self._in_flight = in_flight

    def plan(self, problem: Problem, placed: int | None = None) -> Plan:
        """Returns a mix of cuts for `problem`, within `placed` stages: one for each band of rates if it has memory."""
        model, loads, history = CostModel(problem), Loads(problem), problem.channel.history
        if history is None:
            edges_bps, rates_bps, weights = np.empty(0), 1 / model.mean_s_per_bit[:1], np.ones(1)
        else:
            edges_bps, rates_bps = np.sqrt(_BANDS_BPS[1:] * _BANDS_BPS[:-1]), _BANDS_BPS
            bands = np.searchsorted(edges_bps, history.rates_bps, "right")
            weights = np.bincount(bands, minlength=len(rates_bps)) / len(bands)
            means_bps = np.bincount(bands, history.rates_bps, len(rates_bps)) / np.maximum(weights * len(bands), 1)
            rates_bps = np.maximum(np.where(weights > 0, means_bps, rates_bps), _BANDS_BPS[0])
        by_band = [self._mixes_by_placed(loads, rate_bps, placed) for rate_bps in rates_bps]
        frame_rates = weights[:, None] / np.array([[mix.period_s for mix in mixes] for mixes in by_band])
        costs = 1 / frame_rates.sum(0) + model.download_s / problem.objective.uses
        if placed is None and history is not None:  # stages that cost nothing to hold insure against an outage
            placed = model.stage_count - choose_placed(costs[::-1])
        placed = choose_placed(costs, placed)
        mixes, chances, upload_s = [mixes[placed] for mixes in by_band], np.zeros(placed + 1), 0.0
        for mix, rate_bps, share in zip(
            mixes, rates_bps, frame_rates[:, placed] / frame_rates[:, placed].sum(), strict=True
        ):
            for cut, own in ((mix.early, mix.early_share), (mix.late, 1 - mix.early_share)):
                chances[cut] += share * own
                upload_s += share * own * loads.bits[cut] / rate_bps
        cuts = np.arange(placed + 1)
        return Plan(
            policy=self.name,
            placed=placed,
            rule=MixRule(tuple(edges_bps), tuple(mixes), placed if placed == model.stage_count else None),
            cost=costs[placed],
            cost_by_placed=tuple(costs),
            cut_probabilities=tuple(chances),
            latency_s=float(chances @ model.latency.latency_s(cuts, upload_s)),
            energy_j=float(chances @ model.latency.energy_j(cuts, upload_s)),
            download_s=model.download_s[placed],
        )

    def _mixes_by_placed(self, loads: Loads, rate_bps: float, placed: int | None) -> list[Mix]:
        """The best mix within each number of stages."""
        busy_s, latency_s = loads.busy_s(rate_bps), loads.latency_s(rate_bps)
        # Results come in order, so the slower cut's latency limits what a few frames in flight can do.
        floors_s = np.maximum(latency_s / self._in_flight, 1e-9)
        periods_s = np.maximum(busy_s.max(0), floors_s)
        cuts = np.argsort(periods_s, kind="stable")[:_MOST_CUTS]
        cuts = np.unique([0, *cuts, len(periods_s) - 1, placed or 0])
        best, least, found = Mix(0, 0, 0.0, periods_s[0], latency_s[0]), math.inf, []
        for late in range(len(periods_s)):
            if late in cuts:
                early = cuts[cuts <= late, None]
                mixed_s = (busy_s[:, early] * _SHARES + busy_s[:, late, None, None] * (1 - _SHARES)).max(0)
                mixed_s = np.maximum(mixed_s, np.maximum(floors_s[early] * (_SHARES > 0), floors_s[late]))
                slower_s = np.maximum(latency_s[early] * (_SHARES > 0), latency_s[late])
                scores = mixed_s * (1 + Streams.LEAST_MIX_GAIN * (_SHARES > 0)) + 1e-3 * slower_s
                row, column = np.unravel_index(scores.argmin(), scores.shape)
                if scores[row, column] < least:
                    least, first = scores[row, column], int(early[row, 0]) if column else late
                    best = Mix(
                        first, late, float(_SHARES[column]), float(mixed_s[row, column]), float(slower_s[row, column])
                    )
            found.append(best)
        return found
