"""What an inference shows of the costs, as the estimator learns it."""

from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

from ...payloads.codecs.containers import Header
from ...payloads.ways import Needs, Way
from ..transport.interface import CallTimes


class Heard(Enum):
    """What a reply said."""

    ANSWER = auto()
    WANTS_MORE = auto()
    LACKS_EARLIER = auto()
    """The edge no longer holds what this round added to, and could not even look."""


class Round(NamedTuple):
    """One upload and its reply.

    Attributes:
        way: The round as it was planned, with what was expected of it.
        form: That of the payload. A way may hand an input over to another.
        encode_s, call_s: What the packing and the call cost, as in `Cost`.
        exact: The payload lost nothing.
        raced: The device went on computing meanwhile.
    """

    way: Way
    form: str
    payload_bytes: int
    encode_s: float
    call_s: float
    exact: bool
    raced: bool
    heard: Heard
    reply_bytes: int
    times: CallTimes


class Observation(NamedTuple):
    """One finished inference. Its times are what its work cost, which under a throttle is not what a clock showed.

    Attributes:
        is_timed: The device's own times are such costs. Otherwise only its sizes and the edge's times count.
        read: How much of its input was read.
        header: That of its picture file, if it had one.
        segment_s: The time of each run of stages that finished.
        other_s: Its bookkeeping. None if that cannot be told, as after a retry or an abandoned upload.
    """

    cut: int
    is_timed: bool
    read: Needs | None
    read_s: float
    header: Header | None
    segment_s: Mapping[range, float]
    rounds: Sequence[Round]
    other_s: float | None
