"""The paper's model of hardware and path loss (its Section V), applied to any table of layers."""

import math
from dataclasses import dataclass

from ..base.errors import InputError
from .channel import Channel, Radio
from .checks import HUGE, MAX_STAGES, TINY, check_number, number
from .distributions import Rayleigh
from .profile import Profile

_LIGHT_M_PER_S = 3e8  # as the paper rounds it


@dataclass(frozen=True)
class Layer:
    """One stage, counted rather than timed.

    Attributes:
        name: For tables and plots.
        multiply_adds: Its work.
        output_values: How many numbers it puts out.
        parameter_count: How many weights it has.

    Raises:
        InputError: A value is out of range. The message names it.
    """

    name: str
    multiply_adds: float
    output_values: float
    parameter_count: float

    def __post_init__(self) -> None:
        for name in ("multiply_adds", "output_values", "parameter_count"):
            check_number(self, name)


@dataclass(frozen=True)
class LayerTable:
    """A model as the paper sees it: the number of its `input_values`, then its `layers` in order.

    Raises:
        InputError: A value is out of range. The message names it.
    """

    input_values: float
    layers: tuple[Layer, ...]

    def __post_init__(self) -> None:
        check_number(self, "input_values")
        object.__setattr__(self, "layers", tuple(self.layers))
        if not 1 <= len(self.layers) <= MAX_STAGES:
            raise InputError(f"layers has {len(self.layers):,} stages. Give from 1 to {MAX_STAGES:,}.")


@dataclass(frozen=True)
class PaperScenario:
    """The paper's processors and number sizes.

    Attributes:
        cycles_per_multiply_add: Alpha. Only multiply-adds count as work.
        device_hz, edge_hz: The clock rates f_l and f_c.
        capacitance: Kappa. A cycle takes this times `device_hz` squared, in joules.
        value_bytes, parameter_bytes: Lambda and mu, the sizes of a value sent and of a weight.

    Raises:
        InputError: A value is out of range. The message names it.
    """

    cycles_per_multiply_add: float = 100.0
    device_hz: float = 1e8
    edge_hz: float = 1e10
    capacitance: float = 1e-26
    value_bytes: float = 8.0
    parameter_bytes: float = 8.0

    def __post_init__(self) -> None:
        for name in ("cycles_per_multiply_add", "device_hz", "edge_hz", "value_bytes", "parameter_bytes"):
            check_number(self, name, TINY)
        check_number(self, "capacitance")

    def profile(self, table: LayerTable) -> Profile:
        """Returns the `Profile` of a layer `table`. The edge wants the result, so the last cut sends it."""
        cycles = [self.cycles_per_multiply_add * layer.multiply_adds for layer in table.layers]
        values = [table.input_values, *(layer.output_values for layer in table.layers)]
        return Profile(
            device_s=tuple(count / self.device_hz for count in cycles),
            edge_s=tuple(count / self.edge_hz for count in cycles),
            device_energy_j=tuple(self.capacitance * count * self.device_hz**2 for count in cycles),
            weights_bytes=tuple(self.parameter_bytes * layer.parameter_count for layer in table.layers),
            payload_bytes=tuple(self.value_bytes * count for count in values),
            names=tuple(layer.name for layer in table.layers),
        )


@dataclass(frozen=True)
class PathLoss:
    """The paper's large-scale channel: gain = `antenna_gain` x (wavelength / (4 pi distance)) ^ `exponent`.

    Attributes:
        carrier_hz: It gives the wavelength.
        noise_w: The noise power at the receiver.

    Raises:
        InputError: A value is out of range. The message names it.
    """

    antenna_gain: float = 4.11
    carrier_hz: float = 915e6
    exponent: float = 3.0
    noise_w: float = 1e-10

    def __post_init__(self) -> None:
        for name in ("antenna_gain", "carrier_hz", "noise_w"):
            check_number(self, name, TINY)
        check_number(self, "exponent", 0, 10)

    def mean_snr(self, distance_m: float, power_w: float) -> float:
        """Returns the mean linear SNR at `distance_m` from a transmitter of `power_w`."""
        distance_m, power_w = number("distance_m", distance_m, TINY), number("power_w", power_w, TINY)
        spreading = _LIGHT_M_PER_S / (4 * math.pi * self.carrier_hz * distance_m)
        decades = math.log10(power_w / self.noise_w * self.antenna_gain) + self.exponent * math.log10(spreading)
        if abs(decades) > math.log10(HUGE):
            raise InputError(
                f"distance_m {distance_m:g} gives a mean SNR of {10 * decades:.0f} dB. "
                "Choose a distance, power and path loss that give -300 to 300 dB."
            )
        return math.pow(10, decades)


def paper_channel(
    distance_m: float,
    radio: Radio | None = None,
    path_loss: PathLoss | None = None,
    transmit_power_w: float = 0.1,
    edge_power_w: float = 1.0,
) -> Channel:
    """Rayleigh fading on the uplink, and a downlink that is steady at the rate of its mean SNR."""
    radio, path_loss = radio or Radio(), path_loss or PathLoss()
    uplink_snr = path_loss.mean_snr(distance_m, number("transmit_power_w", transmit_power_w, TINY))
    downlink_snr = path_loss.mean_snr(distance_m, number("edge_power_w", edge_power_w, TINY))
    # The floor is there to bound a fade. The downlink has none, so the floor must not speed it up.
    return Channel(radio, (Rayleigh(uplink_snr),), radio.bandwidth_hz * math.log1p(downlink_snr) / math.log(2))
