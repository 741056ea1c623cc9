"""Flags that describe a device, shared by the commands that run one."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import click

from ..base.errors import InputError
from ..base.machine import clock_mhz, slowdown_for
from ..policy import PaperScenario
from ..policy.problem import DEVICE_POWER_W
from ..policy.strategies import POLICY_NAMES
from ..stages.engines import DEFAULT_ENGINE, ENGINE_NAMES
from .network_options import with_options
from .scenario_options import given_flags, paper_options

engine_options = with_options(
    click.option(
        "--engine", type=click.Choice(ENGINE_NAMES), default=DEFAULT_ENGINE, help="What runs the stages here."
    ),
    click.option("--threads", type=click.IntRange(1), metavar="N", help="Threads for each inference."),
)
cpu_mhz_option = click.option(
    "--cpu-mhz", type=float, metavar="F", help="Emulate this processor at a lower clock rate, instead of --slowdown."
)
speed_options = with_options(
    click.option("--slowdown", type=float, default=1.0, metavar="X", help="Emulate a CPU this many times slower."),
    cpu_mhz_option,
)
policy_option = click.option(
    "--policy",
    "--algorithm",
    metavar="NAME",
    help=f"quickest (a real link's default), {', '.join(POLICY_NAMES)}. An emulated link's default is optimal or race.",
)
reply_option = click.option(
    "--reply", default="output", metavar="PART", help="Fetch only classes[:K], boxes[:SCORE] or the map."
)
result_at_option = click.option(
    "--result-at", type=click.Choice(["edge", "device"]), default="edge", help="Who needs the output."
)
device_power_option = click.option(
    "--device-power-w", type=float, default=DEVICE_POWER_W, metavar="W", help="Power while computing."
)
objective_options = with_options(
    result_at_option,
    click.option("--time-weight", type=float, metavar="W", help="Cost of a second. [default: 1; paper: 0.5]"),
    click.option("--energy-weight", type=float, metavar="W", help="Cost of a modelled joule. [default: 0; paper: 0.5]"),
    device_power_option,
)


def speed_text(options: Mapping[str, Any]) -> str:
    """What --slowdown or --cpu-mhz emulates, as a clause to append. It is empty for the processor as it is."""
    if (cpu_mhz := options["cpu_mhz"]) is not None:
        return f", emulated at {cpu_mhz:g} MHz (its own {clock_mhz():.0f} slowed {slowdown_for(cpu_mhz):.3g} times)"
    return f", emulated {options['slowdown']:g} times slower" if options["slowdown"] != 1 else ""


def scenario_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --scenario and the paper's constants, and pass the command `scenario`: a PaperScenario, or None."""

    @functools.wraps(command)
    def with_scenario(*, scenario: str, paper: PaperScenario, **options: Any) -> Any:
        if scenario != "paper" and (flags := given_flags(field.name for field in fields(PaperScenario))):
            raise InputError(f"{flags} would have no effect on measured times. Add --scenario paper.")
        return command(scenario=paper if scenario == "paper" else None, **options)

    choice = click.option(
        "--scenario",
        type=click.Choice(["measured", "paper"]),
        default="measured",
        help="Plan from measured times and real bytes, or emulate the paper's processors and 64-bit values.",
    )
    return choice(paper_options(with_scenario))
