"""How an inference begins: whether its file goes as it is, and otherwise which rule it follows."""

from typing import NamedTuple

from ...base.tuning import Choosing
from ...payloads.codecs.containers import Header
from ...payloads.ways import Needs, Way
from ...policy import Rule
from ...policy.latency import LatencyModel
from ...policy.rules import stop_at
from ...policy.strategies.throughput import MixRule
from ..settings import Settings
from ..transport.gauge import Gauge
from .deployment import Deployment
from .routes import Pricing, Router, file_beats, file_is_best_at_0


class Beginning(NamedTuple):
    """An inference's rule, and the `way` to send from that way's cut, if one has been chosen already.

    With `sends_at_once` it sends from cut 0 whatever the rule says, which then only decides whether to race.
    """

    rule: Rule
    way: Way | None = None
    sends_at_once: bool = False


def begin(
    settings: Settings,
    gauge: Gauge,
    router: Router,
    deployment: Deployment,
    *,
    number: int,
    forced_cut: int | None,
    header: Header | None,
    rate_bps: float,
) -> Beginning:
    """Choose for one input, from the link's rate and the `header` of its file, if that may be sent."""
    issued = deployment.issued
    placed = deployment.placed
    model = deployment.estimator.model
    is_free = forced_cut is None and bool(issued.free_stops)
    if is_free and gauge.is_jammed and placed == len(model.stage_s) and not model.ways[-1]:
        return Beginning(stop_at(placed, placed))

    rule = _planned_rule(issued.plan.rule, number) if forced_cut is None else stop_at(forced_cut, placed)
    file = deployment.estimator.priced_file(header)
    if file is None and not is_free:
        return Beginning(rule)

    pricing = Pricing.of(model, settings.objective, gauge, rate_bps, issued.queue_s)
    if is_free:
        route = router.decoded_route(issued, issued.free_stops, pricing)
        if file is not None and file_beats(file, route, pricing):
            return Beginning(stop_at(0, placed), file.way, sends_at_once=True)
        return Beginning(stop_at(route.cut, placed) if settings.follow_drift else rule, route.way)

    assert file is not None
    if forced_cut is None and settings.chooses_ways and settings.optimize == "latency":
        route = router.decoded_route(issued, (0, *deployment.next_stops.values()), pricing)
        return Beginning(rule, file.way, sends_at_once=True) if file_beats(file, route, pricing) else Beginning(rule)
    return Beginning(rule, file.way if file_is_best_at_0(file, pricing) else None)


def patience_s(model: LatencyModel[Way], way: Way, upload_s: float, queue_s: float) -> float:
    """How long a round is worth waiting for, where the device could as well finish by itself."""
    expected_s = upload_s + way.cost.call_s + way.cost.decode_s + model.finish_s[way.cut] + queue_s
    alone_s = model.reach_s[-1] - model.reach_s[way.cut]
    if way.needs is Needs.FILE:
        alone_s += model.read_s
    return max(Choosing.OVERDUE * expected_s + alone_s, Choosing.LEAST_PATIENCE_S)


def _planned_rule(rule: Rule, number: int) -> Rule:
    return rule.for_frame(number) if isinstance(rule, MixRule) else rule
