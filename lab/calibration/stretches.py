"""Runs videos as a stream would under one setting, and scores each stretch of them."""

import statistics
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import numpy as np

from ...models.answers import Kind
from ...models.inputs import Input
from ...models.inputs.videos.shown import ShownFrame
from ...models.inputs.videos.spreading import Recordings, is_sound
from ...payloads.ladders import Cost, Gate, Ladder, Local, Reuse, Step, Video
from ...payloads.sequences.change_gate import ChangeGate, CloserLook
from ...payloads.sequences.coder import CODING, VideoCoder
from ...payloads.sequences.packets import PacketDecoder
from ...payloads.sequences.stillness import Glimpse
from ...stages.preprocessing import MAX_IMAGE_PIXELS, fitted_pixels
from ...stages.specs import Array
from ...stages.structure import Outputs
from .certifying import Loss
from .footage import STRETCH_S

_SCORED = (4, 240, 2400)  # frames for each second of video, and the least and the most in all


class Stretches:
    """Neighbouring frames are no independent trials, so each stretch of a few seconds counts as one.

    Every frame is checked for stillness and coded, and the model runs on a random sample of them.

    Attributes:
        weights: How much each stretch counts, from 0 to 1. For a detector that is by its sure boxes.
    """

    def __init__(
        self,
        recordings: Recordings,
        run: Callable[[Sequence[Array]], Outputs],
        judge: Kind,
        spreads: tuple[float, ...],
        progress: Callable[[str, int, int], None],
    ) -> None:
        assert judge.manifest.preprocessing is not None
        self._recipe = judge.manifest.preprocessing
        self._recordings = recordings
        self._run = run
        self._judge = judge
        self._spreads = spreads
        self._progress = progress

        per_second, least, most = _SCORED
        count = min(int(np.clip(per_second * recordings.duration_s, least, most)), recordings.count)
        sample = set(np.random.default_rng(0).choice(recordings.count, count, replace=False).tolist())
        self._glimpses: dict[int, Glimpse] = {}  # of each sound frame, by its place among all
        self._stretch_of: dict[int, int] = {}
        self._exact: dict[int, list[Array]] = {}
        self._scale_s = self._survey(sample)
        self._scored = sorted(self._exact)

        weights = np.zeros(max(self._stretch_of.values()) + 1)
        for place in self._scored:
            weights[self._stretch_of[place]] += judge.agreement(self._exact[place], self._exact[place], spreads).weight
        self._most_weight = float(weights.max()) or 1.0
        self.weights: Array = weights / self._most_weight

    def reusing(self, threshold: int, stretches: Collection[int]) -> tuple[Ladder, list[Loss]]:
        """What reuse does to these stretches, where the frames that are run are exact."""
        sources, _ = self._sources(threshold, is_coded=False)
        lacking = {sources[place] for place in self._scored_in(stretches)} - self._exact.keys()
        for place, frame in self._frames(f"Trying reuse under {threshold}", lacking):
            self._exact[place] = self._answer(frame.decoded(self._judge.manifest).pixels)
        last = Step(Local(self._judge.manifest.stage_count))
        return self._ladder(threshold, sources, last), self._losses(self._exact, sources, stretches)

    def coding(self, crf: int, threshold: int, stretches: Collection[int], is_whole: bool) -> tuple[Ladder, list[Loss]]:
        """The same where they are coded. Unless the trial `is_whole`, the coder sees these stretches alone."""
        sources, looks = self._sources(threshold, is_coded=True)
        wanted = {sources[place] for place in self._scored_in(stretches)}
        coded = {source for place, source in sources.items() if is_whole or self._stretch_of[place] in stretches}

        answers = {}
        sizes_bytes = []
        times_s = []
        path = _Path(crf)
        for place, frame in self._frames(f"Trying video at CRF {crf}", coded):
            shown = self._shown(frame)
            small = shown.small(self._recipe)
            packet, encode_s, restored = path.carry(small, shown.size, self._stretch_of[place], looks[place])
            if not path.has_just_begun:
                sizes_bytes.append(len(packet))
                times_s.append(encode_s)
            if place in wanted:
                answers[place] = self._answer(fitted_pixels(self._recipe, restored.scaled(self._recipe)))

        last = Step(Video.at(crf), cost=Cost(statistics.fmean(sizes_bytes or [1]), statistics.median(times_s or [0.0])))
        return self._ladder(threshold, sources, last), self._losses(answers, sources, stretches)

    def _survey(self, sample: set[int]) -> float:
        """Note each frame's glimpse and stretch, and the true answers to a sample. Give the time for a glimpse."""
        times_s = []
        stretch = -1
        began_s = np.inf
        for place, frame in self._frames("Running the unsplit model on video", range(self._recordings.count)):
            if not 0 <= frame.time_s - began_s < STRETCH_S or frame.number == 0:
                stretch += 1
                began_s = frame.time_s
            self._stretch_of[place] = stretch

            shown = self._shown(frame)
            began_at = time.perf_counter()
            self._glimpses[place] = Glimpse.of(shown.small(self._recipe), shown.size, frame.number or 0, frame.time_s)
            times_s.append(time.perf_counter() - began_at)
            if place in sample:
                self._exact[place] = self._answer(fitted_pixels(self._recipe, shown.picture()))
        return statistics.median(times_s)

    def _frames(self, doing: str, places: Collection[int]) -> Iterator[tuple[int, Input]]:
        last = max(places, default=-1)
        for place, frame in zip(range(last + 1), self._recordings, strict=False):
            if place in places and is_sound(frame):
                self._progress(doing, place, last + 1)
                yield place, frame

    def _sources(self, threshold: int, is_coded: bool) -> tuple[dict[int, int], dict[int, CloserLook | None]]:
        """For each frame, the one whose answer it gets. And for each that is run, where it is coded finely."""
        gate = ChangeGate()
        sources, looks = {}, {}
        last_run = -1
        for place, glimpse in self._glimpses.items():
            if gate.passes(glimpse, threshold, is_coded):
                last_run = place
                looks[place] = gate.closer_look() if is_coded else None
            sources[place] = last_run
        return sources, looks

    def _scored_in(self, stretches: Collection[int]) -> list[int]:
        return [place for place in self._scored if self._stretch_of[place] in stretches]

    def _losses(
        self, answers: dict[int, list[Array]], sources: dict[int, int], stretches: Collection[int]
    ) -> list[Loss]:
        lost = np.zeros(len(self.weights))
        weights = np.zeros(len(self.weights))
        for place in self._scored_in(stretches):
            share, weight = self._judge.agreement(answers[sources[place]], self._exact[place], self._spreads)
            lost[self._stretch_of[place]] += (1 - share) * weight / self._most_weight
            weights[self._stretch_of[place]] += weight / self._most_weight
        return [Loss(min(float(lost[one]), 1.0), min(float(weights[one]), 1.0)) for one in stretches]

    def _ladder(self, threshold: int, sources: dict[int, int], last: Step) -> Ladder:
        if not threshold:
            return Ladder((last._replace(cost=last.cost._replace(read_s=self._scale_s)),))
        gate = Gate(threshold, len(set(sources.values())) / len(sources))
        return Ladder((Step(Reuse(0), gate, Cost(read_s=self._scale_s)), last))

    def _shown(self, frame: Input) -> ShownFrame:
        assert frame.frame is not None
        return frame.frame()

    def _answer(self, pixels: Array | None) -> list[Array]:
        assert pixels is not None
        return self._judge.compared(self._run(self._recipe.model_input(pixels)))


