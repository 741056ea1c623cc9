"""Works out beforehand which ladder an input takes, so that each input costs a comparison or two."""

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from ...base.tuning import Choosing
from ...payloads.codecs.containers import Header
from ...payloads.ladders import File, Ladder
from ..costs.files import AT_ONCE, FilePrices, work
from ..costs.formula import Costs, LinkState, Route
from ..rungs.inference import Outlook
from ..transport.client import EdgeClient
from ..transport.gauge import Gauge
from .deployment import Deployment
from .switching import Switch

Narrowing = Callable[[list[Ladder]], Sequence[Ladder]]

_FILE_BYTES = 50_000  # about which a file's cost is taken to be linear, until files have been seen


class FileLine(NamedTuple):
    """Which files cost less to send, after the steps `before`, than to take the route.

    Those are the files whose bytes and work, so priced, stay under `slack`.
    """

    prices: FilePrices
    before: Ladder
    per_byte: float
    per_unit: float
    slack: float


class Choice(NamedTuple):
    """The route for inputs that are decoded, and the lines for picture files, if any may go as they are."""

    route: Route
    file_lines: Sequence[FileLine]
    outlook: Outlook

    def ladder_for(self, header: Header | None) -> Ladder:
        """The ladder of an input with this file, or with none."""
        if header is None or not self.file_lines:
            return self.route.ladder
        prices = self.file_lines[0].prices
        units = work(header, prices.preprocessing)
        most_gain, best = 0.0, None
        for _, before, per_byte, per_unit, slack in self.file_lines:
            if (gain := slack - per_byte * header.size_bytes - per_unit * units) > most_gain:
                most_gain, best = gain, before
        if best is None or not prices.allow(header):
            return self.route.ladder
        return prices.ladder(header.size_bytes, units, best)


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
        """The best among these stops. Only an input that `is_free` may take a mixed ladder, or finish alone."""
        costs = deployment.estimator.costs
        issued = deployment.issued
        if known := self._known.get((stops, is_free)):
            known_issued, known_costs, least_bps, most_bps, choice = known
            if known_issued is issued and known_costs is costs and least_bps < rate_bps < most_bps:
                return choice

        link = self.link(costs, rate_bps, issued.queue_s if is_free else None)
        may_finish = is_free and deployment.holds_all
        allowed = list(ladders_among(costs, stops, may_finish, is_free and bool(deployment.proposers)))
        ladders = self.narrow([ladder for ladder in allowed if not ladder.needs_file])
        route = costs.choose(ladders, link)
        if is_free and len(stops) > 1:
            route = self._kept_or(route, costs, ladders, link, issued.id)
        gives_up = may_finish and self._can_give_up
        lines = file_lines(costs, route, link, allowed if is_free else ()) if is_free or 0 in stops else ()
        choice = Choice(route, lines, outlook(costs, gives_up))
        same_rate = Choosing.SAME_RATE if ladders[1:] or lines else math.inf
        self._known[stops, is_free] = (issued, costs, rate_bps / same_rate, rate_bps * same_rate, choice)
        return choice

    def _kept_or(self, best: Route, costs: Costs, ladders: Sequence[Ladder], link: LinkState, plan_id: str) -> Route:
        inputs = max(self._client.inferences - self._chosen_after, 1)
        self._chosen_after = self._client.inferences
        if same := [ladder for ladder in ladders if (plan_id, _beginning(ladder)) == self._kept]:
            kept = costs.choose(same, link)
            if not self._switch.pays(kept.cost, best.cost, inputs):
                return kept
        self._switch.reset()
        self._kept = (plan_id, _beginning(best.ladder))
        return best


def ladders_among(
    costs: Costs, stops: Collection[int], may_finish: bool = False, may_be_early: bool = False
) -> Iterator[Ladder]:
    """Those that stop only at these cuts, but for the bare file. With `may_finish`, each may also end on the device."""
    for cut in stops:
        for ladder in costs.ladders[cut]:
            if isinstance(ladder.first, File) or not ladder.cuts.issubset(stops) or (ladder.early and not may_be_early):
                continue
            yield ladder
            # A calibration lists the mixed ladders that are worth ending so.
            for count in range(1, len(ladder.steps)) if may_finish and not ladder.is_mixed else ():
                yield replace(ladder, steps=(*ladder.steps[:count], costs.ladders[-1][0].steps[0]))


def _beginning(ladder: Ladder) -> Hashable:
    """What tells a choice from others: its steps up to the first that is not early."""
    return ladder.steps[len(ladder.early)].key


def outlook(costs: Costs, gives_up: bool = False) -> Outlook:
    """What a rung is told. With `gives_up`, it waits only so long for a reply."""
    alone_s = [costs.reach_s[-1] - reach_s for reach_s in costs.reach_s] if gives_up else []
    if alone_s:
        alone_s[0] += costs.read_s
    return Outlook(costs.finish_s, max(round(costs.reply_bytes), 1), alone_s, not costs.can_end_silently)


def gain_by_files(costs: Costs, route: Route, link: LinkState) -> float:
    """How much a route that decodes costs less on average, once each file that is cheaper to send goes as it is."""
    if costs.files is None or not any(costs.files.recent) or costs.for_throughput:
        return 0.0
    gain = 0.0
    for prices, _, per_byte, per_unit, slack in file_lines(costs, route, link, ()):
        for header in filter(prices.allow, filter(None, prices.recent)):
            gain += max(slack - per_byte * header.size_bytes - per_unit * work(header, prices.preprocessing), 0.0)
    return gain / len(costs.files.recent)


def file_lines(costs: Costs, route: Route, link: LinkState, ladders: Iterable[Ladder]) -> list[FileLine]:
    """The line for sending a file at once, and that for the best of these ladders that ends in one."""
    prices = costs.files
    if prices is None or prices.limits is None:
        return []
    beginnings = [AT_ONCE]
    if ending_in_files := [ladder for ladder in ladders if ladder.needs_file]:
        best = costs.choose(ending_in_files, link).ladder
        beginnings.append(Ladder(best.steps[:-1], best.agreement))
    return [_file_line(costs, prices, route, link, before) for before in beginnings]


def _file_line(costs: Costs, prices: FilePrices, route: Route, link: LinkState, before: Ladder) -> FileLine:
    """The formula is all but linear in a file's size and work, so three prices give the line."""

    def excess(size_bytes: float, units: float) -> float:
        sending = prices.ladder(size_bytes, units, for_file(costs, before, units))
        return costs.route(sending, link).cost - costs.route(for_file(costs, route.ladder, units), link).cost

    size_bytes, units = prices.usual if prices.usual[0] else (_FILE_BYTES, 5 * _FILE_BYTES)
    at_usual = excess(size_bytes, units)
    per_byte = (excess(2 * size_bytes, units) - at_usual) / size_bytes
    per_unit = (excess(size_bytes, 2 * units) - at_usual) / units
    return FileLine(prices, before, per_byte, per_unit, per_byte * size_bytes + per_unit * units - at_usual)


def for_file(costs: Costs, ladder: Ladder, units: float) -> Ladder:
    """A ladder as it is for a picture file of this much work. Steps that decode the whole of it take its own time."""
    assert costs.files is not None
    read_s = units * costs.files.decoding_s
    steps = (
        step._replace(cost=step.cost._replace(read_s=read_s)) if step.cost.read_s == costs.read_s else step
        for step in ladder.steps
    )
    return Ladder(tuple(steps), ladder.agreement)
