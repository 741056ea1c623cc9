"""Made-up inputs, which are the same for the same seed."""

import io

import numpy as np
from PIL import Image

from .manifest import Manifest
from .preprocessing import Preprocessing
from .specs import Array, TensorSpec


def made_up_tensors(manifest: Manifest, seed: int) -> list[Array]:
    """The tensors at cut 0: those of a made-up picture for a model that takes pictures, and otherwise random."""
    if manifest.preprocessing:
        return manifest.preprocessing.model_input(made_up_pixels(manifest.preprocessing, seed))
    rng = np.random.default_rng(seed % 2**64)
    return [random_array(spec, rng) for spec in manifest.cuts[0]]


def made_up_pixels(preprocessing: Preprocessing, seed: int) -> Array:
    """A picture, as it is once resized."""
    return synthetic_pixels(preprocessing.pixel_spec, np.random.default_rng(seed % 2**64))


def made_up_file(preprocessing: Preprocessing) -> bytes:
    """A JPEG file that is somewhat larger than the model's input."""
    pixels = synthetic_pixels(TensorSpec("uint8", (192, 256, 3)), np.random.default_rng(0))
    tiles = -(-3 * max(preprocessing.height, preprocessing.width) // (2 * len(pixels)))
    file = io.BytesIO()
    Image.fromarray(np.tile(pixels, (tiles, tiles, 1))).save(file, "JPEG", quality=90)
    return file.getvalue()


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
