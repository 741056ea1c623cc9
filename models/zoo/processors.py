"""Finds the `Preprocessing` that does what a transformers image processor does, by trying both on pictures.

Processors differ in which of their settings they heed, so the settings only suggest what to try.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image

from ...base.errors import InputError, first_line
from ...stages.made_up import synthetic_pixels
from ...stages.preprocessing import Preprocessing
from ...stages.specs import Array, TensorSpec
from .hub import Checkpoint, read_settings
from .recipe import Recipe

_USUAL_SIZE = (480, 640)  # height and width of the picture whose shape is taken, if each gets another
# Neighbouring widths give a crop every remainder of its margin, and so show how that is rounded.
_ODD_SIZES = ((611, 407), *((375, width) for width in range(500, 508)))
_INTERPOLATIONS: Any = ("bilinear", "bicubic", "lanczos", "nearest")
_MOST_ERROR = 0.3  # in grey levels, on average. Two libraries' resizing rounds differently by far less


def load_processor(transformers: Any, checkpoints: Sequence[Checkpoint], config: Any) -> Any:
    """The image processor of the first checkpoint that has one, or None."""
    for checkpoint in checkpoints:
        if (file := checkpoint.first_of("preprocessor_config.json", "processor_config.json")) is None:
            continue
        settings = read_settings(file)
        settings = settings.get("image_processor", settings)
        kind = str(settings.get("image_processor_type"))
        if "auto_map" in settings and not hasattr(transformers, kind):
            raise InputError(
                f"The processor of {checkpoint.name} is code from the hub, which is never run. Load the model in a "
                "factory of your own: --model file.py:factory."
            )
        try:
            return transformers.AutoImageProcessor.from_pretrained(
                checkpoint.folder, config=config, processor_config=settings, trust_remote_code=False
            )
        except Exception as error:  # each processor checks its values in its own way
            raise InputError(f"transformers cannot read {file} ({first_line(error)}). Save it again.") from None
    return None


def with_preprocessing(recipe: Recipe, processor: Any, channels: int, name: str) -> Recipe:
    """The recipe with the processor's preprocessing, or with the reason why it has none."""
    cure = "Say how to prepare pictures with --input-shape, --mean and --std, and any --resize"
    try:
        plain = _measured(processor, channels)
        pictures = [_picture(size, channels) for size in _ODD_SIZES]
        own = [_processed(processor, picture) for picture in pictures]
    except Exception as error:  # the library's own code runs here
        return replace(
            recipe, refusal=f"The processor of {name} makes no single picture ({first_line(error)}). {cure}."
        )

    # No fixed shape suits a detector that keeps each picture's aspect ratio, but its boxes are shares of the sides.
    is_stretched = recipe.answer == "boxes" and len({one.shape for one in own}) > 1
    if is_stretched:
        pictures = [_picture(_USUAL_SIZE, channels)]
        own = [_processed(processor, pictures[0])]
    errors = {one: _error(one, pictures, own) for one in _candidates(processor, plain)}
    best = min(errors, key=errors.__getitem__)
    if errors[best] > _MOST_ERROR:
        return replace(
            recipe,
            refusal=f"The {type(processor).__name__} of {name} does more than resize, crop and normalise a picture to "
            f"one shape, which cannot be reproduced. {cure}. Its mean is {_listed(plain.mean)} and its std "
            f"{_listed(plain.std)}.",
        )
    caveat = (
        f"{name}'s own processor keeps each picture's aspect ratio, and here all are stretched to {best.width}x"
        f"{best.height}. Pictures that are not 4:3 get somewhat other boxes: for those, give their own --input-shape."
    )
    return replace(recipe, preprocessing=best, caveat=caveat if is_stretched else None)


def _measured(processor: Any, channels: int) -> Preprocessing:
    """A plain stretch with the shape, the means and the order of colours that the processor gives to flat pictures."""

    def centre(colour: str) -> tuple[Array, tuple[int, ...]]:
        values = _processed(processor, Image.new("RGB" if channels == 3 else "L", _USUAL_SIZE[::-1], colour))
        return values[:, values.shape[1] // 2, values.shape[2] // 2].astype(np.float64), values.shape

    (black, shape), (white, _), (red, _) = map(centre, ("black", "white", "red"))
    std = 1 / (white - black)
    mean, std = (tuple(float(f"{value:.5g}") + 0.0 for value in values) for values in (-black * std, std))
    return Preprocessing(shape[1], shape[2], mean, std, bgr=bool(red[0] == black[0]))


def _candidates(processor: Any, plain: Preprocessing) -> Iterator[Preprocessing]:
    size = dict(getattr(processor, "size", None) or {})
    ratios = (1, getattr(processor, "crop_pct", None) or 224 / 256)
    fits: list[dict[str, Any]] = []
    for ratio in ratios:
        if side := size.get("shortest_edge") or size.get("height"):
            fits.append({"resize": int(side / ratio)})
        if size.get("height") and size.get("width"):
            fits.append({"fit": "squash", "scaled": (int(size["height"] / ratio), int(size["width"] / ratio))})
    roundings: list[dict[str, Any]] = [{"crop_rounding": "nearest"}, {"crop_rounding": "down"}]
    crops = [fit | rounding for fit in fits for rounding in roundings]
    for interpolation in _INTERPOLATIONS:
        for fit in [{}, *crops]:
            yield replace(plain, interpolation=interpolation, **fit)


def _error(candidate: Preprocessing, pictures: Sequence[Image.Image], own: Sequence[Array]) -> float:
    """The mean difference in grey levels, on the picture where it is largest."""
    levels = 255 * np.array(candidate.std)[:, None, None]
    errors = []
    for picture, expected in zip(pictures, own, strict=True):
        (got,) = candidate.normalise(candidate.pixels(picture))
        errors.append(float(np.abs((got - expected) * levels).mean()) if got.shape == expected.shape else np.inf)
    return max(errors)


def _processed(processor: Any, picture: Image.Image) -> Array:
    """Channels x height x width, without padding that the model is told to ignore."""
    made = processor(images=picture, return_tensors="pt")
    (values,) = made["pixel_values"].float().numpy()
    if "pixel_mask" in made:
        (mask,) = made["pixel_mask"].numpy()
        values = values[:, : mask[:, 0].sum(), : mask[0].sum()]
    return np.asarray(values)


def _picture(size: tuple[int, int], channels: int) -> Image.Image:
    """It has fine detail, which tells one interpolation from another."""
    rng = np.random.default_rng(0)
    clouds = synthetic_pixels(TensorSpec("uint8", (*size, channels)), rng)
    return Image.fromarray((clouds + rng.normal(0, 30, clouds.shape)).clip(0, 255).astype(np.uint8).squeeze())


def _listed(values: Sequence[float]) -> str:
    return ",".join(f"{value:g}" for value in values)
