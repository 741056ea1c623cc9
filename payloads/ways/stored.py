"""Ways as calibrations and offers hold them. Every release must read these shapes, so nothing else works with them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from ...base.errors import InputError
from ...policy.latency import Cost
from ...stages.manifest import MAX_STAGES
from ..codecs import codec_named
from ..codecs.layered import MOST_LAYERS, Layered
from . import Way, chained, usual_way_class, way_class_named

_LIMITS = {"size_bytes": 2**31, "encode_s": 3600, "decode_s": 3600, "agreement": 1}
_MOST_LADDERS = 8
_MOST_NAMED = 1024


@dataclass(frozen=True)
class StoredCodec:
    """A way of one round, as version 1 holds it: its mean size, its median times, and its agreement."""

    codec: str
    size_bytes: float
    encode_s: float
    decode_s: float
    agreement: float = 1.0

    def __post_init__(self) -> None:
        for name, limit in _LIMITS.items():
            if not 0 <= getattr(self, name) <= limit:
                raise InputError(f"{name} of {self.codec:.40} must be from 0 to {limit:,}. Calibrate again.")


@dataclass(frozen=True)
class StoredRound(StoredCodec):
    """One round of a way. Its size is what the round adds, and its agreement is that of all the rounds."""

    min_margin: float = 0.0
    more_share: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (0 <= self.min_margin < math.inf and 0 <= self.more_share <= 1):
            raise InputError(f"The margin or share of {self.codec:.40} is impossible. Calibrate again.")


@dataclass(frozen=True)
class StoredWay:
    """A way that is not the usual one at its cut. A reader that does not know its name passes over it."""

    name: str
    cut: int
    rounds: tuple[StoredRound, ...]


ByCut = tuple[tuple[StoredCodec, ...], ...]
Ladders = dict[int, tuple[tuple[StoredRound, ...], ...]]


def stored(ways: Iterable[Way], cut_count: int) -> tuple[ByCut, Ladders, tuple[StoredWay, ...]]:
    """The ways in three parts: those that every release can use, those with rounds or layers, and the others."""
    by_cut: list[list[StoredCodec]] = [[] for _ in range(cut_count)]
    ladders: Ladders = {}
    named = []
    for way in ways:
        rounds = tuple(StoredRound(*_figures(one), one.min_margin, one.more_share) for one in way.rounds())
        if type(way) is not usual_way_class(way.cut):
            named.append(StoredWay(way.name, way.cut, rounds))
        elif way.more or isinstance(codec_named(way.codec), Layered):
            ladders[way.cut] = (*ladders.get(way.cut, ()), rounds)
        else:
            by_cut[way.cut].append(StoredCodec(*_figures(way)))
    return tuple(map(tuple, by_cut)), ladders, tuple(named)


def restored(by_cut: ByCut, ladders: Ladders, named: Sequence[StoredWay]) -> Iterator[Way]:
    """The inverse of `stored`."""
    for cut, codecs in enumerate(by_cut):
        for codec in codecs:
            yield _way(usual_way_class(cut), cut, [StoredRound(**vars(codec))])
        for rounds in ladders.get(cut, ()):
            yield _way(usual_way_class(cut), cut, rounds)
    for one in named:
        if way_class := way_class_named(one.name):
            yield _way(way_class, one.cut, one.rounds)


def check_stored(by_cut: ByCut, ladders: Ladders, named: Sequence[StoredWay], has_tail: bool) -> None:
    """Refuse ways that `splitwire calibrate` cannot have made. No codec repeats, which bounds their number."""
    if not 2 <= len(by_cut) <= MAX_STAGES + 1:
        raise InputError(f"A calibration has from 2 to {MAX_STAGES + 1} cuts. Calibrate again.")
    working_cuts = range(len(by_cut) if has_tail else len(by_cut) - 1)

    for cut, codecs in enumerate(by_cut):
        exact = [codec_named(one.codec).exact for one in codecs]
        if not any(exact) or len({one.codec for one in codecs}) < len(codecs):
            raise InputError(f"Cut {cut} needs an exact codec, and no codec twice. Calibrate again.")
        if cut not in working_cuts and not all(exact):
            raise InputError("The last cut is the model's output, and takes exact codecs only. Calibrate again.")

    for cut, own in ladders.items():
        if not (all(map(_has_end, own)) and len(own) <= _MOST_LADDERS and cut in working_cuts):
            raise InputError(f"The ladders of cut {cut} are too many, too long, or have no end. Calibrate again.")
        for rounds in own:
            for one in rounds:
                codec_named(one.codec)

    if len(named) > _MOST_NAMED or not all(_has_end(one.rounds) and one.cut in working_cuts for one in named):
        raise InputError("The named ways are too many, or have no end or no such cut. Calibrate again.")


def _has_end(rounds: Sequence[StoredRound]) -> bool:
    return 1 <= len(rounds) <= MOST_LAYERS and not rounds[-1].min_margin


def _figures(way: Way) -> tuple[str, float, float, float, float]:
    return way.codec, way.cost.size_bytes, way.cost.encode_s, way.cost.decode_s, way.agreement


def _way(way_class: type[Way], cut: int, rounds: Sequence[StoredRound]) -> Way:
    return chained(
        [
            way_class(
                cut,
                one.codec,
                agreement=one.agreement,
                min_margin=one.min_margin,
                cost=Cost(one.size_bytes, one.encode_s, one.decode_s),
                more_share=one.more_share,
            )
            for one in rounds
        ]
    )
