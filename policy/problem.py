"""Everything a planner is given."""

import math
from dataclasses import dataclass

from ..base.errors import InputError
from .channel import Channel
from .checks import check_number
from .profile import Profile

DEVICE_POWER_W = 2.0  # assumed of a device while it computes


@dataclass(frozen=True)
class Objective:
    """What to minimise for each inference.

    Attributes:
        time_weight, energy_weight: The cost of a second, and of a joule on the device.
        uses: The time to download the placed stages is spread over this many inferences.
        transmit_power_w: The device's power while it sends.

    Raises:
        InputError: A value is out of range. The message names it.
    """

    time_weight: float = 0.5
    energy_weight: float = 0.5
    uses: float = math.inf
    transmit_power_w: float = 0.1

    def __post_init__(self) -> None:
        check_number(self, "time_weight")
        check_number(self, "energy_weight")
        check_number(self, "uses", 1, math.inf)
        check_number(self, "transmit_power_w")
        if self.time_weight == self.energy_weight == 0:
            raise InputError("time_weight and energy_weight are both 0. Make at least one positive.")

    @property
    def upload_cost_per_s(self) -> float:
        """The cost of one second of uploading: the time, and the energy of transmitting."""
        return self.time_weight + self.energy_weight * self.transmit_power_w

    def cost(self, latency_s: float, energy_j: float, download_s: float = 0.0) -> float:
        """Returns the cost of an inference of `latency_s` and `energy_j`, with its share of the whole `download_s`."""
        return self.time_weight * (latency_s + download_s / self.uses) + self.energy_weight * energy_j


@dataclass(frozen=True)
class Problem:
    """A model on given hardware (`profile`), a `channel`, and what to minimise (`objective`).

    Raises:
        InputError: The channel has neither one distribution nor one for each cut, or the problem is too large.
    """

    profile: Profile
    channel: Channel
    objective: Objective

    def __post_init__(self) -> None:
        given, cuts = len(self.channel.snr), self.profile.stage_count + 1
        if given not in (1, cuts):
            raise InputError(f"channel.snr has {given} distributions for {cuts} cuts. Give one, or one for each cut.")


def objective_for(
    paper: bool, time_weight: float | None, energy_weight: float | None, transmit_power_w: float
) -> Objective:
    """The paper weighs time and energy alike. Measured runs count time alone, since their energy is only modelled."""
    time_default, energy_default = (0.5, 0.5) if paper else (1.0, 0.0)
    return Objective(
        time_weight=time_default if time_weight is None else time_weight,
        energy_weight=energy_default if energy_weight is None else energy_weight,
        transmit_power_w=transmit_power_w,
    )
