"""What the zoo knows about a model before it builds it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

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
