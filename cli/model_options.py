"""The options that choose a model's weights and input, shared by the commands that load one."""

import ast
import contextlib
import functools
import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from .network_options import with_options

if TYPE_CHECKING:
    from ..stages.specs import TensorSpec

    Shapes = tuple[TensorSpec, ...] | dict[str, TensorSpec] | None

MODEL_HELP = "hf:ORG/NAME, hf:FOLDER, a torchvision name, timm:NAME, file.py:factory, and so on."

_VALUE_FLAGS = ("weights_key", "preprocess", "labels", "boxes", "answer", "output", "resize", "interpolation")
_SEPARATORS = {"mean": ",", "std": ",", "value_range": ":"}


def _parse_shapes(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> "Shapes":
    from ..stages.specs import TensorSpec

    names, specs = [], []
    for text in texts:
        name, _equals, rest = text.rpartition("=")
        shape, _colon, dtype = rest.partition(":")
        sizes = re.split(r"\s*[x\u00d7,*\s]\s*", shape.lower().strip("()[], "))
        if not all(re.fullmatch("0*[1-9][0-9]{0,11}", size) for size in sizes):
            raise click.BadParameter(f"{text!r} is not a shape. Write it as 1x3x224x224, or as input_ids=1x128:int64.")
        names.append(name.strip())
        specs.append(TensorSpec(dtype.strip() or "float32", tuple(map(int, sizes))))
    if not any(names):
        return tuple(specs) or None
    if not all(names) or len(set(names)) < len(names):
        raise click.BadParameter("Give every input a name of its own, or give none a name.")
    return dict(zip(names, specs, strict=True))


def _parse_arguments(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> dict[str, object]:
    arguments: dict[str, object] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (equals and name.isidentifier()):
            raise click.BadParameter(f"{text!r} is not NAME=VALUE. Write it as num_classes=10.")
        try:
            arguments[name] = ast.literal_eval(value.title() if value.lower() in ("true", "false") else value)
        except (ValueError, SyntaxError):
            arguments[name] = value
    return arguments


def _parse_channels(_: click.Context, __: click.Parameter, text: str | None) -> tuple[float, ...] | None:
    try:
        return None if text is None else tuple(map(float, re.split(r"\s*[,\s]\s*", text.strip("()[], "))))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not one number or three. Write it as 0.485,0.456,0.406.") from None


def _parse_range(_: click.Context, __: click.Parameter, text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    with contextlib.suppress(ValueError):
        low, high = map(float, text.split(":"))
        if -math.inf < low < high < math.inf:
            return low, high
    raise click.BadParameter(f"{text!r} is not two numbers, the lower first. Write it as 0:4095.")


_weights = functools.partial(
    click.option,
    "--weights",
    metavar="default|random|NAME|FILE",
    help="The published weights, seeded untrained ones, a torchvision name such as IMAGENET1K_V1, or a file.",
)
weights_option = _weights(default="default")
optional_weights_option = _weights()
input_shape_option = click.option(
    "--input-shape",
    multiple=True,
    callback=_parse_shapes,
    metavar="[NAME=]SHAPE[:TYPE]",
    help="The input with its batch dimension, such as 1x3x224x224 or input_ids=1x128:int64. Once for each.",
)
_loading_options = with_options(
    click.option("--weights-key", metavar="KEY", help="Which of a file's sets of weights to take, such as ema."),
    click.option(
        "--model-arg",
        "model_args",
        multiple=True,
        callback=_parse_arguments,
        metavar="NAME=VALUE",
        help="An argument for the model's constructor. Repeatable.",
    ),
    click.option("--keep-aspect/--stretch", default=None, help="Pad pictures to fit. [default: only for detectors]"),
    click.option(
        "--preprocess",
        type=click.Choice(["imagenet", "letterbox", "stretch"]),
        help="How pictures become inputs. [default: the model's own, or letterbox with --boxes]",
    ),
    click.option("--mean", callback=_parse_channels, metavar="M,M,M", help="Of red, green and blue, from 0 to 1."),
    click.option("--std", callback=_parse_channels, metavar="S,S,S", help="Their deviations. One stands for all."),
    click.option("--resize", type=click.IntRange(1), metavar="N", help="Scale the shorter side to N, then crop."),
    click.option(
        "--interpolation", type=click.Choice(["nearest", "bilinear", "bicubic", "lanczos"]), help="For resizing."
    ),
    click.option(
        "--value-range",
        callback=_parse_range,
        metavar="LOW:HIGH",
        help="Black and white in pictures of more than 8 bits, such as 0:4095.",
    ),
    click.option("--bgr", is_flag=True, help="The model wants blue first."),
    click.option("--labels", metavar="FILE", help="Class names: one on each line, JSON, or YOLO's YAML."),
    click.option(
        "--boxes", metavar="yolov5|yolov8|rows[:SCORE]", help="Read the output as a detector's. [least score: 0.25]"
    ),
    click.option(
        "--answer",
        type=click.Choice(["classes", "labels", "embedding", "boxes", "map", "values"]),
        help="What the output means. [default: as the checkpoint says, or else from the graph]",
    ),
    click.option("--output", metavar="NAME", help="Keep only this output. The others are not computed or sent."),
)
check_options = with_options(
    click.option("--check/--no-check", default=True, help="Refuse a split that does not give the model's own answers."),
    click.option("--check-input", "check_inputs", multiple=True, metavar="PATH", help="Real inputs for that check."),
)


def loading_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags, and pass the command `loading`: keyword arguments for `load_model`."""

    @functools.wraps(command)
    def with_loading(**options: Any) -> Any:
        names = (*_VALUE_FLAGS, *_SEPARATORS, "model_args", "keep_aspect", "bgr")
        loading = {name: options.pop(name) for name in names}
        return command(loading=loading, **options)

    return _loading_options(with_loading)


def as_flags(input_shape: "Shapes", loading: dict[str, Any]) -> list[str]:
    """The command line that gives these options again."""
    specs = input_shape.items() if isinstance(input_shape, dict) else (("", spec) for spec in input_shape or ())
    flags = [f"--input-shape={name}={'x'.join(map(str, spec.shape))}:{spec.dtype}" for name, spec in specs]
    flags += [f"--model-arg={name}={value!r}" for name, value in loading["model_args"].items()]
    flags += [f"--{name.replace('_', '-')}={loading[name]}" for name in _VALUE_FLAGS if loading[name] is not None]
    for name, separator in _SEPARATORS.items():
        if loading[name] is not None:
            flags.append(f"--{name.replace('_', '-')}={separator.join(map(repr, loading[name]))}")
    if loading["bgr"]:
        flags.append("--bgr")
    return flags + {None: [], True: ["--keep-aspect"], False: ["--stretch"]}[loading["keep_aspect"]]
