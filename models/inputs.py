"""What a device is asked to run: image files, folders, `.npy` files, tensors, or made-up samples."""

import io
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ..base.errors import InputError
from ..base.stored import PathLike, read_bytes
from .manifest import Manifest
from .preprocessing import Preprocessing, open_image
from .specs import Array, TensorSpec, check_arrays

# HEIC cannot be read, but is listed so that a phone's pictures are reported rather than passed over.
_SUFFIXES = ".jpg .jpeg .jpe .jfif .png .webp .bmp .gif .tif .tiff .ppm .pgm .pbm .avif .heic .heif .npy"


@dataclass(frozen=True)
class Sample:
    """One input. A picture has `pixels`, and `file` if it came from one; anything else has `arrays`."""

    name: str
    arrays: list[Array] | None = None
    pixels: Array | None = None
    file: bytes | None = None

    def model_input(self, manifest: Manifest) -> list[Array]:
        """The tensors at cut 0."""
        if self.pixels is not None:
            return [_preprocessing(manifest).normalise(self.pixels)]
        check_arrays(self.arrays or [], manifest.cuts[0], manifest.name)
        return list(self.arrays or [])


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
            preprocessing = _preprocessing(manifest)
            if source.pixels.shape != preprocessing.pixel_spec.shape:
                return Sample(source.name, pixels=preprocessing.pixels(open_image(source.file)), file=source.file)
        return source
    if isinstance(source, Image.Image):
        return Sample("image", pixels=_preprocessing(manifest).pixels(source))
    if not isinstance(source, str | os.PathLike):
        return Sample("tensor", arrays=manifest.flatten_input(source))
    name, data = os.fspath(source), read_bytes(source)
    try:
        if data.startswith(np.lib.format.MAGIC_PREFIX) or name.lower().endswith(".npy"):
            return _array_sample(name, _read_array(data), manifest)
        image = open_image(data)
        return Sample(name, pixels=_preprocessing(manifest).pixels(image), file=data)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def synthetic_sample(manifest: Manifest, seed: int) -> Sample:
    """A made-up picture for a model that takes pictures, and random tensors for any other."""
    rng = np.random.default_rng(seed % 2**64)
    name = f"synthetic-{seed}"
    if manifest.preprocessing:
        return Sample(name, pixels=synthetic_pixels(manifest.preprocessing.pixel_spec, rng))
    return Sample(name, arrays=[random_array(spec, rng) for spec in manifest.cuts[0]])


def synthetic_pixels(spec: TensorSpec, rng: np.random.Generator) -> Array:
    """Clouds with a photograph's statistics: amplitude falls as 1/frequency, and colour varies less than light."""
    height, width, channels = spec.shape
    frequency = np.hypot(np.fft.fftfreq(height)[:, None], np.fft.rfftfreq(width))
    frequency[0, 0] = np.inf
    noise = np.fft.rfft2(rng.standard_normal((channels + 1, height, width), np.float32))
    light = np.fft.irfft2(noise[:1] / frequency**1.3, (height, width))
    colour = np.fft.irfft2(noise[1:] / frequency**2, (height, width))
    picture = rng.uniform(35, 60) * light / (light.std() or 1) + 18 * colour / (colour.std() or 1)
    picture += rng.uniform(95, 145) + rng.normal(0, 12, (channels, 1, 1))
    return np.ascontiguousarray(picture.clip(0, 255).transpose(1, 2, 0), np.uint8)


def random_array(spec: TensorSpec, rng: np.random.Generator) -> Array:
    """Normal values, or zeros and ones for whole numbers, since those are valid as indices and as masks."""
    values = rng.standard_normal(spec.shape, np.float32) if "float" in spec.dtype else rng.integers(0, 2, spec.shape)
    return np.asarray(values, spec.dtype)


def _is_input(relative: Path) -> bool:
    hidden = any(part.startswith(".") or part == "__MACOSX" for part in relative.parts)
    return not hidden and relative.suffix.lower() in _SUFFIXES.split()


def _preprocessing(manifest: Manifest) -> Preprocessing:
    if manifest.preprocessing is None:
        raise InputError(
            f"{manifest.name} does not say how to prepare a picture. Give it {manifest.cuts[0][0]} in a .npy file, "
            "or give the model a `preprocessing` attribute on the edge."
        )
    return manifest.preprocessing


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
