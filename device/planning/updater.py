"""Keeps the device's stages and plan up to date, in the background."""

import logging
import math
import random
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

from ...base.errors import InputError, SplitwireError
from ...base.lazy import changed
from ...base.tuning import Background, Calls, Downloads
from ...models.answers import kind_replying
from ...payloads.delivery import Segment
from ...protos.offer import OFFER, Offer
from ..costs.estimator import Estimator
from ..errors import Cancelled, EdgeUnavailable, VersionGone
from ..model.store import StageStore
from ..observer import Observer
from ..settings import Settings
from ..transport.client import EdgeClient, backoff
from ..transport.gauge import Gauge
from .deployment import Deployment, IssuedPlan, Plans

_log = logging.getLogger(__name__)

EVERY_STAGE = sys.maxsize  # a placement that follows the model from version to version


class Updater:
    """Moves `deployment` towards a goal, the plan for the edge's current version, and swaps it in one assignment.

    `estimator_for` gives first estimates for an offer, and `plans_for` the source of plans that suits the first offer.
    """

    deployment: Deployment
    plans: Plans
    _goal: Deployment

    def __init__(
        self,
        *,
        settings: Settings,
        client: EdgeClient,
        gauge: Gauge,
        store: StageStore,
        plans_for: Callable[[Offer], Plans],
        observer: Observer,
        estimator_for: Callable[[Offer], Estimator],
    ) -> None:
        self._settings = settings
        self._client = client
        self._gauge = gauge
        self.store = store
        self._plans_for = plans_for
        self._observer = observer
        self._estimator_for = estimator_for
        self._offer_key = f"{client.address} {settings.variant.SerializeToString().hex()}"
        self._pinned: int | None = None
        self._forced: dict[tuple[str, int, int], Mapping[int, Segment]] = {}  # by revision, placement and cut
        self._turn = threading.Lock()  # among callers
        self._work = threading.Lock()  # between a caller and the background
        self._wake = threading.Event()
        self._ask_at = -math.inf
        self._thread = threading.Thread(target=self._run, name="splitwire-updater", daemon=True)

    def start(self, placed: int | None, patience_s: float) -> None:
        """Get a first deployment. The download is awaited only if it should take under `patience_s`."""
        self._pinned = placed
        offer = self._first_offer()
        _check_placed(placed, offer)
        self.plans = self._plans_for(offer)
        try:
            self._aim_at(offer, None)
            self._converge(patience_s, replace_now=True)
        except VersionGone:
            self._follow_now(patience_s)
        self._thread.start()
        self.wake_if_needed()

    @property
    def pinned(self) -> int | None:
        """How many stages the user has asked for, if any number."""
        return self._pinned

    @property
    def goal(self) -> Deployment:
        """The version and plan that the device is heading for. It holds no segments."""
        return self._goal

    def place(self, placed: int | None) -> None:
        """Hold exactly this many stages, or with None as many as the planner likes. Returns once they are held."""
        with self._foreground(math.inf):
            goal = self._goal
            _check_placed(placed, goal.offer)
            try:
                issued = self.plans.fresh(goal.offer, goal.estimator, _within(placed, goal.offer))
            except VersionGone:
                self._pinned = placed  # for the version that is followed instead
                raise
            _check_not_barred(issued.plan.placed, goal.offer, goal.estimator)
            self._pinned = placed
            self._adopt(issued)
            self._converge(math.inf)

    def settle(self) -> None:
        """Return once the plan's stages are all held."""
        with self._foreground(math.inf):
            self._converge(math.inf)

    def stopping_at(self, deployment: Deployment, cut: int) -> Deployment:
        """The deployment with segments of its own for a forced cut, so that its rounding is the same under any plan."""
        offer = deployment.offer
        placed = deployment.placed
        if not (cut and self.store.joins):
            return deployment
        if (segments := self._forced.get(key := (offer.revision, placed, cut))) is None:
            with self._foreground(Downloads.INTERIM_S):
                # If the edge is lost, a device that holds every stage goes on.
                segments = self.store.segments(offer, {cut, placed if placed == offer.manifest.stage_count else cut})
                self._forced = dict([*self._forced.items(), (key, segments)][-Downloads.FORCED_CUTS :])
            if segments is None:
                raise VersionGone("The model changed while its stages were loaded. Try again.")
        return replace(deployment, segments=segments)

    def catch_up(self, refused: Deployment) -> None:
        """The edge refused this version: switch now with whatever stages are here, unless another caller has."""
        with self._foreground(Downloads.INTERIM_S):
            if self.deployment.offer is refused.offer:
                self._follow_now(Downloads.INTERIM_S)

    def want_reserve(self) -> None:
        """Inputs have deadlines, so fetch an exit or a draft if the edge has one."""
        if not self.plans.wants_reserve and self._goal.offer.proposers:
            self.plans.wants_reserve = True
            self._wake.set()

    def wake_if_needed(self) -> None:
        """Wake the background if there is work for it."""
        goal = self._goal
        client = self._client
        behind = self.deployment.issued is not goal.issued or client.conditions.revision != goal.offer.revision
        if behind or not client.reachable or self._gauge.is_jammed:
            self._wake.set()
        elif client.inferences <= Background.SETTLING_INFERENCES or time.monotonic() >= self._ask_at:
            self._ask_at = time.monotonic() + Background.ASKING_S
            if self._gauge.wants_probe() or self.plans.review_due(goal.issued):
                self._wake.set()

    def close(self) -> None:
        """Disconnect, and stop the background."""
        self._client.close()
        self.store.interrupt.set()
        self._wake.set()
        if self._thread.is_alive():
            self._thread.join()

    def _run(self) -> None:
        closed = self._client.closed
        waits = backoff()
        last_warning = None
        while not closed.is_set():
            self._wake.wait(Calls.POLL_S * random.uniform(0.5, 1.0))
            self._wake.clear()
            try:
                with self._work:
                    self._tend()
                waits = backoff()
                last_warning = None
            except Cancelled:
                continue
            except Exception as error:  # the device goes on with what it has, so this thread must not die
                if not (closed.is_set() or isinstance(error, VersionGone) or type(error) is last_warning):
                    _log.warning("%s", error, exc_info=not isinstance(error, SplitwireError))
                last_warning = type(error)
                self._client.heard_at = -math.inf
                closed.wait(next(waits))
                self._wake.set()

    def _tend(self) -> None:
        client = self._client
        goal = self._goal
        if self.store.interrupt.is_set():
            raise Cancelled
        if not client.reachable or time.monotonic() - client.heard_at > Calls.POLL_S / 2:
            self._gauge.ping()
        self._gauge.probe()
        if client.conditions.revision != goal.offer.revision:
            self._follow()
        elif self.plans.review_due(goal.issued):
            self._adopt(self.plans.reviewed(goal.offer, goal.estimator, goal.issued, self._pinned is not None))
        self._converge(math.inf)

    @contextmanager
    def _foreground(self, patience_s: float) -> Iterator[None]:
        """Take over from the background. If the version goes meanwhile, the new one is followed instead."""
        with self._turn:
            self.store.interrupt.set()
            with self._work:
                self.store.interrupt.clear()
                if self._client.closed.is_set():
                    raise Cancelled
                try:
                    yield
                except VersionGone:
                    self._follow_now(patience_s)
                finally:
                    self._wake.set()

    def _first_offer(self) -> Offer:
        cache = self.store.cache
        try:
            self._client.connect()
        except EdgeUnavailable as error:
            offer = cache.load(OFFER, self._offer_key)
            if offer is None or offer.manifest.tail or not all(cache.has(files.weights) for files in offer.files):
                raise
            if self._pinned not in (None, EVERY_STAGE, offer.manifest.stage_count):
                raise
            _log.warning("%s Meanwhile this device holds every stage, and answers alone.", error)
            return offer
        self._gauge.start()
        return self._describe()

    def _describe(self) -> Offer:
        offer = self._client.describe(self._settings.variant)
        cache = self.store.cache
        if cache.load(OFFER, self._offer_key) != offer:
            cache.store(OFFER, self._offer_key, offer)
        return offer

    def _follow(self) -> None:
        offer = self._describe()
        before = getattr(self, "_goal", None)
        if before is None or offer.revision != before.offer.revision:
            self._aim_at(offer, before)

    def _follow_now(self, patience_s: float) -> None:
        """Follow the edge at once, again and again if it keeps changing."""
        give_up_at = time.monotonic() + self._client.timeout_s
        for wait_s in backoff():
            try:
                self._follow()
                self._converge(patience_s, replace_now=True)
                return
            except VersionGone:
                if time.monotonic() > give_up_at:
                    raise
            time.sleep(wait_s)

    def _aim_at(self, offer: Offer, before: Deployment | None) -> None:
        count = offer.manifest.stage_count
        estimator = before.estimator if before and _costs_alike(before, offer) else self._estimator_for(offer)

        issued = self.plans.stored(offer, estimator, self._pinned) if before is None else None
        if before is None and not self._client.reachable and (issued is None or issued.plan.placed < count):
            issued = self.plans.without_edge(offer, estimator)
        if issued is None:
            held = [index for index in range(count) if before and self.store.holds(offer, index)]
            issued = self.plans.fresh(offer, estimator, _within(self._pinned, offer), held)
            self.plans.store(offer, estimator, self._pinned, issued)
        _check_not_barred(issued.plan.placed, offer, estimator)
        kind = kind_replying(offer.manifest, self._settings.reply)
        self._goal = Deployment(offer=offer, kind=kind, estimator=estimator, issued=issued)
        self._observer.planned(issued.problem, issued.plan)

    def _adopt(self, issued: IssuedPlan) -> None:
        before = self._goal
        self._goal = replace(before, issued=issued)
        if issued.id != before.issued.id:
            self.plans.store(before.offer, before.estimator, self._pinned, issued)
            self._observer.planned(issued.problem, issued.plan)
        elif self.deployment.issued is before.issued:  # the same stages serve
            self.deployment = changed(self.deployment, issued=issued)

    def _converge(self, patience_s: float, replace_now: bool = False) -> None:
        """Load the goal's stages and deploy it, or stop at a download that should take longer than `patience_s`.

        While stages arrive the device uses those that it has. An older version serves until the new one is whole,
        unless `replace_now`.
        """
        goal = self._goal
        store = self.store
        if not replace_now and self.deployment.issued is goal.issued:
            return
        offer = goal.offer
        placed = goal.issued.plan.placed
        sizes_bytes = [files.weights.size_bytes for files in offer.files]
        missing = [n for n in range(placed) if not (store.holds(offer, n) or store.cache.has(offer.files[n].weights))]
        per_byte_s = 8 / goal.issued.problem.channel.downlink_bps
        early_bytes = store.missing_early_bytes(offer) if goal.issued.answers_early else 0
        patient = per_byte_s * (early_bytes + sum(store.link_bytes(offer, index) for index in missing)) <= patience_s
        total_bytes = early_bytes + sum(sizes_bytes[index] for index in missing)

        done_bytes = 0

        def progress(size_bytes: int) -> None:
            self._observer.downloading(done_bytes + size_bytes, max(total_bytes, done_bytes + size_bytes))

        def deploy_first(count: int) -> None:
            issued = self.plans.fresh(offer, goal.estimator, count)
            segments = store.segments(offer, self.plans.stops(issued))
            self.deployment = replace(goal, issued=issued, segments=segments, proposers=proposers)

        # Exits and drafts come first, since they gain the most for their bytes.
        lacks_proposers = bool(early_bytes) and not patient
        proposers = store.proposers(offer, progress) if goal.issued.answers_early and not lacks_proposers else {}
        done_bytes = 0 if lacks_proposers else early_bytes
        for index in missing:
            gains = not replace_now and self.deployment.offer is offer and self.deployment.placed < index
            is_long = per_byte_s * store.link_bytes(offer, index) > Downloads.INTERIM_S
            may_stop = index not in goal.estimator.first.barred
            if may_stop and (not patient or (gains and is_long)):
                deploy_first(index)
            if may_stop and not patient:
                return
            store.download(offer, index, progress)
            done_bytes += sizes_bytes[index]
        if lacks_proposers:
            deploy_first(placed)
            return
        segments = store.segments(offer, self.plans.stops(goal.issued))
        self.deployment = replace(goal, segments=segments, proposers=proposers)
        store.release(offer)
        self._forced = {key: segments for key, segments in self._forced.items() if key[:2] == (offer.revision, placed)}


