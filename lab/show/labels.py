"""Where to write each box's label, so that none covers another."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

_MOST_ROWS = 4  # further from its box, a label would mislead


class Rectangle(NamedTuple):
    """In pixels."""

    left: float
    top: float
    right: float
    bottom: float

    def overlaps(self, other: "Rectangle") -> bool:
        """Whether the two share more than an edge."""
        return (
            self.left < other.right and other.left < self.right and self.top < other.bottom and other.top < self.bottom
        )

    def nearest(self, x: float, y: float) -> tuple[float, float]:
        """Its point that is nearest to another."""
        return min(max(x, self.left), self.right), min(max(y, self.top), self.bottom)


def label_places(
    boxes: Sequence[Rectangle], sizes: Sequence[tuple[float, float]], picture_size: tuple[int, int]
) -> list[Rectangle | None]:
    """Earlier boxes choose first. None for a label that finds no room."""
    places: list[Rectangle | None] = []
    for box, size in zip(boxes, sizes, strict=True):
        candidates = _candidates(box, size, picture_size)
        places.append(next((one for one in candidates if not any(map(one.overlaps, filter(None, places)))), None))
    return places


def _candidates(box: Rectangle, size: tuple[float, float], picture_size: tuple[int, int]) -> Iterator[Rectangle]:
    """Above the box, under it, and then ever further from either."""
    width, height = size
    left = max(min(box.left, picture_size[0] - width), 0)
    step = height + 1
    for row in range(_MOST_ROWS):
        for wanted in (box.top - height - row * step, box.bottom + row * step):
            top = max(min(wanted, picture_size[1] - height), 0)
            yield Rectangle(left, top, left + width, top + height)
    for row in range(1, _MOST_ROWS):  # a box that fills the picture has room only inside
        top = max(box.top, 0) + row * step
        if top + height <= min(box.bottom, picture_size[1]):
            yield Rectangle(left, top, left + width, top + height)
