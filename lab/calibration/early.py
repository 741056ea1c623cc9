"""Tries exits and drafts on the fitting inputs alone, and keeps the one or two that would save the most."""

import math
import statistics
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError
from ...models.answers import Classes, Labels
from ...models.proposing import LoadedProposer, is_jpeg, loaded_network, network_input
from ...payloads.calibration import WeightsForm
from ...payloads.delivery import delivered_files, pack_weights
from ...payloads.ladders import Draft, Exit
from ...payloads.proposers import Pooling, Proposer
from ...stages.engines.interface import Engine, Stage
from ...stages.manifest import Blob, Manifest
from ...stages.model import SplitModel
from ...stages.shrinking import first_stages
from ...stages.specs import Array, TensorSpec
from ...stages.structure import Outputs
from ...stages.weights import write_weights
from .heads import fit_head
from .pace import LEARNING, Progress
from .pricing import undisturbed_s
from .risks import Risks
from .sources import Source, cuts_to_try, pooling_at
from .trials import Trials, undecoded

_WIDEST_LEAD = 20.0  # logits further apart say nothing more, and would only distract the regression
_RESTS = (1.0, 0.25)  # of the model's time: what an input that is passed on costs on a slow link, and on a quick one
_WORTH = 0.1  # of the cost, for a rung that nobody asked for. Two must share the budget
_TIMED_INPUTS = 9


class Candidate(NamedTuple):
    """A head at one cut of a source. `work_s` is the time until it answers, and `read_s` that of its own decoding."""

    source: Source
    cut: int
    pooling: Pooling | None
    head: dict[str, Array]
    risks: Risks
    work_s: float
    read_s: float | None


class Chosen(NamedTuple):
    """A proposer that is ready to test, with the files that a calibration must hold for it."""

    loaded: LoadedProposer
    risks: Risks
    files: dict[str, bytes]


