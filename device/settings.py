"""What kind of device this is, and what it wants from a plan."""

from dataclasses import dataclass

from ..base.errors import InputError
from ..models.codecs import codec_named
from ..policy import Objective, PaperScenario
from ..policy.checks import check_number

DEVICE_POWER_W = 2.0


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything of the device's own that shapes a plan. Its repr names the stored plan."""

    slowdown: float
    scenario: PaperScenario | None
    result_at: str
    objective: Objective
    device_power_w: float
    codec: str | None
    engine: str
    threads: int | None

    def __post_init__(self) -> None:
        check_number(self, "slowdown", 1, 1e6)
        check_number(self, "device_power_w")
        if self.result_at not in ("edge", "device"):
            raise InputError(f"result_at is {self.result_at!r}. Give 'edge' or 'device'.")
        if self.scenario is not None and (self.slowdown != 1 or self.codec not in (None, "raw")):
            raise InputError("The paper's scenario sets the device's speed and sizes. Drop --slowdown and --codec.")
        if self.codec is not None:
            codec_named(self.codec)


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
