"""Field checks for the planner. The edge plans for devices it does not trust, so everything has a bound."""

import operator
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from ..base.errors import InputError

Floats = NDArray[np.float64]

MAX_STAGES = 2_000
MAX_SAMPLES = 100_000
MAX_NAME_LENGTH = 1_000
# Far beyond any physical value, and small enough that no product of several such values overflows.
HUGE = 1e30
TINY = 1e-30


def number(name: str, value: Any, low: float = 0.0, high: float = HUGE) -> float:
    """`value` as a float within [low, high]. NaN is never within."""
    try:
        result = float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} is {value!r:.40}. Give {_wanted(low, high)}.") from None
    if not low <= result <= high:
        raise InputError(f"{name} is {result:g}. Give {_wanted(low, high)}.")
    return result


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    """`value` as an int within [low, high]."""
    try:
        if low <= operator.index(value) <= high:
            return operator.index(value)
    except TypeError:
        pass
    raise InputError(f"{name} is {value!s:.40}. Give a whole number from {low:,} to {high:,}.")


def check_number(owner: object, name: str, low: float = 0.0, high: float = HUGE) -> None:
    """Check a field of a frozen dataclass, and store it as a plain float."""
    object.__setattr__(owner, name, number(name, getattr(owner, name), low, high))


def check_numbers(owner: object, name: str, count: int | tuple[int, int], high: float = HUGE) -> None:
    """Check a field that holds `count` (or least to most) values from 0 to `high`, and store it as a tuple."""
    try:
        values = np.asarray(getattr(owner, name), dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        values = None
    if values is None or values.ndim != 1:
        raise InputError(f"{name} is not a list of numbers. Give a flat list.")
    least, most = (count, count) if isinstance(count, int) else count
    if not least <= len(values) <= most:
        wanted = f"{least:,}" if least == most else f"from {least:,} to {most:,}"
        raise InputError(f"{name} has {len(values):,} values. Give {wanted}.")
    outside = np.flatnonzero(~((values >= 0) & (values <= high)))
    if len(outside):
        raise InputError(f"{name}[{outside[0]}] is {values[outside[0]]:g}. Give {_wanted(0, high)}.")
    object.__setattr__(owner, name, tuple(values.tolist()))


def _wanted(low: float, high: float) -> str:
    if high == np.inf:
        return f"a number of at least {low:g}, or inf"
    if low == TINY:
        return f"a positive number ({low:g} to {high:g})"
    return f"a number from {low:g} to {high:g}"


class ByKind:
    """Marks a union of dataclasses as told apart by their `kind` field, without importing pydantic until it is used."""

    def __get_pydantic_core_schema__(self, union: Any, handler: Any) -> Any:
        from pydantic import Field

        return handler.generate_schema(Annotated[union, Field(discriminator="kind")])
