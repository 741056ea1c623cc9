"""The parts of a latency, and the paper's sums of a profile's times."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate, pairwise
from operator import add
from typing import TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from .checks import Floats
from .problem import Problem

Cuts = int | NDArray[np.intp]

Times = TypeVar("Times", float, Floats)


@dataclass(frozen=True)
class Parts:
    """Where the time of one inference goes. No clock is shared: the edge reports its own three durations.

    Attributes:
        preprocess_s: Reading and resizing the input.
        device_s: The stages before the cut.
        encode_s: Encoding the payload.
        upload_s: The payload's time on the link.
        queue_s: Waiting on the edge.
        decode_s: Decoding on the edge.
        edge_s: The stages after the cut.
        reply_s: The rest of the call: the round trip, the RPC's own cost and the output's way back.
        other_s: Bookkeeping, retries, and waiting for a new version.
        wait_s: Waiting while other inferences, or a probe, had the device's processor or link. It is never predicted.
    """

    preprocess_s: float = 0.0
    device_s: float = 0.0
    encode_s: float = 0.0
    upload_s: float = 0.0
    queue_s: float = 0.0
    decode_s: float = 0.0
    edge_s: float = 0.0
    reply_s: float = 0.0
    other_s: float = 0.0
    wait_s: float = 0.0

    def __add__(self, other: "Parts") -> "Parts":
        return Parts(*map(add, vars(self).values(), vars(other).values()))

    def __mul__(self, factor: float) -> "Parts":
        return Parts(*(factor * time_s for time_s in vars(self).values()))

    @property
    def total_s(self) -> float:
        """The sum of the parts."""
        return float(sum(vars(self).values()))


class LatencyModel:
    """What each cut of a problem takes, given its upload. The paper's policies and the simulator use it.

    Attributes:
        reach_s, reach_j: The device's time and energy in the stages before each cut.
        encode_s: Its time to pack each cut, which is part of the overhead.
        fixed_s: Each cut's latency but for the upload.
    """

    def __init__(self, problem: Problem) -> None:
        profile = problem.profile
        zeros = (0.0,) * (profile.stage_count + 1)
        overhead_s = np.array(profile.overhead_s or zeros)
        self.reach_s = tuple(accumulate(profile.device_s, initial=0.0))
        self.reach_j: Floats = np.array([*accumulate(profile.device_energy_j, initial=0.0)])
        self.encode_s: Floats = np.minimum(profile.encode_s or zeros, overhead_s)
        self.fixed_s: Floats = np.add(self.reach_s, times_to_finish(profile.edge_s)) + overhead_s
        self._transmit_power_w = problem.objective.transmit_power_w

    def latency_s(self, cuts: Cuts, upload_s: Times) -> Times:
        """The latency of one inference or of many, given their uploads."""
        return cast(Times, self.fixed_s[cuts] + upload_s)

    def energy_j(self, begun: Cuts, transmit_s: Times) -> Times:
        """The energy of beginning this many stages and transmitting for this long. A stage cannot stop half way."""
        return cast(Times, self.reach_j[begun] + self._transmit_power_w * transmit_s)


def times_to_finish(stage_s: Iterable[float]) -> tuple[float, ...]:
    """The time to finish from each cut, the last included."""
    return tuple(accumulate(reversed([*stage_s]), initial=0.0))[::-1]


def stage_times(finish_s: Iterable[float]) -> tuple[float, ...]:
    """Each stage's time, from the time to finish at each cut but the last.

    Where a later cut seems the slower, the earlier is believed, since stalls only ever add time.
    """
    return tuple(longer - shorter for longer, shorter in pairwise([*accumulate(finish_s, min), 0.0]))
