"""Layer tables of the paper's networks, counted from their architectures so that planning needs no torch."""

import itertools
from collections.abc import Sequence

from ..base.errors import InputError
from .checks import MAX_STAGES, whole_number
from .scenario import Layer, LayerTable


def builtin_table(model: str) -> LayerTable | None:
    """The table of autoencoder, alexnet-paper, alexnet or `mlp[:width=W,depth=D]`. None for any other name."""
    name, _, options = model.partition(":")
    if name == "mlp":
        return mlp_table(**_mlp_options(options))
    if model == "alexnet":
        return _alexnet(side=224, first_padding=2, channels=(64, 192, 384, 256, 256))
    return paper_tables().get(model)


def paper_tables() -> dict[str, LayerTable]:
    """The two networks of the paper's Section V."""
    return {
        "autoencoder": LayerTable(784, _dense((784, 128, 64, 32, 10, 32, 64, 128, 784))),
        "alexnet-paper": _alexnet(side=227, first_padding=0, channels=(96, 256, 384, 384, 256)),
    }


def mlp_table(width: int = 256, depth: int = 8) -> LayerTable:
    """`depth` dense layers of `width` x `width`, with biases."""
    width, depth = whole_number("width", width, 1, 10**9), whole_number("depth", depth, 1, MAX_STAGES)
    return LayerTable(width, _dense([width] * (depth + 1)))


def _mlp_options(text: str) -> dict[str, int]:
    options = {}
    for option in filter(None, text.split(",")):
        key, _, value = (part.strip() for part in option.partition("="))
        if key not in ("width", "depth") or not value.isdecimal() or len(value) > 18:
            raise InputError(f"Bad mlp option {option!r:.40}. Give whole numbers, as in mlp:width=256,depth=8.")
        options[key] = int(value)
    return options


def _dense(widths: Sequence[int], first_number: int = 1) -> tuple[Layer, ...]:
    return tuple(
        Layer(f"fc{number}", inputs * outputs, outputs, (inputs + 1) * outputs)
        for number, (inputs, outputs) in enumerate(itertools.pairwise(widths), first_number)
    )


def _alexnet(side: int, first_padding: int, channels: Sequence[int]) -> LayerTable:
    """Five convolutions without groups, each with its pooling, then three dense layers."""
    input_values, inputs = 3 * side * side, 3
    shapes = ((11, 4, first_padding, True), (5, 1, 2, True), (3, 1, 1, False), (3, 1, 1, False), (3, 1, 1, True))
    layers = []
    for number, (outputs, (kernel, stride, padding, pooled)) in enumerate(zip(channels, shapes, strict=True), 1):
        side = (side + 2 * padding - kernel) // stride + 1
        weights = kernel * kernel * inputs * outputs
        multiply_adds = weights * side * side
        if pooled:
            side = (side - 3) // 2 + 1
        layers.append(Layer(f"conv{number}", multiply_adds, outputs * side * side, weights + outputs))
        inputs = outputs
    return LayerTable(input_values, (*layers, *_dense((inputs * side * side, 4096, 4096, 1000), first_number=6)))
