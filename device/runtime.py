"""A device at work: its parts, put together and connected."""

import logging
import os
import random
import time
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakSet

from ..base.errors import BadInput
from ..base.stored import PathLike
from ..models.answers import kind_judging
from ..models.inputs import Input
from ..models.timing import MachineProfile
from ..policy.strategies import Policy
from ..policy.strategies.simple import DeviceOnly, EdgeOnly
from ..policy.strategies.throughput import Throughput
from ..protos.offer import Offer
from ..protos.security import Security
from .costs.estimator import Estimator
from .deadlines import Deadlines
from .errors import CLOSED, Cancelled, ClosedMidway, DeviceClosed, EdgeUnavailable
from .frames import Frames
from .loop import Loop
from .model.cache import StageCache
from .observer import Observer
from .planning.deployment import Plans
from .planning.frames import FramePlanner, may_forward
from .planning.planner import Planner
from .planning.quickest import QUICKEST, QuickestPlans
from .planning.updater import Updater
from .policies.plan_source import PlanSource
from .records import Result
from .rig import Rig
from .run_log import RunLog
from .rungs.inference import Resources
from .stream import Stream
from .threads import RaceThreads
from .transport.client import EdgeClient

_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Options:
    """A device's arguments, checked. `patience_s` is how long a download it waits for at its start."""

    edge: str
    rig: Rig
    policy: str | Policy | None
    patience_s: float
    examples: Sequence[Input]
    profile: MachineProfile | None
    timeout_s: float
    in_flight: int
    channels: str
    cache: PathLike | None
    cache_bytes: int
    security: Security
    log: PathLike | None
    observer: Observer


class Runtime:
    """It connects, profiles and gets its plan when it is made. Its threads belong to the process `pid`."""

    def __init__(self, options: Options, placed: int | None) -> None:
        rig = options.rig
        self.pid = os.getpid()
        self._rig = rig
        self._channels = options.channels
        self._audits = rig.audits and rig.settings.audit_share > 0
        self._given_profile = options.profile
        self._streams: WeakSet[Stream] = WeakSet()

        # The connection closes first, which ends whatever the threads are waiting for.
        with ExitStack() as undo, ExitStack() as disconnect:
            log = (
                None if options.log is None else undo.enter_context(closing(RunLog(options.log, rig.logged_setting())))
            )
            self.client = client = EdgeClient(options.edge, options.security, options.timeout_s)
            disconnect.callback(client.close)

            epoch = time.perf_counter()
            transport, gauge = rig.connect(client, epoch)
            store = rig.store(client, transport, StageCache(options.cache, options.cache_bytes))
            self._gauge = gauge
            self._profiler = rig.profiler(client, store, options.examples)
            can_give_up = transport.can_give_up and rig.settings.result_at != "edge"
            self._planner = planner = Planner(client, gauge, rig.narrow, can_give_up)

            racing = RaceThreads(undo, options.in_flight)

            def plans_for(offer: Offer) -> Plans:
                policy = options.policy or rig.default_policy(offer)
                # Only `quickest` takes early answers, and it can price ladders for throughput too.
                if rig.settings.optimize == "throughput" and not (offer.proposers and rig.answers_early):
                    policy = Throughput(options.in_flight)
                self._policy = policy
                if policy == QUICKEST:
                    return QuickestPlans(rig.settings, client, gauge, store, planner)
                return PlanSource(
                    rig.settings,
                    client,
                    gauge,
                    store.cache,
                    planner,
                    racing,
                    policy=policy,
                    key=rig.plan_key(policy),
                    tuning=rig.reviews,
                    rng=random.Random(),
                )

            self.updater = Updater(
                settings=rig.settings,
                client=client,
                gauge=gauge,
                store=store,
                plans_for=plans_for,
                observer=options.observer,
                estimator_for=self._estimator_for,
            )
            disconnect.callback(self.updater.close)
            self.updater.start(placed, options.patience_s)
            self.forecast = rig.forecast(self.updater.goal, gauge, client.conditions.queue_delay_s)

            self.resources = Resources(
                client=client,
                transport=transport,
                gauge=gauge,
                processor=rig.processor(),
                observer=options.observer,
                epoch=epoch,
            )
            self.loop = Loop(
                undo,
                rig.settings if rig.audits else replace(rig.settings, audit_share=0.0),
                self.resources,
                self.updater,
                planner,
                forecast=self.forecast,
                log=log,
                in_flight=options.in_flight,
                learning=rig.learning_ration(),
            )
            self.deadlines = Deadlines(undo, self.loop, self.updater, self.resources)
            undo.callback(self.loop.cut_off)
            undo.push(disconnect.pop_all())
            self._undo = undo.pop_all()

    def place(self, placed: int | None) -> None:
        """Hold a number of stages from now on."""
        try:
            self.updater.place(placed)
        except (Cancelled, EdgeUnavailable):
            if self.client.closed.is_set():
                raise ClosedMidway(CLOSED) from None
            raise

    def stream(
        self,
        frames: Iterable[Any],
        *,
        cut: int | None,
        in_flight: int,
        live: bool,
        deadline_s: float | None,
        on_error: Callable[[int, BadInput], object] | None,
    ) -> Generator[Result, None, None]:
        """The result of each frame, until they end or the device closes."""
        settings = replace(self._rig.settings, deadline_s=deadline_s)
        review_s = self._rig.frame_review_s
        planner = FramePlanner(
            settings, self.resources, self._planner, in_flight=in_flight, live=live, review_s=review_s
        )
        stream = Stream(
            self.loop,
            Frames(settings, self.resources, self.loop, self.deadlines, self.updater, planner, live),
            frames,
            lambda: self.updater.deployment.offer.manifest,
            cut=cut,
            deadline_s=deadline_s,
            in_flight=in_flight,
            live=live,
            channels=self._channels,
            keeps_packets=may_forward(settings, self.updater.deployment, cut),
        )
        self._streams.add(stream)
        if self.client.closed.is_set():
            stream.stop(DeviceClosed(CLOSED))
        return stream.results(on_error)

    def may_forward(self, cut: int | None) -> bool:
        """Whether a stream with this forced cut could send its source's own packets."""
        return may_forward(self._rig.settings, self.updater.deployment, cut)

    def close(self) -> None:
        """Stop reading, disconnect, and end the threads."""
        for stream in list(self._streams):
            stream.stop(DeviceClosed(CLOSED))
        self._undo.close()

    def _estimator_for(self, offer: Offer) -> Estimator:
        if offer.promise is not None and self._audits:
            kind_judging(offer.manifest, offer.promise.metric)  # which refuses one that is unknown here
        is_one_end = self._policy in (EdgeOnly.name, DeviceOnly.name) or not self._rig.answers_early
        if offer.proposers and self._policy != QUICKEST and not is_one_end:
            _log.warning("The edge offers early answers, which this policy does not take. Give --policy quickest.")
        first = self._profiler.first_estimates(offer, self._given_profile)
        self._given_profile = None  # a later version is timed here
        return self._rig.estimator(replace(first, call=self._gauge.call_cost(first.call)), offer, self._gauge)
