"""Finds the ladders that stay at one cut, for each cut in turn."""

import math
from collections.abc import Sequence
from operator import le

from ...payloads.ladders import Held, Ladder, UploadRung, upload_classes, usual_rung_class
from .choosing import Chooser, layered_family
from .ladders import Design

# A cut that is no better than this share of an earlier one's bytes is seldom taken, and gets one ladder alone.
LEADING_SHARE = 0.75


class CutSearch:
    """`example` is the place of an input that shows which rungs there are. If it `is_thorough`, no cut is slighted.

    Attributes:
        designs: All that it has tested, whether or not they passed.
        neighbours: As in a `Calibration`.
    """

    def __init__(self, chooser: Chooser, example: int, is_thorough: bool) -> None:
        self.designs: list[Design] = []
        self.neighbours: dict[int, float] = {}
        self._chooser = chooser
        self._example = example
        self._is_thorough = is_thorough
        self._least_bytes = math.inf

    def ladders_at(self, cut: int, floor: float, is_lossy: bool) -> list[Ladder]:
        """Those of the next cut. `floor` is the agreement that the weights and the reading leave an exact one."""
        chooser = self._chooser
        held = chooser.trials.held(self._example, cut)
        usual = usual_rung_class(cut)
        others = [one for one in upload_classes() if one is not usual and held.manifest.leaves_work(cut)]

        found: list[Ladder] = []
        for rung_class in (usual, *others):
            exact = [rung_class(cut, codec) for codec in rung_class.exact_codecs(held)]
            single = [Ladder.of(rung, chooser.cost(rung), floor) for rung in exact]
            longer: list[Ladder] = []
            families = [[rung_class(cut, codec) for codec in codecs] for codecs in rung_class.lossy_codecs(held)]
            if is_lossy and rung_class is usual:
                lossy, longer = self._usual_lossy(cut, held, families)
                single += lossy
            elif is_lossy:
                single += [ladder for family in families for ladder in chooser.one_round(family, 1)]
            found += [*pareto(single), *longer]

        if is_lossy:
            smallest = min(found, key=lambda ladder: ladder.mean_bytes)
            self._least_bytes = min(self._least_bytes, smallest.mean_bytes)
            if (kept := chooser.trials.neighbours_kept(smallest.first, chooser.held_out)) is not None:
                self.neighbours[cut] = kept
        return found

    def _usual_lossy(
        self, cut: int, held: Held, families: Sequence[Sequence[UploadRung]]
    ) -> tuple[list[Ladder], list[Ladder]]:
        """A cut's usual rung in its lossy codecs: alone, and with rounds or layers."""
        chooser = self._chooser
        has_basis = held.basis is not None
        if (ties := chooser.ties) is None:
            layered = chooser.one_round(layered_family(cut), 2) if has_basis else []
            return [ladder for family in families for ladder in chooser.one_round(family, 1)], layered

        if has_basis:
            designs = chooser.layered_designs(cut)
        else:  # WebP is smaller than JPEG and slower to make, so a picture gets ladders of both
            is_picture = cut == 0 and held.input.pixels is not None
            designs = [
                one for family in families[: None if is_picture else 1] for one in chooser.afresh_designs(family)
            ]
        most_bytes = math.inf if self._is_thorough else LEADING_SHARE * self._least_bytes
        if designs and ties.variants(designs[0])[-1].mean_bytes > most_bytes:
            designs = designs[:1]
            families = ()
        self.designs += designs

        # Beside layers, a quantiser serves only devices that cannot use those, so it gets no second try.
        single = [ladder for family in families for ladder in chooser.one_round(family, 0 if has_basis else 1)]
        return single, [ladder for design in designs if (ladder := chooser.ladder(ties.variants(design)))]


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
