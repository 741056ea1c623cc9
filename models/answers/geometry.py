"""Moves what a model says of its input to where it lies in the user's picture."""

import math

import numpy as np
from PIL import Image

from ...base.errors import InputError
from ...stages.engines.interface import FAILED_ON_INPUT
from ...stages.manifest import MAX_CUT_BYTES
from ...stages.preprocessing import Preprocessing
from ...stages.specs import Array
from ...stages.structure import Outputs

_LARGEST_SHARE = 1.5  # a box may reach past the picture. In pixels, it would be a speck in the corner


def in_source_picture(outputs: Outputs, preprocessing: Preprocessing, size: tuple[int, int]) -> Outputs:
    """Boxes, keypoints and maps, moved from the model's input to a picture of this width and height."""
    width, height, left, top = preprocessing.placement(size)
    scale = np.array([size[0] / width, size[1] / height])
    arrays = []
    for name, array in outputs.named():
        part = name.rpartition(".")[2]
        if part == "boxes" and array.shape[-1:] == (4,):
            sides = _in_pixels(array, preprocessing)
            array = ((sides + np.tile([left, top], 2)) * np.tile(scale, 2)).clip(0, size * 2).astype(array.dtype)
        elif part == "keypoints" and array.shape[-1:] in ((2,), (3,)):
            array = array.copy()
            array[..., :2] = ((array[..., :2] + (left, top)) * scale).clip(0, size)
        elif array.ndim > 2 and array.shape[-2:] == (preprocessing.height, preprocessing.width):
            array = source_maps(array, preprocessing, size)
        arrays.append(array)
    return Outputs(outputs.structure, arrays)


def source_maps(maps: Array, preprocessing: Preprocessing, size: tuple[int, int]) -> Array:
    """Maps that cover the model's input at any resolution, over the source picture. They are 0 where it was cropped."""
    shape = (*maps.shape[:-2], size[1], size[0])
    if math.prod(shape) * maps.itemsize > MAX_CUT_BYTES:
        raise InputError(
            f"The model {FAILED_ON_INPUT}: its {math.prod(shape[:-2])} maps would take over {MAX_CUT_BYTES >> 30} GiB "
            f"at {size[0]}x{size[1]}. Scale the picture down."
        )
    width, height, left, top = preprocessing.placement(size)
    across, down = maps.shape[-1] / preprocessing.width, maps.shape[-2] / preprocessing.height
    extent = (-left * across, -top * down, (width - left) * across, (height - top) * down)
    sampling = Image.Resampling.BILINEAR if maps.dtype.kind == "f" else Image.Resampling.NEAREST
    moved = np.empty(shape, maps.dtype)
    for index in np.ndindex(maps.shape[:-2]):
        plane = Image.fromarray(maps[index].astype(np.float32))
        moved[index] = np.asarray(plane.transform(size, Image.Transform.EXTENT, extent, sampling))
    return moved


def _in_pixels(boxes: Array, preprocessing: Preprocessing) -> Array:
    """Some detectors give their boxes as shares of the input's sides."""
    if boxes.dtype.kind != "f" or np.any(boxes > _LARGEST_SHARE):
        return boxes
    return np.asarray(boxes * np.tile([preprocessing.width, preprocessing.height], 2))
