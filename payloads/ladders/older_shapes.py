"""The shapes in which older peers and files hold ladders.

A document keeps each ladder that fits one of these shapes in that shape, so that any reader gets all that it knows.
The others stay in `flat_ladders`, which those readers ignore.
"""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from ...base.errors import InputError
from ...base.stored import Translation, validated
from ..codecs import CODECS
from ..codecs.layered import Layered
from . import Local, Reuse, Video, usual_rung_class
from .stored import StoredLadder, StoredStep, cut_count

_FLAT = "flat_ladders"
# What names a calibration, in order. The second lot count only where they hold anything, as not every reader has them.
_ALWAYS_NAMED = (
    "format format_version model version engine metric budget choosing_count held_out_count weights cuts bases"
)
_NAMED_IF_SET = "has_tail ladders certified needed_count spreads other_ways flat_ladders proposers"


@dataclass(frozen=True)
class _Codec:
    codec: str
    size_bytes: float
    encode_s: float
    decode_s: float
    agreement: float = 1.0


@dataclass(frozen=True)
class _Round(_Codec):
    min_margin: float = 0.0
    more_share: float = 0.0


@dataclass(frozen=True)
class _Way:
    name: str
    cut: int
    rounds: tuple[_Round, ...]


@dataclass(frozen=True)
class _Sequence:
    crf: int | None
    threshold: int
    agreement: float
    run_share: float
    size_bytes: float = 0.0
    scale_s: float = 0.0
    encode_s: float = 0.0


@dataclass(frozen=True)
class _Shapes:
    """Each cut's single codecs, its rounds and layers, its ways other than the usual one, and ladders for video."""

    cuts: list[list[_Codec]] = field(default_factory=list)
    ladders: dict[int, list[tuple[_Round, ...]]] = field(default_factory=dict)
    other_ways: list[_Way] = field(default_factory=list)
    sequences: list[_Sequence] = field(default_factory=list)
    flat_ladders: list[StoredLadder] = field(default_factory=list)


class OlderShapes(Translation):
    """For a document with the field `flat_ladders`. `codecs_key` is its name for the single codecs."""

    def __init__(self, codecs_key: str) -> None:
        self._codecs_key = codecs_key

    def read(self, document: dict[str, Any]) -> dict[str, Any]:
        shapes = validated(_Shapes, document | {"cuts": document.get(self._codecs_key, [])})
        return document | {_FLAT: (*_flattened(shapes), *shapes.flat_ladders)}

    def written(self, value: Any) -> dict[str, Any]:
        fields = asdict(_in_shapes(value.flat_ladders))
        return {self._codecs_key: fields.pop("cuts"), **fields}


def calibration_name(calibration: bytes) -> str:
    """A short name for a calibration's document, which every reader of it works out alike."""
    document = json.loads(calibration)
    names = (*_ALWAYS_NAMED.split(), *filter(document.get, _NAMED_IF_SET.split()))
    content = json.dumps({name: document[name] for name in names}, separators=(",", ":"))
    return hashlib.sha256(content.encode()).hexdigest()[:8]


def _flattened(shapes: _Shapes) -> Iterator[StoredLadder]:
    def ladder(way: str, cut: int, rounds: Sequence[_Round]) -> StoredLadder:
        if not 0 <= cut < len(shapes.cuts):
            raise InputError(f"There are ladders for cut {cut}, and no such cut. Calibrate again.")
        steps = [
            StoredStep(
                way, cut, one.codec, one.size_bytes, one.encode_s, one.decode_s, 0.0, one.min_margin, one.more_share
            )
            for one in rounds
        ]
        return StoredLadder(tuple(steps), min((one.agreement for one in rounds), default=1.0))

    for cut in sorted({*range(len(shapes.cuts)), *shapes.ladders}):
        single = [(_Round(**vars(one)),) for one in shapes.cuts[cut]] if 0 <= cut < len(shapes.cuts) else []
        for rounds in (*single, *shapes.ladders.get(cut, ())):
            yield ladder(usual_rung_class(cut).name, cut, rounds)
    for way in shapes.other_ways:
        yield ladder(way.name, way.cut, way.rounds)

    for one in shapes.sequences:
        reuse = StoredStep(
            Reuse.name, 0, "none", read_s=one.scale_s, threshold=one.threshold, passed_share=one.run_share
        )
        last = StoredStep(Local.name, len(shapes.cuts) - 1, "none")
        if one.crf is not None:
            read_s = 0.0 if one.threshold else one.scale_s
            last = StoredStep(Video.name, 0, Video.at(one.crf).codec, one.size_bytes, one.encode_s, read_s=read_s)
        yield StoredLadder((reuse, last) if one.threshold else (last,), one.agreement)


def _in_shapes(ladders: Sequence[StoredLadder]) -> _Shapes:
    shapes = _Shapes([[] for _ in range(cut_count(ladders))])
    for ladder in ladders:
        first, last = ladder.steps[0], ladder.steps[-1]
        rounds = tuple(
            _Round(
                one.codec, one.size_bytes, one.encode_s, one.decode_s, ladder.agreement, one.threshold, one.passed_share
            )
            for one in ladder.steps
        )
        if first.way in (Reuse.name, Video.name):
            crf = Video(0, last.codec).crf if last.way == Video.name else None
            run_share = first.passed_share if first.threshold else 1.0
            figures = ladder.agreement, run_share, last.size_bytes, first.read_s, last.encode_s
            shapes.sequences.append(_Sequence(crf, int(first.threshold), *figures))
        elif len({(one.way, one.cut) for one in ladder.steps}) > 1:
            shapes.flat_ladders.append(ladder)
        elif first.way != usual_rung_class(first.cut).name:
            shapes.other_ways.append(_Way(first.way, first.cut, rounds))
        elif len(rounds) > 1 or isinstance(CODECS.get(first.codec), Layered):
            shapes.ladders.setdefault(first.cut, []).append(rounds)
        else:
            shapes.cuts[first.cut].append(
                _Codec(first.codec, first.size_bytes, first.encode_s, first.decode_s, ladder.agreement)
            )
    return shapes
