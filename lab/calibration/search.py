"""Finds, for each cut, the ladders that keep a model's output within an agreement budget."""

import base64
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import le

import numpy as np

from ...base.errors import InputError
from ...models.answers import Values, kind_judging
from ...models.inputs import Input
from ...models.inputs.videos.spreading import Recordings
from ...payloads.calibration import METHOD, Calibration, Promise
from ...payloads.codecs import needs_basis
from ...payloads.codecs.basis import Basis
from ...payloads.delivery import pack_weights, received_weights, stage_programs
from ...payloads.ladders import Features, Held, Ladder, Picture, Rung, UploadRung, upload_classes, usual_rung_class
from ...payloads.ladders.stored import stored
from ...stages.engines.interface import Engine, Stage
from ...stages.engines.torch.engine import TorchEngine
from ...stages.model import SplitModel
from ...stages.preprocessing import Decoding
from ...stages.specs import Array
from ...stages.structure import Outputs
from .certifying import Loss, Test, divide, lost_share
from .choosing import Chooser
from .fitting import fit_cuts, worth_fitting
from .footage import Frames
from .ladders import Ties
from .reading import decodings_to_test, read_again
from .trials import Standard, Trials, Truth

LEAST_INPUTS = 10
_FITTED_INPUTS = 80
_WEIGHTS_SHARE = 0.5  # of the aim, at most, may go to half-precision weights and quick reading
_SHIFTS_FROM_A_TIE = 10  # rounding some of the weights moves no lead this many times further than rounding all does
# A cut that is no better than this share of an earlier one's bytes is seldom taken, and gets one ladder alone.
_LEADING_SHARE = 0.75

Progress = Callable[[str, int, int], None]  # what is being done, and how much of how much


def calibrate(
    model: SplitModel,
    engine: Engine,
    inputs: Sequence[Input] | Frames,
    budget: float,
    *,
    metric: str | None = None,
    exact_weights: bool = False,
    every_cut: bool = False,
    progress: Progress = lambda *_: None,
) -> Calibration:
    """Fit and choose on a few of the decoded `inputs`, and offer only what passes the test on the rest.

    A coded frame is several times smaller than any cut's tensors, so for video only `every_cut` codes those.
    """
    manifest = model.manifest
    search = Search(model, engine, inputs, budget, metric, progress)
    read_floor = 1.0 if exact_weights else search.read_quickly()
    is_video = isinstance(inputs, Frames)
    floors = None if exact_weights or is_video else search.round_weights()  # a stream's audits need exact ones
    if is_video and not every_cut:
        search.lossy_cuts = search.lossy_cuts[:1] if 0 in search.lossy_cuts else []
    bases = search.fit_bases()
    chooser = search.chooser()

    ladders: list[Ladder] = []
    neighbours = {}
    least_bytes = math.inf
    for cut, specs in enumerate(manifest.cuts):
        progress("Choosing codecs", cut, len(manifest.cuts))
        chooser.trials.move_to(cut, Basis(bases[cut], specs) if cut in bases else None)
        is_lossy = cut in search.lossy_cuts
        floor = floors[cut] if floors and cut else read_floor
        own = _ladders_here(chooser, search.example, floor, is_lossy, least_bytes)
        if is_lossy:
            smallest = min(own, key=lambda ladder: ladder.mean_bytes)
            least_bytes = min(least_bytes, smallest.mean_bytes)
            if (kept := chooser.trials.neighbours_kept(smallest.first, chooser.held_out)) is not None:
                neighbours[cut] = kept
        ladders += own

    fitted = sorted({ladder.first.cut for ladder in ladders if needs_basis(ladder.first.codec)})
    calibration = Calibration(
        model=manifest.name,
        version=manifest.version,
        engine=engine.name,
        metric=search.promise.metric,
        budget=budget,
        choosing_count=len(chooser.choosing),
        held_out_count=search.test.count,
        weights="float16" if floors else "lossless",
        flat_ladders=stored(ladders),
        bases={cut: base64.b64encode(bases[cut]).decode() for cut in fitted},
        has_tail=manifest.tail is not None,
        certified=search.test.certifies or budget == 1,
        needed_count=search.test.needed_count if budget < 1 else 0,
        spreads=search.promise.spreads,
        method=METHOD,
        boxed_count=search.boxed_count,
        decoding=search.decoding,
        neighbours=neighbours,
    )
    if isinstance(inputs, Frames):
        calibration = replace(calibration, video_s=inputs.recordings.duration_s)
        if inputs.scaled is not None and budget < 1:
            calibration = search.with_sequences(calibration, inputs.recordings)
    return calibration


