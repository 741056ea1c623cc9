"""Which of a stream's reused and coded frames to audit, and where to get the true answer."""

import time
from collections.abc import Callable
from functools import partial

from ...base.tuning import Audits, Sequences
from ...payloads.ways import Picture
from ..answering.auditor import Auditor, Due, note_exact
from ..answering.results import Fetched
from ..planning.deployment import Deployment
from ..planning.routes import Pricing
from .choices import Choice
from .ticket import DueAudit, Place, Ticket


class FrameAudits:
    """An exact frame can cost hundreds of coded ones, so audits get a share of the time as well as of the frames.

    Whether one is due never depends on the frame, so they are a fair sample.
    """

    def __init__(self, auditor: Auditor) -> None:
        self._auditor = auditor
        self._frames = 0
        self._last_at: float | None = None
        self._cheapest: tuple[Pricing, Choice, float, Place] | None = None

    def due(self, choice: Choice, deployment: Deployment, pricing: Pricing) -> DueAudit | None:
        """The audit of the frame that begins now, if it gets one. Each is saved up for beforehand."""
        caution = deployment.estimator.caution
        if choice.way == "alone" or not self._auditor.share or not (choice.setting or caution):
            return None
        is_straying = caution >= Sequences.CAUTION_STEP / 2
        share = self._auditor.share * (Audits.SURGE[0] if is_straying else 1)
        now = time.perf_counter()
        if self._last_at is None:
            self._last_at = now
        self._frames += 1
        if self._frames * share < 1 or self._auditor.is_busy:
            return None

        if self._cheapest is None or self._cheapest[0] is not pricing or self._cheapest[1] != choice:
            self._cheapest = (pricing, choice, *_cheapest(choice, deployment, pricing))
        _, _, cost_s, place = self._cheapest
        if (now - self._last_at) * Sequences.AUDIT_TIME * share < cost_s:
            return None
        audit = DueAudit(place, self._frames)
        self._frames = 0
        self._last_at = now
        return audit

    def of(self, ticket: Ticket, id: str, lossy: Fetched | None, exact: Fetched | None) -> Callable[[], None] | None:
        """What begins a frame's audit, if one is due. Without a `lossy` answer, it lost nothing."""
        course = ticket.course
        if course.audit is None:
            return None
        if lossy is None:
            return partial(note_exact, course.deployment)
        due = Due(
            deployment=course.deployment,
            timeline=course.timeline,
            id=id,
            input=ticket.job.input,
            lossy=lossy,
            exact=exact,
            is_local=course.audit.place == "device",
            gap=course.audit.gap,
        )
        return partial(self._auditor.submit, due)


def _cheapest(choice: Choice, deployment: Deployment, pricing: Pricing) -> tuple[float, Place]:
    model = pricing.model
    if choice.way == "packets":  # the edge has the frame already
        return model.finish_s[0], "edge"

    costs: list[tuple[float, Place]] = []
    if deployment.holds_all:
        costs.append((model.read_s + model.reach_s[-1], "device"))
    if choice.way == "video":
        exact = [way for way in model.ways[0] if isinstance(way, Picture) and way.is_exact]
        costs.append((pricing.route(0, exact).latency_s, "link"))
    return min(costs)
