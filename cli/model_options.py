"""The options that choose a model's weights and input, shared by the commands that load one."""

import functools
import re
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from ..stages.specs import TensorSpec


def _parse_shapes(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> "tuple[TensorSpec, ...] | None":
    from ..stages.specs import TensorSpec

    specs = []
    for text in texts:
        shape, _colon, dtype = text.partition(":")
        sizes = re.split(r"\s*[x\u00d7,*\s]\s*", shape.lower().strip("()[], "))
        if not all(re.fullmatch("0*[1-9][0-9]{0,11}", size) for size in sizes):
            raise click.BadParameter(f"{text!r} is not a shape. Write it as 1x3x224x224, or as 1x128:int64.")
        specs.append(TensorSpec(dtype.strip() or "float32", tuple(map(int, sizes))))
    return tuple(specs) or None


_weights = functools.partial(
    click.option,
    "--weights",
    metavar="default|random|FILE",
    help="The published weights, seeded untrained ones, or a safetensors, .pt or .pth file.",
)
weights_option = _weights(default="default")
optional_weights_option = _weights()
input_shape_option = click.option(
    "--input-shape",
    multiple=True,
    callback=_parse_shapes,
    metavar="SHAPE[:TYPE]",
    help="The input with its batch dimension, such as 1x3x224x224 or 1x128:int64. Repeat it for several inputs.",
)