@dataclass(frozen=True)
class EarlySearch:
    """`stages` are the model's as a device will hold them, and `read_s` is the time to decode an input for it."""

    model: SplitModel
    engine: Engine
    stages: Sequence[Stage]
    weights: WeightsForm
    trials: Trials
    judge: Classes
    fitting: Sequence[int]
    whole_s: float
    read_s: float
    progress: Progress

    def choose(self, sources: Sequence[Source], aim: float, wants_exit: bool) -> list[Chosen]:
        """The best draft, if there is any. Then what gains beside it, on a slow link or on a quick one."""
        candidates: list[Candidate] = []
        for place, source in enumerate(sources):
            self.progress(LEARNING, place, len(sources))
            candidates += self._candidates(source)
        arrays = self.trials.given(self.fitting[0]).model_input(self._whole)
        stages_s = float(undisturbed_s([_run_timed(self.stages, arrays)[1] for _ in range(_TIMED_INPUTS)]).sum())

        def cost_s(one: Candidate, rest: float) -> float:
            passed = 1 - one.risks.share(aim)
            is_reused = one.source.network is None and rest == 1
            reading_s = self.read_s if one.read_s is None else one.read_s + passed * self.read_s
            return reading_s + one.work_s + passed * (rest * stages_s - (one.work_s if is_reused else 0.0))

        def best_of(some: Sequence[Candidate]) -> Candidate:
            return min(some, key=lambda one: math.prod(cost_s(one, rest) for rest in _RESTS))

        def gains(one: Candidate, rest: float) -> bool:
            so_far_s = min([self.read_s + rest * stages_s, *(cost_s(other, rest) for other in chosen)])
            return cost_s(one, rest) < (1 - _WORTH) * so_far_s

        chosen: list[Candidate] = []
        for way in (Draft.name, Exit.name) if wants_exit else (Draft.name,):
            chosen += [best_of(own)] if (own := [one for one in candidates if one.source.way == way]) else []
        while len(chosen) < 2 and (gaining := [one for one in candidates if any(gains(one, rest) for rest in _RESTS)]):
            chosen.append(best_of(gaining))
        chosen.sort(key=lambda one: (0 if one.source.network else one.cut, one.work_s))
        return list(map(self._ready, chosen))

    @property
    def _whole(self) -> Manifest:
        return self.model.manifest

    def _candidates(self, source: Source) -> Iterator[Candidate]:
        manifest = source.network.manifest if source.network else self._whole
        cuts = [manifest.stage_count] if source.classes is not None else cuts_to_try(source, self._whole)
        poolings = {cut: None if source.classes is not None else pooling_at(manifest, cut) for cut in cuts}
        cuts = [cut for cut in cuts if source.classes is not None or poolings[cut]]
        if not cuts:
            return
        try:
            stages = self._stages_of(source, cuts[-1])
        except InputError:
            if source.way == Draft.name and manifest.preprocessing == self._whole.preprocessing:
                raise
            return  # a size at which the engine cannot run it

        reads_files = self._reads_files(source)
        rows: dict[int, list[Array]] = {cut: [] for cut in cuts}
        times_s = []
        for index in self.fitting:
            given = self.trials.given(index)
            given = undecoded(given) if reads_files and is_jpeg(given) else given
            began_at = time.perf_counter()
            arrays = network_input(manifest, self._whole, given, given.pixels is None and is_jpeg(given))
            if arrays is None:
                return
            read_s = time.perf_counter() - began_at
            outputs, stage_s = _run_timed(stages, arrays)
            times_s.append([read_s, *stage_s])
            for cut in cuts:
                rows[cut].append(pooling(outputs[cut - 1]) if (pooling := poolings[cut]) else outputs[-1][0])

        read_s, *stage_s = undisturbed_s(times_s).tolist()
        for cut in cuts:
            if found := self._head(source, rows[cut]):
                work_s = sum(stage_s[:cut]) + (0.0 if reads_files else read_s)
                yield Candidate(source, cut, poolings[cut], *found, work_s, read_s if reads_files else None)

    def _head(self, source: Source, rows: Sequence[Array]) -> tuple[dict[str, Array], Risks] | None:
        judge = self.judge
        if source.network is not None and source.classes is not None:
            own = type(judge)(source.network.manifest)
            head = {"classes": source.classes}
            logits = [own.logits(Outputs(own.manifest.output_structure, [row]))[source.classes] for row in rows]
        elif fitted := fit_head(np.array(rows), true_logits(self.judge, self.trials, self.fitting)):
            head, logits = fitted.tensors, list(fitted.left_out_logits)
        else:
            return None
        pairs = zip(self.fitting, logits, strict=True)
        outcomes = [self.trials.judged(judge.from_logits(row), index) for index, row in pairs]
        margins = np.nan_to_num([one.margin for one in outcomes], posinf=0.0)
        return head, Risks(margins, np.array([one.loss.lost for one in outcomes]))

    def _stages_of(self, source: Source, count: int) -> Sequence[Stage]:
        if source.network is None:
            return self.stages[:count]
        network = first_stages(source.network, count)
        files = delivered_files(network, self.engine.name, self._form_of(source))
        return [self.engine.load(network.manifest, index, *one) for index, one in enumerate(files)]

    def _form_of(self, source: Source) -> WeightsForm:
        """A draft's answers are only ever proposals, so its weights need not be exact."""
        return "float16" if source.way == Draft.name else self.weights

    def _reads_files(self, source: Source) -> bool:
        """Only a reading that most of the inputs put to the test may be used."""
        own = source.network.manifest.preprocessing if source.network else None
        whole = self._whole.preprocessing
        if own is None or whole is None or 2 * own.height > whole.height:
            return False
        is_same_part = abs(own.width - whole.width * own.height / whole.height) <= 1
        return is_same_part and statistics.fmean(is_jpeg(self.trials.given(one)) for one in self.fitting) >= 0.5

    def _ready(self, candidate: Candidate) -> Chosen:
        source, cut = candidate.source, candidate.cut
        head = bytes(write_weights(candidate.head))
        files = {Blob.of(head).digest: head}
        name = f"cut {cut}"
        manifest = None
        stages: Sequence[Stage] = ()
        if source.network is not None:
            network = first_stages(source.network, cut)
            stages = loaded_network(
                self.engine, network.manifest, delivered_files(network, self.engine.name, self._form_of(source))
            )
            manifest = _as_stored(network, source.way, files)
            if source.way == Draft.name:
                name = manifest.name if source.classes is not None else f"{manifest.name} to {name}"
            if (recipe := manifest.preprocessing) is not None:
                name += f" at {recipe.width}x{recipe.height}"

        specs = {key: TensorSpec.of(tensor) for key, tensor in candidate.head.items()}
        own_cut = cut if manifest is None else 0
        reads_files = candidate.read_s is not None
        proposer = Proposer(name, source.way, own_cut, manifest, candidate.pooling, Blob.of(head), specs, reads_files)
        loaded = LoadedProposer(proposer, self.judge, candidate.head, stages)
        loaded.proposer = replace(proposer, work_share=self._time_s(loaded) / self.whole_s)
        return Chosen(loaded, candidate.risks, files)

    def _time_s(self, loaded: LoadedProposer) -> float:
        times_s = []
        for index in self.fitting[:_TIMED_INPUTS]:
            given = self.trials.given(index)
            given = undecoded(given) if loaded.reads_file_of(undecoded(given)) else given
            tensors = self.trials.held(index, loaded.proposer.cut).tensors
            began_at = time.perf_counter()
            loaded.propose(given, tensors)
            times_s.append(time.perf_counter() - began_at)
        return float(undisturbed_s(times_s))


def true_logits(judge: Classes, trials: Trials, indices: Sequence[int]) -> Array:
    """What a head is to learn for these inputs."""
    logits = np.array([judge.logits(trials.true_outputs(index)) for index in indices])
    if isinstance(judge, Labels):
        return logits.clip(-_WIDEST_LEAD, _WIDEST_LEAD)
    logits = np.maximum(logits, logits.max(1, keepdims=True) - _WIDEST_LEAD)
    return np.asarray(logits - logits.mean(1, keepdims=True))


def _run_timed(stages: Sequence[Stage], arrays: Sequence[Array]) -> tuple[list[list[Array]], list[float]]:
    """The tensors after each stage, and its time."""
    outputs, times_s = [], []
    for stage in stages:
        began_at = time.perf_counter()
        outputs.append(arrays := stage(arrays))
        times_s.append(time.perf_counter() - began_at)
    return outputs, times_s


def _as_stored(network: SplitModel, way: str, files: dict[str, bytes]) -> Manifest:
    """A network's manifest, once its programs, and a draft's weights as they travel, are among `files`."""
    stages = []
    for index, stage in enumerate(network.manifest.stages):
        files[stage.program.digest] = bytes(network.blob(stage.program.digest))
        weights = stage.weights
        if way == Draft.name:
            weights = Blob.of(packed := pack_weights(network.weights(index), "float16"))
            files[weights.digest] = packed
        stages.append(replace(stage, weights=weights))
    return replace(network.manifest, stages=tuple(stages), labels=()).versioned()
