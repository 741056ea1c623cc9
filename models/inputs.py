"""What a device is asked to run: image files, folders, `.npy` files, or tensors."""

import io
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ..base.errors import InputError
from ..base.stored import PathLike, read_bytes
from ..stages.manifest import Manifest
from ..stages.preprocessing import open_image
from ..stages.samples import Sample, preprocessing_of
from ..stages.specs import Array, check_arrays

# HEIC cannot be read, but is listed so that a phone's pictures are reported rather than passed over.
_SUFFIXES = ".jpg .jpeg .jpe .jfif .png .webp .bmp .gif .tif .tiff .ppm .pgm .pbm .avif .heic .heif .npy"


def find_inputs(paths: Iterable[PathLike]) -> list[Path]:
    """Each path, with a folder replaced by the pictures and `.npy` files under it, in order of name.

    A path that does not exist is kept, so that reading it is reported while the others still run.
    """
    found = []
    for path in map(Path, paths):
        if not path.is_dir():
            found.append(path)
            continue
        files = sorted(file for file in path.rglob("*") if _is_input(file.relative_to(path)) and not file.is_dir())
        if not files:
            raise InputError(f"{path} holds no pictures or .npy files. Give a folder that does.")
        found += files
    return found


def read_sample(source: Any, manifest: Manifest) -> Sample:
    """A sample from a path, a PIL image, a sample, or tensors nested like the model's example input."""
    if isinstance(source, Sample):
        # It may have been read for another version of the model, whose pictures have another size.
        if source.file and source.pixels is not None:
            preprocessing = preprocessing_of(manifest)
            if source.pixels.shape != preprocessing.pixel_spec.shape:
                return Sample(source.name, pixels=preprocessing.pixels(open_image(source.file)), file=source.file)
        return source
    if isinstance(source, Image.Image):
        return Sample("image", pixels=preprocessing_of(manifest).pixels(source))
    if not isinstance(source, str | os.PathLike):
        return Sample("tensor", arrays=manifest.flatten_input(source))
    name, data = os.fspath(source), read_bytes(source)
    try:
        if data.startswith(np.lib.format.MAGIC_PREFIX) or name.lower().endswith(".npy"):
            return _array_sample(name, _read_array(data), manifest)
        image = open_image(data)
        return Sample(name, pixels=preprocessing_of(manifest).pixels(image), file=data)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def own_copy(source: Any, manifest: Manifest) -> Any:
    """A source for `read_sample` that stays as it is when the caller's memory changes."""
    if isinstance(source, Sample | str | os.PathLike):
        return source
    if isinstance(source, Image.Image):
        return source.copy()
    return Sample("tensor", arrays=[array.copy(order="K") for array in manifest.flatten_input(source)])


def _is_input(relative: Path) -> bool:
    hidden = any(part.startswith(".") or part == "__MACOSX" for part in relative.parts)
    return not hidden and relative.suffix.lower() in _SUFFIXES.split()


def _read_array(data: bytes) -> Array:
    try:
        array: Array = np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # a damaged header raises anything from TokenError to MemoryError
        raise InputError(f"This is not a NumPy array of numbers ({error!s:.100}). Write it with numpy.save.") from None
    return array


def _array_sample(name: str, array: Array, manifest: Manifest) -> Sample:
    if len(manifest.cuts[0]) != 1:
        raise InputError(f"{manifest.name} takes several tensors, and a file holds one. Call Device.infer from Python.")
    (spec,) = manifest.cuts[0]
    is_picture = array.ndim == 2 or (array.ndim == 3 and array.shape[2] in (1, 3, 4))
    if manifest.preprocessing and array.dtype == np.uint8 and is_picture and array.shape != spec.shape:
        image = Image.fromarray(array[..., 0] if array.shape[2:] == (1,) else array)
        return Sample(name, pixels=manifest.preprocessing.pixels(image))
    if (1, *array.shape) == spec.shape:
        array = array[None]
    # NumPy's default float64 is converted. Whole numbers are not made floats: they are most likely raw pixels.
    if array.dtype.kind == np.dtype(spec.dtype).kind:
        converted = array.astype(spec.dtype, copy=False)
        array = converted if array.dtype.kind == "f" or np.array_equal(converted, array) else array
    check_arrays([array], [spec], manifest.name)
    return Sample(name, arrays=[array])
