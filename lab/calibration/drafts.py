"""Fits a draft model to the model that it is to stand in for: its pictures, and its classes."""

import re
from dataclasses import replace

import numpy as np

from ...base.errors import InputError
from ...models.answers import Classes, kind_of
from ...stages.manifest import Manifest
from ...stages.model import SplitModel
from ...stages.shrinking import scaled_recipe
from ...stages.specs import Array


def seeing_the_same(draft: SplitModel, manifest: Manifest) -> SplitModel:
    """The draft, made to take the very part of a picture that the model sees. One decoding then serves both."""
    own, whole = draft.manifest.preprocessing, manifest.preprocessing
    recipe = whole
    if own is not None and whole is not None and own.picture_count == whole.picture_count == 1:
        values = {name: getattr(own, name) for name in ("mean", "std", "bgr", "flatten", "layout")}
        fill = whole.fill if len(own.mean) == len(whole.mean) else None
        recipe = replace(scaled_recipe(whole, own.height, own.width), **values, fill=fill)
    elif draft.manifest.cuts[0] != manifest.cuts[0]:
        raise InputError(
            f"The draft {draft.manifest.name} takes {', '.join(map(str, draft.manifest.cuts[0]))}, and the model "
            f"{', '.join(map(str, manifest.cuts[0]))}. Give a draft that takes the same, or two that take pictures."
        )
    model = draft.headless
    return model.described_as(replace(model.manifest, preprocessing=recipe).versioned())


def matched_classes(draft: Manifest, judge: Classes) -> Array | None:
    """The draft's number for each of the model's classes, if it has them all and its scores mean the same."""
    own = kind_of(draft)
    if type(own) is not type(judge) or not own.is_one_row:
        return None
    if (len(judge.labels), len(own.labels)) != (judge.class_count, own.class_count):
        return None

    wanted, known = (list(map(_first_name, kind.labels)) for kind in (judge, own))
    if len(set(wanted)) == len(wanted) and all(known.count(name) == 1 for name in wanted):
        return np.array(list(map(known.index, wanted)), np.int32)
    # ImageNet has some names twice, and its lists tell those apart in different ways.
    is_alike = len(wanted) == len(known) and all(map(_are_alike, judge.labels, own.labels))
    return np.arange(len(wanted), dtype=np.int32) if is_alike else None


def _words(name: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W_]+", name.casefold()))


def _first_name(name: str) -> tuple[str, ...]:
    """The first of a class's synonyms, as in "tench, Tinca tinca"."""
    return _words(name.partition(",")[0])


def _are_alike(one: str, other: str) -> bool:
    """Whether either's first name is within the other's words, as "crane" is within "crane bird"."""
    return set(_first_name(one)) <= set(_words(other)) or set(_first_name(other)) <= set(_words(one))
