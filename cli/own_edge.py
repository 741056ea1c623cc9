"""Flags for commands that start an edge of their own, unless they are given one."""

import functools
import importlib
import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, fields
from typing import Any

import click

from ..base.errors import InputError
from ..models.zoo.hub import Checkpoint, is_hub_name
from ..stages.engines import DEFAULT_ENGINE, ENGINE_NAMES
from .model_options import as_flags, input_shape_option, loading_options
from .network_options import Decorator, with_options
from .output import notes
from .scenario_options import USES, given_flags


@dataclass(frozen=True)
class OwnEdge:
    """The edge to use: `address` if that is given, else a new process."""

    address: str | None
    model: str
    weights: str | None
    input_shape: Any
    loading: dict[str, Any]
    uses: float
    calibration: str | None
    engine: str
    threads: int | None

    def start(self, stack: ExitStack) -> str:
        """The address of an edge that serves until `stack` closes."""
        from ..lab.edge_process import EdgeProcess

        if self.address:
            return self.address
        if is_hub_name(self.model) and self.chosen_weights == "default":
            with suppress(InputError):  # the edge says what is wrong
                Checkpoint(self.model).weights_files()  # here, where the download's progress shows
        notes.print(f"Starting an edge with {self.model} in a process of its own...")
        arguments = [*self.model_flags, *self.thread_flags]
        arguments += ["--uses", "inf" if math.isinf(self.uses) else str(self.uses)]
        if self.calibration:
            arguments += ["--calibration", self.calibration]
        process = stack.enter_context(EdgeProcess(*arguments, note=notes.print))
        if self.engine == "torch":
            importlib.import_module("torch")  # takes seconds, which the edge's own start hides
        return process.address

    @property
    def model_flags(self) -> list[str]:
        """Those that name the model and its engine, to `edge` and `calibrate` alike."""
        flags = ["--model", self.model]
        flags += [] if self.chosen_weights == "default" else ["--weights", self.chosen_weights]
        return [*flags, *as_flags(self.input_shape, self.loading), "--engine", self.engine]

    @property
    def thread_flags(self) -> list[str]:
        """Those that limit its threads."""
        return ["--threads", str(self.threads)] if self.threads else []

    @property
    def chosen_weights(self) -> str:
        """The weights asked for. Otherwise random ones, unless the name is that of trained ones."""
        is_factory = ":" in self.model and not self.model.startswith("timm:")
        is_trained = is_factory or is_hub_name(self.model) or self.model == "efficientnet-lite0"
        return self.weights or ("default" if is_trained else "random")


def leave_to_edge(*names: str) -> None:
    """Refuse the flags of these parameters, which an edge that is already running would ignore."""
    if given := given_flags(names):
        raise InputError(f"With --edge, that edge decides {given}. Give it there instead.")


def own_edge_options(*, uses: str, model: str | None = "alexnet", threads: int | None = 1) -> Decorator:
    """Add the flags, and pass the command one argument, `edge`."""
    flags = with_options(
        click.option("--model", default=model, help="Any model that `splitwire edge` can serve."),
        click.option(
            "--weights",
            metavar="default|random|FILE",
            help="As for `splitwire edge`. [default: those of a hub model or a factory, else random]",
        ),
        input_shape_option,
        loading_options,
        click.option("--uses", type=USES, default=uses, help="Inferences between two model updates."),
        click.option("--calibration", metavar="FILE", help="From `splitwire calibrate`: allows lossy codecs."),
        click.option("--edge", "address", metavar="HOST:PORT", help="Use this edge instead of starting one."),
        click.option("--engine", type=click.Choice(ENGINE_NAMES), default=DEFAULT_ENGINE, help="What runs the stages."),
        click.option("--threads", type=click.IntRange(1), default=threads, metavar="N", help="Threads at each end."),
    )

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def with_edge(**options: Any) -> Any:
            edge = OwnEdge(**{field.name: options.pop(field.name) for field in fields(OwnEdge)})
            if edge.address:
                leave_to_edge("model", "weights", "input_shape", *edge.loading, "uses", "calibration")
            return command(edge=edge, **options)

        return flags(with_edge)

    return decorate