class _Path:
    """A device's coder and an edge's decoder."""

    def __init__(self, crf: int) -> None:
        self.has_just_begun = False
        self._coder = VideoCoder(crf)
        self._decoder = PacketDecoder(CODING, MAX_IMAGE_PIXELS)

    def carry(
        self, small: Any, size: tuple[int, int], stretch: int, look: CloserLook | None
    ) -> tuple[bytes, float, ShownFrame]:
        """A frame's packet, the time to code it, and the frame as the edge then has it.

        Each stretch has a key frame of its own. What stands still is coded once, so otherwise a parked car would be
        found in every stretch or in none, and they would be no independent trials.
        """
        began_at = time.perf_counter()
        number, packet = self._coder.code(small, (stretch, size), look)
        encode_s = time.perf_counter() - began_at

        self.has_just_begun = number == 0
        self._decoder.feed(number, [packet], self.has_just_begun)
        decoded = self._decoder.frame(number)
        assert decoded is not None
        restored = ShownFrame(decoded.frame, orientation=1)
        restored.size = size
        return packet, encode_s, restored


def run_share(ladder: Ladder) -> float:
    """The share of frames that a stream's ladder runs, and does not reuse an answer for."""
    return sum(share for share, step in ladder.shares() if step.rung.runs_model)
