"""Tells which ladders any device could want, by the device's own formula, over a grid of processors and links."""

import os
import statistics
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from ...device.costs.formula import Costs, LinkState
from ...models.inputs import Input
from ...payloads.ladders import Cost, EarlyRung, File, Ladder, Local, Step
from ...payloads.proposers import Proposer
from ...policy import Objective
from ...policy.latency import times_to_finish
from ...stages.manifest import Manifest
from ...stages.preprocessing import Decoding
from ...stages.specs import Array

_TIMED_INPUTS = 9
_SLOWDOWNS = (1, 4, 16, 64)
_EDGE_SPEEDS = (1, 10)
_RATES_BPS = (3e4, 1e5, 3e5, 1e6, 3e6, 1e7, 3e7)
_TRIPS_S = (0.005, 0.05)
_CALL_S = 5e-4  # of the device's time, for each upload
_WORTH = 0.04  # of the time, in some setting. Each further ladder makes a device's every choice slower


def undisturbed_s(times_s: ArrayLike) -> Array:
    """The usual time of each job along the first axis. Other work on the machine only ever adds to a time."""
    return np.asarray(np.quantile(np.asarray(times_s), 0.2, 0))


def leaves_most(ladder: Ladder, manifest: Manifest) -> bool:
    """Whether a ladder leaves at least half of the model's work to the edge, however far an input climbs."""
    return bool(_work_shares(manifest)[: max(ladder.cuts)].sum() <= 0.5)


def _work_shares(manifest: Manifest) -> Array:
    work = np.array([stage.multiply_adds + 1 for stage in manifest.stages], float)
    return np.asarray(work / work.sum())


@dataclass(frozen=True)
class Pricing:
    """What this machine took: for the whole model, and to decode an input. `file_bytes` is 0 unless they are files."""

    manifest: Manifest
    whole_s: float
    read_s: float
    file_bytes: float
    proposers: Mapping[str, Proposer] = field(default_factory=dict)

    @classmethod
    def measured(cls, manifest: Manifest, whole_s: float, inputs: Sequence[Input], decoding: Decoding) -> "Pricing":
        """That of these inputs, which count as picture files if most of them are."""
        paths = [one.path for one in inputs if one.path is not None and one.pixels is not None]
        if 2 * len(paths) <= len(inputs):
            return cls(manifest, whole_s, 0.0, 0.0)
        times_s = []
        for given in (Input.of(path).with_file() for path in paths[:_TIMED_INPUTS]):
            began_at = time.perf_counter()
            given.decoded(manifest, decoding)
            times_s.append(time.perf_counter() - began_at)
        return cls(manifest, whole_s, statistics.median(times_s), statistics.fmean(map(os.path.getsize, paths)))

    def worth_adding(
        self, candidates: Sequence[Ladder], offered: Sequence[Ladder], most: int, worth: float = _WORTH
    ) -> list[Ladder]:
        """The best few candidates. Each saves the share `worth` of the time in some setting."""
        if not candidates:
            return []
        times_s = np.array(list(map(self._times_s, candidates)))
        best_s = np.min(list(map(self._times_s, offered)), 0)
        added: list[Ladder] = []
        while len(added) < most:
            gains = (1 - times_s / best_s).clip(0)
            helps = np.flatnonzero(gains.max(1) > worth)
            if not len(helps):
                break
            place = helps[gains[helps].sum(1).argmax()]
            added.append(candidates[place])
            best_s = np.minimum(best_s, times_s[place])
        return added

    def _times_s(self, ladder: Ladder) -> Array:
        """In each setting: for files and for other inputs, on a device that can hold every stage and on a smaller."""
        manifest = self.manifest
        stage_s = self.whole_s * _work_shares(manifest)
        times_s = []
        for slowdown, edge_speed in product(_SLOWDOWNS, _EDGE_SPEEDS):
            costs = Costs(
                stage_s=tuple(slowdown * stage_s),
                power_w=0.0,
                finish_s=tuple(times_to_finish(stage_s / edge_speed)),
                other_s=(0.0,) * len(manifest.cuts),
                ladders=[(Ladder.of(Local(manifest.stage_count)),)],
                objective=Objective(),
                has_tail=manifest.tail is not None,
            )
            own = Ladder(tuple(step._replace(cost=self._cost(step, slowdown)) for step in ladder.steps))
            times_s += [costs.parts(own, LinkState(*link)).total_s for link in product(_RATES_BPS, _TRIPS_S)]

        can_serve = [
            not (ladder.needs_file and not has_file) and (holds_all or leaves_most(ladder, manifest))
            for has_file, holds_all in product((self.file_bytes > 0, False), (True, False))
        ]
        return np.where(np.array(can_serve)[:, None], times_s, np.inf).ravel()

    def _cost(self, step: Step, slowdown: float) -> Cost:
        rung, _, cost, _ = step
        read_s = slowdown * self.read_s
        if isinstance(rung, EarlyRung):
            proposer = self.proposers[rung.codec]
            propose_s = slowdown * proposer.work_share * self.whole_s
            return Cost(read_s=0.0 if proposer.reads_files else read_s, propose_s=propose_s)
        if isinstance(rung, File):
            return Cost(self.file_bytes, decode_s=self.read_s, call_s=slowdown * _CALL_S)
        return cost._replace(encode_s=slowdown * cost.encode_s, read_s=read_s, call_s=slowdown * _CALL_S)
