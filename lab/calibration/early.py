"""Tries exits and drafts on the fitting inputs alone, and keeps the one or two that would save the most."""

import statistics
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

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
from ...stages.shrinking import first_stages, for_pictures, scaled_recipe
from ...stages.specs import Array, TensorSpec
from ...stages.structure import Outputs
from ...stages.weights import write_weights
from .drafts import matched_classes, seeing_the_same
from .heads import fit_head
from .pace import LEARNING, Progress
from .trials import Trials, undecoded

_SIDE_SHARES = (0.5, 0.29)  # of the model's picture: 112 and 64 pixels of 224
_DRAFT_SIDE_SHARE = 0.71  # a draft's own scores suffer more from a smaller picture than a head that is learnt on it
_SIDE_STEP = 8
_LEAST_SIDE = 24
_MOST_WORK_SHARE = 0.8  # of the model's multiplications, beyond which an exit saves too little
_CUTS_TRIED = 6
_WIDEST_LEAD = 20.0  # logits further apart say nothing more, and would only distract the regression
_MOST_CHANCE = 0.25  # of being wrong. Even a budget with room to spare is not spent on such answers
_QUICK_REST = 0.25  # of the model's time on the device: what an input that is passed on costs on a quick link
_WORTH = 0.05  # of the cost, for a rung that nobody asked for
_TIMED_INPUTS = 9


class Risks:
    """How often a rung's answers are wrong, by their margin. The chance is fitted as sigmoid(-slope x margin).

    It only orders what is then tested, so no promise rests on that form.
    """

    def __init__(self, margins: Array, losses: Array) -> None:
        ordered = np.sort(margins)[::-1]
        scale = float(ordered.mean()) or 1.0
        slopes = np.geomspace(0.1, 1000, 200)[:, None] / scale
        # One more wrong answer, at the least margin, keeps the slope finite on an easy task.
        signed = np.append(np.where(losses > 0, -margins, margins), -ordered[-1])
        chances = expit(-slopes[log_expit(slopes * signed).sum(1).argmax()] * ordered)
        count = int(np.count_nonzero((chances <= _MOST_CHANCE) & (ordered > 0)))
        self._thresholds = np.append(1.5 * ordered[0] or 1.0, ordered[:count])
        self._risks = np.append(0.0, chances[:count].cumsum() / len(margins))
        self._shares = np.arange(count + 1) / len(margins)

    def threshold(self, risk: float) -> float:
        """The least at which this share of all inputs should get a wrong answer."""
        return float(np.interp(risk, self._risks, self._thresholds))

    def share(self, risk: float) -> float:
        """That of the inputs which it then answers."""
        return float(np.interp(risk, self._risks, self._shares))


class Source(NamedTuple):
    """Stages whose output a head may read: a `network` of a proposer's own, or else the model's.

    With `classes`, the network's own scores answer instead.
    """

    way: str
    network: SplitModel | None
    classes: Array | None = None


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
        stages_s = sum(_run_timed(self.stages, self.trials.given(self.fitting[0]).model_input(self._whole))[1])

        def cost_s(one: Candidate, rest: float) -> float:
            passed = 1 - one.risks.share(aim)
            is_reused = one.source.network is None and rest == 1
            reading_s = self.read_s if one.read_s is None else one.read_s + passed * self.read_s
            return reading_s + one.work_s + passed * (rest * stages_s - (one.work_s if is_reused else 0.0))

        chosen: list[Candidate] = []
        for way in (Draft.name, Exit.name) if wants_exit else (Draft.name,):
            if own := [one for one in candidates if one.source.way == way]:
                chosen.append(min(own, key=lambda one: cost_s(one, 1.0) * cost_s(one, _QUICK_REST)))
        for rest in (1.0, _QUICK_REST) if candidates else ():
            best = min(candidates, key=lambda one: cost_s(one, rest))
            so_far_s = min([self.read_s + rest * stages_s, *(cost_s(one, rest) for one in chosen)])
            if cost_s(best, rest) < (1 - _WORTH) * so_far_s and len(chosen) < 2:
                chosen.append(best)
        chosen.sort(key=lambda one: (0 if one.source.network else one.cut, one.work_s))
        return list(map(self._ready, chosen))

    @property
    def _whole(self) -> Manifest:
        return self.model.manifest

    def _candidates(self, source: Source) -> Iterator[Candidate]:
        manifest = source.network.manifest if source.network else self._whole
        cuts = [manifest.stage_count] if source.classes is not None else _cuts_to_try(source, self._whole)
        poolings = {cut: None if source.classes is not None else _pooling_at(manifest, cut) for cut in cuts}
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

        read_s, *stage_s = np.median(times_s, 0).tolist()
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
        return statistics.median(times_s)


