"""The places from which an early answer could come: the model's stages or a draft's, at some size, up to some cut."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ...models.answers import Classes
from ...payloads.ladders import Draft, Exit
from ...payloads.proposers import Pooling
from ...stages.manifest import Manifest
from ...stages.model import SplitModel
from ...stages.shrinking import first_stages, for_pictures, scaled_recipe
from ...stages.specs import Array
from .drafts import matched_classes, seeing_the_same

_SIDE_SHARES = (0.5, 0.29)  # of the model's picture: 112 and 64 pixels of 224
_DRAFT_SIDE_SHARE = 0.71  # a draft's own scores suffer more from a smaller picture than a head that is learnt on it
_SIDE_STEP = 8
_LEAST_SIDE = 24
_MOST_WORK_SHARE = 0.8  # of the model's multiplications, beyond which an exit saves too little
_CUTS_TRIED = 6


class Source(NamedTuple):
    """Stages whose output a head may read: a `network` of a proposer's own, or else the model's.

    With `classes`, the network's own scores answer instead.
    """

    way: str
    network: SplitModel | None
    classes: Array | None = None


def exit_sources(model: SplitModel) -> list[Source]:
    """The model's own stages, and the same on smaller pictures."""
    deepest = max(cuts_to_try(Source(Exit.name, None), model.manifest), default=0)
    smaller = _smaller(first_stages(model, deepest), _SIDE_SHARES) if deepest else ()
    return [Source(Exit.name, network) for network in (None, *smaller)]


def draft_sources(draft: SplitModel, judge: Classes) -> list[Source]:
    """The draft at its own size and at smaller ones. It answers by its own scores if it has the model's classes."""
    classes = matched_classes(draft.manifest, judge)
    draft = first_stages(seeing_the_same(draft, judge.manifest), draft.manifest.stage_count)
    if classes is None:
        return [Source(Draft.name, network) for network in (draft, *_smaller(draft, _SIDE_SHARES))]
    networks = (draft, *_smaller(draft, [_DRAFT_SIDE_SHARE]))
    return [Source(Draft.name, one, classes) for one in networks if one.manifest.answer == draft.manifest.answer]


def _smaller(model: SplitModel, side_shares: Sequence[float]) -> Iterator[SplitModel]:
    recipe = model.manifest.preprocessing
    if recipe is None or recipe.picture_count > 1:
        return
    for share in side_shares:
        height = _SIDE_STEP * int(share * recipe.height / _SIDE_STEP + 0.5)
        width = round(recipe.width * height / recipe.height)
        if min(height, width) >= _LEAST_SIDE and (found := for_pictures(model, scaled_recipe(recipe, height, width))):
            yield found


def cuts_to_try(source: Source, whole: Manifest) -> list[int]:
    """A few, evenly spread over the stages that do any work. An exit's leave the model a good part of its own."""
    manifest = source.network.manifest if source.network else whole
    work = list(accumulate(stage.multiply_adds for stage in manifest.stages))
    cuts = [cut for cut, stage in enumerate(manifest.stages, 1) if stage.multiply_adds]
    cuts = [cut for cut in cuts if len(manifest.cuts[cut]) == 1] or cuts  # others lie halfway through a block
    if source.network is None:
        shallow = [cut for cut in cuts if work[cut - 1] <= _MOST_WORK_SHARE * work[-1]] or cuts[:1]
        cuts = [cut for cut in shallow if cut < manifest.stage_count]
    return sorted({cuts[round(place)] for place in np.linspace(len(cuts) - 1, 0, _CUTS_TRIED)}) if cuts else []


def pooling_at(manifest: Manifest, cut: int) -> Pooling | None:
    """Over the cut's largest tensor of floats. Its channels lie along an axis that is as long as a recent weight."""
    specs = manifest.cuts[cut]
    places = [place for place, spec in enumerate(specs) if "float" in spec.dtype and spec.shape and spec.value_count]
    if not places:
        return None
    place = max(places, key=lambda place: specs[place].value_count)
    shape = specs[place].shape
    last = len(shape) - 1
    axes = {3: (last, 1), 1: (0,)}.get(len(shape), (1, last))
    weights = [spec for stage in manifest.stages[max(cut - 2, 0) : cut] for spec in stage.weight_specs.values()]
    widths = {spec.shape[0] for spec in weights if spec.shape}
    return Pooling(place, next((axis for axis in axes if shape[axis] in widths), axes[0]))
