"""What kind of device this is, and what it wants from a plan."""

from dataclasses import dataclass, field

from ..base.errors import InputError
from ..models.briefs import Brief
from ..payloads.codecs import codec_named, is_usable, needs_basis
from ..policy import Objective, PaperScenario
from ..policy.checks import check_number
from ..policy.problem import DEVICE_POWER_W
from ..protos import edge_pb2 as pb


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything of the device's own that shapes a plan. Its repr names the stored plan."""

    slowdown: float = 1.0
    scenario: PaperScenario | None = None
    result_at: str = "edge"
    objective: Objective = field(default_factory=Objective)
    device_power_w: float = DEVICE_POWER_W
    codec: str | None = None
    engine: str = "torch"
    threads: int | None = None
    brief: Brief | None = field(default=None, repr=False)  # these came after the first plans were stored
    quick_decode: bool = field(default=False, repr=False)
    optimize: str = field(default="latency", repr=False)
    cpu_mhz: float | None = field(default=None, repr=False)
    rehearses: bool = field(default=False, repr=False)  # with made-up weights, for a forecast

    def __post_init__(self) -> None:
        check_number(self, "slowdown", 1, 1e6)
        check_number(self, "device_power_w")
        if self.result_at not in ("edge", "device"):
            raise InputError(f"result_at is {self.result_at!r}. Give 'edge' or 'device'.")
        if self.optimize not in ("latency", "throughput"):
            raise InputError(f"optimize is {self.optimize!r}. Give 'latency' or 'throughput'.")
        if self.scenario is not None and (self.slowdown != 1 or self.codec not in (None, "raw")):
            raise InputError("The paper's scenario sets the device's speed and sizes. Drop --slowdown and --codec.")
        if self.codec is not None:
            codec_named(self.codec)
            if not is_usable(self.codec):
                raise InputError(f"{self.codec} needs constriction, which is missing here. Choose from q8 to q2.")
            if needs_basis(self.codec):
                raise InputError(f"{self.codec} comes with a calibration. Give the edge one, and drop --codec.")

    @property
    def profiled_codec(self) -> str:
        """The codec that this device's profile times. A calibration brings the times of its own."""
        return self.codec or "raw"

    @property
    def computing_power_w(self) -> float:
        """The power assumed while a stage runs."""
        return self.scenario.capacitance * self.scenario.device_hz**3 if self.scenario else self.device_power_w

    @property
    def variant(self) -> pb.Variant:
        """The form in which this device wants its stages. Choosing a codec opts out of the edge's calibration."""
        return pb.Variant(engine=self.engine, exact=self.codec is not None or self.scenario is not None)
