"""Keeps the device's stages and plan up to date, in the background."""

import logging
import math
import random
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ..base.errors import InputError, SplitwireError
from ..models.timing import MachineProfile, architecture_of
from ..protos.offer import OFFER, Offer, StageFiles
from .client import backoff
from .costs import Costs
from .errors import EdgeUnavailable, Interrupted, VersionGone
from .fetcher import Fetcher, HeldStage
from .planning import Planning, Target
from .profiling import machine_profile
from .rig import Rig
from .uplink import Uplink

_log = logging.getLogger(__name__)

_POLL_S = 5.0
# A download longer than this is worth a plan for the stages that are already here.
_INTERIM_S = 0.2


@dataclass(frozen=True)
class Deployment:
    """A plan and exactly the stages that it places. An inference takes one and keeps it, so versions never mix."""

    target: Target
    stages: tuple[HeldStage, ...]


class Keeper:
    """Moves `deployment` towards the plan for the edge's current version, and swaps it in one assignment."""

    deployment: Deployment

    def __init__(self, rig: Rig, planning: Planning, uplink: Uplink, profile: MachineProfile | None) -> None:
        self._rig = rig
        self._planning = planning
        self._uplink = uplink
        self._given_profile = profile
        self._pinned: int | None = None
        self._loaded: dict[tuple[int, StageFiles], HeldStage] = {}
        self._turn = threading.Lock()  # among callers
        self._work = threading.Lock()  # between a caller and the background
        self._interrupt = threading.Event()
        self._wake = threading.Event()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="splitwire-keeper", daemon=True)
        self.fetcher = Fetcher(rig, self._interrupt)

    def start(self, placed: int | None, patience_s: float, example: Any) -> None:
        """Get a first deployment. The download is awaited only if it should take under `patience_s`."""
        self._pinned = placed
        offer = self._first_offer()
        _check_placed(placed, offer)
        try:
            self._target = self._aim_at(offer, None, example)
            self._converge(patience_s, replace_now=True)
        except VersionGone:
            self._follow_now(patience_s, example)
        self._thread.start()
        self.nudge()

    def place(self, placed: int | None) -> None:
        """Hold exactly this many stages, or with None as many as the planner likes. Returns once they are held."""
        with self._foreground():
            _check_placed(placed, self._target.offer)
            self._pinned = placed
            self._complete(replan=True)

    def settle(self) -> None:
        """Return once the plan's stages are all held."""
        with self._foreground():
            self._complete(replan=False)

    def catch_up(self) -> None:
        """The edge refused the deployed version: switch now, with whatever stages are here."""
        with self._foreground():
            self._follow_now(_INTERIM_S)

    def nudge(self) -> None:
        """Wake the background if there is work for it."""
        target, client = self._target, self._rig.client
        if (
            self.deployment.target is not target
            or not client.reachable
            or client.conditions.revision != target.offer.revision
            or self._uplink.wants_probe()
            or self._planning.review_due(target)
        ):
            self._wake.set()

    def close(self) -> None:
        """Stop the background. An unfinished download resumes at the next start."""
        self._closed.set()
        self._interrupt.set()
        self._wake.set()
        self._rig.client.close()
        if self._thread.is_alive():
            self._thread.join()

    def _run(self) -> None:
        waits, last_warning = backoff(), ""
        while not self._closed.is_set():
            self._wake.wait(_POLL_S * random.uniform(0.5, 1.0))
            self._wake.clear()
            try:
                with self._work:
                    self._tend()
                waits, last_warning = backoff(), ""
            except Interrupted:
                continue
            except Exception as error:  # the device goes on with what it has, so this thread must not die
                if not (
                    self._closed.is_set() or isinstance(error, VersionGone) or type(error).__name__ == last_warning
                ):
                    _log.warning("%s", error, exc_info=not isinstance(error, SplitwireError))
                last_warning = type(error).__name__
                self._rig.client.heard_at = -math.inf
                self._closed.wait(next(waits))
                self._wake.set()

    def _tend(self) -> None:
        client = self._rig.client
        if self._interrupt.is_set():
            raise Interrupted
        if not client.reachable or time.monotonic() - client.heard_at > _POLL_S / 2:
            self._uplink.ping()
        self._uplink.probe()
        if client.conditions.revision != self._target.offer.revision:
            self._follow()
        elif self._planning.review_due(self._target):
            if self._planning.is_stale(self._target):
                self._adopt(self._planning.revised(self._target, self._pinned is not None))
            self._target = self._planning.reviewed(self._target)
        self._converge(math.inf, replace_now=False)

    @contextmanager
    def _foreground(self) -> Iterator[None]:
        with self._turn:
            self._interrupt.set()
            with self._work:
                if self._closed.is_set():
                    raise InputError("The device is closed. Make a new one.")
                self._interrupt.clear()
                try:
                    yield
                except Interrupted:
                    raise InputError("The device was closed while it downloaded. Make a new one.") from None
                finally:
                    self._wake.set()

    def _complete(self, replan: bool) -> None:
        try:
            if replan:
                self._adopt(self._planning.fresh(self._target.offer, self._target.costs, self._pinned))
            self._converge(math.inf, replace_now=False)
        except VersionGone:
            self._follow_now(math.inf)

    def _first_offer(self) -> Offer:
        rig = self._rig
        try:
            rig.client.connect()
        except EdgeUnavailable as error:
            offer = rig.cache.load(OFFER, self._offer_key())
            if offer is None or not all(rig.cache.has(files.weights) for files in offer.files):
                raise
            target = self._planning.stored(offer, self._costs_for(offer, None, None), self._pinned)
            if target is None or target.plan.placed < offer.manifest.stage_count:
                raise
            _log.warning("%s Meanwhile this device holds every stage, and answers alone.", error)
            return offer
        self._uplink.measure_link()
        return self._describe()

    def _describe(self) -> Offer:
        rig = self._rig
        offer = rig.describe()
        if rig.cache.load(OFFER, self._offer_key()) != offer:
            rig.cache.store(OFFER, self._offer_key(), offer)
        return offer

    def _offer_key(self) -> str:
        return f"{self._rig.client.address} {self._rig.variant().SerializeToString().hex()}"

    def _follow(self, example: Any = None) -> None:
        offer, before = self._describe(), getattr(self, "_target", None)
        if before is None or offer.revision != before.offer.revision:
            self._target = self._aim_at(offer, before, example)

    def _follow_now(self, patience_s: float, example: Any = None) -> None:
        """Follow the edge at once, again and again if it keeps changing."""
        give_up_at = time.monotonic() + self._rig.timeout_s
        for wait_s in backoff():
            try:
                self._follow(example)
                self._converge(patience_s, replace_now=True)
                return
            except VersionGone:
                if time.monotonic() > give_up_at:
                    raise
            time.sleep(wait_s)

    def _costs_for(self, offer: Offer, before: Target | None, example: Any) -> Costs:
        rig = self._rig
        if before and (before.costs.machine.architecture, before.offer.choices) == (
            architecture_of(offer.manifest),
            offer.choices,
        ):
            return before.costs
        if self._given_profile is not None and before is None:
            self._given_profile.check_fits(offer.manifest, rig.engine.name, rig.settings.profiled_codec)
            machine = self._given_profile
        else:
            machine = machine_profile(rig, self.fetcher, offer, example)
        paper = rig.settings.scenario.profile(offer.manifest.layer_table()) if rig.settings.scenario else None
        return Costs(machine, offer.edge_s, rig.settings, rig.link, offer.choices, paper)

    def _aim_at(self, offer: Offer, before: Target | None, example: Any) -> Target:
        costs = self._costs_for(offer, before, example)
        target = self._planning.stored(offer, costs, self._pinned) if before is None else None
        if target is None or self._planning.uses_changed(target):
            placed = None if self._pinned is None else min(self._pinned, offer.manifest.stage_count)
            target = self._planning.fresh(offer, costs, placed, {files.weights for _, files in self._loaded})
            self._planning.store(target, self._pinned)
        self._rig.observer.planned(target.problem, target.plan)
        return target

    def _adopt(self, target: Target) -> None:
        self._target = target
        self._planning.store(target, self._pinned)
        self._rig.observer.planned(target.problem, target.plan)

    def _converge(self, patience_s: float, replace_now: bool) -> None:
        """Load the target's stages and deploy it, or stop at a download that should take longer than `patience_s`.

        While stages arrive the device uses those that it has. An older version serves until the new one is whole,
        unless `replace_now`.
        """
        rig, target = self._rig, self._target
        if not replace_now and self.deployment.target is target:
            return
        offer, paper = target.offer, target.costs.paper
        wanted = list(enumerate(offer.files[: target.plan.placed]))
        self._loaded = {key: self._loaded[key] for key in wanted if key in self._loaded}
        charged = paper.weights_bytes if paper else [files.weights.size_bytes for files in offer.files]
        missing = {
            index: files.weights.size_bytes
            for index, files in wanted
            if (index, files) not in self._loaded and not rig.cache.has(files.weights)
        }
        per_byte_s = 8 / target.problem.channel.downlink_bps
        patient = per_byte_s * sum(charged[index] for index in missing) <= patience_s
        total_bytes, done_bytes = sum(missing.values()), 0

        def progress(size_bytes: int) -> None:
            rig.observer.downloading(done_bytes + size_bytes, max(total_bytes, done_bytes + size_bytes))

        for index, files in wanted:
            if index in missing and not patient:
                self._deploy(self._planning.fresh(offer, target.costs, index), wanted)
                return
            if index in missing and not replace_now and per_byte_s * charged[index] > _INTERIM_S:
                current = self.deployment
                if current.target.offer.revision == offer.revision and len(current.stages) < index:
                    self._deploy(self._planning.fresh(offer, target.costs, index), wanted)
            if (index, files) not in self._loaded:
                charge = charged[index] / max(files.weights.size_bytes, 1)
                self._loaded[index, files] = self.fetcher.stage(offer, index, charge, progress)
                done_bytes += missing.get(index, 0)
        self._deploy(target, wanted)

    def _deploy(self, target: Target, wanted: list[tuple[int, StageFiles]]) -> None:
        self.deployment = Deployment(target, tuple(self._loaded[key] for key in wanted[: target.plan.placed]))


def _check_placed(placed: int | None, offer: Offer) -> None:
    count = offer.manifest.stage_count
    if placed is not None and not (isinstance(placed, int) and 0 <= placed <= count):
        raise InputError(f"Cannot place {placed} stages: {offer.manifest.name} has {count}. Give 0 to {count}.")