def true_logits(judge: Classes, trials: Trials, indices: Sequence[int]) -> Array:
    """What a head is to learn for these inputs."""
    logits = np.array([judge.logits(trials.true_outputs(index)) for index in indices])
    if isinstance(judge, Labels):
        return logits.clip(-_WIDEST_LEAD, _WIDEST_LEAD)
    logits = np.maximum(logits, logits.max(1, keepdims=True) - _WIDEST_LEAD)
    return np.asarray(logits - logits.mean(1, keepdims=True))


def exit_sources(model: SplitModel) -> list[Source]:
    """The model's own stages, and the same on smaller pictures."""
    deepest = max(_cuts_to_try(Source(Exit.name, None), model.manifest), default=0)
    smaller = _smaller(first_stages(model, deepest), _SIDE_SHARES) if deepest else ()
    return [Source(Exit.name, network) for network in (None, *smaller)]


def draft_sources(draft: SplitModel, judge: Classes) -> list[Source]:
    """The draft at its own size and at smaller ones. It answers by its own scores if it has the model's classes."""
    classes = matched_classes(draft.manifest, judge)
    draft = first_stages(seeing_the_same(draft, judge.manifest), draft.manifest.stage_count)
    if classes is None:
        return [Source(Draft.name, network) for network in (draft, *_smaller(draft, _SIDE_SHARES))]
    networks = (draft, *_smaller(draft, [_DRAFT_SIDE_SHARE]))
    return [Source(Draft.name, one, classes) for one in networks if one.manifest.answer == draft.manifest.answer]


def _smaller(model: SplitModel, side_shares: Sequence[float]) -> Iterator[SplitModel]:
    recipe = model.manifest.preprocessing
    if recipe is None or recipe.picture_count > 1:
        return
    for share in side_shares:
        height = _SIDE_STEP * int(share * recipe.height / _SIDE_STEP + 0.5)
        width = round(recipe.width * height / recipe.height)
        if min(height, width) >= _LEAST_SIDE and (found := for_pictures(model, scaled_recipe(recipe, height, width))):
            yield found


def _cuts_to_try(source: Source, whole: Manifest) -> list[int]:
    """A few, evenly spread over the stages that do any work. An exit's leave the model a good part of its own."""
    manifest = source.network.manifest if source.network else whole
    work = list(accumulate(stage.multiply_adds for stage in manifest.stages))
    cuts = [cut for cut, stage in enumerate(manifest.stages, 1) if stage.multiply_adds]
    cuts = [cut for cut in cuts if len(manifest.cuts[cut]) == 1] or cuts  # others lie halfway through a block
    if source.network is None:
        shallow = [cut for cut in cuts if work[cut - 1] <= _MOST_WORK_SHARE * work[-1]] or cuts[:1]
        cuts = [cut for cut in shallow if cut < manifest.stage_count]
    return sorted({cuts[round(place)] for place in np.linspace(len(cuts) - 1, 0, _CUTS_TRIED)}) if cuts else []


def _pooling_at(manifest: Manifest, cut: int) -> Pooling | None:
    """Over the cut's largest tensor of floats. Its channels lie along an axis that is as long as a recent weight."""
    specs = manifest.cuts[cut]
    places = [place for place, spec in enumerate(specs) if "float" in spec.dtype and spec.shape and spec.value_count]
    if not places:
        return None
    place = max(places, key=lambda place: specs[place].value_count)
    shape = specs[place].shape
    last = len(shape) - 1
    axes = {3: (last, 1), 1: (0,)}.get(len(shape), (1, last))
    weights = [spec for stage in manifest.stages[max(cut - 2, 0) : cut] for spec in stage.weight_specs.values()]
    widths = {spec.shape[0] for spec in weights if spec.shape}
    return Pooling(place, next((axis for axis in axes if shape[axis] in widths), axes[0]))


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
