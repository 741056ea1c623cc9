"""Chooses the ways to send one cut on the choosing inputs, and keeps those that pass the test on the others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...payloads.calibration import CodecChoice, Ladder, Rung
from ...payloads.codecs import LAYERED, Family, adds_to
from ...payloads.codecs.layered import LEVELS_PER_LAYER, MOST_LAYERS
from .certifying import Loss, Test, lost_share
from .ladders import Design, Probe, Ties, afresh
from .trials import Trials

_MEASURED_INPUTS = 16
_PROBED_INPUTS = 64
_PROBED_LEVEL = 10  # about a bit and a half for each value, where shifts are in proportion to the step
_LAST_RUNG_SHARE = 0.03  # of the aim. Few inputs come so far, so a fine end costs next to nothing
_LAYERED_STARTS = range(3, 32)


@dataclass(frozen=True)
class Chooser:
    """`ties` is for top1 alone. `alone_losses` are each input's when the device finishes it by itself."""

    trials: Trials
    test: Test
    choosing: Sequence[int]
    held_out: Sequence[int]
    ties: Ties | None
    alone_losses: Sequence[Loss]

    def exact(self, codec: str, agreement: float) -> CodecChoice:
        """A codec that loses nothing beyond what the weights do."""
        return self.trials.measure(codec, self.choosing[:_MEASURED_INPUTS], agreement)

    def one_round(self, family: Family, fall_backs: int) -> list[CodecChoice]:
        """The boldest codec of a family that holds, if any. The test begins `fall_backs` codecs before it."""
        good, bad = -1, len(family)
        while bad - good > 1:
            middle = (good + bad) // 2
            good, bad = (middle, bad) if self._expected_loss(family[middle].name) <= self.test.aim else (good, middle)
        names = [codec.name for codec in family[max(good - fall_backs, 0) : good + 1]]
        found = self.test.boldest(names, lambda name: self.trials.losses(name, self.held_out))
        if found is None or not self._was_tested(found[0]):
            return []
        return [self.trials.measure(found[0], self.choosing[:_MEASURED_INPUTS], found[1])]

    def layered_designs(self) -> list[Design]:
        """Ladders in which each round adds a layer."""
        assert self.ties is not None
        probed, ties = self.trials.probe(f"layer{_PROBED_LEVEL}", self.choosing), self.ties
        probes = [
            Probe(
                codec.name,
                self.trials.size_bytes(codec.name, self.choosing[:3]),
                probed.shifts * 3 ** ((_PROBED_LEVEL - level) / LEVELS_PER_LAYER),
            )
            for level, codec in enumerate(LAYERED[::-1])
        ]

        def from_level(start: int) -> list[Probe]:
            rungs = probes[start::LEVELS_PER_LAYER][:MOST_LAYERS]
            return rungs[: 1 + sum(ties.risk(rung) > _LAST_RUNG_SHARE * self.test.aim for rung in rungs)]

        return ties.designs(map(from_level, _LAYERED_STARTS))

    def afresh_designs(self, family: Family) -> list[Design]:
        """Ladders of a family's codecs, in which each round is sent whole and the last is exact."""
        assert self.ties is not None
        probes = [self.trials.probe(codec.name, self.choosing[:_PROBED_INPUTS]) for codec in family[::-1]]
        exact = Probe("lossless", self.trials.size_bytes("lossless", self.choosing), np.zeros(1))
        return self.ties.designs(afresh(probes, exact))

    def ladder(self, design: Design) -> Ladder | None:
        """A design with the boldest thresholds that pass, if any do."""
        codecs = [probe.codec for probe in design.probes]
        if (found := self.test.boldest(design.thresholds(), partial(self.losses, codecs))) is None:
            return None
        if not self._was_tested(codecs[0]):
            return None
        thresholds, agreement = found
        counts = np.bincount([rounds for rounds, _ in self.climbs(codecs, thresholds)], minlength=len(codecs) + 2)
        reached, rungs = counts[::-1].cumsum()[::-1][1:], []
        for place, (codec, threshold) in enumerate(zip(codecs, thresholds, strict=True)):
            adds = bool(place) and adds_to(codec, codecs[place - 1])
            choice = self.trials.measure(codec, self.choosing[:_MEASURED_INPUTS], agreement, adds)
            share = float(reached[place + 1] / max(reached[place], 1))
            rungs.append(replace(Rung(**vars(choice)), min_margin=threshold, more_share=share))
        return tuple(rungs)

    def losses(self, codecs: Sequence[str], thresholds: Sequence[float]) -> list[Loss]:
        """Each held-out input's loss on a ladder."""
        return [loss for _, loss in self.climbs(codecs, thresholds)]

    def climbs(self, codecs: Sequence[str], thresholds: Sequence[float]) -> Iterator[tuple[int, Loss]]:
        """Each held-out input's rounds and loss. Asked for more, a device may finish alone, so the worse counts."""
        for index in self.held_out:
            for rounds, (codec, threshold) in enumerate(zip(codecs, thresholds, strict=True), 1):
                if not (outcome := self.trials.outcome(codec, index)).margin < threshold:
                    yield rounds, outcome.loss if rounds == 1 else max(outcome.loss, self.alone_losses[index])
                    break

    def _was_tested(self, codec: str) -> bool:
        """A codec that never suited these inputs, or that this machine lacks, passes without having run."""
        return any(self.trials.outcome(codec, index).was_coded for index in self.held_out)

    def _expected_loss(self, codec: str) -> float:
        if self.ties is not None:
            return self.ties.risk(self.trials.probe(codec, self.choosing[:_PROBED_INPUTS]))
        return lost_share(self.trials.losses(codec, self.choosing))
