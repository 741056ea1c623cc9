"""`splitwire device`: run inputs against an edge."""

import dataclasses
from itertools import cycle, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..base.errors import BadInput, InputError
from ..base.stored import writable_folder
from ..base.tuning import Audits
from .device_options import engine_options, objective_options, policy_option, scenario_options
from .logs import log_options
from .network_options import edge_option, security_options
from .output import console, notes, print_json

if TYPE_CHECKING:
    from ..device import Device, Result
    from ..lab.answers import Answers

_SYNTHETIC_COUNT = 10


@click.command()
@click.argument("inputs", nargs=-1, metavar="[INPUT]...")
@edge_option
@click.option("--link", default="real", help="real, fixed:mbps=5, rayleigh:distance=50, trace:FILE, and so on.")
@policy_option
@click.option("--count", type=click.IntRange(0), metavar="N", help="Run this many, repeating the inputs if need be.")
@click.option("--seed", type=click.IntRange(0), default=0, metavar="S", help="Seeds the link and made-up inputs.")
@click.option("--slowdown", type=float, default=1.0, metavar="X", help="Emulate a CPU this many times slower.")
@click.option("--placed", type=click.IntRange(0), metavar="M", help="Hold exactly this many stages.")
@click.option("--cut", type=click.IntRange(0), metavar="C", help="Always send after this many stages.")
@click.option("--wait/--no-wait", default=None, help="Await the stages first. [default: only a short download]")
@click.option("--cache", metavar="DIR", help="For stages and plans. [default: $SPLITWIRE_CACHE, or the user's cache]")
@click.option("--cache-mb", type=click.IntRange(0), default=4096, metavar="MB", help="The cache's size limit.")
@engine_options
@click.option("--codec", metavar="NAME", help="One codec for every cut. [default: raw, or the edge's calibration]")
@click.option("--reply", default="output", metavar="PART", help="Fetch only classes[:K], boxes[:SCORE] or the map.")
@click.option("--audit-share", type=float, default=Audits.SHARE, metavar="S", help="Check this share of lossy answers.")
@click.option("--quick-decode", is_flag=True, help="Shrink large JPEG files while decoding. Pixels differ slightly.")
@objective_options
@click.option("--profile", metavar="FILE", help="From `splitwire profile`: saves timing the stages now.")
@click.option("--follow-drift/--no-follow-drift", default=True, help="Plan again when times or the edge's load move.")
@click.option("--timeout", "timeout_s", type=float, default=30.0, metavar="S", help="Keep trying a lost edge so long.")
@click.option("--log", metavar="FILE", help="Append each inference to this file, for `splitwire report`.")
@click.option("--save", metavar="DIR", help="Write each raw output here, and a picture with its boxes or mask.")
@click.option(
    "--min-score", type=click.FloatRange(0, 1), default=0.5, metavar="S", help="For the boxes shown and drawn."
)
@click.option("--json", "as_json", is_flag=True, help="Print a line of JSON for each inference.")
@scenario_options
@security_options(server=False)
@log_options
def command(
    inputs: tuple[str, ...],
    edge: str,
    count: int | None,
    placed: int | None,
    cut: int | None,
    cache_mb: int,
    save: str | None,
    min_score: float,
    as_json: bool,
    **options: Any,
) -> None:
    """Run pictures, folders, .npy or .npz files through an edge's model. With no INPUT, run made-up ones.

    \b
    splitwire device photos/ --edge 127.0.0.1:50051
    splitwire device --link rayleigh:snr_db=10 --slowdown 10 --count 50 --log run.jsonl
    """
    from ..device import Device
    from ..lab.answers import Answers
    from ..lab.live_view import DownloadBar
    from ..lab.plan_view import size_text
    from ..models.inputs import find_inputs

    if cut is not None and placed is not None and cut > placed:
        raise InputError(f"--cut {cut} needs {cut} stages, and --placed is {placed}. Raise --placed, or leave it out.")
    paths = find_inputs(inputs)
    if count is None:
        count = len(paths) or _SYNTHETIC_COUNT
    folder = None if save is None else writable_folder(save)
    placed = cut if placed is None else placed
    with DownloadBar(notes) as bar:
        example = paths[0] if paths else None
        device = Device(edge, placed=placed, cache_bytes=cache_mb << 20, example=example, observer=bar, **options)
    with device:
        untrained = " It is untrained, so its answers mean nothing." if device.untrained else ""
        notes.print(f"{device.model_name}: holding {device.placed} of {device.stage_count} stages.{untrained}")
        sources = islice(cycle(paths), count) if paths else range(options["seed"], options["seed"] + count)
        answers = Answers(device, folder, min_score)
        failed = sum(not _run(device, answers, source, cut, as_json) for source in sources)
        notes.print(f"Downloaded {size_text(device.downloaded_bytes)}.")
    if failed:
        raise click.ClickException(f"{failed} of {count} inputs failed; see above.")


def _run(device: "Device", answers: "Answers", source: Path | int, cut: int | None, as_json: bool) -> bool:
    """Print one input's result. An input that cannot be used is reported, and the others still run."""
    from ..device import EdgeError
    from ..lab.live_view import result_line
    from ..lab.plan_view import printable

    given = device.synthetic_input(source) if isinstance(source, int) else source
    try:
        result = device.infer(given, cut=cut)
    except InputError as error:
        unnamed = isinstance(error, BadInput) and isinstance(source, Path) and str(source) not in str(error)
        notes.print(printable(f"Error: {source}: {error}" if unnamed else f"Error: {error}"))
        return False
    except EdgeError as error:
        raise EdgeError(
            f"Stopped at input {printable(str(source))}; it and those after it have no answer. {error}"
        ) from None
    if as_json:
        print_json(_as_json(result))
    else:
        console.print(result_line(result, answers.summary(result)), soft_wrap=True)
    answers.save(result, given)
    return True


def _as_json(result: "Result") -> dict[str, Any]:
    fields = dataclasses.asdict(dataclasses.replace(result, output=None))
    del fields["output"]
    return fields
