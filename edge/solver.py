"""Plans for devices, shared among those that are alike."""

import math
import threading
from collections import OrderedDict, deque
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import grpc
import numpy as np
from numpy.typing import NDArray

from ..base.errors import InputError
from ..policy import Problem
from ..policy.latency import LatencyModel
from ..policy.profile import with_queue
from ..policy.strategies import policy_named
from ..protos.documents import PLAN, SavedPlan
from .limits import Refusal
from .versions import Version

# Problems whose times and sizes all agree this closely get the same plan.
_ALIKE = 0.02
_KINDS = 64
_PLANS_PER_KIND = 16
_WAIT_S = 10.0


def add_edge(problem: Problem, version: Version, uses: float, queue_delay_s: float, modelled: bool) -> Problem:
    """A device's problem with what only the edge knows: its stage times, its queue and `uses`."""
    profile, count = problem.profile, version.manifest.stage_count
    if profile.stage_count != count:
        raise InputError(f"The profile has {profile.stage_count} stages and the model has {count}. Profile it again.")
    if not modelled:
        profile = with_queue(profile, queue_delay_s, has_tail=version.manifest.tail is not None)
        profile = replace(profile, edge_s=version.stage_s())
    return replace(problem, profile=profile, objective=replace(problem.objective, uses=uses))


class Solver:
    """Solves one problem at a time, so that planning never takes more than a core from inference.

    At most `places` calls solve or wait to, so that a fleet that starts at once cannot take every call thread.
    """

    def __init__(self, places: int) -> None:
        self._plans: OrderedDict[Hashable, deque[tuple[NDArray[np.float64], bytes]]] = OrderedDict()
        self._lock = threading.Lock()
        self._solving = threading.Lock()
        self._places = threading.Semaphore(places)

    def plan(self, problem: Problem, policy_name: str, placed: int | None, exact: bool) -> bytes:
        """The plan document for a problem, or unless `exact` for one that is nearly the same."""
        policy = policy_named(policy_name)
        # A learned `uses` creeps with each inference, so it counts among the figures.
        objective = replace(problem.objective, uses=math.inf)
        kind = (policy.name, placed, problem.channel, objective, problem.profile.stage_count)
        figures = _figures(problem)
        tolerance = (0.0 if exact else _ALIKE) * figures
        if document := self._find(kind, figures, tolerance):
            return document
        with _held(self._places, 0.0), _held(self._solving, _WAIT_S):
            if document := self._find(kind, figures, tolerance):  # solved while this call waited
                return document
            document = PLAN.dumps(SavedPlan(problem, policy.plan(problem, placed)))
            with self._lock:
                self._plans.setdefault(kind, deque(maxlen=_PLANS_PER_KIND)).appendleft((figures, document))
                if len(self._plans) > _KINDS:
                    self._plans.popitem(last=False)
            return document

    def _find(self, kind: Hashable, figures: NDArray[np.float64], tolerance: NDArray[np.float64]) -> bytes | None:
        with self._lock:
            if (alike := self._plans.get(kind)) is None:
                return None
            self._plans.move_to_end(kind)
            return next((made for theirs, made in alike if np.all(np.abs(theirs - figures) <= tolerance)), None)


@contextmanager
def _held(lock: "threading.Lock | threading.Semaphore", wait_s: float) -> Iterator[None]:
    if not lock.acquire(timeout=wait_s):
        raise Refusal(grpc.StatusCode.RESOURCE_EXHAUSTED, "The edge is busy planning. Try again shortly.")
    try:
        yield
    finally:
        lock.release()


def _figures(problem: Problem) -> NDArray[np.float64]:
    """What a plan depends on, summed to each cut: totals are steadier than single stages."""
    profile, model = problem.profile, LatencyModel(problem)
    # Alone, a negligible encoding time would tell plans apart.
    encoded_s = model.fixed_s + np.asarray(profile.encode_s or 0.0)
    sizes = profile.payload_bytes, profile.weights_bytes, [1 / problem.objective.uses]
    return np.concatenate([model.fixed_s, model.reach_s, encoded_s, model.reach_j, *sizes])
