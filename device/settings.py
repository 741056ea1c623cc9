"""What kind of device this is, and what it wants from a plan."""

from dataclasses import dataclass, field

from ..base.errors import InputError
from ..base.throttle import Throttle
from ..payloads.codecs import codec_named, is_usable, needs_basis
from ..policy import Objective
from ..policy.checks import check_number
from ..policy.problem import DEVICE_POWER_W
from ..protos import edge_pb2 as pb
from ..stages.manifest import Manifest


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything of the device's own that shapes a plan.

    Attributes:
        reply: The short form to fetch of each answer. Empty for all of it.
        exact_weights: It does without the edge's calibration, as it also does with a `codec`.
        stops_anywhere: Its rule is asked at every cut, and not only at those that the plan expects to take.
        chooses_ways: No codec and no policy was asked for, so it takes whichever way is quickest.
        features_only: It sends nothing from a cut that may show the input.
        throttle: The quota by which its work is timed, if it has one.
        deadline_s: That of each input which names none.
        audit_share: That of the answers which are not exact that it audits.
    """

    result_at: str = "edge"
    objective: Objective = field(default_factory=Objective)
    device_power_w: float = DEVICE_POWER_W
    codec: str | None = None
    engine: str = "torch"
    threads: int | None = None
    reply: str = ""
    quick_decode: bool = False
    optimize: str = "latency"
    follow_drift: bool = True
    exact_weights: bool = False
    stops_anywhere: bool = False
    chooses_ways: bool = False
    features_only: bool = False
    throttle: Throttle | None = None
    audit_share: float = 0.0
    deadline_s: float | None = None

    def __post_init__(self) -> None:
        check_number(self, "device_power_w")
        if self.result_at not in ("edge", "device", "both"):
            raise InputError(f"result_at is {self.result_at!r}. Give 'edge', 'device' or 'both'.")
        if self.optimize not in ("latency", "throughput"):
            raise InputError(f"optimize is {self.optimize!r}. Give 'latency' or 'throughput'.")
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
    def variant(self) -> pb.Variant:
        """The form in which this device wants its stages."""
        return pb.Variant(engine=self.engine, exact=self.exact_weights or self.codec is not None)

    def barred_cuts(self, manifest: Manifest) -> frozenset[int]:
        """The cuts from which it must not send."""
        return manifest.input_like_cuts if self.features_only else frozenset()
