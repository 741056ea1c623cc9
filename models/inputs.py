"""What a device is asked to run: image files, folders, `.npy` and `.npz` files, or tensors."""

import io
import logging
import math
import os
import zipfile
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from PIL import Image

from ..base.errors import InputError
from ..base.stored import PathLike, read_bytes
from ..stages.manifest import MAX_CUT_BYTES, Manifest
from ..stages.picture_files import open_frames, open_image
from ..stages.preprocessing import source_size, upright
from ..stages.samples import Sample, preprocessing_of
from ..stages.specs import Array, TensorSpec, check_arrays

_log = logging.getLogger(__name__)

_PICTURES = ".jpg .jpeg .jpe .jfif .mpo .png .webp .bmp .gif .tif .tiff .ppm .pgm .pbm .avif .heic .heif .hif .jp2"
_SUFFIXES = frozenset([*_PICTURES.split(), ".npy", ".npz"])
_VIDEOS = ".mp4 .m4v .mov .mkv .webm .avi .mpg .mpeg .ts .mts .m2ts .flv .wmv .3gp .ogv .y4m .h264 .h265 .hevc .mjpeg"
VIDEO_SUFFIXES = frozenset([*_VIDEOS.split(), ".mjpg", ".264"])


class Examples(list[Any]):
    """Several inputs, where a plain list would be the frames of one."""


class Named(NamedTuple):
    """A source, and the name under which its result and its errors stand."""

    name: str
    source: Any


def find_inputs(paths: Iterable[PathLike]) -> list[Path]:
    """Each path, with a folder replaced by the pictures and NumPy files under it, in order of name.

    A path that does not exist is kept, so that reading it is reported while the others still run.
    """
    found = []
    for path in map(Path, paths):
        if not path.is_dir():
            found.append(path)
            continue
        every = sorted(file for file in path.rglob("*") if not (_is_hidden(file.relative_to(path)) or file.is_dir()))
        # A stray video among photographs would add thousands of frames.
        files, videos = ([one for one in every if one.suffix.lower() in kind] for kind in (_SUFFIXES, VIDEO_SUFFIXES))
        if not (files := files or videos):
            raise InputError(f"{path} holds no pictures, videos or .npy files. Give a folder that does.")
        if others := Counter(file.suffix.lower() or "no suffix" for file in set(every) - set(files)):
            kinds = ", ".join(f"{count} {suffix}" for suffix, count in others.most_common(5))
            _log.warning(
                "Skipped %s of the %s files in %s (%s). Name one to try it.", others.total(), len(every), path, kinds
            )
        found += files
    return found


def inputs_in(path: PathLike, manifest: Manifest) -> Iterable[Any]:
    """The file itself, or each input of a `.npy` file that holds a stack of them."""
    if Path(path).suffix.lower() == ".npy":
        with suppress(Exception):  # reading it as one input will say what is wrong
            if (stack := _stack(np.load(path, mmap_mode="r", allow_pickle=False), manifest)) is not None:
                return (Named(f"{path}[{place}]", np.array(one)) for place, one in enumerate(stack))
    return [path]


def read_sample(source: Any, manifest: Manifest, quick: bool = False) -> Sample:
    """A sample from a path, a picture, a sample, or tensors nested like the model's example input.

    A picture is a PIL image or a height x width x 3 `uint8` array. A model that takes several gets a list of them.
    With `quick`, a large JPEG file is shrunk while it is decoded.
    """
    if isinstance(source, Named):
        if isinstance(source.source, np.ndarray):
            return _arrays_sample(source.name, {"arr_0": source.source}, manifest)
        return replace(read_sample(source.source, manifest), name=source.name)
    if isinstance(source, Sample):
        # It may have been read for another version of the model, whose pictures have another size.
        if (
            source.file
            and source.pixels is not None
            and source.pixels.shape != preprocessing_of(manifest).pixel_spec.shape
        ):
            return _file_sample(source.name, source.file, manifest)
        return source
    if isinstance(source, str | os.PathLike):
        name, data = os.fspath(source), read_bytes(source)
        try:
            return _file_sample(name, data, manifest, quick)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    if pictures := _pictures_in(source, manifest):
        return _picture_sample("image", pictures, manifest)
    return Sample("tensor", arrays=manifest.flatten_input(source))


def own_copy(source: Any, manifest: Manifest) -> Any:
    """A source for `read_sample` that stays as it is when the caller's memory changes."""
    if isinstance(source, Sample | Named | str | os.PathLike):
        return source
    if pictures := _pictures_in(source, manifest):
        return [picture.copy() for picture in pictures]
    return Sample("tensor", arrays=[array.copy(order="K") for array in manifest.flatten_input(source)])


def is_picture(source: Any) -> bool:
    """Whether a source is one picture in memory."""
    is_pixels = isinstance(source, np.ndarray) and source.dtype == np.uint8 and source.size > 0
    return isinstance(source, Image.Image) or (
        is_pixels and source.shape[2:] in ((), (1,), (3,), (4,)) and source.ndim > 1
    )


def _pictures_in(source: Any, manifest: Manifest) -> list[Image.Image]:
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
        each = [
            [open_image(read_bytes(one))] if isinstance(one, str | os.PathLike) else _pictures_in(one, manifest)
            for one in source
        ]
        return [picture for pictures in each for picture in pictures] if all(each) else []
    return []


