"""Models by name. torch is imported only when one is loaded."""

import inspect
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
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
from ..splitting import own_boxes, split
from .recipe import OWN_NAMES, Recipe

if TYPE_CHECKING:
    from torch import nn

# One shape, or for each of several inputs a shape or a spec, in order or by the name of its argument.
InputShape = Sequence[int] | Sequence[Sequence[int] | TensorSpec] | Mapping[str, Sequence[int] | TensorSpec]


@dataclass(frozen=True)
class LoadedModel:
    """A model with what is needed to serve it, as `load_model` returns it.

    Attributes:
        module: The `nn.Module`, in eval mode.
        example_input, name, untrained, preprocessing, labels, boxes: As for `split`.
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
) -> LoadedModel:
    """Build a model by name, and load its weights.

    Args:
        name: A torchvision model, one of the paper's, `timm:NAME`, `file.py:factory` or `package.module:factory`.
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
        labels, boxes: As for `split`.

    Returns:
        A `LoadedModel`, which `EdgeServer` takes.

    Raises:
        InputError: The name is unknown, or the weights cannot be had or do not fit.
    """
    import torch

    from ...stages.export.snapshot import in_eval_mode
    from ..usual_preprocessing import preprocessing_for, resized, warn_if_trained_stretched, with_aspect

    again = partial(
        load_model,
        _absolute_name(name),
        os.path.abspath(weights) if _is_file(weights) else weights,
        input_shape,
        seed,
        weights_key=weights_key,
        model_args=model_args,
        keep_aspect=keep_aspect,
        preprocess=preprocess,
        bgr=bgr,
        boxes=boxes,
    )
    specs = _input_specs(input_shape)
    given_labels = None if labels is None else labels_from(labels)
    if boxes is not None:
        parse_boxes(boxes)
    if weights_key is not None and not _is_file(weights):
        raise InputError("--weights-key chooses among the weights in a file. Give --weights FILE too.")
    recipe = _recipe(name, specs, None if _is_file(weights) else os.fspath(weights))
    untrained = weights == "random" or (weights == "default" and recipe.published is None)

    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**63)
        module, own_labels = _built(recipe, name, "random" if untrained else weights, weights_key, model_args or {})
        boxes = boxes or own_boxes(module)
        own = preprocessing_for(module) or recipe.preprocessing
        preprocessing = _asked_for(own, preprocess, boxes, keep_aspect)
        specs = specs or (preprocessing.input_specs if preprocessing else _input_specs(recipe.input_shapes))
        if not specs:
            raise InputError(f"The input shape of {name} is not known. Give it, as in --input-shape 1x3x224x224.")

        preprocessing = resized(preprocessing, tuple(spec.shape for spec in specs))
        rng = np.random.default_rng(0)
        if preprocessing and all(spec.dtype == "float32" for spec in specs):
            if keep_aspect is None:
                warn_if_trained_stretched(module, preprocessing, name)
            else:
                preprocessing = with_aspect(preprocessing, keep_aspect)
            preprocessing = _blue_first(preprocessing) if bgr else preprocessing
            arrays = preprocessing.model_input(synthetic_pixels(preprocessing.pixel_spec, rng))
        elif keep_aspect is not None:
            raise InputError(f"{name} takes no pictures at this input shape. Drop --keep-aspect or --stretch.")
        elif preprocess is not None:
            raise InputError(f"--preprocess makes one colour picture. Give {name} a shape such as 1x3x224x224.")
        elif bgr:
            raise InputError(f"{name} does not say how to prepare a picture. With --bgr, give --preprocess too.")
        else:
            preprocessing = None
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
        name=os.path.basename(name),  # a device is told it, and has no business with the edge's folders
        untrained=untrained,
        preprocessing=preprocessing,
        labels=own_labels if given_labels is None else given_labels,
        boxes=boxes,
        load_again=again,
    )


def needs_download(name: str) -> bool:
    """Whether the model's default weights come over the network."""
    return not _is_factory(name) and name.partition(":")[0].lower().replace("_", "-") not in OWN_NAMES


def _asked_for(
    own: Preprocessing | None, asked: str | Preprocessing | None, boxes: str | None, keep_aspect: bool | None
) -> Preprocessing | None:
    from ..usual_preprocessing import NAMED, preprocessing_named

    if isinstance(asked, Preprocessing):
        return asked
    if asked is not None:
        if keep_aspect is not None:
            raise InputError("--preprocess says how pictures are fitted. Drop --keep-aspect or --stretch.")
        return preprocessing_named(asked, own or (NAMED["letterbox"] if boxes else None))
    if boxes and own in (None, NAMED["letterbox"]):
        return preprocessing_named("stretch" if keep_aspect is False else "letterbox", NAMED["letterbox"])
    return own


def _blue_first(recipe: Preprocessing) -> Preprocessing:
    """Each colour keeps its mean, its deviation and its fill."""
    if recipe.bgr:
        return recipe
    fill = recipe.fill and recipe.fill[::-1]
    return replace(recipe, bgr=True, mean=recipe.mean[::-1], std=recipe.std[::-1], fill=fill)


def _is_file(weights: PathLike) -> bool:
    return weights not in ("default", "random") and os.path.exists(weights)


def _absolute_name(name: str) -> str:
    source, colon, factory = name.rpartition(":")
    return os.path.abspath(os.path.expanduser(source)) + colon + factory if source.endswith(".py") else name


def _is_factory(name: str) -> bool:
    return name.endswith(".py") or (":" in name and name.partition(":")[0].lower() not in ("timm", "mlp"))


def _recipe(name: str, specs: Sequence[TensorSpec], weights_name: str | None) -> Recipe:
    from .catalogue import named_recipe
    from .factories import factory_recipe
    from .weight_files import refuse_program

    if name.endswith(".pt2"):
        raise refuse_program(name)
    if re.search(r"\.(pth?|safetensors|ckpt|bin|onnx)$", name):
        raise InputError(f"{name} is a file, and --model names a network. Give that, and its weights with --weights.")
    return (
        factory_recipe(name)
        if _is_factory(name)
        else named_recipe(name, specs[0].shape if specs else None, weights_name)
    )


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
