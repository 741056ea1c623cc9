"""One input as the stages take it, and made-up ones."""

from dataclasses import dataclass

import numpy as np

from ..base.errors import InputError
from .manifest import Manifest
from .preprocessing import Preprocessing
from .specs import Array, TensorSpec, check_arrays


@dataclass(frozen=True)
class Sample:
    """One input. A picture has `pixels`, and `file` if it came from one; anything else has `arrays`.

    `size` is the upright picture's own width and height.
    """

    name: str
    arrays: list[Array] | None = None
    pixels: Array | None = None
    file: bytes | None = None
    size: tuple[int, int] | None = None

    def model_input(self, manifest: Manifest) -> list[Array]:
        """The tensors at cut 0."""
        if self.pixels is not None:
            return preprocessing_of(manifest).model_input(self.pixels)
        check_arrays(self.arrays or [], manifest.cuts[0], manifest.name)
        return list(self.arrays or [])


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


def preprocessing_of(manifest: Manifest) -> Preprocessing:
    """How the model prepares a picture, or a refusal if it does not say."""
    if manifest.preprocessing is None:
        raise InputError(
            f"{manifest.name} does not say how to prepare a picture. Give it {manifest.cuts[0][0]} in a .npy file, "
            "or give the model a `preprocessing` attribute on the edge."
        )
    return manifest.preprocessing
