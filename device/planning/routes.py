"""What each way to an answer costs now, and the choice among them for one input."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ...base.lazy import changed
from ...base.tuning import Choosing
from ...payloads.ways import File, Way
from ...policy import Objective
from ...policy.latency import LatencyModel
from ..transport.gauge import Gauge
from .files import PricedFile
from .reviewer import IssuedPlan


class Route(NamedTuple):
    """A cut and its way, which is None if nothing is sent. `cost` is by the device's objective."""

    cost: float
    cut: int
    way: Way | None
    latency_s: float
    energy_j: float


class Pricing(NamedTuple):
    """One moment's estimates.

    Attributes:
        trip_s: What the link adds to each round.
        queue_s: What the edge's queue adds, at a cut that leaves it work.
        download_s: What the reply's size adds there.
    """

    model: LatencyModel[Way]
    objective: Objective
    rate_bps: float
    trip_s: float
    queue_s: float
    download_s: float

    @classmethod
    def of(
        cls, model: LatencyModel[Way], objective: Objective, gauge: Gauge, rate_bps: float, queue_s: float
    ) -> "Pricing":
        """Those on a gauge's link."""
        return cls(model, objective, rate_bps, gauge.link.round_trip_s, queue_s, gauge.download_s(model.reply_bytes))

    def route(self, cut: int, among: Sequence[Way] | None = None) -> Route:
        """A cut in the best of its ways."""
        model = self.model
        trip_s = self.trip_s + self.queue_s + self.download_s if model.leaves_work(cut) else self.trip_s
        way = model.best_way(cut, self.rate_bps, trip_s, among)
        latency_s, energy_j = model.expected(cut, way, self.rate_bps, trip_s)
        cost = self.objective.cost(latency_s, energy_j)
        if way is not None and not model.ways[-1]:  # in a tie, the way that needs no link cannot be let down by it
            cost *= 1 + Choosing.NOISE
        return Route(cost, cut, way, latency_s, energy_j)

    def best(self, cuts: Iterable[int]) -> Route:
        """The cheapest of these cuts."""
        return min(map(self.route, cuts), key=lambda route: route.cost)


class Router:
    """Chooses among a plan's stops. Any thread may ask. An answer is kept until the estimates or the rate move."""

    def __init__(self) -> None:
        self._last: tuple[IssuedPlan, Pricing, Route] | None = None

    def decoded_route(self, issued: IssuedPlan, stops: Iterable[int], pricing: Pricing) -> Route:
        """The best that decodes the input. The plan's own cut is left only for a clear gain."""
        if self._last is not None:
            last_issued, then, route = self._last
            is_same = last_issued is issued and then.model is pricing.model
            if is_same and are_within(Choosing.SAME_RATE, then.rate_bps, pricing.rate_bps):
                return route

        routes = [pricing.route(cut, without_file(pricing.model, cut)) for cut in stops]
        best = min(routes, key=lambda route: route.cost)
        usual = next((route for route in routes if route.cut == issued.usual_cut), best)
        if best.cost > (1 - Choosing.CLEAR_GAIN) * usual.cost:
            best = usual
        self._last = (issued, pricing, best)
        return best


def without_file(model: LatencyModel[Way], cut: int) -> Sequence[Way]:
    """The ways of a cut, less the one that stands for the average file."""
    ways = model.ways[cut]
    return ways if cut else [way for way in ways if not isinstance(way, File)]


def file_beats(file: PricedFile, route: Route, pricing: Pricing) -> bool:
    """Whether sending this file costs less than a route, which would have to decode it."""
    extra_s = file.decoding_s - pricing.model.read_s
    return pricing.route(0, [file.way]).cost < route.cost + pricing.objective.time_weight * extra_s


def file_is_best_at_0(file: PricedFile, pricing: Pricing) -> bool:
    """The same against the other ways of cut 0, for a device that may be planning for throughput."""
    model = pricing.model
    others = [changed(way, cost=way.cost._replace(read_s=file.decoding_s)) for way in without_file(model, 0)]
    return pricing.route(0, [file.way, *others]).way is file.way


def are_within(ratio: float, one_bps: float, other_bps: float) -> bool:
    """Whether two rates differ by less than this ratio."""
    return one_bps / ratio < other_bps < one_bps * ratio
