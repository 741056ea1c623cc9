"""Finds the ladders that keep a model's output within an agreement budget."""

import base64
import statistics
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...base.errors import InputError
from ...models.answers import Classes, Kind, Values, kind_judging
from ...models.inputs import Input
from ...models.inputs.videos.spreading import Recordings
from ...models.proposing import judge_of_early
from ...payloads.calibration import METHOD, Calibration, Promise, WeightsForm
from ...payloads.codecs import needs_basis
from ...payloads.codecs.basis import Basis
from ...payloads.delivery import delivered_files
from ...payloads.ladders import Features, Ladder, Picture, Rung
from ...payloads.ladders.stored import stored
from ...stages.engines.interface import Engine, Stage
from ...stages.engines.torch.engine import TorchEngine
from ...stages.manifest import Manifest
from ...stages.model import SplitModel
from ...stages.preprocessing import Decoding
from ...stages.specs import Array
from ...stages.structure import Outputs
from . import pace, scripts
from .certifying import LEAST_INPUTS, Loss, Test, divide, lost_share, testing_count
from .choosing import Chooser
from .classes import ClassCounts
from .cuts import LEADING_SHARE, CutSearch
from .early import Chosen, EarlySearch
from .fitting import fit_cuts, worth_fitting
from .footage import Frames
from .grouping import one_of_each_group
from .ladders import Ties
from .pace import Progress
from .pricing import Pricing, undisturbed_s
from .reading import decodings_to_test, read_again
from .sources import Source, draft_sources, exit_sources
from .trials import STRANGE, Standard, Trials, Truth
from .whole import other_endings, whole_ladders
from .wishes import Wishes

_FITTED_INPUTS = 80
_WEIGHTS_SHARE = 0.5  # of the aim, at most, may go to half-precision weights and quick reading
_WEIGHTS_SHARE_IF_EARLY = 0.05  # since each error that is left to an exit lets it answer many more inputs
_SHIFTS_FROM_A_TIE = 10  # rounding some of the weights moves no answer this many times further than rounding all does
_ENOUGH_TESTED = 500  # more inputs would gain a codec little, and each takes a run for every codec that is tested
_HEAVY_MULTIPLY_ADDS = 1e9  # from which each cut that is searched takes minutes


def calibrate(
    model: SplitModel,
    engine: Engine,
    inputs: Sequence[Input] | Frames,
    budget: float,
    *,
    metric: str | None = None,
    exact_weights: bool = False,
    every_cut: bool = False,
    wishes: Wishes = Wishes(),  # noqa: B008 (it is immutable)
    progress: Progress = lambda *_: None,
) -> Calibration:
    """Fit and choose on some of the decoded `inputs`, and offer only what passes the test on the rest."""
    manifest = model.manifest
    search = Search(model, engine, inputs, budget, metric, wishes, progress)
    read_floor = 1.0 if exact_weights else search.read_quickly()
    is_video = isinstance(inputs, Frames)
    floors = None if exact_weights or is_video else search.round_weights()  # a stream's audits need exact ones
    lossy_cuts = search.lossy_cuts if every_cut else _promising(manifest, search.lossy_cuts, is_video)
    bases = search.fit_bases(lossy_cuts)
    chooser = search.chooser(bases)

    cuts = CutSearch(chooser, search.example, every_cut)
    ladders: list[Ladder] = []
    for cut in range(len(manifest.cuts)):
        progress(pace.CODECS, cut, len(manifest.cuts))
        ladders += cuts.ladders_at(cut, floors[cut] if floors and cut else read_floor, cut in lossy_cuts)

    fitted = sorted({ladder.first.cut for ladder in ladders if needs_basis(ladder.first.codec)})
    calibration = Calibration(
        model=manifest.name,
        version=manifest.version,
        engine=engine.name,
        metric=search.promise.metric,
        budget=budget,
        choosing_count=len(chooser.choosing),
        held_out_count=search.test.count,
        weights=search.weights,
        flat_ladders=stored(ladders),
        bases={cut: _text(bases[cut]) for cut in fitted},
        has_tail=manifest.tail is not None,
        certified=search.test.certifies or budget == 1,
        needed_count=search.test.needed_count if budget < 1 else 0,
        spreads=search.promise.spreads,
        method=METHOD,
        boxed_count=search.boxed_count,
        decoding=search.decoding,
        neighbours=cuts.neighbours,
        input_count=search.input_count,
        grouped_count=search.grouped_count,
    )
    if chooser.ties is not None:
        calibration = search.with_mixed_ladders(calibration, chooser, cuts)
    if search.takes_single_pictures and not is_video and budget < 1:
        tried = [*chooser.held_out, *chooser.choosing][: scripts.MOST_INPUTS]
        calibration = replace(calibration, scripts=scripts.picture_scripts(chooser.trials, tried, budget, progress))
    if isinstance(inputs, Frames):
        calibration = replace(calibration, video_s=inputs.recordings.duration_s)
        if inputs.scaled is not None and budget < 1 and not wishes.protect:  # their test knows no classes
            calibration = search.with_sequences(calibration, inputs.recordings)
    return calibration


