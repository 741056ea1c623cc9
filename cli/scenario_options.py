"""Flags for the paper's scenario, shared by the commands that plan."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import click

from ..policy import PaperScenario

_HELP = {
    "cycles_per_multiply_add": "CPU cycles for one multiply-add (alpha).",
    "device_hz": "the device's CPU frequency (f_l).",
    "edge_hz": "the edge's CPU frequency (f_c).",
    "capacitance": "joules per cycle and Hz squared (kappa).",
    "value_bytes": "size of one value sent (lambda).",
    "parameter_bytes": "size of one parameter (mu).",
}


class _Uses(click.ParamType):  # type: ignore[type-arg]  # not generic in older click
    name = "K|inf"

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        try:
            uses = float(value)
        except ValueError:
            uses = math.nan
        if not uses >= 1:
            self.fail(f"{value} is not a number of inferences. Give 1 or more, or inf.", param, ctx)
        return uses


USES = _Uses()


def paper_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add a flag for each constant of `PaperScenario`, and pass the command one argument, `paper`."""

    @functools.wraps(command)
    def with_paper(*args: Any, **options: Any) -> Any:
        paper = PaperScenario(**{name: options.pop(name) for name in _HELP})
        return command(*args, paper=paper, **options)

    decorated: Callable[..., Any] = with_paper
    for name, text in reversed(_HELP.items()):
        default = f"{getattr(PaperScenario, name):g}"
        flag = "--" + name.replace("_", "-")
        decorated = click.option(flag, type=float, default=default, metavar="X", help=f"Paper scenario: {text}")(
            decorated
        )
    return decorated


def given_flags(names: Iterable[str]) -> str:
    """The flags of those parameters of the running command that the user gave, or "" if none."""
    context, wanted = click.get_current_context(), set(names)
    return ", ".join(
        parameter.opts[0]
        for parameter in context.command.params
        if parameter.name in wanted
        and context.get_parameter_source(parameter.name) is click.core.ParameterSource.COMMANDLINE
    )
