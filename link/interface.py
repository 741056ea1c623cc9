"""What every link offers to a planner, a device and the simulator."""

from abc import ABC, abstractmethod

from ..policy import Channel, Radio, Reading

# Where only a rate is known, this radio gives it an SNR for the planner. It is near linear up to a gigabit a second.
NOMINAL_RADIO = Radio(bandwidth_hz=1e9, snr_floor_db=-80.0)
MAX_RATE_BPS = 5e11


class Passage(ABC):
    """The channel that one inference meets. Times count from the start of that inference.

    On an emulated link every answer depends only on the seed, the inference's index and its start, so live runs,
    simulations and all policies meet the same channel.
    """

    @abstractmethod
    def read(self, cut: int, elapsed_s: float) -> Reading:
        """What the device sees at a cut. It reveals nothing of the future, and its rate is never 0."""

    @abstractmethod
    def upload_s(self, cut: int, elapsed_s: float, size_bytes: float) -> float:
        """How long an upload that starts then takes, without the round trip. On a real link this is an estimate."""

    @abstractmethod
    def carried_bytes(self, cut: int, elapsed_s: float, duration_s: float) -> float:
        """How many bytes an upload that starts then carries in `duration_s`."""


class Link(ABC):
    """The connection between a device and its edge."""

    spec: str
    emulated: bool = True
    """Whether the device must hold bytes back itself."""
    round_trip_s: float = 0.0
    """Emulated delay, added once to each call."""
    transmit_power_w: float = 0.1
    reports_snr: bool = True
    """False where only a rate is known, and the SNR in a reading is nominal."""
    has_memory: bool = False
    """Whether one reading says anything about the next."""

    @property
    def default_policy(self) -> str:
        """The name of the policy that suits this link."""
        return "race" if self.has_memory else "optimal"

    @abstractmethod
    def channel(self) -> Channel:
        """What a planner may know."""

    @abstractmethod
    def begin(self, index: int, start_s: float) -> Passage:
        """The channel of inference number `index`, which starts at `start_s` on the link's clock."""

    def download_s(self, size_bytes: float, start_s: float) -> float:
        """How long to hold back bytes that come from the edge."""
        return 8 * size_bytes / self.channel().downlink_bps if self.emulated else 0.0

    def start_times(self, count: int) -> list[float]:
        """Times on the link's clock at which to score `count` inferences, on a part that `channel` does not show."""
        return [0.0] * count


class HeldPassage(Passage):
    """A passage whose rate at a cut holds for the whole upload."""

    def upload_s(self, cut: int, elapsed_s: float, size_bytes: float) -> float:
        """The size over the rate."""
        return 8 * size_bytes / self.read(cut, elapsed_s).rate_bps

    def carried_bytes(self, cut: int, elapsed_s: float, duration_s: float) -> float:
        """The rate times the duration."""
        return self.read(cut, elapsed_s).rate_bps * duration_s / 8