def _costs_alike(before: Deployment, offer: Offer) -> bool:
    """Whether what was learnt of one version holds for the next."""
    old = before.offer
    has_same_terms = (old.ladders, old.decoding, old.file_limits) == (offer.ladders, offer.decoding, offer.file_limits)
    has_same_terms &= old.proposers == offer.proposers
    has_same_input = old.manifest.preprocessing == offer.manifest.preprocessing
    return has_same_terms and has_same_input and before.estimator.first.machine.is_of(offer.manifest)


def _check_not_barred(placed: int, offer: Offer, estimator: Estimator) -> None:
    barred = estimator.first.barred
    if placed in barred:
        name = offer.manifest.name
        allowed = [cut for cut in range(offer.manifest.stage_count + 1) if cut not in barred]
        if not allowed:
            raise InputError(f"Every cut of {name} may show the input. Drop --features-only.")
        raise InputError(
            f"With {placed} stages of {name}, what is sent may show the input. --features-only needs a placement such "
            f"as {allowed[0]}: give --placed {allowed[0]}, or leave out --placed, --cut and --policy."
        )


def _within(placed: int | None, offer: Offer) -> int | None:
    return placed and min(placed, offer.manifest.stage_count)


def _check_placed(placed: int | None, offer: Offer) -> None:
    count = offer.manifest.stage_count
    if placed not in (None, EVERY_STAGE) and not (isinstance(placed, int) and 0 <= placed <= count):
        raise InputError(f"Cannot place {placed} stages: {offer.manifest.name} has {count}. Give 0 to {count}.")
