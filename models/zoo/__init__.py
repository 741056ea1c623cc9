"""Models by name. torch is imported only when one is loaded."""

import inspect
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...base.errors import InputError, first_line
from ...base.stored import PathLike
from ...stages.made_up import random_array, synthetic_pixels
from ...stages.model import SplitModel
from ...stages.preprocessing import Preprocessing
from ...stages.specs import TensorSpec
from ..splitting import split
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
        example_input, name, untrained, preprocessing, labels: As for `split`.
    """

    module: "nn.Module"
    example_input: Any
    name: str
    untrained: bool
    preprocessing: Preprocessing | None
    labels: tuple[str, ...]

    def split(self, *, check: bool = True, check_inputs: Sequence[Any] = ()) -> SplitModel:
        """Returns the module as it is now, cut into stages. `check`, `check_inputs` and errors are those of `split`."""
        return split(
            self.module,
            self.example_input,
            name=self.name,
            untrained=self.untrained,
            preprocessing=self.preprocessing,
            labels=self.labels,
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

    Returns:
        A `LoadedModel`, which `EdgeServer` takes.

    Raises:
        InputError: The name is unknown, or the weights cannot be had or do not fit.
    """
    import torch

    from ...stages.export.snapshot import in_eval_mode
    from ..usual_preprocessing import preprocessing_for, resized, with_aspect

    specs, arguments = _input_specs(input_shape), dict(model_args or {})
    is_file = weights not in ("default", "random") and os.path.exists(weights)
    if weights_key is not None and not is_file:
        raise InputError("--weights-key chooses among the weights in a file. Give --weights FILE too.")
    recipe = _recipe(name, specs, None if is_file else os.fspath(weights))
    untrained = weights == "random" or (weights == "default" and recipe.published is None)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**63)
        module, labels = _built(recipe, name, "random" if untrained else weights, weights_key, arguments)
        preprocessing = preprocessing_for(module) or recipe.preprocessing
        specs = specs or (preprocessing.input_specs if preprocessing else _input_specs(recipe.input_shapes))
        if not specs:
            raise InputError(f"The input shape of {name} is not known. Give it, as in --input-shape 1x3x224x224.")
        preprocessing, rng = resized(preprocessing, tuple(spec.shape for spec in specs)), np.random.default_rng(0)
        if preprocessing and all(spec.dtype == "float32" for spec in specs):
            preprocessing = preprocessing if keep_aspect is None else with_aspect(preprocessing, keep_aspect)
            arrays = preprocessing.model_input(synthetic_pixels(preprocessing.pixel_spec, rng))
        elif keep_aspect is not None:
            raise InputError(f"{name} takes no pictures at this input shape. Drop --keep-aspect or --stretch.")
        else:
            preprocessing, arrays = None, [random_array(spec, rng) for spec in specs]
        tensors = list(map(torch.tensor, arrays))
        example: Any = tensors[0] if len(tensors) == 1 else tuple(tensors)
        if isinstance(input_shape, Mapping):
            example = _named(module, name, dict(zip(input_shape, tensors, strict=False)))
        elif preprocessing and preprocessing.layout == "list":
            example = (tensors,)
        if untrained:
            from .witness import make_witness

            make_witness(module, example, redraw=_is_factory(name))
    # A device is told the model's name, and has no business with the edge's folders.
    return LoadedModel(in_eval_mode(module), example, os.path.basename(name), untrained, preprocessing, labels)


def needs_download(name: str) -> bool:
    """Whether the model's default weights come over the network."""
    return not _is_factory(name) and name.partition(":")[0].lower().replace("_", "-") not in OWN_NAMES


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
