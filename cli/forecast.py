"""`splitwire forecast`: what would splitwire save me?"""

import tempfile
from contextlib import ExitStack
from dataclasses import replace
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
from .own_calibration import calibrated, own_calibration_options, refuse_unused, wish_flags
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
@click.option(
    "--calibrate/--no-calibrate",
    default=True,
    help="Calibrate first, given pictures, a trained --model and no --calibration.",
)
@own_calibration_options
@click.option("--device-profile", metavar="FILE", help="From `splitwire profile` on the device.")
@click.option("--edge-profile", metavar="FILE", help="From `splitwire profile` on the edge.")
@click.option("--link", default="real", help="real is measured. Or fixed:mbps=5, trace:FILE, and so on.")
@speed_options
@reply_option
@result_at_option
@device_power_option
@click.option("--seconds", type=click.FloatRange(0, 3600), default=12, metavar="S", help="Rehearse about this long.")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="Write forecast.html into this folder, and keep a new calibration there.",
)
@click.option("--json", "as_json", is_flag=True, help="Print only JSON.")
@security_options(server=False)
def command(
    inputs: tuple[str, ...],
    edge: OwnEdge,
    calibrate: bool,
    agreement: float,
    draft: str | None,
    device_profile: str | None,
    edge_profile: str | None,
    link: str,
    seconds: float,
    out: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Say what splitwire would save on your model, pictures and link, against the best plain script.

    INPUT is pictures, videos, folders or .npy files like the real ones. With --model it calibrates on the pictures
    first. With --edge it runs on the device, and downloads no weights. The first video is also streamed.

    \b
    splitwire forecast photos/ --model timm/resnet50.a1_in1k --link fixed:mbps=1 --slowdown 10 --out forecast/
    splitwire forecast photos/ --edge edge.local:50051
    splitwire forecast --device-profile board.json --edge-profile server.json --link trace:uplink.txt
    """
    from ..lab.forecast.choices import SPLIT
    from ..lab.forecast.rehearsal import rehearse
    from ..lab.forecast.view import Forecast
    from ..link import parse_link
    from ..models.inputs import existing_inputs
    from ..models.inputs.signatures import is_video_file
    from .forecast_advice import Asked

    if sum(map(bool, (edge.address, edge.model, device_profile or edge_profile))) != 1:
        raise InputError("Say what to forecast: give one of --edge, --model, or --device-profile with --edge-profile.")
    parsed = parse_link(link)
    paths = existing_inputs(inputs)
    videos = list(filter(is_video_file, paths))
    speed = speed_text(options)
    page = None if out is None else writable_folder(out) / "forecast.html"
    asked = Asked(edge, inputs, len(paths), bool(videos), calibrate, wish_flags(agreement, draft))
    if why := asked.why_not_calibrating():
        refuse_unused(why)

    with ExitStack() as stack:
        if device_profile or edge_profile:
            rehearsed = _from_profiles(device_profile, edge_profile, parsed, edge.uses, options)
        else:
            if not (edge.address or parsed.emulated):
                notes.print("Without --link, the link is this machine's loopback. Describe yours, as in fixed:mbps=5.")
            if not why:
                keeping = "" if out else " Give --out to keep the result for your edge."
                notes.print(f"Calibrating on your inputs first, which --no-calibrate skips.{keeping}", soft_wrap=True)
                folder = out or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="splitwire-forecast-")))
                path = calibrated(
                    inputs, folder / "calibration.json", [*edge.model_flags, *edge.thread_flags, *asked.wishes]
                )
                edge = replace(edge, calibration=path)
                asked = asked.with_calibration(path, is_kept=out is not None)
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
    asked.advise(forecast)
    if page:
        forecast.write_page(page)
        notes.print(f"Wrote {page}")
    if as_json:
        print_json(forecast.document())
    else:
        _print(forecast)


def _print(forecast: "Forecast") -> None:
    console.print(printable(f"{forecast.model}. {forecast.setting}"), *(sheet.table() for sheet in forecast.sheets()))
    if len(forecast.rungs) > 1:
        console.print(forecast.rung_sheet().table())
    if not forecast.splits:
        console.print("No split beats both ends.")
    for note in forecast.left_out:
        console.print(printable(note), soft_wrap=True)
    console.print(forecast.verdict.sentence, style=None if forecast.video_verdict else "bold", soft_wrap=True)
    if forecast.video_verdict:
        console.print(forecast.video_sheet().table())
        console.print(forecast.video_verdict, style="bold", soft_wrap=True)
    console.print(printable("{}\n  {}".format(*forecast.next_step), keep="\n"), soft_wrap=True)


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
    from ..lab.forecast.scripts import file_script, fixed_split, graph_script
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
    rehearsals |= fixed_split(rehearsals[SPLIT], rehearsals[DEVICE_ONLY])
    return Rehearsed(estimator.first.machine.model, rehearsals, estimator)
