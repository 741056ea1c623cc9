"""Finds, for each cut, the codecs that keep a model's output within an agreement budget."""

import base64
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...base.errors import InputError
from ...models.agreement import agreement, compared, essence, metric_for, promise_for
from ...models.outputs import scores_index
from ...payloads.calibration import METHOD, Calibration, CodecChoice, Ladder, Metric, Rung
from ...payloads.codecs import LAYERED, PICTURE_FAMILIES, QUANTISERS, TRANSFORMS, is_usable, needs_basis
from ...payloads.codecs.basis import Basis
from ...payloads.delivery import pack_weights, received_weights, stage_programs
from ...stages.engines.interface import Engine, Stage
from ...stages.engines.torch.engine import TorchEngine
from ...stages.model import SplitModel
from ...stages.samples import Sample
from ...stages.specs import Array
from .certifying import Loss, Test, choosing_count, divide, lost_share
from .choosing import Chooser
from .fitting import fit_cuts, worth_fitting
from .ladders import Ties
from .trials import Trials

LEAST_INPUTS = 10
_FITTED_INPUTS = 80
_WEIGHTS_SHARE = 0.5  # of the aim, at most, may go to half-precision weights
_SHIFTS_FROM_A_TIE = 10  # rounding some of the weights moves no lead this many times further than rounding all does
# A cut that is no better than this share of an earlier one's bytes is seldom taken, and gets one ladder alone.
_LEADING_SHARE = 0.75

Progress = Callable[[str, int, int], None]  # what is being done, and how much of how much


def calibrate(
    model: SplitModel,
    engine: Engine,
    samples: Sequence[Sample],
    budget: float,
    *,
    metric: Metric | None = None,
    exact_weights: bool = False,
    progress: Progress = lambda *_: None,
) -> Calibration:
    """Fit and choose on the first few `samples`, and offer only what passes the test on the rest."""
    manifest, search = model.manifest, Search(model, engine, samples, budget, metric, progress)
    floors = None if exact_weights else search.round_weights()
    pictures = any(sample.pixels is not None for sample in samples)
    # A codec for pictures sends tensors exactly, and those would hide its loss.
    is_mixed = pictures and any(sample.pixels is None for sample in samples)
    bases, cuts, ladders, least_bytes = search.fit_bases(), [], {}, float("inf")
    chooser = search.chooser()
    for cut, specs in enumerate(manifest.cuts):
        progress("Choosing codecs", cut, len(manifest.cuts))
        chooser.trials.move_to(cut, Basis(bases[cut], specs) if cut in bases else None)
        exact = ["raw", "lossless", "png"] if pictures and cut == 0 else ["raw", "lossless"]
        choices, own = [chooser.exact(codec, floors[cut] if floors else 1.0) for codec in exact], list[Ladder]()
        may_be_lossy = not is_mixed if pictures and cut == 0 else cut in search.lossy_cuts
        if may_be_lossy:
            lossy, own = _choose(chooser, pictures and cut == 0, least_bytes)
            choices += lossy
            least_bytes = min(least_bytes, *map(mean_bytes, own), *(choice.size_bytes for choice in choices))
        cuts.append(pareto(choices))
        if own:
            ladders[cut] = tuple(own)
    used = [cut for cut, own in ladders.items() if needs_basis(own[0][0].codec)]
    return Calibration(
        model=manifest.name,
        version=manifest.version,
        engine=engine.name,
        metric=search.promise.metric,
        budget=budget,
        choosing_count=len(chooser.choosing),
        held_out_count=search.test.count,
        weights="float16" if floors else "lossless",
        cuts=tuple(cuts),
        bases={cut: base64.b64encode(bases[cut]).decode() for cut in used},
        has_tail=manifest.tail is not None,
        ladders=ladders,
        certified=search.test.certifies or budget == 1,
        needed_count=search.test.needed_count if budget < 1 else 0,
        spreads=search.promise.spreads,
        method=METHOD,
        boxed_count=search.boxed_count,
    )


