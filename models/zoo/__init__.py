"""Models by name. torch is imported only when one is loaded."""

import inspect
import logging
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...base.errors import InputError, first_line
from ...base.stored import PathLike
from ...stages.made_up import random_array, synthetic_pixels
from ...stages.model import SplitModel
from ...stages.preprocessing import Preprocessing
from ...stages.specs import TensorSpec
from ..detectors import parse_boxes
from ..labels import Labels, labels_from
from ..settling import check_answer
from ..splitting import own_boxes, split
from .hub import PREFIX, folder_named, is_hub_name
from .recipe import OWN_NAMES, Recipe, Wanted

if TYPE_CHECKING:
    from torch import nn

_log = logging.getLogger(__name__)

# One shape, or for each of several inputs a shape or a spec, in order or by the name of its argument.
InputShape = Sequence[int] | Sequence[Sequence[int] | TensorSpec] | Mapping[str, Sequence[int] | TensorSpec]


@dataclass(frozen=True)
class LoadedModel:
    """A model with what is needed to serve it, as `load_model` returns it.

    Attributes:
        module: The `nn.Module`, in eval mode.
        example_input, name, untrained, preprocessing, labels, boxes, answer, output: As for `split`.
        load_again: Loads the same from the same files, as each replica on Ray does to get a tail.
    """

    module: "nn.Module"
    example_input: Any
    name: str
    untrained: bool
    preprocessing: Preprocessing | None
    labels: tuple[str, ...]
    boxes: str | None = None
    load_again: "Callable[[], LoadedModel] | None" = field(default=None, repr=False, compare=False)
    answer: str | None = None
    output: str | None = None

    def split(self, *, check: bool = True, check_inputs: Sequence[Any] = ()) -> SplitModel:
        """Returns the module as it is now, cut into stages. `check`, `check_inputs` and errors are those of `split`."""
        return split(
            self.module,
            self.example_input,
            name=self.name,
            untrained=self.untrained,
            preprocessing=self.preprocessing,
            labels=self.labels,
            boxes=self.boxes,
            answer=self.answer,
            output=self.output,
            check=check,
            check_inputs=check_inputs,
        )


def load_model(
    name: str,
    weights: PathLike = "default",
    input_shape: InputShape | None = None,
    seed: int = 0,
    *,
    weights_key: str | None = None,
    model_args: Mapping[str, object] | None = None,
    keep_aspect: bool | None = None,
    preprocess: str | Preprocessing | None = None,
    bgr: bool = False,
    labels: Labels | None = None,
    boxes: str | None = None,
    answer: str | None = None,
    output: str | None = None,
    mean: float | Sequence[float] | None = None,
    std: float | Sequence[float] | None = None,
    resize: int | None = None,
    interpolation: str | None = None,
    value_range: tuple[float, float] | None = None,
) -> LoadedModel:
    """Build a model by name, and load its weights.

    Args:
        name: `hf:ORG/NAME` on the Hugging Face hub, with any `@REVISION`, or `hf:FOLDER`. Or a torchvision model, one
            of the paper's, `timm:NAME`, `file.py:factory` or `package.module:factory`.
        weights: "default" (the published ones, or a factory's own), torchvision's name for a set such as
            "IMAGENET1K_V1", "random", a file, or a folder of shards. A model for which none are published gets random
            ones by default. Random weights mark the model untrained.
        input_shape: One shape, a list of several, or a dict of them by the names of the model's arguments.
        seed: Seeds random weights.
        weights_key: Which of a file's several sets of weights to take, such as "ema".
        model_args: Arguments for the model's constructor or factory.
        keep_aspect: Whether to pad pictures instead of cropping or stretching them. By default only detectors do.
        preprocess: How pictures become inputs: "imagenet", "letterbox", "stretch" or a `Preprocessing`. The default is
            the model's own, or else "letterbox" if `boxes` is given.
        bgr: The model wants blue first.
        labels, boxes, answer, output: As for `split`. A classifier of timm or transformers that is asked for an
            "embedding" gives what its last layer would read.
        mean, std: One value or three (red, green, blue), for pixels from 0 to 1. These and the next three replace
            those of the preprocessing.
        resize: Scale a picture's shorter side to this, and crop its centre.
        interpolation: "nearest", "bilinear", "bicubic" or "lanczos".
        value_range: The values that are black and white in pictures of more than 8 bits, such as (0, 4095).

    Returns:
        A `LoadedModel`, which `EdgeServer` takes.

    Raises:
        InputError: The name is unknown, or the weights cannot be had or do not fit.
    """
    import torch

    from ...stages.export.snapshot import in_eval_mode
    from ..usual_preprocessing import preprocessing_for, warn_if_it_has_a_processor, warn_if_trained_stretched
    from .pictures import PictureOptions

    pictures = PictureOptions(preprocess, keep_aspect, bgr, mean, std, resize, interpolation, value_range)
    again = partial(
        load_model,
        _absolute_name(name),
        os.path.abspath(weights) if _is_file(weights) else weights,
        input_shape,
        seed,
        weights_key=weights_key,
        model_args=model_args,
        boxes=boxes,
        answer=answer,
        output=output,
        **vars(pictures),
    )
    specs = _input_specs(input_shape)
    given_labels = None if labels is None else labels_from(labels)
    if boxes is not None:
        parse_boxes(boxes)
    check_answer(answer, boxes)
    if weights_key is not None and not _is_file(weights):
        raise InputError("--weights-key chooses among the weights in a file. Give --weights FILE too.")
    weights_name, weights_path = (None, weights) if _is_file(weights) else (os.fspath(weights), None)
    recipe = _recipe(name, Wanted(specs[0].shape if specs else None, weights_name, weights_path, answer))
    if recipe.refusal and not pictures.states_a_preprocessing:
        raise InputError(recipe.refusal)
    untrained = weights == "random" or (weights == "default" and recipe.published is None)

    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**63)
        module, own_labels = _built(recipe, name, "random" if untrained else weights, weights_key, model_args or {})
        recipe.prepare(module)
        boxes = boxes or own_boxes(module)
        base = pictures.base(preprocessing_for(module) or recipe.preprocessing, boxes)
        if recipe.caveat and not specs:
            _log.warning("%s", recipe.caveat)
        specs = specs or (base.input_specs if base else _input_specs(recipe.input_shapes))
        if not specs:
            raise InputError(f"The input shape of {name} is not known. Give it, as in --input-shape 1x3x224x224.")

        rng = np.random.default_rng(0)
        if preprocessing := pictures.applied(base, specs, name):
            if keep_aspect is None:
                warn_if_trained_stretched(module, preprocessing, name)
            if _is_factory(name) and isinstance(preprocess, str) and mean is None:
                warn_if_it_has_a_processor(module, preprocess)
            arrays = preprocessing.model_input(synthetic_pixels(preprocessing.pixel_spec, rng))
        else:
            arrays = [random_array(spec, rng) for spec in specs]

        tensors = list(map(torch.tensor, arrays))
        example: Any = tensors[0] if len(tensors) == 1 else tuple(tensors)
        if isinstance(input_shape, Mapping):
            example = _named(module, name, dict(zip(input_shape, tensors, strict=False)))
        elif preprocessing and preprocessing.layout == "list":
            example = (tensors,)
        if untrained:
            from .witness import make_witness

            make_witness(module, example, redraw=_is_factory(name))

    return LoadedModel(
        module=in_eval_mode(module),
        example_input=example,
        name=recipe.name or os.path.basename(name),  # a device is told it, and has no business with the edge's folders
        untrained=untrained,
        preprocessing=preprocessing,
        labels=own_labels if given_labels is None else given_labels,
        boxes=boxes,
        load_again=again,
        answer=answer or (None if output or boxes else recipe.answer),
        output=output or recipe.output,
    )


