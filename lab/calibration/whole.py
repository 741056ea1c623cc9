"""Ladders that mix ways: exits and drafts, then small pictures or features, and last the file or the device.

They share one certificate. Their thresholds are lowered together, step by step, until the first test that any of them
fails. In a ladder's test an input counts as lost if any rung would accept a wrong answer to it. So the certificate
holds for whichever ladder a device takes, and whichever rungs it skips.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from ...payloads.codecs.layered import MOST_LAYERS
from ...payloads.ladders import EarlyRung, Features, File, Gate, Ladder, Local, Picture, Rung, Step
from ...stages.manifest import Manifest
from .certifying import Loss, lost_share
from .choosing import Chooser
from .ladders import Design
from .pricing import Pricing
from .risks import Risks

# Of the aim, for each ladder. The first steps are very safe, or a few errors at wide margins would leave no exit.
_RISKS = np.append(np.geomspace(1e-6, 0.02, 30, endpoint=False), np.geomspace(0.02, 30, 120))
# Of the risk, for the uploads after an early rung. Their errors fall much more steeply with a threshold than its do.
_UPLOADS_SHARE = 0.35
_FULL_RISK = 0.7  # by which the uploads have reached their boldest thresholds
_MOST_EXPECTED = 0.5  # of the allowance
_WORTH_COMBINING = 0.2  # of the time, in some setting
_MOST_LADDERS = 16


class Whole(NamedTuple):
    """Ladders under one certificate, and each held-out input's loss in the test that had the most."""

    ladders: list[Ladder]
    losses: list[Loss]


class Family(NamedTuple):
    """Rungs that are tested together: the early ones, and the steps of some pictures, of some features, or of both."""

    early: tuple[Step, ...]
    pictures: tuple[Step, ...] = ()
    features: tuple[Step, ...] = ()

    @property
    def steps(self) -> list[Step]:
        return [*self.early, *self.pictures, *self.features, Step(Picture(0, "lossless"))]


def other_endings(chooser: Chooser, pricing: Pricing, offered: Sequence[Ladder]) -> list[Ladder]:
    """The beginnings of certified ladders of pictures, ended by the file or on the device. Their tests cover that."""
    pictures = [ladder for ladder in offered if isinstance(ladder.first, Picture)]
    beginnings = [ladder.steps[:count] for ladder in pictures for count in range(1, len(ladder.steps))]
    endings = [Step(rung) for rung in _endings(pricing.manifest) if not isinstance(rung, Picture)]
    candidates = [chooser.measured((*steps, ending)) for steps, ending in product(beginnings, endings)]
    return pricing.worth_adding(candidates, [*offered, *_plain(chooser, pricing.manifest)], _MOST_LADDERS)


def whole_ladders(
    chooser: Chooser,
    pricing: Pricing,
    early: Mapping[EarlyRung, Risks],
    designs: Sequence[Design],
    offered: Sequence[Ladder],
) -> Whole | None:
    """Those that are worth adding to what is `offered`. None if there are no such, or even the safest fail."""
    manifest = pricing.manifest
    if not (families := boldest_families(chooser, early, *worth_combining(chooser, pricing, designs))):
        return None

    # Each early rung stands alone before each ending, so that a device can take it whatever else it lacks.
    alone = product(families[0].early, _endings(manifest))
    basic = list(filter(_answers_early, (chooser.measured((step, Step(ending))) for step, ending in alone)))
    others = filter(_answers_early, (chooser.measured(steps) for one in families for steps in _mixtures(one, manifest)))
    added = pricing.worth_adding(list(others), [*offered, *basic, *_plain(chooser, manifest)], _MOST_LADDERS)
    return Whole([*basic, *added], max(all_losses(chooser, families), key=lost_share)) if basic or added else None


def boldest_families(
    chooser: Chooser, early: Mapping[EarlyRung, Risks], pictures: Sequence[Design], features: Design | None
) -> list[Family]:
    """Those of the last step at which every test passes. That order keeps the doubt at 5% in all.

    A lucky test would go on to the budget's very edge, where a few hundred new inputs often fall short. So it also
    ends where the tested and the fitting inputs together say so.
    """
    test = chooser.test
    fitting_count = min((risks.count for risks in early.values()), default=0)
    most_lost = max(_MOST_EXPECTED * test.allowance, test.aim) * (test.count + fitting_count) if early else np.inf
    passed: list[Family] = []
    for risk, families in _ever_bolder(chooser, early, pictures, features):
        expected = fitting_count * min(risk * test.aim, sum(risks.most for risks in early.values()))
        if not all(
            test.passes(losses) and expected + test.count * lost_share(losses) <= most_lost
            for losses in all_losses(chooser, families)
        ):
            break
        passed = families
    return passed


