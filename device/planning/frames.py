"""Moves a stream among the ladders that it may take, as the link, the edge and the scene change."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ...base.tuning import Choosing, Sequences
from ...models.inputs import Input
from ...payloads.ladders import Ladder, Packets, Picture, Step, Video
from ...policy.latency import Parts
from ...policy.strategies.throughput import MixRule
from ..auditor import AuditTerms
from ..costs.formula import Costs, LinkState
from ..costs.source import SourceCosts
from ..rungs.inference import Outlook, Resources
from ..settings import Settings
from .deployment import Deployment
from .forecast import Forecast, cases_of
from .planner import Planner, ladders_among, outlook
from .switching import Switch


class Sharing(NamedTuple):
    """How a device that runs some of a file's frames itself knows when. Each time is for one frame that is run.

    `ladder` is the one for those frames.
    """

    here_s: float
    edge_s: float
    rate_bps: float
    ladder: Ladder | None = None

    def has_time(self, unanswered_bytes: Sequence[int], running_count: int) -> bool:
        """Whether the frames that were sent keep the link or the edge busy until one more has run here."""
        waiting = unanswered_bytes[1:]  # the first may be all but done
        upload_s = 8 * (sum(waiting) + len(waiting) * Sequences.FRAME_BYTES) / self.rate_bps
        return max(upload_s, len(waiting) * self.edge_s) >= (running_count + Sequences.SHARING_LEAD) * self.here_s


class FrameRoute(NamedTuple):
    """A ladder with its mean `parts` for a frame, and the time between two answers if frames are always at hand.

    If the ladder is not for streams, each frame goes as a lone input would.
    """

    ladder: Ladder
    parts: Parts
    period_s: float
    sharing: Sharing | None = None
    audits: AuditTerms | None = None

    @property
    def way(self) -> str:
        """How the frames that are run get their answer, or "" if each goes alone."""
        return self.ladder.last.name if self.ladder.is_for_streams else ""


def may_choose(settings: Settings, deployment: Deployment, forced_cut: int | None) -> bool:
    """Whether a stream is free to leave the plan's ladders. No frame of a camera's call can be cut off alone."""
    preprocessing = deployment.offer.manifest.preprocessing
    takes_frames = preprocessing is not None and preprocessing.picture_count == 1
    return takes_frames and settings.chooses_ways and forced_cut is None and settings.deadline_s is None


def may_forward(settings: Settings, deployment: Deployment, forced_cut: int | None) -> bool:
    """Whether it may send video, and so whether a source's packets are worth keeping."""
    is_decoded = deployment.offer.stream_limits is not None
    return is_decoded and may_choose(settings, deployment, forced_cut) and not settings.features_only


