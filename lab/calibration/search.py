"""Finds, for each cut, the codecs that keep a model's output within an agreement budget."""

import base64
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ...base.errors import InputError
from ...models.outputs import scores_index
from ...payloads.calibration import Calibration, CodecChoice, Metric
from ...payloads.codecs import FITTED, PICTURE_LADDERS, QUANTISERS, TRANSFORMS, Ladder, codec_named, needs_basis
from ...payloads.codecs.basis import Basis
from ...payloads.delivery import pack_weights, received_weights, stage_programs
from ...stages.engines.interface import Engine, Stage
from ...stages.engines.torch.engine import TorchEngine
from ...stages.manifest import Manifest
from ...stages.model import SplitModel
from ...stages.samples import Sample
from ...stages.specs import Array
from .agreement import Judge, compared, essence, metric_for
from .fitting import fit_cut, worth_fitting
from .trials import Trials

LEAST_INPUTS = 10
_MEASURED_INPUTS = 40
_FITTED_INPUTS = 80
_FALL_BACK = 2  # rungs
# A cut with this many times the values of an earlier one is seldom worth sending, and is slow to search.
_WIDE = 1.5

Progress = Callable[[str, int, int], None]  # what is being done, and how much of how much


@dataclass(frozen=True)
class _Goal:
    budget: float
    choosing: range
    held_out: range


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
    """Choose on the first half of `samples`, and offer only what also holds on the second half."""
    manifest, count = model.manifest, len(samples)
    if count < LEAST_INPUTS:
        raise InputError(f"Only {count} different inputs could be read. Give at least {LEAST_INPUTS}; 200 is better.")
    goal = _Goal(budget, range(count // 2), range(count // 2, count))
    runner = engine.serve(model)
    chosen = metric = metric_for(
        manifest, example := model.finish(runner.run(0, samples[0].model_input(manifest))), metric
    )

    def edge(cut: int, arrays: Sequence[Array]) -> Sequence[Array]:
        return compared(manifest, chosen, model.finish(runner.run(cut, arrays)))

    # No gradient passes through a tail, so there a basis serves the stages' own output.
    fitting: tuple[Metric, int] = (
        ("values", 0) if manifest.tail else (metric, scores_index(manifest, example) or 0 if metric == "top1" else 0)
    )
    references = []
    for index, sample in enumerate(samples):
        progress("Running the unsplit model", index, count)
        references.append(essence(metric, edge(0, sample.model_input(manifest))))
    judge = Judge(metric, references, len(goal.choosing))

    device, floors = runner.stages, None
    if not exact_weights:
        rounded = _rounded_stages(model, engine)
        if floors := _check_weights(Trials(manifest, samples, rounded, edge, judge), manifest, goal, progress):
            device = rounded

    trials, cuts = Trials(manifest, samples, device, edge, judge), []
    pictures = any(sample.pixels is not None for sample in samples)
    measured, differentiable, bases = goal.held_out[:_MEASURED_INPUTS], TorchEngine(None, "cpu").serve(model), {}
    for cut in range(len(manifest.cuts)):
        progress("Choosing codecs", cut, len(manifest.cuts))
        trials.move_to(cut)
        exact = ["raw", "lossless", "png"] if pictures and cut == 0 else ["raw", "lossless"]
        agreements = dict.fromkeys(exact, floors[cut] if floors else 1.0)
        ladders, basis = _ladders(manifest, cut, pictures), None
        if cut and TRANSFORMS in ladders and worth_fitting(manifest.cuts[cut]):
            tensors = [trials.tensors(index)[0] for index in goal.choosing[:_FITTED_INPUTS]]
            if basis := fit_cut(differentiable, cut, tensors, *fitting):
                trials.basis, ladders = Basis(basis, manifest.cuts[cut]), (QUANTISERS, FITTED)
        for ladder in ladders:
            agreements |= _climb(trials, ladder, goal)
        cuts.append(pareto([trials.measure(codec, measured, value) for codec, value in agreements.items()]))
        if basis and any(needs_basis(choice.codec) for choice in cuts[-1]):
            bases[cut] = base64.b64encode(basis).decode()
    return Calibration(
        model=manifest.name,
        version=manifest.version,
        engine=engine.name,
        metric=metric,
        budget=budget,
        choosing_count=len(goal.choosing),
        held_out_count=len(goal.held_out),
        weights="float16" if floors else "lossless",
        cuts=tuple(cuts),
        bases=bases,
        has_tail=manifest.tail is not None,
    )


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


def _check_weights(trials: Trials, manifest: Manifest, goal: _Goal, progress: Progress) -> list[float] | None:
    """Each cut's held-out agreement with rounded weights alone, or None if any cut misses the budget."""
    agreements = [1.0]
    for cut in range(1, len(manifest.cuts)):
        progress("Trying half-precision weights", cut - 1, manifest.stage_count)
        trials.move_to(cut)
        if trials.agreement("raw", goal.choosing, goal.budget, wary=True) is None:
            return None
        if (agreement := trials.agreement("raw", goal.held_out, goal.budget)) is None:
            return None
        agreements.append(agreement)
    return agreements


def _ladders(manifest: Manifest, cut: int, pictures: bool) -> tuple[Ladder, ...]:
    if cut == 0 and pictures:
        return PICTURE_LADDERS
    if not manifest.leaves_work(cut) or not any("float" in spec.dtype for spec in manifest.cuts[cut]):
        return ()
    values = [sum(spec.value_count for spec in specs) for specs in manifest.cuts[: cut + 1]]
    return ((codec_named("q8"),),) if values[-1] >= _WIDE * min(values) else (QUANTISERS, TRANSFORMS)


def _climb(trials: Trials, ladder: Ladder, goal: _Goal) -> dict[str, float]:
    """The boldest codec of a family that holds, with its held-out agreement, or nothing."""

    def holds(rung: int) -> bool:
        return trials.agreement(ladder[rung].name, goal.choosing, goal.budget, wary=True) is not None

    good, bad = -1, len(ladder)
    while bad - good > 1:
        rung = (good + bad) // 2
        good, bad = (rung, bad) if holds(rung) else (good, rung)
    # The boldest rung may have been lucky, so it has one to fall back on. Trying on until one passed would be
    # choosing on the held-out inputs.
    for rung in dict.fromkeys([good, max(good - _FALL_BACK, 0)] if good >= 0 else []):
        if (agreement := trials.agreement(ladder[rung].name, goal.held_out, goal.budget)) is not None:
            return {ladder[rung].name: agreement}
    return {}
