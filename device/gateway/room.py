"""How many requests a gateway takes on at once."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http import HTTPStatus

from .uploads import Refused


class Room:
    """Up to `places` requests wait or run. One that is still arriving has no place, so a stalled one keeps nobody out.

    All bodies together may take as much memory as that many of `most_bytes`.
    """

    def __init__(self, places: int, most_bytes: int) -> None:
        self._places = places
        self._left_bytes = (places + 1) * most_bytes
        self._spare_bytes = most_bytes

    def check(self) -> None:
        """Refuse if a request that came now might be turned away."""
        if self._left_bytes < self._spare_bytes:
            raise _no_memory()
        if not self._places:
            raise _no_place()

    @contextmanager
    def memory(self) -> Iterator[Callable[[int], None]]:
        """A function that holds so many more bytes until the block ends."""
        held_bytes = 0

        def hold(size_bytes: int) -> None:
            nonlocal held_bytes
            if size_bytes > self._left_bytes:
                raise _no_memory()
            held_bytes += size_bytes
            self._left_bytes -= size_bytes

        try:
            yield hold
        finally:
            self._left_bytes += held_bytes

    @contextmanager
    def place(self) -> Iterator[None]:
        """One, until the block ends."""
        if not self._places:
            raise _no_place()
        self._places -= 1
        try:
            yield
        finally:
            self._places += 1


def _no_place() -> Refused:
    return Refused(HTTPStatus.SERVICE_UNAVAILABLE, "The queue is full. Try again shortly, or raise --max-queue.")


def _no_memory() -> Refused:
    return Refused(
        HTTPStatus.SERVICE_UNAVAILABLE, "Too many large uploads are under way. Try again shortly, or raise --max-queue."
    )
