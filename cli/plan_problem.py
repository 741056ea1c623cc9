"""The flags of `splitwire plan` that describe the problem, and the `Problem` that they make."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from ..base.errors import InputError
from ..link import parse_link
from ..link.interface import NOMINAL_RADIO
from ..policy import Channel, LayerTable, Objective, PaperScenario, PathLoss, Problem, Profile, Radio
from ..policy.architectures import builtin_table
from ..policy.distributions import Discrete
from ..policy.problem import DEVICE_POWER_W, objective_for
from ..policy.scenario import paper_channel
from .scenario_options import USES, given_flags, paper_options

_MEASURED_FLAGS = ("device_profile", "edge_profile", "slowdown", "device_power_w")
_TABLE_FLAGS = ("input_values", "encoding", "decimal")


def _number(flag: str, name: str, default: float, text: str) -> Any:
    return click.option(flag, name, type=float, default=f"{default:g}", metavar="X", help=text)


_OPTIONS = (
    click.option(
        "--scenario",
        type=click.Choice(["paper", "measured"]),
        help="Where stage times and sizes come from. [default: paper, unless --device-profile is given]",
    ),
    click.option("--device-profile", metavar="FILE", help="Measured: from `splitwire profile` on the device."),
    click.option("--edge-profile", metavar="FILE", help="Measured: the same on the edge. [default: the device's]"),
    _number("--slowdown", "slowdown", 1, "Measured: the device is this many times slower than its profile."),
    _number("--device-power-w", "device_power_w", DEVICE_POWER_W, "Measured: assumed power while computing."),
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
    click.option("--time-weight", type=float, metavar="X", help="Cost of a second. [default: 0.5; measured: 1]"),
    click.option("--energy-weight", type=float, metavar="X", help="Cost of a joule. [default: 0.5; measured: 0]"),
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
    scenario: str | None,
    paper: PaperScenario,
    model: str,
    table: Path | None,
    uses: float,
    time_weight: float | None,
    energy_weight: float | None,
    transmit_power_w: float,
    result_at: str,
    links: Sequence[str],
    **options: Any,
) -> Problem:
    """The problem that the flags describe."""
    measured = {name: options.pop(name) for name in _MEASURED_FLAGS}
    is_paper = scenario == "paper" or not (scenario or measured["device_profile"])
    counted = ("model", "table", *_TABLE_FLAGS, *(field.name for field in dataclasses.fields(PaperScenario)))
    if flags := given_flags(measured if is_paper else counted):
        raise InputError(f"{flags} belongs to --scenario {'measured' if is_paper else 'paper'}. Drop it, or use that.")
    table_options = {name: options.pop(name) for name in _TABLE_FLAGS}
    if links and (flags := given_flags(options)):
        raise InputError(f"--link replaces the channel that {flags} describes. Set that in the link, or drop --link.")
    if links:
        channel, link_power_w = _link_channel(links)
        transmit_power_w = transmit_power_w if given_flags(["transmit_power_w"]) else link_power_w
    else:
        channel = _paper_channel(transmit_power_w, **options)
    objective = dataclasses.replace(objective_for(is_paper, time_weight, energy_weight, transmit_power_w), uses=uses)
    if is_paper:
        profile = paper.profile(_layers(model, table, paper, table_options))
        if result_at == "device":
            profile = dataclasses.replace(profile, payload_bytes=(*profile.payload_bytes[:-1], 0))
    else:
        profile = _measured_profile(channel, links[0] if links else "rayleigh:distance=50", result_at, **measured)
    cuts = profile.stage_count + 1
    if len(links) not in (0, 1, cuts):
        raise InputError(f"--link is given {len(links)} times for {cuts} cuts. Give it once, or once for each cut.")
    return Problem(profile, channel, objective)


def shows_rates(channel: Channel) -> bool:
    """Whether a channel knows only rates, so that its SNRs are nominal and mean nothing to a reader."""
    return channel.radio.bandwidth_hz == NOMINAL_RADIO.bandwidth_hz and isinstance(channel.snr[0], Discrete)


def _measured_profile(
    channel: Channel, link: str, result_at: str, *, device_profile: str | None, edge_profile: str | None, **device: Any
) -> Profile:
    """The profile that a live device would report. `link` only lends its round trip."""
    from ..lab.profiles import profile_on, stored_estimator

    if device_profile is None:
        raise InputError("The measured scenario needs --device-profile FILE. Make one with `splitwire profile`.")
    estimator = stored_estimator(device_profile, edge_profile or device_profile, result_at=result_at, **device)
    return profile_on(estimator, channel, parse_link(link).round_trip_s)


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
