"""How an inference begins: whether its file goes as it is, and otherwise which rule it follows."""

import math
from functools import lru_cache
from typing import NamedTuple

from ...base.tuning import Choosing
from ...payloads.ways import Needs, Way
from ...policy import Rule, ThresholdRule
from ...policy.latency import LatencyModel
from ...policy.strategies.throughput import MixRule
from ..settings import Settings
from ..transport.gauge import Gauge
from .deployment import Deployment
from .files import PricedFile
from .routes import Pricing, Router, file_beats, file_is_best_at_0


class Beginning(NamedTuple):
    """An inference's rule. If it sends from cut 0, that is in `file_way`, if there is one.

    With `sends_at_once` it does so whatever the rule says, which then only decides whether to race.
    """

    rule: Rule
    file_way: Way | None = None
    sends_at_once: bool = False


def begin(
    settings: Settings,
    gauge: Gauge,
    router: Router,
    deployment: Deployment,
    *,
    number: int,
    forced_cut: int | None,
    file: PricedFile | None,
    rate_bps: float,
) -> Beginning:
    """Choose for one input, from its file's header and the link's rate."""
    issued = deployment.issued
    placed = deployment.placed
    if forced_cut is not None:
        rule: Rule = _stop_at(forced_cut, placed)
    elif isinstance(issued.plan.rule, MixRule):
        rule = issued.plan.rule.for_frame(number)
    else:
        rule = issued.plan.rule

    is_free = forced_cut is None and bool(issued.free_stops)
    if file is None and not is_free:
        return Beginning(rule)

    model = deployment.estimator.model
    if is_free and gauge.is_jammed and placed == len(model.stage_s) and not model.ways[-1]:
        return Beginning(_stop_at(placed, placed))

    download_s = gauge.download_s(model.reply_bytes)
    pricing = Pricing(model, settings.objective, rate_bps, gauge.link.round_trip_s, issued.queue_s, download_s)
    if not (is_free or (forced_cut is None and settings.chooses_ways and settings.optimize == "latency")):
        return Beginning(rule, file.way if file and file_is_best_at_0(file, pricing) else None)

    route = router.decoded_route(issued, issued.free_stops or (0, *deployment.next_stops.values()), pricing)
    if file is not None and file_beats(file, route, pricing):
        return Beginning(_stop_at(0, placed) if is_free else rule, file.way, sends_at_once=True)
    return Beginning(_stop_at(route.cut, placed) if is_free and settings.follow_drift else rule)


def patience_s(model: LatencyModel[Way], way: Way, upload_s: float, queue_s: float) -> float:
    """How long a round is worth waiting for, where the device could as well finish by itself."""
    expected_s = upload_s + way.cost.call_s + way.cost.decode_s + model.finish_s[way.cut] + queue_s
    alone_s = model.reach_s[-1] - model.reach_s[way.cut]
    if way.needs is Needs.FILE:
        alone_s += model.read_s
    return max(Choosing.OVERDUE * expected_s + alone_s, Choosing.LEAST_PATIENCE_S)


@lru_cache(maxsize=64)
def _stop_at(cut: int, placed: int) -> ThresholdRule:
    return ThresholdRule(tuple(math.inf if index < cut else 0.0 for index in range(placed)))
