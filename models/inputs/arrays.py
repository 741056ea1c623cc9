"""NumPy's files, and how their arrays go to a model's inputs."""

import io
import logging
import math
import zipfile
from collections.abc import Mapping
from functools import lru_cache
from typing import IO

import numpy as np

from ...base.errors import InputError
from ...stages.manifest import MAX_CUT_BYTES, Manifest
from ...stages.specs import Array, TensorSpec, check_arrays
from .pictures import holds_pixels, is_picture

_log = logging.getLogger(__name__)


def arrays_in_file(name: str, data: bytes) -> dict[str, Array] | None:
    """The arrays in an `.npy` or `.npz` file by their names, or None for any other file."""
    if data.startswith(b"PK") or name.lower().endswith(".npz"):
        return _read_arrays(data)
    if data.startswith(np.lib.format.MAGIC_PREFIX) or name.lower().endswith(".npy"):
        return {"arr_0": _read_array(io.BytesIO(data))}
    return None


def refuse_stack(array: Array, manifest: Manifest) -> None:
    """Refuse several inputs where one is wanted."""
    if (stack := as_stack(array, manifest)) is not None:
        raise InputError(
            f"This is a stack of {len(stack)} inputs ({TensorSpec.of(array)}). Give them one at a time, or give "
            "`splitwire device` the stack as a .npy file."
        )


def tensors_for(manifest: Manifest, name: str, arrays: Mapping[str, Array]) -> list[Array]:
    """The tensors at cut 0, from the arrays of the file with this name."""
    specs = manifest.cuts[0]
    fitted = [_fitted(arrays[key], spec) for key, spec in zip(_order(manifest, arrays), specs, strict=True)]
    check_arrays(fitted, specs, manifest.name)
    if count := sum(np.count_nonzero(np.isnan(array)) for array in fitted if array.dtype.kind == "f"):
        _warn_of_nan(name, count)
    return fitted


def as_stack(array: Array, manifest: Manifest) -> Array | None:
    """The array as a row of inputs, if it holds several. Rows of 8-bit pixels are made pictures again."""
    preprocessing = manifest.preprocessing
    spec, *others = manifest.cuts[0]
    if array.ndim < 2 or len(array) < 2 or array.shape == spec.shape or (1, *array.shape) == spec.shape:
        return None
    if not (preprocessing and array.dtype == np.uint8):
        if not others and spec.shape in (array.shape[1:], (1, *array.shape[1:])):
            return array
        if not (preprocessing and holds_pixels(array, preprocessing)):
            return None
    if preprocessing.picture_count > 1:
        return None
    shape = preprocessing.pixel_spec.shape
    if array.shape[1:] == (math.prod(shape),) and preprocessing.flatten:
        return array.reshape(-1, shape[2], *shape[:2]).transpose(0, 2, 3, 1)
    has_channels_first = array.ndim == 3 and len(array) == shape[2]
    is_one = is_picture(array, preprocessing) or has_channels_first
    return array if is_picture(array[0], preprocessing) and not is_one else None


def _order(manifest: Manifest, arrays: Mapping[str, Array]) -> list[str]:
    """Arrays go to the model's inputs by name. Order is trusted only where NumPy numbered them."""
    specs = manifest.cuts[0]
    paths = list(manifest.input_structure.paths())
    names = [".".join(map(str, path)) for path in paths]
    numbered = [f"arr_{index}" for index in range(len(specs))]
    if arrays.keys() >= set(names):
        return names
    if arrays.keys() == set(numbered):
        return numbered
    if len(arrays) == len(specs) == 1:
        return list(arrays)

    are_named = all(path and isinstance(path[0], str) for path in paths)
    how = ", ".join(f"{key}=..." for key in names) if are_named else ", ".join(map(str, specs))
    wanted = "several tensors" if len(specs) > 1 else "one tensor"
    more = "" if are_named or len(specs) == 1 else ", without names, or name them on the edge: --input-shape NAME=SHAPE"
    raise InputError(
        f"{manifest.name} takes {wanted}, and this file holds {', '.join(map(repr, arrays)):.200}. "
        f"Write it with numpy.savez(path, {how:.300}){more}."
    )


def _read_array(file: IO[bytes]) -> Array:
    try:
        array: Array = np.lib.format.read_array(file, allow_pickle=False)
    except Exception as error:  # a damaged header raises anything from TokenError to MemoryError
        raise InputError(f"This is not a NumPy array of numbers ({error!s:.100}). Write it with numpy.save.") from None
    return array


def _read_arrays(data: bytes) -> dict[str, Array]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > 2 * MAX_CUT_BYTES:  # float64 is converted
                raise InputError(f"Its arrays are over {2 * MAX_CUT_BYTES >> 30} GiB. Give one input to a file.")
            return {name.removesuffix(".npy"): _read_array(archive.open(name)) for name in archive.namelist()}
    except (zipfile.BadZipFile, NotImplementedError, RuntimeError):
        raise InputError("This is not a whole .npz file. Write it with numpy.savez.") from None


@lru_cache(maxsize=1024)  # a file is read several times: to time it, and to run it
def _warn_of_nan(name: str, count: int) -> None:
    _log.warning("%s holds %s values that are NaN, so its answer may mean nothing.", name, count)


def _fitted(array: Array, spec: TensorSpec) -> Array:
    if (1, *array.shape) == spec.shape:
        array = array[None]
    # NumPy's default float64 is converted. Whole numbers are not made floats: they are most likely raw pixels.
    if array.dtype.kind == np.dtype(spec.dtype).kind:
        converted = array.astype(spec.dtype, copy=False)
        array = converted if array.dtype.kind == "f" or np.array_equal(converted, array) else array
    return array
