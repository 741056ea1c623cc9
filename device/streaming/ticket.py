"""One frame, from its choice to its answer."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from ...policy import Reading
from ...policy.latency import Parts
from ..answering.job import Job
from ..answering.results import Fetched
from ..answering.timeline import Timeline
from ..planning.deployment import Deployment
from .choices import ALONE, Choice
from .sender import Sender

Place = Literal["edge", "device", "link"]


class DroppedFrame(Exception):
    """The edge ran a newer frame of a live source instead."""


class DueAudit(NamedTuple):
    """Where a frame's true answer comes from, and the frames since the last audit.

    On the "edge" a forwarded frame is run even if it is still. By the "link" its exact picture is sent afterwards.
    """

    place: Place
    gap: int


@dataclass(eq=False)
class Course:
    """How a frame is being answered. A frame gets another if its call fails.

    Attributes:
        predicted, reading: What was expected of its choice, and on what link.
        timeline: The device's own work on it.
        sender: The call that it left by, with so many `payload_bytes` in its `packet_count` packets.
        may_drop: The edge may leave it for a newer frame.
        is_shared: Its choice has the device run some frames, and send the others.
        runs_here: The device runs the whole model on it.
        reuses: The frame whose answer it takes, if the device saw that nothing has changed.
        kept: Its answer, once that is here, if later frames may reuse it.
    """

    deployment: Deployment
    timeline: Timeline
    choice: Choice = ALONE
    predicted: Parts | None = None
    reading: Reading | None = None
    sender: Sender | None = None
    payload_bytes: int = 0
    packet_count: int = 0
    may_drop: bool = False
    is_shared: bool = False
    runs_here: bool = False
    reuses: "Course | None" = None
    kept: Fetched | None = None
    audit: DueAudit | None = None

    @property
    def is_inference(self) -> bool:
        """Whether it is run as a lone input is."""
        return self.sender is None and self.reuses is None

    @property
    def needs_device(self) -> bool:
        """Whether the device has to run the model on it, for its answer or its audit."""
        return (self.runs_here and self.is_inference) or (self.audit is not None and self.audit.place == "device")


@dataclass(eq=False)
class Ticket:
    """A job and its present course."""

    job: Job
    course: Course
    is_over: bool = False