class FramePlanner:
    """A file takes the most frames a second. A live source takes the youngest answers among the ladders that keep up.

    Attributes:
        source: The costs of its source.
        outlook: What to tell a rung, as of the last review.
        forecast: That of its first route, unless each frame then went as a lone input would.
    """

    outlook: Outlook
    forecast: Forecast | None = None

    def __init__(
        self, settings: Settings, resources: Resources, planner: Planner, *, in_flight: int, live: bool, review_s: float
    ) -> None:
        self.source = SourceCosts(settings.throttle.cpus if settings.throttle else 1.0)
        self._settings = settings
        self._resources = resources
        self._planner = planner
        self._in_flight = in_flight
        self._live = live
        self._review_s = review_s
        self._current: FrameRoute | None = None
        self._switch = Switch(Sequences.NOISE)
        self._terms: tuple[object, ...] = ()
        self._review_at = -math.inf
        self._frames = 0  # since the last review
        self._rests: dict[str, tuple[float, float]] = {}  # for a way, until when, and how long that was

    def route_for(self, frame: Input, deployment: Deployment, number: int, can_follow_on: bool) -> FrameRoute:
        """The route of a frame. `can_follow_on` says that the edge has its source's packets so far."""
        coded = frame.coded
        finer = int(deployment.estimator.caution / Sequences.CAUTION_STEP)
        can_forward = coded is not None and not coded.track.is_refused and (coded.from_key or can_follow_on)
        terms = (id(deployment.offer), deployment.placed, finer, self._resources.client.reachable, can_forward)
        is_cheap_to_move = bool(self._switch.regret) and coded is not None and coded.number == coded.first

        now = time.perf_counter()
        self._frames += 1
        if self._current is None or terms != self._terms or now >= self._review_at or is_cheap_to_move:
            link = self._link(deployment, number, now)
            self._current = self._reviewed(frame, deployment, link, can_forward)
            if not self._terms and self._current.way:
                self.forecast = Forecast.of(cases_of(deployment.estimator.costs, self._current.ladder, link))
            self._terms = terms
            self._review_at = now + self._review_s
            self._frames = 0
        return self._current

    def rest(self, way: str) -> None:
        """Do without a way for a while, since the edge or the path to it does not serve it."""
        least_s, most_s = Sequences.REST_S
        rest_s = min(2 * self._rests[way][1], most_s) if way in self._rests else least_s
        self._rests[way] = (time.perf_counter() + rest_s, rest_s)

    def begin_anew(self) -> None:
        """The edge holds nothing any more, so no ladder has a head start."""
        self._current = None

    def _link(self, deployment: Deployment, number: int, now: float) -> LinkState:
        gauge = self._resources.gauge
        rate_bps = gauge.rate_bps
        if gauge.link.has_memory:
            rate_bps = gauge.link.begin(number, now - self._resources.epoch).read(0, 0.0).rate_bps
        return self._planner.link(deployment.estimator.costs, max(rate_bps, 1.0))

    def _reviewed(self, frame: Input, deployment: Deployment, link: LinkState, can_forward: bool) -> FrameRoute:
        costs = deployment.estimator.costs
        self.outlook = outlook(costs)
        ladders = self._planner.narrow(self._ladders(frame, deployment, link, can_forward))
        routes = sorted((self._route(ladder, frame, deployment, link) for ladder in ladders), key=self._cost)
        kept = next((route for route in routes if self._current and route.way == self._current.way), None)
        if kept is None:
            chosen = min(routes, key=lambda route: self._first_cost(route, frame, link))
        else:
            chosen = self._kept_or_better(kept, routes[: routes.index(kept)], frame, link)
        if chosen is not kept:
            self._switch.reset()
        return chosen._replace(audits=_audit_terms(chosen.ladder, deployment, link))

    def _ladders(self, frame: Input, deployment: Deployment, link: LinkState, can_forward: bool) -> list[Ladder]:
        """The best for a lone input, and each for streams that can serve now."""
        costs = deployment.estimator.costs
        now = time.perf_counter()
        barred = {way for way, (until, _) in self._rests.items() if now < until}
        if not can_forward:
            barred.add(Packets.name)
        if not self._resources.client.reachable and deployment.holds_all:
            barred |= {Packets.name, Video.name}

        limits = deployment.offer.stream_limits if may_forward(self._settings, deployment, None) else None
        here = _here(costs, link) if deployment.holds_all else None
        own = self.source.ladders(frame, deployment.offer, deployment.estimator, limits, here)
        stops = deployment.issued.free_stops or deployment.stops
        usual = ladders_among(costs, stops, may_be_early=bool(deployment.proposers))
        alone = costs.choose((ladder for ladder in usual if not ladder.needs_file), link).ladder
        return [alone, *(ladder for ladder in own if ladder.last.name not in barred)]

    def _route(self, ladder: Ladder, frame: Input, deployment: Deployment, link: LinkState) -> FrameRoute:
        costs = deployment.estimator.costs
        parts = costs.parts(ladder, link)
        decode_s = self.source.time_s("decode") if frame.coded else 0.0
        if not ladder.is_for_streams:
            parts += Parts(preprocess_s=decode_s)
        route = FrameRoute(ladder, parts, max(costs.period_s(ladder, parts, link), parts.total_s / self._in_flight))

        rule = deployment.issued.plan.rule
        if not ladder.is_for_streams and isinstance(rule, MixRule):
            return route._replace(period_s=rule.mix_at(link.rate_bps).period_s + decode_s)
        if isinstance(ladder.last, Packets):
            # The packets of a frame that is dropped must go even so, unless each is a picture of its own.
            must_all_go = self._live and frame.coded is not None and frame.coded.track.coding.is_chained
            if must_all_go and parts.upload_s >= Sequences.FULL_LINK * self.source.interval_s:
                return route._replace(period_s=math.inf)
        if isinstance(ladder.last, Video) and deployment.holds_all and self._in_flight > 1 and not self._live:
            return _shared(route, costs, link)
        return route

    def _kept_or_better(
        self, kept: FrameRoute, better: Sequence[FrameRoute], frame: Input, link: LinkState
    ) -> FrameRoute:
        """Of the better ones, that which gains most once its move is counted."""
        is_decoded = not isinstance(kept.ladder.last, Packets)

        def move_s(route: FrameRoute) -> float:
            time_s = self._move_s(route, frame, link, is_decoded)
            keeps_up = self._live and kept.period_s <= self.source.interval_s
            return math.inf if keeps_up and time_s > Sequences.LIVE_MOVE_S else time_s

        best = min(
            better, key=lambda route: self._cost(route) * (1 + move_s(route) / Sequences.PAYBACK_S), default=kept
        )
        return best if self._switch.pays(self._cost(kept), self._cost(best), self._frames, move_s(best)) else kept

    def _first_cost(self, route: FrameRoute, frame: Input, link: LinkState) -> float:
        """A source's packets since its key frame may be many. Decoding them here has perhaps never been timed."""
        cost = self._cost(route) * (1 + self._move_s(route, frame, link) / Sequences.PAYBACK_S)
        return cost if isinstance(route.ladder.last, Packets) else cost * (1 + Sequences.NOISE)

    def _move_s(self, to: FrameRoute, frame: Input, link: LinkState, is_decoded: bool = True) -> float:
        """Whichever end begins to decode must catch up from the source's last key frame."""
        if frame.coded is None:
            return 0.0
        behind = frame.coded.packets[:-1]
        if isinstance(to.ladder.last, Packets):
            return 8 * sum(map(len, behind)) / link.rate_bps + len(behind) * to.parts.decode_s
        return 0.0 if is_decoded else len(behind) * self.source.time_s("decode")

    def _cost(self, route: FrameRoute) -> float:
        cost = route.period_s + Choosing.TIE_SHARE * route.parts.total_s
        if self._live:
            cost = route.parts.total_s + Sequences.LATENESS * max(route.period_s - self.source.interval_s, 0.0)
        is_surely_exact = isinstance(route.ladder.last, Packets)  # which decides a tie
        return cost if is_surely_exact else cost * (1 + Choosing.NOISE)