def needs_download(name: str) -> bool:
    """Whether the model's default weights come over the network."""
    if is_hub_name(name):
        return folder_named(name) is None
    return not _is_factory(name) and name.partition(":")[0].lower().replace("_", "-") not in OWN_NAMES


def _is_file(weights: PathLike) -> bool:
    return weights not in ("default", "random") and os.path.exists(weights)


def _absolute_name(name: str) -> str:
    if is_hub_name(name):
        return f"{PREFIX}{folder}" if (folder := folder_named(name)) else name
    source, colon, factory = name.rpartition(":")
    return os.path.abspath(os.path.expanduser(source)) + colon + factory if source.endswith(".py") else name


def _is_factory(name: str) -> bool:
    if is_hub_name(name):
        return False
    return name.endswith(".py") or (":" in name and name.partition(":")[0].lower() not in ("timm", "mlp"))


def _recipe(name: str, wanted: Wanted) -> Recipe:
    from .catalogue import named_recipe
    from .factories import factory_recipe
    from .weight_files import refuse_onnx, refuse_program

    if name.endswith(".pt2"):
        raise refuse_program(name)
    if name.lower().endswith(".onnx"):
        raise refuse_onnx(name)
    if re.search(r"\.(pth?|safetensors|ckpt|bin)$", name):
        raise InputError(f"{name} is a file, and --model names a network. Give that, and its weights with --weights.")
    return factory_recipe(name) if _is_factory(name) else named_recipe(name, wanted)


def _built(
    recipe: Recipe, name: str, weights: PathLike, key: str | None, arguments: Mapping[str, object]
) -> tuple["nn.Module", tuple[str, ...]]:
    """The network with its weights, and the names of its classes if they still apply."""
    from .checkpoints import load_checkpoint

    labels = recipe.labels if arguments.get("num_classes", len(recipe.labels)) == len(recipe.labels) else ()
    is_named = weights == "default" or (str(weights).upper() in recipe.weights_names and not os.path.exists(weights))
    if not (is_named or weights == "random" or os.path.exists(weights)):
        names = "".join(f"{one}, " for one in recipe.weights_names if one != "DEFAULT")
        raise InputError(f"There is no weights file {weights}. Give default, {names}random or the path of a file.")
    try:
        if weights == "random":
            return recipe.build(**arguments), labels
        if is_named and recipe.published:
            return recipe.published(**arguments), labels
        module, other_classes = load_checkpoint(recipe, name, weights, key, arguments)
    except InputError:
        raise
    except Exception as error:  # a constructor raises what it likes
        if not arguments:
            raise
        raise InputError(
            f"{name} cannot be built with {', '.join(arguments)}: {first_line(error)}. Check --model-arg."
        ) from None
    return module, () if other_classes else labels


def _named(module: "nn.Module", name: str, example: dict[str, Any]) -> dict[str, Any]:
    signature = inspect.signature(module.forward)
    try:
        signature.bind(**example)
    except TypeError as error:
        raise InputError(
            f"The names do not fit {name} ({error}). Name its inputs from: {', '.join(signature.parameters):.200}."
        ) from None
    return example


def _input_specs(shape: Any) -> tuple[TensorSpec, ...]:
    shape = list(shape.values()) if isinstance(shape, Mapping) else shape
    shapes = [shape] if shape and isinstance(shape[0], int) else shape or ()
    return tuple(item if isinstance(item, TensorSpec) else TensorSpec("float32", tuple(item)) for item in shapes)
