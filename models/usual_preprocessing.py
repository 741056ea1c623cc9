"""How pictures are prepared for a model, at the input shape that was asked for."""

import logging
import math
from dataclasses import replace
from typing import Any

from torch import nn

from ..base.errors import InputError
from ..stages.preprocessing import Preprocessing

_DETECTOR_STRIDE = 32  # torchvision pads a detector's input to a multiple of this anyway
_USUAL_ASPECT = 4 / 3
_UNSCALED: dict[str, Any] = {"mean": (0.0, 0.0, 0.0), "std": (1.0, 1.0, 1.0)}
NAMED = {
    "imagenet": Preprocessing(224, 224, resize=256),
    # As YOLO's own programs prepare a picture.
    "letterbox": Preprocessing(
        640, 640, **_UNSCALED, fit="border", scaled=(640, 640), fill=(114,) * 3, antialias=False
    ),
    "stretch": Preprocessing(224, 224, **_UNSCALED),
}

_log = logging.getLogger(__name__)


def preprocessing_named(name: str, own: Preprocessing | None) -> Preprocessing:
    """One of the usual ones, at the size and in the layout of the model's `own`, if it has one."""
    if name not in NAMED:
        raise InputError(f"There is no preprocessing {name!r:.40}. Choose from: {', '.join(NAMED)}.")
    if own is None:
        return NAMED[name]
    sized = resized(NAMED[name], ((1, 3, own.height, own.width),))
    assert sized is not None
    return replace(sized, layout=own.layout, frames=own.frames, flatten=own.flatten)


def warn_if_trained_stretched(module: nn.Module, preprocessing: Preprocessing | None, name: str) -> None:
    """torchvision stretches SSD's pictures. Padding them stays the default, since programs may rely on it."""
    if preprocessing and preprocessing.fit == "pad" and getattr(getattr(module, "transform", None), "fixed_size", None):
        _log.warning(
            "Pictures are padded for %s, where torchvision stretches them. For its own answers give --stretch, or "
            "keep_aspect=False to load_model.",
            name,
        )


def warn_if_it_has_a_processor(module: nn.Module, preprocess: str) -> None:
    """A transformers model that came from a checkpoint has its own preprocessing there, which is seldom a usual one."""
    if source := getattr(getattr(module, "config", None), "name_or_path", None):
        _log.warning(
            "%s has a processor of its own, and --preprocess %s may give other answers. --model hf:%s uses its own.",
            *(source, preprocess, source),
        )


def preprocessing_for(module: nn.Module, example_input: Any = None) -> Preprocessing | None:
    """The module's own `preprocessing`, or that of a torchvision detector, which scales and normalises by itself."""
    if isinstance(own := getattr(module, "preprocessing", None), Preprocessing):
        return own
    transform: Any = getattr(module, "transform", None)
    home = getattr(getattr(type(module), "forward", None), "__module__", None) or ""
    if not home.startswith("torchvision.models.detection") or len(getattr(transform, "image_mean", ())) not in (1, 3):
        return None
    height = transform.min_size[-1]
    width = min(math.ceil(height * _USUAL_ASPECT / _DETECTOR_STRIDE) * _DETECTOR_STRIDE, transform.max_size)
    width, height = transform.fixed_size or (width, height)
    zeros, ones = (0.0,) * len(transform.image_mean), (1.0,) * len(transform.image_mean)
    fill = tuple(min(max(round(255 * value), 0), 255) for value in transform.image_mean)
    preprocessing = Preprocessing(height, width, zeros, ones, fit="pad", fill=fill, layout="list")
    if example_input is None:
        return preprocessing
    pictures = example_input[0] if type(example_input) is tuple and len(example_input) == 1 else example_input
    if not (
        isinstance(pictures, list) and len(pictures) == 1 and str(getattr(pictures[0], "dtype", "")).endswith("float32")
    ):
        return None
    return resized(preprocessing, (tuple(pictures[0].shape),))


def resized(preprocessing: Preprocessing | None, shapes: tuple[tuple[int, ...], ...]) -> Preprocessing | None:
    """A model's preprocessing for other input shapes, cropping the same share; None if those are not its pictures."""
    if preprocessing is None or shapes == tuple(spec.shape for spec in preprocessing.input_specs):
        return preprocessing
    own, shape = preprocessing.input_spec.shape, shapes[0]
    if preprocessing.layout == "list" and len(shape) == 4 and shape[0] == 1:
        shape = shape[1:]
    free = 3 if preprocessing.layout == "clip" else 2
    if preprocessing.flatten or len(set(shapes)) > 1 or len(shapes) > len(preprocessing.input_specs):
        return None
    if len(shape) != len(own) or shape[:-free] != own[:-free]:
        return None
    height, width = shape[-2:]
    resize = preprocessing.resize and round(preprocessing.resize * max(height, width) / preprocessing.height)
    scaled = preprocessing.scaled and (
        round(preprocessing.scaled[0] * height / preprocessing.height),
        round(preprocessing.scaled[1] * width / preprocessing.width),
    )
    frames = shape[-3] if preprocessing.layout == "clip" else 1
    return replace(preprocessing, height=height, width=width, resize=resize, scaled=scaled, frames=frames)


def with_aspect(preprocessing: Preprocessing, keep: bool) -> Preprocessing:
    """The same, but padding the whole picture, or else not padding it."""
    if keep:
        return replace(preprocessing, fit="pad", resize=None, scaled=None)
    return replace(preprocessing, fit=None) if preprocessing.fit == "pad" else preprocessing