def _here(costs: Costs, link: LinkState) -> Step:
    """The step that runs the whole model on the device, and tells the edge if that needs the answer."""
    return costs.choose(costs.ladders_at(len(costs.stage_s)), link).ladder.steps[0]


def _shared(route: FrameRoute, costs: Costs, link: LinkState) -> FrameRoute:
    """The route if the device runs frames in the time that it would spend waiting, where that gains enough."""
    step = _here(costs, link)
    here = costs.parts(Ladder((step,)), link)
    run_share, _ = list(route.ladder.shares())[-1]
    parts = route.parts
    idle_s = route.period_s - (parts.preprocess_s + parts.encode_s + parts.other_s)
    added_s = max(run_share * here.total_s - parts.encode_s, 0.0)
    here_share = idle_s / (route.period_s + added_s)
    period_s = (1 - here_share) * route.period_s + here_share * run_share * here.upload_s  # its answers may be sent
    if period_s > (1 - Sequences.LEAST_SHARED) * route.period_s:
        return route
    ladder = replace(route.ladder, steps=(*route.ladder.steps[:-1], step))
    return route._replace(period_s=period_s, sharing=Sharing(here.total_s, costs.finish_s[0], link.rate_bps, ladder))


def _audit_terms(ladder: Ladder, deployment: Deployment, link: LinkState) -> AuditTerms | None:
    """The cheapest means to a frame's true answer. None if the ladder loses nothing, and no caution is left to lose."""
    costs = deployment.estimator.costs
    if not ladder.is_for_streams:
        return None
    if isinstance(ladder.last, Packets):  # the edge has the frame already
        is_worth_it = ladder.steps[0].gate.threshold or deployment.estimator.caution
        return AuditTerms("edge", costs.finish_s[0]) if is_worth_it else None

    terms = [AuditTerms("device", costs.read_s + costs.reach_s[-1])] if deployment.holds_all else []
    if isinstance(ladder.last, Video):
        exact = [one for one in costs.ladders_at(0) if isinstance(one.first, Picture) and one.is_exact]
        terms.append(AuditTerms("link", costs.choose(exact, link).parts.total_s))
    return min(terms, key=lambda one: one.cost_s)
