"""Flags that describe a device, shared by the commands that run one."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import click

from ..base.errors import InputError
from ..base.machine import clock_mhz, describe_machine, slowdown_for
from ..base.tuning import Audits
from ..policy import PaperScenario
from ..policy.problem import DEVICE_POWER_W
from ..policy.strategies import POLICY_NAMES
from ..stages.engines import DEFAULT_ENGINE, ENGINE_NAMES
from .network_options import edge_option, with_options
from .output import notes
from .scenario_options import given_flags, paper_options

if TYPE_CHECKING:
    from ..device import Device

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
    help=f"quickest, {', '.join(POLICY_NAMES)}. The default suits the link, and the edge's calibration.",
)
reply_option = click.option(
    "--reply",
    default="output",
    metavar="PART",
    help="Fetch only classes[:K], labels[:SCORE], the embedding, boxes[:SCORE] or the map.",
)
result_at_option = click.option(
    "--result-at", type=click.Choice(["edge", "device", "both"]), default="edge", help="Who needs the output."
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


def _parse_placed(_: click.Context, __: click.Parameter, text: str | None) -> int | str | None:
    if text is None or text == "all":
        return text
    if not (text.isascii() and text.isdecimal() and len(text) < 10):
        raise click.BadParameter(f"{text!r} is not a number of stages. Give one from 0 up, or all.")
    return int(text)


device_options = with_options(
    edge_option,
    click.option("--link", default="real", help="real, or an emulated one: fixed:mbps=5, trace:FILE, and so on."),
    policy_option,
    click.option("--seed", type=click.IntRange(0), default=0, metavar="S", help="Seeds the link and made-up inputs."),
    speed_options,
    click.option("--placed", callback=_parse_placed, metavar="M|all", help="Hold exactly this many stages."),
    click.option("--wait/--no-wait", default=None, help="Await the stages first. [default: only a short download]"),
    click.option(
        "--cache", metavar="DIR", help="For stages and plans. [default: $SPLITWIRE_CACHE, or the user's cache]"
    ),
    click.option("--cache-mb", type=click.IntRange(0), default=4096, metavar="MB", help="The cache's size limit."),
    engine_options,
    click.option(
        "--codec", metavar="NAME", help="One codec for every cut. [default: the quickest that is exact or calibrated]"
    ),
    reply_option,
    click.option(
        "--audit-share", type=float, default=Audits.SHARE, metavar="S", help="Check this share of lossy answers."
    ),
    click.option("--features-only", is_flag=True, help="Never send an input, not even for an audit."),
    click.option(
        "--quick-decode", is_flag=True, help="Shrink JPEG files and frames while decoding. Pixels differ a bit."
    ),
    objective_options,
    click.option("--profile", metavar="FILE", help="From `splitwire profile`: saves timing the stages now."),
    click.option(
        "--follow-drift/--no-follow-drift", default=True, help="Plan again when times or the edge's load move."
    ),
    click.option(
        "--timeout",
        "timeout_s",
        type=float,
        default=30.0,
        metavar="S",
        help="Seconds to keep trying a lost edge or stream.",
    ),
    click.option(
        "--deadline",
        "deadline_s",
        type=float,
        metavar="S",
        help="Answer within so many seconds, provisionally if need be.",
    ),
    click.option("--log", metavar="FILE", help="Append each inference to this file, for `splitwire report`."),
)


def start_device(*, cache_mb: int, shows_forecast: bool = True, **options: Any) -> "Device":
    """The device that the `device_options` describe, with a bar for its download and a few words on it."""
    from ..device import Device
    from ..lab.show.live_view import DownloadBar
    from ..lab.show.plan_view import time_text

    with DownloadBar(notes) as bar:
        device = Device(cache_bytes=cache_mb << 20, observer=bar, **options)
    untrained = " It is untrained, so its answers mean nothing." if device.untrained else ""
    notes.print(f"{device.model_name}: holding {device.placed} of {device.stage_count} stages.{untrained}")
    forecast = f" The forecast is {time_text(device.forecast_s)} an input." if shows_forecast else ""
    notes.print(f"Device: {describe_machine()}{speed_text(options)}.{forecast}")
    return device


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
