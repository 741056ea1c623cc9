"""What the zoo knows about a model before it builds it."""

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ...base.errors import InputError
from ...base.stored import PathLike
from ...stages.preprocessing import Preprocessing

if TYPE_CHECKING:
    import torch
    from torch import nn

# The models that come from neither torchvision nor timm.
OWN_NAMES = ("alexnet-paper", "autoencoder", "mlp", "efficientnet-lite0")


@dataclass(frozen=True)
class Recipe:
    """`build` makes the network, with arguments for its constructor; `published` makes it with its trained weights.

    `variant` gives the arguments that a state dict implies, beyond its number of classes and those that the user gave.
    `as_published` makes the network from a file's bytes and state, if that file is one of the published ones.

    Attributes:
        name: What devices call it, if not what the user did.
        prepare: Changes the network once it has its weights, so that it gives the answer.
        answer, output: The kind of answer that a checkpoint states, and the one output that holds it.
        refusal: Why its own preprocessing cannot be used. The user must then state one.
        caveat: A warning about that preprocessing, unless the user chooses the input's shape.
    """

    build: Callable[..., "nn.Module"]
    published: Callable[..., "nn.Module"] | None = None
    input_shapes: tuple[tuple[int, ...], ...] = ()
    preprocessing: Preprocessing | None = None
    labels: tuple[str, ...] = ()
    takes_class_count: bool = False
    variant: Callable[[Mapping[str, "torch.Tensor"], Mapping[str, object]], dict[str, object]] = lambda *_: {}
    weights_names: tuple[str, ...] = ()
    as_published: Callable[..., "nn.Module | None"] = lambda *_, **__: None
    name: str | None = None
    prepare: Callable[["nn.Module"], object] = lambda _: None
    answer: str | None = None
    output: str | None = None
    refusal: str | None = None
    caveat: str | None = None


@dataclass(frozen=True)
class Wanted:
    """What the user asks of a model that bears on how it is built.

    Attributes:
        shape: Of the first input.
        weights_name: That of a published set.
        weights_path: A file or folder of weights.
    """

    shape: tuple[int, ...] | None
    weights_name: str | None
    weights_path: PathLike | None
    answer: str | None


def classifier_kind(problem_type: object, class_count: int) -> str:
    """The kind of answer that the pipelines of transformers give a classifier."""
    if class_count == 0:
        return "embedding"
    if problem_type == "regression":
        return "values"
    return "labels" if problem_type == "multi_label_classification" or class_count == 1 else "classes"


def imagenet_labels() -> tuple[str, ...]:
    """torchvision's names for the 1,000 classes."""
    from torchvision.models import AlexNet_Weights

    return tuple(AlexNet_Weights.DEFAULT.meta["categories"])


def extra(module: str, name: str) -> Any:
    """A library that comes with the extra of this name."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"This model needs {module}. In splitwire's folder, run: pip install '.[{name}]'") from None
