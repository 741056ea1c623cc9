"""The flags of `splitwire plan` that describe the problem, and the `Problem` that they make."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from ..base.errors import InputError
from ..link import parse_link
from ..link.interface import NOMINAL_RADIO
from ..policy import Channel, LayerTable, Objective, PaperScenario, PathLoss, Problem, Radio
from ..policy.architectures import builtin_table
from ..policy.distributions import Discrete
from ..policy.scenario import paper_channel
from .scenario_options import USES, given_flags, paper_options

_TABLE_FLAGS = ("input_values", "encoding", "decimal")


def _number(flag: str, name: str, default: float, text: str) -> Any:
    return click.option(flag, name, type=float, default=f"{default:g}", metavar="X", help=text)


_OPTIONS = (
    click.option(
        "--scenario", type=click.Choice(["paper"]), default="paper", help="Where stage times and sizes come from."
    ),
    click.option(
        "--model",
        default="alexnet-paper",
        metavar="NAME",
        help="autoencoder, alexnet-paper, alexnet, mlp[:width=W,depth=D], or any model that the edge can serve.",
    ),
    click.option(
        "--table", type=click.Path(dir_okay=False, path_type=Path), help="Your own layers, CSV or JSON, for a model."
    ),
    click.option("--input-values", type=float, metavar="N", help="Values in the input, if the table does not say."),
    click.option("--encoding", metavar="NAME", help="The table's text encoding, if the guess is wrong."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The table's decimal mark, if it is in doubt."),
    click.option("--uses", type=USES, default="inf", help="Inferences between two model updates."),
    _number("--time-weight", "time_weight", Objective.time_weight, "Cost of a second (beta_t)."),
    _number("--energy-weight", "energy_weight", Objective.energy_weight, "Cost of a joule on the device (beta_e)."),
    click.option(
        "--result-at",
        type=click.Choice(["edge", "device"]),
        default="edge",
        help="Who wants the result. If the device does, the last cut sends nothing.",
    ),
    click.option(
        "--link",
        "links",
        multiple=True,
        metavar="SPEC",
        help="A link in place of the paper's channel, such as rayleigh:snr_db=10. Give one, or one for each cut.",
    ),
    _number("--distance", "distance_m", 50, "Metres from the device to the edge."),
    _number("--snr-floor-db", "snr_floor_db", Radio.snr_floor_db, "A lower SNR counts as this one."),
    _number("--bandwidth-mhz", "bandwidth_mhz", Radio.bandwidth_hz / 1e6, "Bandwidth (W)."),
    _number("--transmit-power-w", "transmit_power_w", Objective.transmit_power_w, "The device's power (P)."),
    _number("--edge-power-w", "edge_power_w", 1, "The base station's power."),
    _number("--antenna-gain", "antenna_gain", PathLoss.antenna_gain, "Linear antenna gain (A_d)."),
    _number("--carrier-mhz", "carrier_mhz", PathLoss.carrier_hz / 1e6, "Carrier frequency."),
    _number("--path-loss-exponent", "exponent", PathLoss.exponent, "Path loss exponent (PL)."),
    _number("--noise-w", "noise_w", PathLoss.noise_w, "Noise power (sigma squared)."),
)


def problem_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags whose values `build_problem` takes."""
    command = paper_options(command)
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def build_problem(
    *,
    scenario: str,
    paper: PaperScenario,
    model: str,
    table: Path | None,
    uses: float,
    time_weight: float,
    energy_weight: float,
    transmit_power_w: float,
    result_at: str,
    links: Sequence[str],
    **options: Any,
) -> Problem:
    """The problem that the flags describe."""
    table_options = {name: options.pop(name) for name in _TABLE_FLAGS}
    if links and (flags := given_flags(options)):
        raise InputError(f"--link replaces the channel that {flags} describes. Set that in the link, or drop --link.")
    if links:
        channel, link_power_w = _link_channel(links)
        transmit_power_w = transmit_power_w if given_flags(["transmit_power_w"]) else link_power_w
    else:
        channel = _paper_channel(transmit_power_w, **options)
    objective = Objective(time_weight, energy_weight, uses, transmit_power_w)
    profile = paper.profile(_layers(model, table, paper, table_options))
    if result_at == "device":
        profile = dataclasses.replace(profile, payload_bytes=(*profile.payload_bytes[:-1], 0))
    cuts = profile.stage_count + 1
    if len(links) not in (0, 1, cuts):
        raise InputError(f"--link is given {len(links)} times for {cuts} cuts. Give it once, or once for each cut.")
    return Problem(profile, channel, objective)


def shows_rates(channel: Channel) -> bool:
    """Whether a channel knows only rates, so that its SNRs are nominal and mean nothing to a reader."""
    return channel.radio.bandwidth_hz == NOMINAL_RADIO.bandwidth_hz and isinstance(channel.snr[0], Discrete)


def _layers(model: str, table: Path | None, paper: PaperScenario, table_options: dict[str, Any]) -> LayerTable:
    if table:
        from ..lab.layer_table import read_layer_table

        if given_flags(["model"]):
            raise InputError("--model and --table both name the layers. Give one of them.")
        return read_layer_table(table, paper, **table_options)
    if flags := given_flags(table_options):
        raise InputError(f"{flags} describes a layer table. Give --table too.")
    if layers := builtin_table(model):
        return layers
    from ..models.zoo import load_model

    return load_model(model, "random").split().manifest.layer_table()  # counts do not depend on the weights


def _paper_channel(
    transmit_power_w: float,
    *,
    distance_m: float,
    snr_floor_db: float,
    bandwidth_mhz: float,
    edge_power_w: float,
    antenna_gain: float,
    carrier_mhz: float,
    exponent: float,
    noise_w: float,
) -> Channel:
    radio = Radio(bandwidth_mhz * 1e6, snr_floor_db)
    path_loss = PathLoss(antenna_gain, carrier_mhz * 1e6, exponent, noise_w)
    return paper_channel(distance_m, radio, path_loss, transmit_power_w, edge_power_w)


def _link_channel(specs: Sequence[str]) -> tuple[Channel, float]:
    """The first link's channel and transmit power. Given several, each cut takes its SNR from its own link."""
    links = {spec: parse_link(spec) for spec in dict.fromkeys(specs)}
    if not all(link.emulated for link in links.values()):
        raise InputError(
            "A real link is measured by a running device, and plan has none. Describe the link, as in fixed:mbps=20."
        )
    by_spec = {spec: link.channel() for spec, link in links.items()}
    first, power_w = by_spec[specs[0]], links[specs[0]].transmit_power_w
    if len(specs) == 1:
        return first, power_w
    for spec, channel in by_spec.items():
        if channel.radio != first.radio:
            raise InputError(
                f"The links {specs[0]} and {spec} differ in bandwidth or SNR floor. Give every cut the same radio."
            )
    return Channel(first.radio, tuple(by_spec[spec].snr_at(0) for spec in specs), first.downlink_bps), power_w
