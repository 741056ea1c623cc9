"""`splitwire forecast`: should I split, and what will it cost?"""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..base.errors import InputError
from ..base.machine import describe_machine
from ..base.stored import writable_folder
from ..base.text import number_text, printable
from .device_options import device_power_option, reply_option, result_at_option, speed_options, speed_text
from .help import Command
from .network_options import security_options
from .output import console, notes, print_json
from .own_edge import OwnEdge, own_edge_options
from .scenario_options import given_flags

if TYPE_CHECKING:
    from ..lab.forecast.rehearsal import Rehearsed
    from ..lab.forecast.view import Forecast
    from ..link import Link
    from ..models.inputs import Input

_FRAME_COUNT = 16


@click.command(cls=Command)
@click.argument("inputs", nargs=-1, metavar="[INPUT]...")
@own_edge_options(uses="1000", model=None, threads=None)
@click.option("--device-profile", metavar="FILE", help="From `splitwire profile` on the device.")
@click.option("--edge-profile", metavar="FILE", help="From `splitwire profile` on the edge.")
@click.option("--link", default="real", help="real is measured. Or fixed:mbps=5, trace:FILE, and so on.")
@speed_options
@reply_option
@result_at_option
@device_power_option
@click.option("--seconds", type=click.FloatRange(0, 3600), default=12, metavar="S", help="Rehearse about this long.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="Write forecast.html into this folder.")
@click.option("--json", "as_json", is_flag=True, help="Print only JSON.")
@security_options(server=False)
def command(
    inputs: tuple[str, ...],
    edge: OwnEdge,
    device_profile: str | None,
    edge_profile: str | None,
    link: str,
    seconds: float,
    out: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Say what the split, either end alone and plain scripts would cost, before any weights are downloaded.

    Run it on the device. INPUT is pictures, videos, folders or .npy files like the real ones. The first video is also
    streamed, for frames a second, the age of answers and bytes.

    \b
    splitwire forecast photos/ --edge edge.local:50051
    splitwire forecast --model resnet18 --link fixed:mbps=5 --slowdown 10 --out forecast/
    splitwire forecast --device-profile board.json --edge-profile server.json --link trace:uplink.txt
    """
    from ..lab.forecast.choices import SPLIT
    from ..lab.forecast.rehearsal import rehearse
    from ..lab.forecast.view import Forecast
    from ..link import parse_link
    from ..models.inputs import existing_inputs
    from ..models.inputs.signatures import is_video_file

    if sum(map(bool, (edge.address, edge.model, device_profile or edge_profile))) != 1:
        raise InputError("Say what to forecast: give one of --edge, --model, or --device-profile with --edge-profile.")
    parsed = parse_link(link)
    paths = existing_inputs(inputs)
    speed = speed_text(options)
    page = None if out is None else writable_folder(out) / "forecast.html"
    if device_profile or edge_profile:
        rehearsed = _from_profiles(device_profile, edge_profile, parsed, edge.uses, options)
    else:
        if not (edge.address or parsed.emulated):
            notes.print("Without --link, the link is this machine's loopback. Describe yours, as in fixed:mbps=5.")
        with ExitStack() as stack:
            videos = list(filter(is_video_file, paths))
            options |= {"engine": edge.engine, "threads": edge.threads, "example": _examples(paths, videos)}
            address = edge.start(stack)
            notes.print("Timing the stages, and rehearsing each choice with made-up weights...")
            rehearsed = rehearse(address, parsed, seconds, options, notes.print, next(iter(videos), None))

    channel = rehearsed.rehearsals[SPLIT].problem.channel
    rates = (
        f"{number_text(channel.median_rate_bps() / 1e6)} Mbit/s up and {number_text(channel.downlink_bps / 1e6)} down"
    )
    machine = rehearsed.estimator.first.machine
    setting = (
        f"Device: {machine.machine if device_profile else describe_machine()}, {machine.engine} engine{speed}. "
        f"Link: {link if parsed.emulated else 'measured'}, {rates}."
    )
    forecast = Forecast(rehearsed, setting, parsed.round_trip_s)
    if page:
        forecast.write_page(page)
        notes.print(f"Wrote {page}")
    if as_json:
        print_json(forecast.document())
    else:
        _print(forecast)


def _print(forecast: "Forecast") -> None:
    console.print(printable(f"{forecast.model}. {forecast.setting}"), *(sheet.table() for sheet in forecast.sheets()))
    if not forecast.splits:
        console.print("No cut inside the model beats both ends, so no split is shown.")
    console.print(forecast.verdict.sentence, style=None if forecast.video_verdict else "bold", soft_wrap=True)
    if forecast.video_verdict:
        console.print(forecast.video_sheet().table())
        console.print(forecast.video_verdict, style="bold", soft_wrap=True)


def _examples(paths: list[Path], videos: list[Path]) -> list["Input"]:
    from ..models.inputs import Input
    from ..models.inputs.videos.spreading import Recordings

    frames = Recordings(videos).spread(_FRAME_COUNT) if videos else ()
    return [*(Input.of(path) for path in paths if path not in videos), *frames]


def _from_profiles(
    device_profile: str | None, edge_profile: str | None, link: "Link", uses: float, options: dict[str, Any]
) -> "Rehearsed":
    from ..lab.forecast.choices import CHOICES, DEVICE_ONLY, EDGE_ONLY, SPLIT, Rehearsal, way_names
    from ..lab.forecast.rehearsal import Rehearsed
    from ..lab.forecast.scripts import file_script, graph_script
    from ..lab.profiles import profile_on, stored_estimator
    from ..policy import Objective, Problem
    from ..policy.strategies import policy_named

    if not (device_profile and edge_profile and link.emulated):
        raise InputError("Stored profiles need --device-profile, --edge-profile, and a --link such as fixed:mbps=5.")
    if flags := given_flags(["inputs", "engine", "threads", "reply", "seconds", "calibration", "cpu_mhz"]):
        raise InputError(f"{flags} would have no effect on stored profiles. Drop that, or use --edge or --model.")
    device = {name: options[name] for name in ("slowdown", "device_power_w", "result_at")}
    estimator = stored_estimator(device_profile, edge_profile, **device)
    channel = link.channel()
    profile = profile_on(estimator, channel, link.round_trip_s)
    problem = Problem(profile, channel, Objective(1, 0, uses, link.transmit_power_w))
    plans = {name: policy_named(link.default_policy if name == SPLIT else name).plan(problem) for name in CHOICES}
    ways = way_names(estimator.costs, channel.median_rate_bps())
    rehearsals = {name: Rehearsal(problem, plan, ways) for name, plan in plans.items()}
    rehearsals |= file_script(estimator.costs, rehearsals[EDGE_ONLY], link.round_trip_s)
    rehearsals |= graph_script(estimator.costs, rehearsals[DEVICE_ONLY], link.round_trip_s)
    return Rehearsed(estimator.first.machine.model, rehearsals, estimator)
