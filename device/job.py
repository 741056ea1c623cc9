"""One input on its way through the loop."""

import threading
from collections.abc import Iterator
from copy import copy
from typing import Any, Self

from ..models.inputs import Input
from ..payloads.ladders import Step
from .auditor import AuditTerms, Due
from .planning.deployment import Deployment
from .planning.forecast import Forecast
from .results import Setting
from .rungs.cutoff import Cutoff
from .rungs.inference import Attempt, Inference, Offers


class Job:
    """One input, from the caller's hand to its result.

    Attributes:
        number: Its place among the device's inferences.
        in_hand_at: When the device was given it, on the `perf_counter`.
        cut: Where to send it, whatever the plan says.
        start_s: When it begins on the link's clock, if not now.
        has_link: In a stream, set once it needs the processor no more and has got the link.
        cutoff: Ends it early, if it has a deadline or may be cancelled.
        offers, has_reserve: Under a deadline, as for an `Inference`.
        inference, deployment: Its present try. It begins another if the edge drops the version or refuses its file.
        attempt: The rung that is under way, with the `steps` that are left after it.
        audit: The terms of its audit, and the inputs since the last, if one is due.
        forecast: That of its stream, if it is not the device's.
        fields: Those of its result that are known so far.
    """

    deployment: Deployment
    setting: Setting
    steps: Iterator[Step]
    inference: Inference | None = None
    attempt: Attempt | None = None
    audit: tuple[AuditTerms, float] | None = None
    due: Due | None = None
    forecast: Forecast | None = None
    offers: Offers | None = None
    has_reserve = False
    may_send_file = True
    wait_s: float | None = None
    worked_from_s: float | None = None

    def __init__(
        self,
        number: int,
        given: Input,
        in_hand_at: float,
        cut: int | None,
        start_s: float | None,
        has_link: threading.Event | None,
        cutoff: Cutoff | None,
    ) -> None:
        self.number = number
        self.input = given
        self.in_hand_at = in_hand_at
        self.cut = cut
        self.start_s = start_s
        self.has_link = has_link
        self.cutoff = cutoff
        self.fields: dict[str, Any] = {
            "frame": None,
            "timestamp_s": None,
            "age_s": None,
            "dropped": 0,
            "provisional": False,
        }

    def copied(self) -> Self:
        """One that can go on by itself."""
        twin = copy(self)
        twin.fields = dict(self.fields)
        return twin

    def become(self, twin: Self) -> None:
        """Take over what a copy has done."""
        vars(self).update(vars(twin))
