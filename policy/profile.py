"""What each stage of a model costs on given hardware."""

from dataclasses import dataclass, replace

from ..base.errors import InputError
from .checks import MAX_NAME_LENGTH, MAX_STAGES, check_numbers


@dataclass(frozen=True)
class Profile:
    """Time, energy and bytes of the N stages of a model.

    Attributes:
        device_s, edge_s, device_energy_j, weights_bytes: A value for each stage.
        payload_bytes: A value for each cut, N + 1 in all: the input first and the result last. When the device itself
            wants the result, this and `overhead_s` end in 0.
        overhead_s: For each cut, the fixed time of sending there: coding, call, queue and reply. It may be empty, as
            may all that follow.
        names: Of the stages.
        encode_s: The part of each overhead during which the device can run no stage.
        device_overhead_s, edge_overhead_s, downlink_s: The parts of each overhead that keep those busy, which matters
            to a stream. If they are empty, only `encode_s` counts.

    Raises:
        InputError: A field has the wrong length, or a value is negative or not finite.
    """

    device_s: tuple[float, ...]
    edge_s: tuple[float, ...]
    device_energy_j: tuple[float, ...]
    weights_bytes: tuple[float, ...]
    payload_bytes: tuple[float, ...]
    overhead_s: tuple[float, ...] = ()
    names: tuple[str, ...] = ()
    encode_s: tuple[float, ...] = ()
    device_overhead_s: tuple[float, ...] = ()
    edge_overhead_s: tuple[float, ...] = ()
    downlink_s: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        check_numbers(self, "device_s", (1, MAX_STAGES))
        for name in ("edge_s", "device_energy_j", "weights_bytes"):
            check_numbers(self, name, self.stage_count)
        check_numbers(self, "payload_bytes", self.stage_count + 1)
        for name in ("overhead_s", "encode_s", "device_overhead_s", "edge_overhead_s", "downlink_s"):
            check_numbers(self, name, self.stage_count + 1 if len(getattr(self, name)) else 0)
        object.__setattr__(self, "names", tuple(self.names))
        if len(self.names) not in (0, self.stage_count):
            raise InputError(f"names has {len(self.names)} values. Give {self.stage_count}, or none.")
        if not all(isinstance(name, str) and len(name) <= MAX_NAME_LENGTH for name in self.names):
            raise InputError(f"names holds a bad name. Give texts of at most {MAX_NAME_LENGTH:,} characters.")

    @property
    def stage_count(self) -> int:
        """N, the number of stages."""
        return len(self.device_s)


def with_queue(profile: Profile, queue_s: float, has_tail: bool) -> Profile:
    """A profile in which each cut that leaves the edge work also waits in its queue."""
    last = profile.stage_count
    given_s = profile.overhead_s or (0.0,) * (last + 1)
    overhead_s = tuple(time_s + queue_s if cut < last or has_tail else time_s for cut, time_s in enumerate(given_s))
    return replace(profile, overhead_s=overhead_s)
