"""Finds pictures that are all but the same, such as a burst's or a video's. They count as one sample."""

from collections.abc import Sequence

import numpy as np
from PIL import Image
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist, squareform

from ...models.inputs import Input
from ...stages.specs import Array

_BLOCKS = 16  # along each side
# Of the usual difference. A fixed camera's pictures are all much alike, so no fixed number of grey levels would do.
_ALIKE_SHARE = 0.15


def one_of_each_group(inputs: Sequence[Input]) -> list[Input]:
    """The first of each group, in their order. Inputs that are no pictures stand each for itself.

    Two pictures are alike if none of their blocks differs much, so a small defect tells one from the rest. A group
    holds all that are linked so, as the frames of a slow pan are.
    """
    pictures = {place: given.pixels for place, given in enumerate(inputs) if given.pixels is not None}
    if len(pictures) < 2:
        return list(inputs)
    differences = pdist(np.array(list(map(_thumbnail, pictures.values()))), "chebyshev")
    are_alike = differences < _ALIKE_SHARE * np.quantile(differences, 0.75)
    _, groups = connected_components(squareform(are_alike), directed=False)
    firsts = np.array(list(pictures))[np.unique(groups, return_index=True)[1]]
    repeats = pictures.keys() - set(firsts.tolist())
    return [given for place, given in enumerate(inputs) if place not in repeats]


def _thumbnail(pixels: Array) -> Array:
    image = Image.fromarray(pixels.squeeze(2) if pixels.shape[2] == 1 else pixels)
    return np.asarray(image.resize((_BLOCKS, _BLOCKS), Image.Resampling.BOX)).ravel()
