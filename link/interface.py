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
        """Returns what the device sees at `cut`, `elapsed_s` in. It shows nothing of the future, and is never 0."""

    @abstractmethod
    def upload_s(self, cut: int, elapsed_s: float, size_bytes: float) -> float:
        """Returns how long `size_bytes` take from `cut`, starting at `elapsed_s`, without the round trip.

        On a real link this is an estimate.
        """

    @abstractmethod
    def carried_bytes(self, cut: int, elapsed_s: float, duration_s: float) -> float:
        """Returns how many bytes an upload from `cut`, starting at `elapsed_s`, carries in `duration_s`."""


class Link(ABC):
    """The connection between a device and its edge. `parse_link` makes the built-in ones; subclass it for your own.

    Attributes:
        spec: Its name in logs.
        emulated: Whether the device must hold bytes back itself.
        round_trip_s: Emulated delay, added once to each call.
        transmit_power_w: The device's, for the energy of sending.
        reports_snr: False where only a rate is known, and the SNR in a reading is nominal.
        has_memory: Whether one reading says anything about the next.
    """

    spec: str
    emulated: bool = True
    round_trip_s: float = 0.0
    transmit_power_w: float = 0.1
    reports_snr: bool = True
    has_memory: bool = False

    @property
    def default_policy(self) -> str:
        """The name of the policy that suits this link."""
        return "race" if self.has_memory else "optimal"

    @abstractmethod
    def channel(self) -> Channel:
        """Returns what a planner may know of the link."""

    @abstractmethod
    def begin(self, index: int, start_s: float) -> Passage:
        """Returns the channel of inference number `index`, which starts at `start_s` on the link's clock."""

    def download_s(self, size_bytes: float, start_s: float) -> float:
        """Returns how long to hold back `size_bytes` that leave the edge at `start_s`."""
        return 8 * size_bytes / self.channel().downlink_bps if self.emulated else 0.0

    def start_times(self, count: int) -> list[float]:
        """Returns times at which to score `count` inferences, on a part of the link that `channel` does not show."""
        return [0.0] * count


class HeldPassage(Passage):
    """A passage whose rate at a cut holds for the whole upload."""

    def upload_s(self, cut: int, elapsed_s: float, size_bytes: float) -> float:
        """The size over the rate."""
        return 8 * size_bytes / self.read(cut, elapsed_s).rate_bps

    def carried_bytes(self, cut: int, elapsed_s: float, duration_s: float) -> float:
        """The rate times the duration."""
        return self.read(cut, elapsed_s).rate_bps * duration_s / 8
