"""What an inference shows of the costs, as the estimator learns it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from ...payloads.ways import Needs, Way
from ...policy.latency import Parts
from ..transport.interface import CallTimes


class Heard(Enum):
    """What a reply said."""

    ANSWER = auto()
    WANTS_MORE = auto()
    LACKS_EARLIER = auto()
    """The edge no longer holds what this round added to, and could not even look."""


@dataclass(frozen=True, slots=True)
class Round:
    """One upload and its reply.

    Attributes:
        way: The round as it was planned, with what was expected of it.
        form: That of the payload. A way may hand an input over to another.
        exact: The payload lost nothing.
        raced: The device went on computing meanwhile.
    """

    way: Way
    form: str
    payload_bytes: int
    encode_s: float
    exact: bool
    raced: bool
    heard: Heard
    reply_bytes: int
    times: CallTimes


class Observation(NamedTuple):
    """One finished inference.

    Attributes:
        read: How much of its input was read.
        segment_s: The time of each run of stages that finished.
        is_usual: No retry and no abandoned upload took time that the next inference will not take.
    """

    cut: int
    measured: Parts
    read: Needs
    segment_s: Mapping[range, float]
    rounds: Sequence[Round]
    is_usual: bool
