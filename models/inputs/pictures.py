"""Pictures in memory, as PIL images or arrays, and what a model sees of them."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image

from ...base.errors import InputError
from ...base.stored import read_bytes
from ...stages.deep_pictures import DeepPicture, Picture, deep_picture
from ...stages.manifest import Manifest
from ...stages.picture_files import open_picture
from ...stages.preprocessing import Decoding, Preprocessing, check_not_empty, fitted_pixels, orientation_of
from ...stages.specs import Array

CHANNELS = ("rgb", "bgr", "rgbx", "bgrx")
PICTURES = "a height x width x 3 uint8 array, a PIL image, or a picture file's path or bytes"


def is_picture(source: Any, recipe: Preprocessing | None = None) -> bool:
    """Whether a source is one picture in memory. An array of floats or wider integers needs a `recipe` with a range."""
    source = _as_array(source)
    if isinstance(source, np.ndarray):
        has_shape = source.ndim > 1 and source.shape[2:] in ((), (1,), (3,), (4,))
        return has_shape and source.size > 0 and holds_pixels(source, recipe)
    return isinstance(source, Picture)


def holds_pixels(array: Array, recipe: Preprocessing | None) -> bool:
    """Whether an array's values may be those of pictures. One in the shape of the model's input is that input."""
    if array.dtype in (np.uint8, np.uint16):
        return True
    if recipe is None or recipe.value_range is None or array.dtype.kind not in "fiu" or array.itemsize == 1:
        return False
    shape = recipe.input_spec.shape
    return shape not in (array.shape, (1, *array.shape), (1, *array.shape[1:]))


def pictures_in(source: Any, manifest: Manifest, channels: str = "rgb") -> list[Picture]:
    """The pictures that a source is, or none if it is tensors. Arrays have their `channels` in that order."""
    if isinstance(source, Image.Image):
        return [_loaded(source)]
    if isinstance(source, DeepPicture):
        return [source]
    if (recipe := manifest.preprocessing) is None:
        return []

    source = _as_array(source)
    if isinstance(source, np.ndarray):
        if is_picture(source, recipe):
            return [from_array(source, channels)]
        are_several = (
            source.ndim == 4 and source.size and holds_pixels(source, recipe) and is_picture(source[0], recipe)
        )
        source = list(source) if are_several else None
    if isinstance(source, list | tuple):
        each = [_pictures_in_item(one, manifest, channels) for one in source]
        return [picture for pictures in each for picture in pictures] if all(each) else []
    return []


def _loaded(image: Image.Image) -> Picture:
    check_not_empty(image)
    try:
        if (deep := deep_picture(image, orientation_of)) is not None:
            return deep
        image.load()
    except (OSError, ValueError) as error:
        raise InputError(f"The picture cannot be read ({error!s:.100}). Open it from a whole file.") from None
    return image


def _as_array(source: Any) -> Any:
    """A torch tensor of 8-bit values as an array with its channels last. Any other source as it is."""
    if isinstance(source, np.ndarray) or str(getattr(source, "dtype", "")) != "torch.uint8":
        return source
    array = source.numpy(force=True)
    has_channels_first = array.ndim > 2 and array.shape[-3] in (1, 3, 4) and array.shape[-1] not in (1, 3, 4)
    return np.moveaxis(array, -3, -1) if has_channels_first else array


def from_array(array: Array, channels: str) -> Picture:
    """The picture in an array that `is_picture`."""
    if array.dtype != np.uint8:
        return _deep_from(array.reshape(*array.shape[:2], -1), channels)
    if array.shape[2:] in ((), (1,)):
        return Image.fromarray(array.reshape(array.shape[:2]))

    # Nobody means to send a picture that is transparent all over, so such a fourth byte is padding.
    has_fourth = array.shape[2] == 4
    has_alpha = has_fourth and not channels.endswith("x") and array[..., 3].any()
    order = channels[:3].upper()
    if has_fourth:
        order += "A" if has_alpha else "X"
    size = (array.shape[1], array.shape[0])
    return Image.frombytes("RGBA" if has_alpha else "RGB", size, np.ascontiguousarray(array).data, "raw", order)


def _deep_from(array: Array, channels: str) -> DeepPicture:
    white = None if array.dtype.kind == "f" else 65535
    alpha = None
    if array.shape[2] == 4 and not channels.endswith("x") and (array[..., 3] > (white or 0) / 510).any():
        alpha = array[..., 3]
    return DeepPicture(array[..., 2::-1] if channels.startswith("bgr") else array[..., :3], white, alpha)


def _pictures_in_item(item: Any, manifest: Manifest, channels: str) -> list[Picture]:
    if isinstance(item, str | os.PathLike):
        return [open_picture(read_bytes(item))]
    if isinstance(item, bytes | bytearray | memoryview):
        return [open_picture(bytes(item))]
    return pictures_in(item, manifest, channels)


def pixels_for(manifest: Manifest, pictures: Sequence[Picture], name: str, decoding: Decoding = "exact") -> Array:
    """Upright pictures, resized as the model wants them. Several lie one below the other."""
    preprocessing = preprocessing_of(manifest)
    count = preprocessing.picture_count
    if len(pictures) != count:
        given = f"only {len(pictures)}" if len(pictures) < count else f"at least {len(pictures)}"
        if count == 1:
            wanted, cure = "1 frame", "Give it to Device.stream or `splitwire device`, which answer each frame."
        else:
            wanted, cure = f"{count} frames", "Give a list of them, or a GIF, TIFF or .npy file that holds them."
        raise InputError(f"{manifest.name} takes {wanted} at a time, and this has {given}. {cure}")
    each = [fitted_pixels(preprocessing, picture, decoding, name) for picture in pictures]
    return each[0] if count == 1 else np.concatenate(each)


def preprocessing_of(manifest: Manifest) -> Preprocessing:
    """How the model prepares a picture, or a refusal if it does not say."""
    if manifest.preprocessing is None:
        raise InputError(
            f"{manifest.name} does not say how to prepare a picture. Give it {manifest.cuts[0][0]} in a .npy file, "
            "or start the edge with --preprocess, or give the model a `preprocessing` attribute."
        )
    return manifest.preprocessing
