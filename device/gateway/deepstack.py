"""DeepStack's form of a detector's answer, which Frigate, Viseron and Home Assistant read."""

import math
from collections.abc import Sequence
from dataclasses import replace
from http import HTTPStatus
from typing import Any

from ...models.answers import Detection
from ...models.answers.kind import number_in
from ...stages.picture_files import stored_orientation, stored_size
from .uploads import Refused

# Frigate states no confidence. It stops reading below this one, and fails on more boxes than it has rows for.
_USUAL_CONFIDENCE = 0.4
_FRIGATE_ROWS = 20

_SIDES = ("x_min", "y_min", "x_max", "y_max")


def stated_confidence(fields: dict[str, bytes]) -> float | None:
    """A request's `min_confidence`, if it has one."""
    if not (text := fields.get("min_confidence", b"").decode(errors="replace").strip()):
        return None
    if not 0 <= (confidence := number_in(text)) <= 1:
        raise Refused(HTTPStatus.BAD_REQUEST, f"min_confidence is {text!r:.20}. Give a number from 0 to 1.")
    return confidence


def as_stored(detections: Sequence[Detection], file: bytes) -> Sequence[Detection]:
    """The boxes in the picture as its file stores it, which is what callers draw on. The model saw it upright."""
    if (orientation := stored_orientation(file)) == 1:
        return detections
    width, height = stored_size(file)

    def moved(box: Sequence[float]) -> tuple[float, ...]:
        left, top, right, bottom = box
        if orientation >= 5:
            left, top, right, bottom = top, left, bottom, right
        if orientation in (2, 3, 7, 8):
            left, right = width - right, width - left
        if orientation in (3, 4, 6, 7):
            top, bottom = height - bottom, height - top
        return left, top, right, bottom

    return [replace(one, box=moved(one.box)) for one in detections]


def label_map(labels: Sequence[str]) -> str:
    """A model's names as Frigate reads them from a file. It looks a reply's names up in lower case."""
    return "".join(f"{index} {label.lower()}\n" for index, label in enumerate(labels))


def predictions(detections: Sequence[Detection], confidence: float | None) -> list[dict[str, Any]]:
    """The objects that score enough, the best first."""
    least = _USUAL_CONFIDENCE if confidence is None else confidence
    sure = [one for one in detections if one.score >= least and all(map(math.isfinite, one.box))]
    return list(map(_prediction, sure[:_FRIGATE_ROWS] if confidence is None else sure))


def _prediction(one: Detection) -> dict[str, Any]:
    sides = dict(zip(_SIDES, map(round, one.box), strict=True))
    return {"label": one.label or f"class {one.index}", "confidence": one.score, **sides}