def all_losses(chooser: Chooser, families: Sequence[Family]) -> Iterator[list[Loss]]:
    """Each family's, for files and for pictures from memory. A mix of the two loses no more than the worse."""
    return (chooser.losses(one.steps, from_memory) for one, from_memory in product(families, (False, True)))


def _answers_early(ladder: Ladder) -> bool:
    """Whether none of its early rungs passes on every input."""
    return all(step.gate.passed_share < 1 for step in ladder.steps[: len(ladder.early)])


def worth_combining(
    chooser: Chooser, pricing: Pricing, designs: Sequence[Design]
) -> tuple[list[Design], Design | None]:
    """The best design of each picture format, and the best of features if that gains. Any more may end the test."""
    ties = chooser.ties
    assert ties is not None

    def expected(design: Design) -> Ladder:
        steps = ties.variants(design)[-1].steps
        costs = map(chooser.cost, (step.rung for step in steps), (None, *(step.rung for step in steps)))
        return Ladder(tuple(step._replace(cost=cost) for step, cost in zip(steps, costs, strict=True)))

    by_format: dict[str, Design] = {}
    for design in designs:
        if isinstance(design[0].rung, Picture):
            by_format.setdefault(design[0].rung.codec.rstrip("0123456789"), design)
    pictures = list(by_format.values())

    features = {expected(design): design for design in designs if isinstance(design[0].rung, Features)}
    rivals = [*map(expected, pictures), *_plain(chooser, pricing.manifest)]
    best = pricing.worth_adding(list(features), rivals, 1, _WORTH_COMBINING)
    return pictures, features[best[0]] if best else None


def _ever_bolder(
    chooser: Chooser, early: Mapping[EarlyRung, Risks], pictures: Sequence[Design], features: Design | None
) -> Iterator[tuple[float, list[Family]]]:
    """Each risk, with every family at it. The early rungs alone come first, if there are any."""
    ties = chooser.ties
    assert ties is not None
    share = _UPLOADS_SHARE if early else 1.0

    def early_steps(risk: float) -> tuple[Step, ...]:
        return tuple(
            Step(rung, Gate(own.threshold(risk * chooser.test.aim / len(early)))) for rung, own in early.items()
        )

    def steps_of(design: Design, share: float, risk: float) -> tuple[Step, ...]:
        variants = ties.variants(design, share)
        return variants[min(int(len(variants) * risk / _FULL_RISK), len(variants) - 1)].steps if variants else ()

    last = None
    for risk in _RISKS:
        families = [Family(early_steps(risk))] if early else []
        before = early_steps((1 - _UPLOADS_SHARE) * risk)
        families += [Family(before, steps_of(design, share, risk)) for design in pictures if early]
        if features is not None:
            coarse = steps_of(pictures[-1], share / 2, risk)[:1] if pictures else ()
            families.append(Family(before, coarse, steps_of(features, share / 2, risk)))
        if families != last:
            yield risk, (last := families)


def _mixtures(family: Family, manifest: Manifest) -> Iterator[tuple[Step, ...]]:
    """The ladders of a family that no single cut's search has found."""
    gated = [step for step in family.pictures if step.gate.threshold]
    endings: list[tuple[Step, ...]] = [(Step(rung),) for rung in _endings(manifest)]
    endings += [(step,) for step in family.pictures if not (step.gate.threshold or step.rung.is_exact)]
    if family.features:
        counts = () if manifest.tail else range(1, len(family.features))
        endings += [
            family.features,
            *((*family.features[:count], Step(Local(manifest.stage_count))) for count in counts),
        ]

    for early, pictures, ending in product(_subsets(family.early), _subsets(gated), endings):
        steps = (*early, *pictures, *ending)
        cuts = [step.rung.cut for step in steps if step.rung.cut]
        is_new = bool(early) or (bool(pictures) and isinstance(ending[0].rung, Features))
        goes_on = cuts == sorted(cuts) and all(one.rung.cut <= early[-1].rung.cut for one in early)
        if is_new and goes_on and len(steps) <= MOST_LAYERS:
            yield steps


def _subsets(steps: Sequence[Step]) -> list[tuple[Step, ...]]:
    return [some for count in range(len(steps) + 1) for some in combinations(steps, count)]


def _endings(manifest: Manifest) -> list[Rung]:
    """The exact rungs that can end any ladder."""
    endings: list[Rung] = [Picture(0, "lossless")]
    if manifest.preprocessing is not None and manifest.preprocessing.picture_count == 1:
        endings.append(File(0, "raw"))
    return endings if manifest.tail else [*endings, Local(manifest.stage_count)]


def _plain(chooser: Chooser, manifest: Manifest) -> list[Ladder]:
    """What a device can do without any calibration."""
    return [Ladder.of(rung, chooser.cost(rung)) for rung in _endings(manifest)]
