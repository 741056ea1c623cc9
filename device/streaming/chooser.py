"""Moves a stream among its choices as the link, the edge and the scene change."""

import math
import time

from ...base.tuning import Choosing, Sequences
from ...models.inputs import Input
from ...policy import Reading
from ..answering.resources import Resources
from ..planning.deployment import Deployment
from ..planning.routes import Pricing
from .choices import caution_steps, choices_for
from .costs import Costs, Quote


class Chooser:
    """A file takes the most frames a second. A live source takes the youngest answers among the ways that keep up.

    Attributes:
        reading, pricing: The link and the estimates at the last review.
    """

    reading: Reading
    pricing: Pricing

    def __init__(self, resources: Resources, costs: Costs, live: bool) -> None:
        self._resources = resources
        self._costs = costs
        self._live = live
        self._current: Quote | None = None
        self._terms: tuple[object, ...] = ()
        self._review_at = -math.inf
        self._rests: dict[str, tuple[float, float]] = {}  # for a way, until when, and how long that was
        self._waits_for_key = False

    def choose(self, frame: Input, deployment: Deployment, number: int, can_follow_on: bool) -> Quote:
        """The choice for a frame. `can_follow_on` says that the edge has its source's packets so far."""
        resources = self._resources
        coded = frame.coded
        steps = caution_steps(deployment.estimator.caution)
        can_forward = coded is not None and (coded.from_key or can_follow_on)
        terms = (id(deployment.offer), deployment.placed, steps, resources.client.reachable, can_forward)
        is_at_key = self._waits_for_key and coded is not None and coded.number == coded.first

        now = time.perf_counter()
        if self._current is None or terms != self._terms or now >= self._review_at or is_at_key:
            self._terms = terms
            self._review_at = now + Sequences.REVIEW_S
            self._read_link(deployment, number, now)
            self._current = self._reviewed(frame, deployment, can_forward)
        return self._current

    def rest(self, way: str) -> None:
        """Do without a way for a while, since the edge or the path to it does not serve it."""
        least_s, most_s = Sequences.REST_S
        rest_s = min(2 * self._rests[way][1], most_s) if way in self._rests else least_s
        self._rests[way] = (time.perf_counter() + rest_s, rest_s)
        self.begin_anew()

    def begin_anew(self) -> None:
        """The edge holds nothing any more, so no choice has a head start."""
        self._current = None

    def _read_link(self, deployment: Deployment, number: int, now: float) -> None:
        resources = self._resources
        gauge = resources.gauge
        self.reading = resources.link_clock(number, now, now - resources.epoch).read(0)
        rate_bps = max(self.reading.rate_bps if gauge.link.has_memory else gauge.rate_bps, 1.0)
        queue_s = resources.client.conditions.queue_delay_s
        self.pricing = Pricing.of(deployment.estimator.model, resources.settings.objective, gauge, rate_bps, queue_s)

    def _reviewed(self, frame: Input, deployment: Deployment, can_forward: bool) -> Quote:
        now = time.perf_counter()
        barred = {way for way, (until, _) in self._rests.items() if now < until}
        if not can_forward:
            barred.add("packets")
        if not self._resources.client.reachable and deployment.holds_all:
            barred |= {"packets", "video"}

        choices = [one for one in choices_for(frame, self._resources.settings, deployment) if one.way not in barred]
        quotes = [self._costs.quote(choice, frame, deployment, self.pricing) for choice in choices]
        quotes.sort(key=self._cost)
        way = self._current.choice.way if self._current else None
        kept = next((one for one in quotes if one.choice.way == way), None)

        self._waits_for_key = False
        if kept is None:
            return min(quotes, key=lambda one: self._first_cost(one, frame))
        for better in quotes[: quotes.index(kept)]:
            if self._pays(kept, better, frame):
                return better
        return kept

    def _first_cost(self, quote: Quote, frame: Input) -> float:
        """A source's packets since its key frame may be many. Decoding them here has perhaps never been timed."""
        cost = self._cost(quote) * (1 + self._move_s(quote, frame) / Sequences.PAYBACK_S)
        return cost if quote.choice.way == "packets" else cost * (1 + Sequences.LEAST_GAIN)

    def _pays(self, kept: Quote, better: Quote, frame: Input) -> bool:
        if math.isinf(kept.period_s):
            return True
        gain = 1 - self._cost(better) / self._cost(kept)
        if gain < Sequences.LEAST_GAIN:
            return False

        most_s = gain * Sequences.PAYBACK_S
        if self._live and kept.period_s <= self._costs.interval_s:
            most_s = min(most_s, Sequences.LIVE_MOVE_S)
        is_affordable = self._move_s(better, frame, is_decoded=kept.choice.way != "packets") <= most_s
        self._waits_for_key |= not is_affordable
        return is_affordable

    def _move_s(self, to: Quote, frame: Input, is_decoded: bool = True) -> float:
        """Whichever end begins to decode must catch up from the source's last key frame."""
        if frame.coded is None:
            return 0.0
        behind = frame.coded.packets[:-1]
        if to.choice.way == "packets":
            return 8 * sum(map(len, behind)) / self.pricing.rate_bps + len(behind) * to.parts.decode_s
        return 0.0 if is_decoded else len(behind) * self._costs.time_s("decode")

    def _cost(self, quote: Quote) -> float:
        cost = quote.period_s + Sequences.TIE_SHARE * quote.parts.total_s
        if self._live:
            cost = quote.parts.total_s + Sequences.LATENESS * max(quote.period_s - self._costs.interval_s, 0.0)
        return cost if quote.choice.way == "packets" else cost * (1 + Choosing.NOISE)  # in a tie, it is surely exact
