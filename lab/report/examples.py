"""A few of the pictures that each rung answered, small enough for a page."""

import io
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ...base.errors import InputError
from ...models.inputs import Input
from .reading import Run
from .stops import Stop, Stops

_SHOWN = 8
_SIDE = 160


class Example(NamedTuple):
    """A picture with its file's name and its answer."""

    name: str
    label: str
    jpeg: bytes


def examples_of(run: Run, stops: Stops, pictures: Sequence[Path]) -> dict[str, list[Example]]:
    """By each rung's title. A log may be from another machine, so a file's name will do if no other picture has it."""
    counts = Counter(path.name for path in pictures)
    paths = {path.name: path for path in pictures if counts[path.name] == 1} | {str(path): path for path in pictures}
    labels = {one.input: one.label.partition(",")[0] for one in run.records if isinstance(one.label, str)}

    def examples(stop: Stop) -> Iterator[Example]:
        for name in stop.inputs:
            path = paths.get(name) or paths.get(Path(name).name)
            with suppress(InputError):
                if picture := path and Input.of(path).picture():
                    picture.thumbnail((_SIDE, _SIDE))
                    picture.convert("RGB").save(file := io.BytesIO(), "JPEG")
                    yield Example(name, labels.get(name, ""), file.getvalue())

    found = {stop.title: list(islice(examples(stop), _SHOWN)) for stop in stops.rows}
    return {title: shown for title, shown in found.items() if shown}
