"""Ladders as plain data, which calibrations and offers hold."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ...base.errors import InputError
from ...stages.manifest import MAX_STAGES
from ..codecs import codec_named
from ..codecs.layered import MOST_LAYERS
from . import Cost, Exit, Features, Gate, Ladder, Local, Picture, Reuse, Step, UploadRung, Video, rung_class_named

_LIMITS = {"size_bytes": 2**31, "encode_s": 3600, "decode_s": 3600, "read_s": 3600}
_MOST_LADDERS_AT_A_CUT = 128
_MOST_CAMERA_LADDERS = 8


@dataclass(frozen=True)
class StoredStep:
    """A step: its rung's `way`, `cut` and `codec`, the fields of its `Cost`, and those of its `Gate`."""

    way: str
    cut: int
    codec: str
    size_bytes: float = 0.0
    encode_s: float = 0.0
    decode_s: float = 0.0
    read_s: float = 0.0
    threshold: float = 0.0
    passed_share: float = 0.0

    def __post_init__(self) -> None:
        for name, limit in _LIMITS.items():
            if not 0 <= getattr(self, name) <= limit:
                raise InputError(f"{name} of {self.codec:.40} must be from 0 to {limit:,}. Calibrate again.")
        if not (0 <= self.threshold < math.inf and 0 <= self.passed_share <= 1):
            raise InputError(f"The margin or share of {self.codec:.40} is impossible. Calibrate again.")


@dataclass(frozen=True)
class StoredLadder:
    """A ladder. A reader that does not know one of its ways passes over it."""

    steps: tuple[StoredStep, ...]
    agreement: float = 1.0

    def __post_init__(self) -> None:
        if not 0 <= self.agreement <= 1:
            raise InputError("The agreement of a ladder must be from 0 to 1. Calibrate again.")
        if not 1 <= len(self.steps) <= MOST_LAYERS or self.steps[-1].threshold:
            raise InputError("A ladder is too long, or has no end. Calibrate again.")
        for place, step in enumerate(self.steps):
            # The input itself is still at hand after an exit.
            if any(one.cut > step.cut and (step.cut or one.way != Exit.name) for one in self.steps[:place]):
                raise InputError("A ladder goes back to an earlier cut. Calibrate again.")


def stored(ladders: Iterable[Ladder]) -> tuple[StoredLadder, ...]:
    """The ladders as plain data."""

    def plain(step: Step) -> StoredStep:
        rung, gate, cost, _ = step
        return StoredStep(rung.name, rung.cut, rung.codec, *cost[:4], *gate)

    return tuple(StoredLadder(tuple(map(plain, ladder.steps)), ladder.agreement) for ladder in ladders)


def restored(ladders: Iterable[StoredLadder]) -> tuple[Ladder, ...]:
    """Those whose ways are all known here."""
    found = []
    for ladder in ladders:
        steps = [
            Step(
                rung_class(one.cut, one.codec),
                Gate(one.threshold, one.passed_share),
                Cost(one.size_bytes, one.encode_s, one.decode_s, one.read_s),
            )
            for one in ladder.steps
            if (rung_class := rung_class_named(one.way))
        ]
        if len(steps) == len(ladder.steps):
            found.append(Ladder(tuple(steps), ladder.agreement))
    return tuple(found)


def cut_count(ladders: Sequence[StoredLadder]) -> int:
    """How many cuts their model has. Each has a ladder."""
    return 1 + max((ladder.steps[-1].cut for ladder in ladders), default=-1)


def check_stored(ladders: Sequence[StoredLadder], has_tail: bool) -> None:
    """Refuse ladders that `splitwire calibrate` cannot have made."""
    count = cut_count(ladders)
    if not 2 <= count <= MAX_STAGES + 1 or min(ladder.steps[0].cut for ladder in ladders) < 0:
        raise InputError(f"A calibration has from 2 to {MAX_STAGES + 1} cuts. Calibrate again.")
    known = restored(ladders)
    at_a_cut = Counter(ladder.steps[0].cut for ladder in ladders)
    if (
        max(at_a_cut.values()) > _MOST_LADDERS_AT_A_CUT
        or sum(one.is_for_streams for one in known) > _MOST_CAMERA_LADDERS
    ):
        raise InputError("The ladders are too many. Calibrate again.")

    for ladder in known:
        (_check_for_streams if ladder.is_for_streams else _check_uploads)(ladder, count - 1, has_tail)
    plain = [one.first for one in known if len(one.steps) == 1 and type(one.first) in (Features, Picture)]
    for cut in range(count):
        own = [rung for rung in plain if rung.cut == cut]
        if not any(rung.is_exact for rung in own) or len(set(own)) < len(own):
            raise InputError(f"Cut {cut} needs an exact codec, and no codec twice. Calibrate again.")


def _check_uploads(ladder: Ladder, last_cut: int, has_tail: bool) -> None:
    early = ladder.steps[: len(ladder.early)]
    if not all(gate.threshold and rung in ladder.early and rung.cut < last_cut for rung, gate, *_ in early):
        raise InputError("An exit or a draft must come first, and have a gate. Calibrate again.")
    rungs = [step.rung for step in ladder.steps[len(early) :]]
    if len(ladder.steps) > 1 and rungs[-1] == Local(last_cut) and not has_tail:
        rungs.pop()
    for rung in rungs:
        if not isinstance(rung, UploadRung):
            raise InputError(f"A ladder has the way {rung.name} where it cannot serve. Calibrate again.")
        if isinstance(rung, Features | Picture):
            codec_named(rung.codec)
        if rung.cut == last_cut and not has_tail and (len(ladder.steps) > 1 or not rung.is_exact):
            raise InputError("The last cut is the model's output, and takes exact codecs only. Calibrate again.")


def _check_for_streams(ladder: Ladder, last_cut: int, has_tail: bool) -> None:
    *before, last = ladder.steps
    reuses = [isinstance(rung, Reuse) and 0 < gate.threshold <= 255 and gate.passed_share for rung, gate, *_ in before]
    codes = isinstance(last.rung, Video) and 1 <= last.rung.crf <= 51 and last.cost.size_bytes > 0 and not last.rung.cut
    if not (len(before) <= 1 and all(reuses) and (codes or (before and last.rung == Local(last_cut)))):
        raise InputError("A setting for video has impossible values. Calibrate again.")