class Search:
    """What every cut's search shares: the true answers, the test, and the stages as a device will hold them."""

    def __init__(
        self,
        model: SplitModel,
        engine: Engine,
        samples: Sequence[Sample],
        budget: float,
        metric: Metric | None = None,
        progress: Progress = lambda *_: None,
    ) -> None:
        manifest, count = model.manifest, len(samples)
        if count < LEAST_INPUTS:
            raise InputError(
                f"Only {count} different inputs could be read. Give at least {LEAST_INPUTS}; 400 is better."
            )
        self._model, self._engine, self._samples, self._progress = model, engine, samples, progress
        runner = engine.serve(model)
        example = model.finish(runner.run(0, samples[0].model_input(manifest)))
        chosen, self._scores = metric_for(manifest, example, metric), scores_index(manifest, example) or 0

        def edge(cut: int, arrays: Sequence[Array]) -> Sequence[Array]:
            return compared(manifest, chosen, model.finish(runner.run(cut, arrays)))

        references = []
        for index, sample in enumerate(samples):
            progress("Running the unsplit model", index, count)
            references.append(essence(chosen, edge(0, sample.model_input(manifest))))
        self.promise = promise_for(chosen, budget, references, choosing_count(count))
        weights = np.array([agreement(self.promise, one, one).weight for one in references])
        self._choosing, self._held_out = divide(weights.tolist())
        self.boxed_count = int(np.count_nonzero(weights[self._held_out])) if chosen == "boxes" else 0
        is_binary = chosen == "top1" and references[0][0].size == 1
        mean_weight = float(weights[self._held_out].mean() / weights.max())
        self.test = Test(budget, len(self._held_out), is_binary, mean_weight)
        self.lossy_cuts = [
            cut
            for cut in manifest.narrow_cuts
            if manifest.leaves_work(cut) and any("float" in spec.dtype for spec in manifest.cuts[cut])
        ]
        self.leads = np.array([one[2][..., 0].ravel() for one in references]) if chosen == "top1" else None
        self._ties = None if self.leads is None else Ties(self.leads[self._choosing], self.test.aim)
        self._trials = partial(
            Trials, manifest, samples, edge=edge, promise=self.promise, references=references, most_weight=weights.max()
        )
        self._device, self._alone_losses = runner.stages, [Loss(0.0)] * count

    def chooser(self) -> Chooser:
        """One that stands at cut 0."""
        trials = self._trials(self._device)
        return Chooser(trials, self.test, self._choosing, self._held_out, self._ties, self._alone_losses)

    def round_weights(self) -> list[float] | None:
        """Take half-precision weights if every cut passes with them, and give each cut's agreement."""
        last, rounded = self._model.manifest.stage_count, _rounded_stages(self._model, self._engine)
        whole, trials, every = self._trials(rounded), self._trials(rounded), range(len(self._samples))
        whole.move_to(last)
        probe, losses = whole.probe("raw", self._choosing), whole.losses("raw", self._choosing)
        if (self._ties.risk(probe) if self._ties else lost_share(losses)) > _WEIGHTS_SHARE * self.test.aim:
            return None
        close = set(every)
        if self.leads is not None:
            largest = np.abs(whole.probe("raw", every).shifts).max()
            close = set(np.flatnonzero(self.leads.min(1) <= _SHIFTS_FROM_A_TIE * largest).tolist())
        agreements = [1.0]
        for cut in range(1, last + 1):
            self._progress("Trying half-precision weights", cut - 1, last)
            trials.move_to(cut)
            losses = [trials.outcome("raw", index).loss if index in close else Loss(0.0) for index in self._held_out]
            if not self.test.passes(losses):
                return None
            agreements.append(1 - lost_share(losses))
        self._device, self._alone_losses = rounded, whole.losses("raw", every)
        return agreements

    def fit_bases(self) -> dict[int, bytes]:
        """The basis of each cut that can have one."""
        manifest, metric = self._model.manifest, self.promise.metric
        self._progress("Fitting bases", 0, 1)
        cuts = [cut for cut in self.lossy_cuts if cut and worth_fitting(manifest.cuts[cut])]
        inputs = (self._samples[index].model_input(manifest) for index in self._choosing[:_FITTED_INPUTS])
        runner = TorchEngine(None, "cpu").serve(self._model)
        # No gradient passes through a tail, so there a basis serves the stages' own output.
        return fit_cuts(runner, cuts, inputs, "values" if manifest.tail else metric, self._scores * (metric == "top1"))


def mean_bytes(ladder: Ladder) -> float:
    """A ladder's bytes over all its rounds."""
    return ladder[0].size_bytes + ladder[0].more_share * mean_bytes(ladder[1:]) if ladder else 0.0


def _choose(chooser: Chooser, pictures: bool, least_bytes: float) -> tuple[list[CodecChoice], list[Ladder]]:
    """The lossy choices of one round at the cut where the trials stand, and its ladders."""
    has_basis = chooser.trials.basis is not None
    families = (
        PICTURE_FAMILIES
        if pictures
        else (QUANTISERS,)
        if has_basis or not is_usable(TRANSFORMS[0].name)
        else (QUANTISERS, TRANSFORMS)
    )
    if chooser.ties is None:
        ladders: list[Ladder] = (
            [(Rung(**vars(choice)),) for choice in chooser.one_round(LAYERED, 2)] if has_basis else []
        )
        return [choice for family in families for choice in chooser.one_round(family, 1)], ladders
    designs = chooser.layered_designs() if has_basis else chooser.afresh_designs(families[0])
    if designs and designs[0].size_bytes > _LEADING_SHARE * least_bytes:
        designs, families = designs[:1], ()
    # Beside layers, a quantiser serves only devices of the first release, so it gets no second try.
    choices = [choice for family in families for choice in chooser.one_round(family, 0 if has_basis else 1)]
    return choices, [ladder for design in designs if (ladder := chooser.ladder(design))]


def pareto(choices: Sequence[CodecChoice]) -> tuple[CodecChoice, ...]:
    """Raw, and each choice that no other beats at every rate and on every slower device, largest first."""
    kept: list[CodecChoice] = []
    for choice in sorted(choices, key=lambda choice: (choice.size_bytes, choice.encode_s + choice.decode_s)):
        total_s = choice.encode_s + choice.decode_s
        beaten = any(one.encode_s <= choice.encode_s and one.encode_s + one.decode_s <= total_s for one in kept)
        if choice.codec == "raw" or not beaten:
            kept.append(choice)
    return tuple(reversed(kept))


def _rounded_stages(model: SplitModel, engine: Engine) -> list[Stage]:
    """The stages as a device would load them from half-precision files."""
    manifest, stages = model.manifest, []
    for index, (_, program) in enumerate(stage_programs(model, engine.name)):
        weights, _ = received_weights(pack_weights(model.weights(index), "float16"), manifest, index)
        stages.append(engine.load(manifest, index, program, weights))
    return stages