class Search:
    """What the whole search shares: the true answers, the test, and the stages as a device will hold them.

    The first of the shuffled inputs choose codecs, the first half or so learn heads, and the last test.

    Attributes:
        decoding, weights: How the trials read picture files, and how their stages have travelled.
        example: The place of an input that shows which rungs there are: a picture, if any is one.
        takes_single_pictures: Every input is one picture.
        leads: For each input, the true answer's leads over its nearest rival. None if answers have no rivals.
        grouped_count: The pictures that were left out, since they are all but the same as others.
    """

    def __init__(
        self,
        model: SplitModel,
        engine: Engine,
        inputs: Sequence[Input] | Frames,
        budget: float,
        metric: str | None = None,
        wishes: Wishes = Wishes(),  # noqa: B008 (it is immutable)
        progress: Progress = lambda *_: None,
    ) -> None:
        manifest = model.manifest
        judge = kind_judging(manifest, metric)
        judge.check_metric()
        wishes.check(manifest, metric)
        frames = inputs if isinstance(inputs, Frames) else None
        given = inputs.exact if isinstance(inputs, Frames) else inputs
        self._scaled = frames.scaled if frames else None
        self._inputs = given if frames else one_of_each_group(given)  # frames are drawn far apart instead
        self.input_count = len(self._inputs)
        self.grouped_count = len(given) - self.input_count
        if self.input_count < LEAST_INPUTS:
            raise InputError(
                f"Only {self.input_count} different inputs could be read. Give at least {LEAST_INPUTS}; 400 is better."
            )

        self.decoding: Decoding = "exact"
        self.weights: WeightsForm = "lossless"
        self._model = model
        self._engine = engine
        self._wishes = wishes
        self._progress = progress
        self._early_judge = judge_of_early(manifest, metric) if budget < 1 else None
        self._sources: list[Source] = []
        if self._early_judge and wishes.draft:
            self._sources = draft_sources(wishes.draft, self._early_judge)
        self._runner = engine.serve(model)
        self._device = self._runner.stages
        self._read_losses = self._alone_losses = dict.fromkeys(range(self.input_count), Loss(0.0))

        truths = self._truths(judge)
        compared = [truth.compared for truth in truths]
        judge.check_truths(compared)
        is_binary = judge.is_all_or_nothing(compared[0])
        self._counts = (
            ClassCounts(judge, compared, wishes.protect) if isinstance(judge, Classes) and is_binary else None
        )
        weights = np.array([judge.agreement(one, one, ()).weight for one in compared])
        are_independent = frames is None or frames.are_apart
        self._divide(weights.tolist(), budget, are_independent)

        spreads = judge.spreads([compared[index] for index in self._choosing])
        self.promise = Promise(judge.metric_name, budget, spreads)
        self._standard = Standard(judge, truths, self.promise.spreads, float(weights.max()))
        self.boxed_count = int(np.count_nonzero(weights[self._held_out])) if judge.metric == "boxes" else 0
        mean_weight = float(weights[self._held_out].mean() / weights.max())
        test = Test(budget, 0, is_binary, mean_weight, are_independent)
        self._early_test = self._test_on(self._early_held_out, test)
        self.test = self._test_on(self._held_out, test)

        leads = [truth.leads[..., 0].ravel() for truth in truths if truth.leads is not None]
        self.leads = np.array(leads) if leads else None
        self._ties = None if self.leads is None else Ties(self.leads[self._choosing], self.test.aim)

        are_pictures = [one.pixels is not None for one in self._inputs]
        self.example = int(np.argmax(are_pictures))
        recipe = manifest.preprocessing
        self.takes_single_pictures = all(are_pictures) and recipe is not None and recipe.picture_count == 1
        self.lossy_cuts = [
            cut
            for cut in manifest.narrow_cuts
            if manifest.leaves_work(cut) and any("float" in spec.dtype for spec in manifest.cuts[cut])
        ]
        if any(are_pictures) and not all(are_pictures):  # a picture codec sends tensors exactly, which hides its loss
            self.lossy_cuts.remove(0)

    def chooser(self, bases: dict[int, bytes]) -> Chooser:
        """One whose trials have these bases."""
        trials = self._trials(self._device)
        trials.bases = {cut: Basis(basis, self._model.manifest.cuts[cut]) for cut, basis in bases.items()}
        losses = self._read_losses, self._alone_losses
        return Chooser(trials, self.test, self._choosing, self._held_out, self._ties, *losses)

    def read_quickly(self) -> float:
        """Take the quickest reading that passes, and give its agreement. All later trials use it.

        They are tested from the least loss to the most, up to the first failure, which risks no more than one test.
        """
        manifest = self._model.manifest
        exact = self._inputs
        agreement = 1.0
        rung = Picture(0, "raw")
        decodings: list[Decoding] = ["scaled"] if self._scaled else decodings_to_test(exact, manifest)
        for place, decoding in enumerate(decodings if self.promise.budget < 1 else []):
            self._progress(pace.READING, place, len(decodings))
            inputs = self._scaled or [read_again(given, manifest, decoding) for given in exact]
            trials = Trials(inputs, self._device, self._finish, self._standard)
            # The first step of shrinking saves more time than any codec, so it may take the whole budget.
            is_affordable = decoding in ("gently shrunk", "scaled") or self._is_slight(trials, rung)
            if not (is_affordable and self.test.passes(losses := trials.losses(rung, self._held_out))):
                break
            self.decoding = decoding
            self._inputs = inputs
            self._read_losses = self._alone_losses = dict(zip(self._held_out, losses, strict=True))
            agreement = 1 - lost_share(losses)
        return agreement

    def round_weights(self) -> list[float] | None:
        """Take half-precision weights if every cut passes with them, and give each cut's agreement."""
        manifest = self._model.manifest
        last = manifest.stage_count
        self._progress(pace.ROUNDING, 0, last)
        files = delivered_files(self._model, self._engine.name, "float16")
        rounded = [self._engine.load(manifest, index, *own) for index, own in enumerate(files)]
        whole = self._trials(rounded)
        output = Features(last, "raw")
        if not self._is_slight(whole, output):
            return None

        close = self._close_calls(whole, output)
        trials = self._trials(rounded)
        agreements = [1.0]
        for cut in range(1, last + 1):
            self._progress(pace.ROUNDING, cut - 1, last)
            rung = Features(cut, "raw")
            losses = [trials.outcome(rung, index).loss if index in close else Loss(0.0) for index in self._held_out]
            if not self.test.passes(losses):
                return None
            agreements.append(1 - lost_share(losses))

        self._device = rounded
        self.weights = "float16"
        self._alone_losses = dict(zip(self._held_out, whole.losses(output, self._held_out), strict=True))
        return agreements

    def fit_bases(self, lossy_cuts: Sequence[int]) -> dict[int, bytes]:
        """The basis of each of these cuts that can have one."""
        manifest = self._model.manifest
        cuts = [cut for cut in lossy_cuts if cut and worth_fitting(manifest.cuts[cut])]
        if not cuts:
            return {}
        self._progress(pace.BASES, 0, 1)
        inputs = (self._inputs[index].model_input(manifest) for index in self._choosing[:_FITTED_INPUTS])
        runner = TorchEngine(None, "cpu").serve(self._model.headless)
        # No gradient passes through a tail or a head, so there a basis serves the stages' own output.
        judge = Values(manifest) if manifest.tail or manifest.head else self._standard.judge
        return fit_cuts(runner, cuts, inputs, judge)

    def with_mixed_ladders(self, calibration: Calibration, chooser: Chooser, cuts: CutSearch) -> Calibration:
        """Add the exits and drafts, the ladders that mix ways, and how each class has fared."""
        pricing = self.pricing()
        offered = list(calibration.ladders)
        offered += other_endings(chooser, pricing, offered)
        chosen = self.early_rungs(chooser.trials, pricing)

        self._progress(pace.WHOLE, 0, 1)
        proposers = {one.loaded.proposer.name: one.loaded.proposer for one in chosen}
        tester = replace(chooser, test=self._early_test, held_out=self._early_held_out)
        early = {one.loaded.proposer.rung: one.risks for one in chosen}
        designs = [
            one for one in cuts.designs if not needs_basis(one[0].rung.codec) or one[0].rung.cut in calibration.bases
        ]
        whole = whole_ladders(tester, replace(pricing, proposers=proposers), early, designs, offered)
        ladders = [*offered, *(whole.ladders if whole else ())]

        used = [one for one in chosen if any(one.loaded.proposer.rung in ladder.early for ladder in ladders)]
        if whole is not None and used:
            held_out, losses = tester.held_out, whole.losses
        else:
            smallest = min((one for one in offered if not one.is_mixed and one.first.cut == 0), key=_mean_bytes)
            held_out, losses = chooser.held_out, chooser.losses(smallest.steps)

        def strange_share(rung: Rung) -> float:
            return statistics.fmean(chooser.trials.outcome(rung, index).margin == STRANGE for index in held_out)

        return replace(
            calibration,
            flat_ladders=stored(ladders),
            proposers=tuple(
                replace(one.loaded.proposer, strange_share=strange_share(one.loaded.proposer.rung)) for one in used
            ),
            files={digest: _text(file) for one in used for digest, file in one.files.items()},
            certified=calibration.certified and (not used or self._early_test.certifies),
            early_count=len(held_out) if used else 0,
            classes=self._counts.tallies(held_out, losses) if self._counts else (),
            file_bytes=pricing.file_bytes,
        )

    def early_rungs(self, trials: Trials, pricing: Pricing) -> list[Chosen]:
        """The exits and drafts that are worth a test. The trials then know them."""
        if not (self._sources and self._early_judge):
            return []
        search = EarlySearch(
            model=self._model,
            engine=self._engine,
            stages=self._device,
            weights=self.weights,
            trials=trials,
            judge=self._early_judge,
            fitting=self._fitting,
            whole_s=pricing.whole_s,
            read_s=pricing.read_s,
            progress=self._progress,
        )
        chosen = search.choose(self._sources, self._early_test.aim, wants_exit=bool(self._wishes.exits))
        trials.proposers = {one.loaded.proposer.name: one.loaded for one in chosen}
        return chosen

    def pricing(self) -> Pricing:
        """What this machine takes for the model and the inputs."""
        return Pricing.measured(self._model.manifest, self._whole_s, self._inputs, self.decoding)

    def with_sequences(self, calibration: Calibration, recordings: Recordings) -> Calibration:
        """Add what a stream of such frames may do."""
        from .sequences import SequenceSearch
        from .stretches import Stretches

        judge, _, spreads, _ = self._standard
        stretches = Stretches(recordings, partial(self._finish, 0), judge, spreads, self._progress)
        search = SequenceSearch(stretches, calibration.budget)
        return replace(
            calibration,
            flat_ladders=calibration.flat_ladders + stored(search.ladders()),
            certified=calibration.certified and search.test.certifies,
            needed_video_s=search.needed_s,
        )

    def _truths(self, judge: Kind) -> list[Truth]:
        truths, times_s = [], []
        for index, given in enumerate(self._inputs):
            self._progress(pace.TRUTH, index, self.input_count)
            arrays = given.model_input(self._model.manifest)
            began_at = time.perf_counter()
            outputs = self._finish(0, arrays)
            times_s.append(time.perf_counter() - began_at)
            truths.append(Truth.of(judge, outputs))
        self._whole_s = float(undisturbed_s(times_s))
        return truths

    def _divide(self, weights: Sequence[float], budget: float, are_independent: bool) -> None:
        """Decide whether heads are learnt, and on which inputs."""
        count = self.input_count
        self._choosing, self._held_out = divide(weights)
        self._fitting, self._early_held_out = self._choosing, self._held_out
        if self._early_judge is None or self._counts is None:
            return

        tested_count = min(testing_count(count, budget), len(self._held_out))
        can_certify = Test(budget, tested_count, binary=True, independent=are_independent).certifies
        may_learn = bool(self._wishes.exits) or self._counts.are_all_seen
        self._sources = [one for one in self._sources if may_learn or one.classes is not None]
        if self._wishes.exits or (self._wishes.exits is None and may_learn and can_certify):
            self._sources += exit_sources(self._model)
        if any(one.classes is None for one in self._sources):
            self._fitting = list(range(count - tested_count))
            self._early_held_out = list(range(count - tested_count, count))
            if tested_count >= _ENOUGH_TESTED:
                self._held_out = self._early_held_out

    def _test_on(self, held_out: Sequence[int], test: Test) -> Test:
        protected = self._counts.protected_among(held_out, test) if self._counts else ()
        return replace(test, count=len(held_out), protected=protected)

    def _close_calls(self, whole: Trials, output: Rung) -> set[int]:
        """The held-out inputs whose answers could change if only some of the weights are rounded."""
        judge, truths, spreads, _ = self._standard
        if self.leads is not None:
            largest = np.abs(whole.shifts(output, self._held_out).values).max()
            return set(np.flatnonzero(self.leads.min(1) <= _SHIFTS_FROM_A_TIE * largest).tolist())

        def is_close(index: int) -> bool:
            if (vectors := whole.outcome(output, index).vectors) is None:
                return True
            (truth,) = truths[index].compared
            return judge.agreement([truth + _SHIFTS_FROM_A_TIE * (vectors - truth)], [truth], spreads).share < 1

        return set(filter(is_close, self._held_out))

    def _is_slight(self, trials: Trials, rung: Rung) -> bool:
        """Whether a loss that every ladder will bear leaves the codecs enough of the budget."""
        if self._ties:
            expected_loss = self._ties.risk(trials.shifts(rung, self._choosing))
        else:
            expected_loss = lost_share(trials.losses(rung, self._choosing))
        return expected_loss <= (_WEIGHTS_SHARE_IF_EARLY if self._sources else _WEIGHTS_SHARE) * self.test.aim

    def _finish(self, cut: int, arrays: Sequence[Array]) -> Outputs:
        return self._model.finish(self._runner.run(cut, arrays))

    def _trials(self, device: Sequence[Stage]) -> Trials:
        return Trials(self._inputs, device, self._finish, self._standard)


def _promising(manifest: Manifest, cuts: Sequence[int], is_video: bool) -> list[int]:
    """Those of the cuts that are worth a search for lossy codecs.

    A coded frame is several times smaller than any cut's tensors. In a heavy model, a cut that holds about as much as
    an earlier one only adds to the device's work.
    """
    if is_video:
        return [cut for cut in cuts if cut == 0]
    if sum(stage.multiply_adds for stage in manifest.stages) < _HEAVY_MULTIPLY_ADDS:
        return list(cuts)
    kept: list[int] = []
    for cut in cuts:
        if not any(kept) or manifest.cut_bytes(cut) <= LEADING_SHARE * manifest.cut_bytes(kept[-1]):
            kept.append(cut)
    return kept


def _mean_bytes(ladder: Ladder) -> float:
    return ladder.mean_bytes


def _text(file: bytes) -> str:
    return base64.b64encode(file).decode()
