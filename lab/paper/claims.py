"""What the paper's Section V states, beside what we compute."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...policy.checks import Floats
from .results import DISTANCES_M, FITTED_FLOOR_DB, USES, Results, Study

REPRODUCED, FITTED, NOT_REPRODUCED = "reproduced", "fitted", "not reproduced"
# Where the paper says "close" or "stable" without a number, we read it as within this fraction.
CLOSE = 0.01
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Claim:
    """One statement of the paper, with our value and verdict at each floor."""

    figure: int
    statement: str
    paper: str
    ours: dict[float, str]
    verdicts: dict[float, str]


@dataclass(frozen=True)
class _Check:
    figure: int
    statement: str
    paper: str
    measure: Callable[[Results, Results], float]  # of the autoencoder and AlexNet
    holds: Callable[[float], bool]
    shown: str
    fitted: bool = False


def _percent(figure: int, statement: str, paper: str, measure: Callable[[Results, Results], float]) -> _Check:
    """A stated percentage holds if ours rounds to it, at the paper's own number of digits."""
    digits = len(paper.partition(".")[2])
    return _Check(
        figure, statement, f"{paper}%", measure, lambda ours: f"{100 * ours:.{digits}f}" == paper, f"z.{digits}%"
    )


def _above(figure: int, statement: str, bound: float, measure: Callable[[Results, Results], float]) -> _Check:
    return _Check(figure, statement, f"> {bound:g}", measure, lambda ours: ours > bound, ".3f")


def _one(figure: int, measure: Callable[[Results, Results], float]) -> _Check:
    return _Check(figure, "Prop. 4.2 at M = 1", "1", measure, lambda ours: abs(ours - 1) < _ROUNDING, ".3f")


def _close(figure: int, statement: str, measure: Callable[[Results, Results], float], word: str = "close") -> _Check:
    return _Check(figure, statement, word, measure, lambda ours: ours < CLOSE, "z.2%")


def _always(figure: int, statement: str, cases: Callable[[Results, Results], NDArray[np.bool_]]) -> _Check:
    """A trend holds if it does at every point that we compute. We show the share of points where it does."""
    return _Check(
        figure, statement, "always", lambda *both: float(np.mean(cases(*both))), lambda ours: ours == 1, ".0%"
    )


def _never_rises(*rows: Floats) -> NDArray[np.bool_]:
    return np.concatenate([np.diff(row) <= _ROUNDING * row[:-1] for row in rows])


def _placed(results: Results, algorithm: str = "optimal") -> Floats:
    """The best placement by finite uses (rows) and distance (columns). With unlimited uses, ties decide it."""
    return np.stack([results.placed_by_distance[algorithm, uses] for uses in USES if uses < math.inf])


def _spread(costs: Floats) -> float:
    return float(costs.max() / costs.min() - 1)


_NEAR = np.array(DISTANCES_M) < 30
_CHECKS = (
    _one(7, lambda auto, _: auto.monotone[1]),
    _above(7, "least of Prop. 4.2", 0.7, lambda auto, _: auto.monotone.min()),
    _one(8, lambda _, alex: alex.monotone[1]),
    _above(8, "least of Prop. 4.2", 0.91, lambda _, alex: alex.monotone.min()),
    _always(8, "AlexNet's is higher", lambda auto, alex: alex.monotone[2:] > auto.monotone[2:]),
    _percent(9, "gap at M = 1", "0.00", lambda auto, _: auto.gap[1]),
    replace(_percent(9, "gap at M = 2", "8.73", lambda auto, _: auto.gap[2]), fitted=True),
    _percent(9, "gap at M = 8", "12.48", lambda auto, _: auto.gap[8]),
    _always(9, "Z never rises with M", lambda auto, _: _never_rises(*auto.cost_by_placed.values())),
    _percent(10, "gap at M = 8", "0.782", lambda _, alex: alex.gap[8]),
    _close(10, "Z over M = 2 to 8", lambda _, alex: _spread(alex.cost_by_placed["optimal"][2:]), "stable"),
    _always(11, "M* never falls with d", lambda auto, _: np.diff(_placed(auto), axis=1) >= 0),
    _always(11, "M* never falls with K", lambda auto, _: np.diff(_placed(auto), axis=0) >= 0),
    _always(11, "N is best at K = inf", lambda auto, _: auto.all_placed_gap < _ROUNDING),
    _always(11, "one-step M* <= optimal", lambda auto, _: _placed(auto, "one-step") <= _placed(auto)),
    _always(12, "M* <= autoencoder's", lambda auto, alex: _placed(alex) <= _placed(auto)),
    _close(13, "hybrid gap, worst", lambda auto, _: auto.gap_by_distance("hybrid").max()),
    _close(13, "one-step gap, d < 30 m", lambda auto, _: auto.gap_by_distance("one-step")[_NEAR].max()),
    _close(14, "hybrid gap, worst", lambda _, alex: alex.gap_by_distance("hybrid").max()),
    _close(14, "one-step gap, worst", lambda _, alex: alex.gap_by_distance("one-step").max()),
)


def check_claims(study: Study) -> list[Claim]:
    """Judge every statement at every floor."""
    claims = []
    for check in _CHECKS:
        ours, verdicts = {}, {}
        for floor_db, models in study.items():
            value = float(check.measure(models["autoencoder"], models["alexnet-paper"]))
            ours[floor_db] = format(value, check.shown)
            if not check.holds(value):
                verdicts[floor_db] = NOT_REPRODUCED
            else:
                verdicts[floor_db] = FITTED if check.fitted and floor_db == FITTED_FLOOR_DB else REPRODUCED
        claims.append(Claim(check.figure, check.statement, check.paper, ours, verdicts))
    return claims
