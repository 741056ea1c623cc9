"""Ladders that mix ways: exits and drafts, then small pictures or features, and last the file or the device.

All their rungs pass one test together, in which an input counts as lost if any rung would accept a wrong answer to it.
So the certificate holds for whichever of them a device takes, and whichever it skips.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from ...payloads.codecs.layered import MOST_LAYERS
from ...payloads.ladders import EarlyRung, Features, File, Gate, Ladder, Local, Picture, Rung, Step
from ...stages.manifest import Manifest
from .certifying import Loss
from .choosing import Chooser
from .early import Risks
from .ladders import Design
from .pricing import Pricing

# Of the aim, for all the uploads together. Their errors fall much more steeply with a threshold than an exit's do.
_UPLOADS_SHARE = 0.4
_RISKS = np.geomspace(0.02, 30, 120)  # of the aim, for the early rungs together. The test ends it at its first failure
_FULL_RISK = 0.4  # by which the uploads have reached their boldest thresholds
_WORTH_COMBINING = 0.2  # of the time, in some setting
_MOST_LADDERS = 16


class Whole(NamedTuple):
    """Ladders under one certificate, and each held-out input's worst loss on any of them."""

    ladders: list[Ladder]
    losses: list[Loss]


class _Thresholds(NamedTuple):
    """The early steps, and each design as a ladder, at one boldness."""

    early: tuple[Step, ...]
    uploads: tuple[Ladder, ...]

    @property
    def steps(self) -> list[Step]:
        return [*self.early, *(step for ladder in self.uploads for step in ladder.steps), Step(Picture(0, "lossless"))]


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
    designs = _worth_combining(chooser, pricing, designs)
    if not early and len({design[0].rung.cut for design in designs}) < 2:
        return None
    found = chooser.test.boldest(_ever_bolder(chooser, early, designs), lambda one: chooser.losses(one.steps))
    if found is None:
        return None

    thresholds, _ = found
    useful = [
        step for step in thresholds.early if chooser.measured((step, Step(File(0)))).steps[0].gate.passed_share < 1
    ]
    # Each early rung stands alone before each ending, so that a device can take it whatever else it lacks.
    basic = [chooser.measured((step, Step(ending))) for step, ending in product(useful, _endings(manifest))]
    others = list(map(chooser.measured, _mixtures(useful, thresholds.uploads, manifest)))
    ladders = [*basic, *pricing.worth_adding(others, [*offered, *basic, *_plain(chooser, manifest)], _MOST_LADDERS)]
    return Whole(ladders, chooser.losses(thresholds.steps)) if ladders else None


def _worth_combining(chooser: Chooser, pricing: Pricing, designs: Sequence[Design]) -> list[Design]:
    """Each takes some of the budget. So only the best for each picture format stays, and for features if they gain."""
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
    chosen = list(by_format.values())

    features = {expected(design): design for design in designs if isinstance(design[0].rung, Features)}
    rivals = [*map(expected, chosen), *_plain(chooser, pricing.manifest)]
    return chosen + [features[ladder] for ladder in pricing.worth_adding(list(features), rivals, 1, _WORTH_COMBINING)]


def _ever_bolder(
    chooser: Chooser, early: Mapping[EarlyRung, Risks], designs: Sequence[Design]
) -> Iterator[_Thresholds]:
    assert chooser.ties is not None
    share = (_UPLOADS_SHARE if early else 1.0) / max(len(designs), 1)
    variants = [found for design in designs if (found := chooser.ties.variants(design, share))]
    last = None
    for risk in _RISKS:
        gates = [Gate(risks.threshold(risk * chooser.test.aim / len(early))) for risks in early.values()]
        uploads = [own[min(int(len(own) * risk / _FULL_RISK), len(own) - 1)] for own in variants]
        if (thresholds := _Thresholds(tuple(map(Step, early, gates)), tuple(uploads))) != last:
            yield (last := thresholds)


def _mixtures(early: Sequence[Step], uploads: Sequence[Ladder], manifest: Manifest) -> Iterator[tuple[Step, ...]]:
    endings = [(Step(rung),) for rung in _endings(manifest)]
    pictures = [ladder.steps for ladder in uploads if not ladder.first.cut]
    features = [ladder.steps for ladder in uploads if ladder.first.cut]

    rests = [*endings, *pictures, *features]
    for steps in pictures:
        gated = [some for count in range(1, len(steps)) for some in combinations(steps[:-1], count)]
        rests += [(*some, *rest) for some, rest in product(gated, (*endings, *features))]
    for steps in features if not manifest.tail else ():
        rests += [(*steps[:count], Step(Local(manifest.stage_count))) for count in range(1, len(steps))]

    firsts = [some for count in range(len(early) + 1) for some in combinations(early, count)]
    for first, rest in product(firsts, rests):
        cuts = [step.rung.cut for step in (*first, *rest) if step.rung.cut]
        is_new = bool(first) or len({step.rung.cut for step in rest if step.rung.uses_link}) > 1
        goes_on = cuts == sorted(cuts) and [step.rung.cut for step in first] == sorted(step.rung.cut for step in first)
        if is_new and goes_on and len(first) + len(rest) <= MOST_LAYERS:
            yield (*first, *rest)


def _endings(manifest: Manifest) -> list[Rung]:
    """The exact rungs that can end any ladder."""
    endings: list[Rung] = [Picture(0, "lossless")]
    if manifest.preprocessing is not None and manifest.preprocessing.picture_count == 1:
        endings.append(File(0, "raw"))
    return endings if manifest.tail else [*endings, Local(manifest.stage_count)]


def _plain(chooser: Chooser, manifest: Manifest) -> list[Ladder]:
    """What a device can do without any calibration."""
    return [Ladder.of(rung, chooser.cost(rung)) for rung in _endings(manifest)]