class Search:
    """What every cut's search shares: the true answers, the test, and the stages as a device will hold them.

    Attributes:
        decoding: How the trials read picture files.
        example: The place of an input that shows which rungs there are: a picture, if any is one.
        leads: For each input, the true answer's leads over its nearest rival. None if answers have no rivals.
    """

    def __init__(
        self,
        model: SplitModel,
        engine: Engine,
        inputs: Sequence[Input] | Frames,
        budget: float,
        metric: str | None = None,
        progress: Progress = lambda *_: None,
    ) -> None:
        manifest = model.manifest
        self._scaled = None
        are_independent = True
        if isinstance(inputs, Frames):
            self._scaled = inputs.scaled
            are_independent = inputs.are_apart
            inputs = inputs.exact
        if len(inputs) < LEAST_INPUTS:
            raise InputError(
                f"Only {len(inputs)} different inputs could be read. Give at least {LEAST_INPUTS}; 400 is better."
            )
        self.decoding: Decoding = "exact"
        self._model = model
        self._engine = engine
        self._inputs = inputs
        self._progress = progress
        self._runner = engine.serve(model)
        self._device = self._runner.stages
        self._alone_losses = [Loss(0.0)] * len(inputs)

        judge = kind_judging(manifest, metric)
        judge.check_metric()
        truths = []
        for index, given in enumerate(inputs):
            progress("Running the unsplit model", index, len(inputs))
            truths.append(Truth.of(judge, self._finish(0, given.model_input(manifest))))
        compared = [truth.compared for truth in truths]
        judge.check_truths(compared)

        weights = np.array([judge.agreement(one, one, ()).weight for one in compared])
        self._choosing, self._held_out = divide(weights.tolist())
        spreads = judge.spreads([compared[index] for index in self._choosing])
        self.promise = Promise(judge.metric_name, budget, spreads)
        self._standard = Standard(judge, truths, self.promise.spreads, float(weights.max()))
        self.boxed_count = int(np.count_nonzero(weights[self._held_out])) if judge.metric == "boxes" else 0
        mean_weight = float(weights[self._held_out].mean() / weights.max())
        is_binary = judge.is_all_or_nothing(compared[0])
        self.test = Test(budget, len(self._held_out), is_binary, mean_weight, are_independent)

        leads = [truth.leads[..., 0].ravel() for truth in truths if truth.leads is not None]
        self.leads = np.array(leads) if leads else None
        self._ties = None if self.leads is None else Ties(self.leads[self._choosing], self.test.aim)

        are_pictures = [given.pixels is not None for given in inputs]
        self.example = int(np.argmax(are_pictures))
        self.lossy_cuts = [
            cut
            for cut in manifest.narrow_cuts
            if manifest.leaves_work(cut) and any("float" in spec.dtype for spec in manifest.cuts[cut])
        ]
        if any(are_pictures) and not all(are_pictures):  # a picture codec sends tensors exactly, which hides its loss
            self.lossy_cuts.remove(0)

    def chooser(self) -> Chooser:
        """One that stands at cut 0."""
        trials = self._trials(self._device)
        return Chooser(trials, self.test, self._choosing, self._held_out, self._ties, self._alone_losses)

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
            self._progress("Trying quicker reading", place, len(decodings))
            inputs = self._scaled or [read_again(given, manifest, decoding) for given in exact]
            trials = Trials(inputs, self._device, self._finish, self._standard)
            # The first step of shrinking saves more time than any codec, so it may take the whole budget.
            is_affordable = decoding in ("gently shrunk", "scaled") or self._is_slight(trials, rung)
            if not (is_affordable and self.test.passes(trials.losses(rung, self._held_out))):
                break
            self.decoding = decoding
            self._inputs = inputs
            self._alone_losses = trials.losses(rung, range(len(inputs)))
            agreement = 1 - lost_share(trials.losses(rung, self._held_out))
        return agreement

    def round_weights(self) -> list[float] | None:
        """Take half-precision weights if every cut passes with them, and give each cut's agreement."""
        last = self._model.manifest.stage_count
        every = range(len(self._inputs))
        rounded = _rounded_stages(self._model, self._engine)
        whole = self._trials(rounded)
        whole.move_to(last)
        output = Features(last, "raw")

        if not self._is_slight(whole, output):
            return None

        close = set(every)
        if self.leads is not None:
            largest = np.abs(whole.shifts(output, every).values).max()
            close = set(np.flatnonzero(self.leads.min(1) <= _SHIFTS_FROM_A_TIE * largest).tolist())

        trials = self._trials(rounded)
        agreements = [1.0]
        for cut in range(1, last + 1):
            self._progress("Trying half-precision weights", cut - 1, last)
            trials.move_to(cut)
            rung = Features(cut, "raw")
            losses = [trials.outcome(rung, index).loss if index in close else Loss(0.0) for index in self._held_out]
            if not self.test.passes(losses):
                return None
            agreements.append(1 - lost_share(losses))

        self._device = rounded
        self._alone_losses = whole.losses(output, every)
        return agreements

    def fit_bases(self) -> dict[int, bytes]:
        """The basis of each cut that can have one."""
        manifest = self._model.manifest
        cuts = [cut for cut in self.lossy_cuts if cut and worth_fitting(manifest.cuts[cut])]
        if not cuts:
            return {}
        self._progress("Fitting bases", 0, 1)
        inputs = (self._inputs[index].model_input(manifest) for index in self._choosing[:_FITTED_INPUTS])
        runner = TorchEngine(None, "cpu").serve(self._model.headless)
        # No gradient passes through a tail or a head, so there a basis serves the stages' own output.
        judge = Values(manifest) if manifest.tail or manifest.head else self._standard.judge
        return fit_cuts(runner, cuts, inputs, judge)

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

    def _is_slight(self, trials: Trials, rung: Rung) -> bool:
        """Whether a loss that every ladder will bear leaves the codecs enough of the budget."""
        if self._ties:
            expected_loss = self._ties.risk(trials.shifts(rung, self._choosing))
        else:
            expected_loss = lost_share(trials.losses(rung, self._choosing))
        return expected_loss <= _WEIGHTS_SHARE * self.test.aim

    def _finish(self, cut: int, arrays: Sequence[Array]) -> Outputs:
        return self._model.finish(self._runner.run(cut, arrays))

    def _trials(self, device: Sequence[Stage]) -> Trials:
        return Trials(self._inputs, device, self._finish, self._standard)