def _picture_sample(
    name: str, pictures: Sequence[Image.Image], manifest: Manifest, file: bytes | None = None
) -> Sample:
    preprocessing = preprocessing_of(manifest)
    if len(pictures) != (count := preprocessing.picture_count):
        given = f"{'only ' if len(pictures) < count else 'at least '}{len(pictures)}"
        cure = (
            "Give it to Device.stream or `splitwire device`, which answer each frame."
            if count == 1
            else "Give a list of them, or a GIF, TIFF or .npy file that holds them."
        )
        raise InputError(
            f"{manifest.name} takes {count} frame{'s' * (count > 1)} at a time, and this has {given}. {cure}"
        )
    pictures = list(map(upright, pictures))
    pixels = (
        preprocessing.pixels(pictures[0]) if count == 1 else np.concatenate(list(map(preprocessing.pixels, pictures)))
    )
    return Sample(name, pixels=pixels, file=file if count == 1 else None, size=source_size(pictures[0]))


def _file_sample(name: str, data: bytes, manifest: Manifest, quick: bool = False) -> Sample:
    if data.startswith(b"PK") or name.lower().endswith(".npz"):
        return _arrays_sample(name, _read_arrays(data), manifest)
    if data.startswith(np.lib.format.MAGIC_PREFIX) or name.lower().endswith(".npy"):
        return _arrays_sample(name, {"arr_0": _read_array(io.BytesIO(data))}, manifest)
    most = manifest.preprocessing.picture_count + 1 if manifest.preprocessing else 1
    return _picture_sample(name, open_frames(data, most, manifest.preprocessing if quick else None), manifest, data)


def _is_hidden(relative: Path) -> bool:
    return any(part.startswith(".") or part == "__MACOSX" for part in relative.parts)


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


def _arrays_sample(name: str, arrays: Mapping[str, Array], manifest: Manifest) -> Sample:
    """Arrays go to the model's inputs by name. Order is trusted only where NumPy numbered them."""
    specs = manifest.cuts[0]
    if len(arrays) == 1 and (stack := _stack(only := next(iter(arrays.values())), manifest)) is not None:
        raise InputError(
            f"This is a stack of {len(stack)} inputs ({TensorSpec.of(only)}). Give them one at a time, or give "
            "`splitwire device` the stack as a .npy file."
        )
    if len(arrays) == 1 and (pictures := _pictures_in(next(iter(arrays.values())), manifest)):
        return _picture_sample(name, pictures, manifest)
    names = [".".join(map(str, path)) for path in manifest.input_structure.paths()]
    numbered = [f"arr_{index}" for index in range(len(specs))]
    order = next(
        (
            keys
            for keys in (names, numbered, list(arrays) * (len(arrays) == 1))
            if len(keys) == len(specs) and arrays.keys() >= set(keys)
        ),
        None,
    )
    if order is None or (order is numbered and len(arrays) > len(specs)):
        named = all(path and isinstance(path[0], str) for path in manifest.input_structure.paths())
        how = ", ".join(f"{key}=..." for key in names) if named else ", ".join(map(str, specs))
        raise InputError(
            f"{manifest.name} takes {'several tensors' if specs[1:] else 'one tensor'}, and this file holds "
            f"{', '.join(map(repr, arrays)):.200}. Write it with numpy.savez(path, {how:.300})"
            + (
                "."
                if named or not specs[1:]
                else ", without names, or name them on the edge: --input-shape NAME=SHAPE."
            )
        )
    fitted = [_fitted(arrays[key], spec) for key, spec in zip(order, specs, strict=True)]
    check_arrays(fitted, specs, manifest.name)
    if count := sum(np.count_nonzero(np.isnan(array)) for array in fitted if array.dtype.kind == "f"):
        _warn_of_nan(name, count)
    return Sample(name, arrays=fitted)


@lru_cache(maxsize=1024)  # a file is read several times: to time it, and to run it
def _warn_of_nan(name: str, count: int) -> None:
    _log.warning("%s holds %s values that are NaN, so its answer may mean nothing.", name, count)


def _stack(array: Array, manifest: Manifest) -> Array | None:
    """The array as a row of inputs, if it holds several. Rows of 8-bit pixels are made pictures again."""
    preprocessing, (spec, *others) = manifest.preprocessing, manifest.cuts[0]
    if array.ndim < 2 or len(array) < 2 or array.shape == spec.shape or (1, *array.shape) == spec.shape:
        return None
    if not (preprocessing and array.dtype == np.uint8):
        return array if not others and spec.shape in (array.shape[1:], (1, *array.shape[1:])) else None
    if preprocessing.picture_count > 1:
        return None
    shape = preprocessing.pixel_spec.shape
    if array.shape[1:] == (math.prod(shape),) and preprocessing.flatten:
        return array.reshape(-1, shape[2], *shape[:2]).transpose(0, 2, 3, 1)
    has_channels_first = array.ndim == 3 and len(array) == shape[2]
    return array if is_picture(array[0]) and not (is_picture(array) or has_channels_first) else None


def _fitted(array: Array, spec: TensorSpec) -> Array:
    if (1, *array.shape) == spec.shape:
        array = array[None]
    # NumPy's default float64 is converted. Whole numbers are not made floats: they are most likely raw pixels.
    if array.dtype.kind == np.dtype(spec.dtype).kind:
        converted = array.astype(spec.dtype, copy=False)
        array = converted if array.dtype.kind == "f" or np.array_equal(converted, array) else array
    return array
