"""Ways to do less on the path of every inference."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, overload

T = TypeVar("T")


class LazySequence(Sequence[T]):
    """Makes each item when it is first asked for, and keeps it."""

    def __init__(self, length: int, make: Callable[[int], T]) -> None:
        self._places = range(length)
        self._make = make
        self._made: dict[int, T] = {}

    def __len__(self) -> int:
        return len(self._places)

    @overload
    def __getitem__(self, index: int) -> T: ...
    @overload
    def __getitem__(self, index: slice) -> list[T]: ...
    def __getitem__(self, index: int | slice) -> T | list[T]:
        if isinstance(index, slice):
            return [self[place] for place in self._places[index]]
        place = self._places[index]
        if place not in self._made:
            self._made.setdefault(place, self._make(place))
        return self._made[place]


def changed(original: T, **changes: Any) -> T:
    """`dataclasses.replace` in a fraction of its time, where the changes need no check and outdate no cache."""
    copy = object.__new__(type(original))
    vars(copy).update(vars(original), **changes)
    return copy