def _ladders_here(chooser: Chooser, example: int, floor: float, is_lossy: bool, least_bytes: float) -> list[Ladder]:
    """The ladders of the cut where the trials stand. `floor` is the agreement that the weights leave an exact one."""
    cut = chooser.trials.cut
    held = chooser.trials.held(example)
    usual = usual_rung_class(cut)
    others = [one for one in upload_classes() if one is not usual and held.manifest.leaves_work(cut)]

    found: list[Ladder] = []
    for rung_class in (usual, *others):
        exact = [rung_class(cut, codec) for codec in rung_class.exact_codecs(held)]
        single = [Ladder.of(rung, chooser.cost(rung), floor) for rung in exact]
        longer: list[Ladder] = []
        families = [[rung_class(cut, codec) for codec in codecs] for codecs in rung_class.lossy_codecs(held)]
        if is_lossy and rung_class is usual:
            lossy, longer = _usual_lossy(chooser, held, families, least_bytes)
            single += lossy
        elif is_lossy:
            single += [ladder for family in families for ladder in chooser.one_round(family, 1)]
        found += [*pareto(single), *longer]
    return found


def _usual_lossy(
    chooser: Chooser, held: Held, families: Sequence[Sequence[UploadRung]], least_bytes: float
) -> tuple[list[Ladder], list[Ladder]]:
    """A cut's usual rung in its lossy codecs: alone, and with rounds or layers."""
    has_basis = held.basis is not None
    if chooser.ties is None:
        layered = chooser.one_round(chooser.layered_family(), 2) if has_basis else []
        return [ladder for family in families for ladder in chooser.one_round(family, 1)], layered

    longer = chooser.layered_ladders() if has_basis else chooser.afresh_ladders(families[0])
    if longer and longer[0][-1].mean_bytes > _LEADING_SHARE * least_bytes:
        longer = longer[:1]
        families = ()
    # Beside layers, a quantiser serves only devices that cannot use those, so it gets no second try.
    single = [ladder for family in families for ladder in chooser.one_round(family, 0 if has_basis else 1)]
    return single, [ladder for variants in longer if (ladder := chooser.ladder(variants))]


def pareto(ladders: Sequence[Ladder]) -> list[Ladder]:
    """Of ladders of one rung, raw and each that is best at some rate or on some slower device, largest first."""

    def times_s(ladder: Ladder) -> tuple[float, float]:
        cost = ladder.steps[0].cost
        return cost.encode_s, cost.encode_s + cost.decode_s

    kept: list[Ladder] = []
    for ladder in sorted(ladders, key=lambda one: (one.mean_bytes, times_s(one)[1])):
        is_beaten = any(all(map(le, times_s(one), times_s(ladder))) for one in kept)
        if ladder.first.codec == "raw" or not is_beaten:
            kept.append(ladder)
    return kept[::-1]


def _rounded_stages(model: SplitModel, engine: Engine) -> list[Stage]:
    """The stages as a device would load them from half-precision files."""
    manifest = model.manifest
    stages = []
    for index, (_, program) in enumerate(stage_programs(model, engine.name)):
        weights, _ = received_weights(pack_weights(model.weights(index), "float16"), manifest, index)
        stages.append(engine.load(manifest, index, program, weights))
    return stages
