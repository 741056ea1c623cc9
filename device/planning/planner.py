"""Works out beforehand which ladder an input takes, so that each input costs a comparison or two."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from ...base.tuning import Choosing
from ...payloads.codecs.containers import Header
from ...payloads.ladders import File, Ladder
from ..costs.files import FilePrices, work
from ..costs.formula import Costs, LinkState, Route
from ..rungs.inference import Outlook
from ..transport.client import EdgeClient
from ..transport.gauge import Gauge
from .deployment import Deployment
from .switching import Switch

Narrowing = Callable[[list[Ladder]], Sequence[Ladder]]

_FILE_BYTES = 50_000  # about which a file's cost is taken to be linear, until files have been seen


class FileLine(NamedTuple):
    """Which files cost less to send than to decode: those whose bytes and work, so priced, stay under `slack`."""

    prices: FilePrices
    per_byte: float
    per_unit: float
    slack: float


class Choice(NamedTuple):
    """The route for inputs that are decoded, and the line for picture files, if any may go as they are."""

    route: Route
    file_line: FileLine | None
    outlook: Outlook

    def ladder_for(self, header: Header | None) -> Ladder:
        """The ladder of an input with this file, or with none."""
        if header is not None and self.file_line is not None:
            prices, per_byte, per_unit, slack = self.file_line
            units = work(header, prices.preprocessing)
            if per_byte * header.size_bytes + per_unit * units < slack and prices.allow(header):
                return prices.ladder(header.size_bytes, units)
        return self.route.ladder


class Planner:
    """Chooses among the ladders that a device's stages allow. Any thread may ask.

    A choice is kept until the estimates, the plan or the rate move. `narrow` leaves out ladders not to be taken.
    """

    def __init__(self, client: EdgeClient, gauge: Gauge, narrow: Narrowing, can_give_up: bool) -> None:
        self.narrow = narrow
        self._client = client
        self._gauge = gauge
        self._can_give_up = can_give_up
        self._known: dict[tuple[tuple[int, ...], bool], tuple[object, Costs, float, float, Choice]] = {}
        self._switch = Switch()
        self._kept: tuple[str, object] = ("", None)  # a plan's id, and the key of the ladder that is taken under it
        self._chosen_after = 0

    def link(self, costs: Costs, rate_bps: float, queue_s: float | None = None) -> LinkState:
        """The link at this rate. The queue is by default the one that the edge last reported."""
        queue_s = self._client.conditions.queue_delay_s if queue_s is None else queue_s
        return LinkState(rate_bps, self._gauge.link.round_trip_s, self._gauge.download_s(costs.reply_bytes), queue_s)

    def choice(self, deployment: Deployment, stops: tuple[int, ...], rate_bps: float, is_free: bool) -> Choice:
        """The best among these stops. If the input `is_free`, it may also finish alone when that is sooner."""
        costs = deployment.estimator.costs
        issued = deployment.issued
        if known := self._known.get((stops, is_free)):
            known_issued, known_costs, least_bps, most_bps, choice = known
            if known_issued is issued and known_costs is costs and least_bps < rate_bps < most_bps:
                return choice

        link = self.link(costs, rate_bps, issued.queue_s if is_free else None)
        may_finish = is_free and deployment.holds_all
        ladders = self.narrow(list(ladders_among(costs, stops, may_finish)))
        route = costs.choose(ladders, link)
        if is_free and len(stops) > 1:
            route = self._kept_or(route, costs, ladders, link, issued.id)
        gives_up = may_finish and costs.can_end_silently and self._can_give_up
        line = file_line(costs, route, link) if is_free or 0 in stops else None
        choice = Choice(route, line, outlook(costs, gives_up))
        same_rate = Choosing.SAME_RATE if ladders[1:] or choice.file_line else math.inf
        self._known[stops, is_free] = (issued, costs, rate_bps / same_rate, rate_bps * same_rate, choice)
        return choice

    def _kept_or(self, best: Route, costs: Costs, ladders: Sequence[Ladder], link: LinkState, plan_id: str) -> Route:
        inputs = max(self._client.inferences - self._chosen_after, 1)
        self._chosen_after = self._client.inferences
        if same := [ladder for ladder in ladders if (plan_id, ladder.steps[0].key) == self._kept]:
            kept = costs.choose(same, link)
            if not self._switch.pays(kept.cost, best.cost, inputs):
                return kept
        self._switch.reset()
        self._kept = (plan_id, best.ladder.steps[0].key)
        return best


def ladders_among(costs: Costs, stops: Collection[int], may_finish: bool = False) -> Iterator[Ladder]:
    """Those for a decoded input that stop only at these cuts. With `may_finish`, each may also end on the device."""
    for cut in stops:
        for ladder in costs.ladders[cut]:
            if isinstance(ladder.first, File) or not ladder.cuts.issubset(stops):
                continue
            yield ladder
            for count in range(1, len(ladder.steps)) if may_finish else ():
                yield replace(ladder, steps=(*ladder.steps[:count], costs.ladders[-1][0].steps[0]))


def outlook(costs: Costs, gives_up: bool = False) -> Outlook:
    """What a rung is told. With `gives_up`, it waits only so long for a reply."""
    alone_s = [costs.reach_s[-1] - reach_s for reach_s in costs.reach_s] if gives_up else []
    if alone_s:
        alone_s[0] += costs.read_s
    return Outlook(costs.finish_s, max(round(costs.reply_bytes), 1), alone_s)


def file_line(costs: Costs, route: Route, link: LinkState) -> FileLine | None:
    """The formula is all but linear in a file's size and work, so three prices give the line."""
    prices = costs.files
    if prices is None or prices.limits is None:
        return None

    def excess(size_bytes: float, units: float) -> float:
        first, *rest = route.ladder.steps
        decoding = first._replace(cost=first.cost._replace(read_s=units * prices.decoding_s))
        return (
            costs.route(prices.ladder(size_bytes, units), link).cost - costs.route(Ladder((decoding, *rest)), link).cost
        )

    size_bytes, units = prices.usual if prices.usual[0] else (_FILE_BYTES, 5 * _FILE_BYTES)
    at_usual = excess(size_bytes, units)
    per_byte = (excess(2 * size_bytes, units) - at_usual) / size_bytes
    per_unit = (excess(size_bytes, 2 * units) - at_usual) / units
    return FileLine(prices, per_byte, per_unit, per_byte * size_bytes + per_unit * units - at_usual)
