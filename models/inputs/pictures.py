"""Pictures in memory, as PIL images or arrays, and what a model sees of them."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image

from ...base.errors import InputError
from ...base.stored import read_bytes
from ...stages.manifest import Manifest
from ...stages.picture_files import open_image
from ...stages.preprocessing import Decoding, Preprocessing, fitted_pixels
from ...stages.specs import Array


def is_picture(source: Any) -> bool:
    """Whether a source is one picture in memory."""
    if isinstance(source, np.ndarray):
        has_shape = source.ndim > 1 and source.shape[2:] in ((), (1,), (3,), (4,))
        return has_shape and source.dtype == np.uint8 and source.size > 0
    return isinstance(source, Image.Image)


def pictures_in(source: Any, manifest: Manifest) -> list[Image.Image]:
    """The pictures that a source is, or none if it is tensors."""
    if isinstance(source, Image.Image):
        try:
            source.load()
        except (OSError, ValueError) as error:
            raise InputError(f"The picture cannot be read ({error!s:.100}). Open it from a whole file.") from None
        return [source]
    preprocessing = manifest.preprocessing
    if preprocessing and isinstance(source, np.ndarray) and source.dtype == np.uint8 and source.size:
        if is_picture(source):
            return [Image.fromarray(source[..., 0] if source.shape[2:] == (1,) else source)]
        source = list(source) if source.ndim == 4 and source.shape[3] in (1, 3, 4) else None
    if preprocessing and isinstance(source, list | tuple):
        each = [_pictures_in_item(one, manifest) for one in source]
        return [picture for pictures in each for picture in pictures] if all(each) else []
    return []


def _pictures_in_item(item: Any, manifest: Manifest) -> list[Image.Image]:
    if isinstance(item, str | os.PathLike):
        return [open_image(read_bytes(item))]
    if isinstance(item, bytes | bytearray | memoryview):
        return [open_image(bytes(item))]
    return pictures_in(item, manifest)


def pixels_for(manifest: Manifest, pictures: Sequence[Image.Image], decoding: Decoding = "exact") -> Array:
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
    each = [fitted_pixels(preprocessing, picture, decoding) for picture in pictures]
    return each[0] if count == 1 else np.concatenate(each)


def preprocessing_of(manifest: Manifest) -> Preprocessing:
    """How the model prepares a picture, or a refusal if it does not say."""
    if manifest.preprocessing is None:
        raise InputError(
            f"{manifest.name} does not say how to prepare a picture. Give it {manifest.cuts[0][0]} in a .npy file, "
            "or give the model a `preprocessing` attribute on the edge."
        )
    return manifest.preprocessing
