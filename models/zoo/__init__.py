"""Models by name. torch is imported only when one is loaded."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...base.errors import InputError
from ...base.stored import PathLike
from ...stages.model import SplitModel
from ...stages.preprocessing import Preprocessing
from ...stages.samples import random_array, synthetic_pixels
from ...stages.specs import TensorSpec
from ...stages.splitting import split
from .recipe import OWN_NAMES, Recipe

if TYPE_CHECKING:
    from torch import nn

# One shape, or for each of several inputs a shape or a spec.
InputShape = Sequence[int] | Sequence[Sequence[int] | TensorSpec]


@dataclass(frozen=True)
class LoadedModel:
    """A module in eval mode, with what is needed to serve it."""

    module: "nn.Module"
    example_input: Any
    name: str
    untrained: bool
    preprocessing: Preprocessing | None
    labels: tuple[str, ...]

    def split(self) -> SplitModel:
        """The module as it is now, cut into stages."""
        return split(
            self.module,
            self.example_input,
            name=self.name,
            untrained=self.untrained,
            preprocessing=self.preprocessing,
            labels=self.labels,
        )


def load_model(
    name: str, weights: PathLike = "default", input_shape: InputShape | None = None, seed: int = 0
) -> LoadedModel:
    """A torchvision model, one of the paper's, `timm:NAME`, `file.py:factory` or `package.module:factory`.

    `weights` is "default" (the published ones, or a factory's own), "random" or a file. A model for which none
    are published gets random ones by default. Random weights follow `seed`, and mark the model untrained.
    """
    import torch

    from .catalogue import named_recipe, resized
    from .factories import factory_recipe

    specs = _input_specs(input_shape)
    is_factory = _is_factory(name)
    recipe = factory_recipe(name) if is_factory else named_recipe(name, specs[0].shape if specs else None)
    untrained = weights == "random" or (weights == "default" and recipe.published is None)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**63)
        module, labels = (recipe.build(), recipe.labels) if untrained else _trained(recipe, name, weights)
        own = getattr(module, "preprocessing", None)
        preprocessing = own if isinstance(own, Preprocessing) else recipe.preprocessing
        specs = specs or ((preprocessing.input_spec,) if preprocessing else _input_specs(recipe.input_shapes))
        if not specs:
            raise InputError(f"The input shape of {name} is not known. Give it, as in --input-shape 1x3x224x224.")
        preprocessing = resized(preprocessing, tuple(spec.shape for spec in specs))
        rng = np.random.default_rng(0)
        if preprocessing and specs == (preprocessing.input_spec,):
            tensors = [torch.tensor(preprocessing.normalise(synthetic_pixels(preprocessing.pixel_spec, rng)))]
        else:
            preprocessing, tensors = None, [torch.tensor(random_array(spec, rng)) for spec in specs]
        if untrained:
            from .witness import make_witness

            make_witness(module, tensors, redraw=is_factory)
    example = tensors[0] if len(tensors) == 1 else tuple(tensors)
    # A device is told the model's name, and has no business with the edge's folders.
    return LoadedModel(module.eval(), example, os.path.basename(name), untrained, preprocessing, labels)


def needs_download(name: str) -> bool:
    """Whether the model's default weights come over the network."""
    return not _is_factory(name) and name.partition(":")[0].lower().replace("_", "-") not in OWN_NAMES


def _is_factory(name: str) -> bool:
    return name.endswith(".py") or (":" in name and name.partition(":")[0].lower() not in ("timm", "mlp"))


def _trained(recipe: Recipe, name: str, weights: PathLike) -> tuple["nn.Module", tuple[str, ...]]:
    from .checkpoints import load_checkpoint

    if weights == "default" and recipe.published:
        return recipe.published(), recipe.labels
    if not os.path.exists(weights):
        raise InputError(f"There is no weights file {weights}. Give default, random or the path of a file.")
    module, other_classes = load_checkpoint(recipe, name, weights)
    return module, () if other_classes else recipe.labels


def _input_specs(shape: Any) -> tuple[TensorSpec, ...]:
    shapes = [shape] if shape and isinstance(shape[0], int) else shape or ()
    return tuple(item if isinstance(item, TensorSpec) else TensorSpec("float32", tuple(item)) for item in shapes)
