"""`splitwire calibrate`: find the ladders that keep a model's output within a budget."""

import contextlib
import json
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from ..base.errors import InputError
from ..base.text import printable
from ..models.answers import Embedding, kind_judging, metric_names
from ..models.answers.kind import number_in
from .device_options import engine_options
from .help import Command
from .model_options import MODEL_HELP, check_options, input_shape_option, loading_options, weights_option
from .output import console, notes, print_json
from .scenario_options import given_flags

_SHOWN_SKIPS = 10


class _Metric(click.Choice):  # type: ignore[type-arg]
    """A metric's name, or `cosine:FLOOR`."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        name, colon, floor = str(value).partition(":")
        if not (colon and name == Embedding.metric):
            return super().convert(value, param, ctx)
        if not 0 < number_in(floor) < 1:
            self.fail(f"{floor!r} is no cosine between 0 and 1. Write it as cosine:0.995.", param, ctx)
        return value


@click.command(cls=Command)
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...", type=click.Path(exists=True))
@click.option("--model", required=True, help=MODEL_HELP)
@weights_option
@input_shape_option
@loading_options
@check_options
@click.option(
    "--agreement",
    type=float,
    default=0.98,
    metavar="SHARE",
    help="The least agreement with the model, at 95% confidence.",
)
@click.option("--out", required=True, type=click.Path(dir_okay=False, path_type=Path), help="The file to write.")
@click.option(
    "--metric",
    type=_Metric(metric_names()),
    help="What counts as agreeing. cosine:0.995 raises that one's floor from 0.99. [default: by the kind of answer]",
)
@click.option("--exact-weights", is_flag=True, help="Keep weights in full precision, and read pictures exactly.")
@click.option(
    "--exits/--no-exits",
    default=None,
    help="Learn heads that answer early on the device. [default: if every class has 20 inputs, and it saves time]",
)
@click.option(
    "--draft", metavar="MODEL", help="A smaller model that answers on the device when it is sure. As --model."
)
@click.option("--draft-weights", default="default", metavar="default|NAME|FILE", help="Its weights, as --weights.")
@click.option(
    "--protect", multiple=True, metavar="CLASS", help="Certify the budget for this class alone too. Repeatable."
)
@click.option(
    "--every-cut", is_flag=True, help="Try every codec at every cut, even where few would take it. It is slow."
)
@click.option(
    "--max-inputs",
    type=click.IntRange(10),
    default=400,
    metavar="N",
    help="Draw this many at most. Unless it is given, exits and drafts raise it to 2000, and --protect to 6000.",
)
@click.option("--seed", type=int, default=0, help="Seeds random weights, and which inputs are held out.")
@engine_options
@click.option("--json", "as_json", is_flag=True, help="Print only JSON.")
@click.option("--for-caller", is_flag=True, hidden=True)  # another command runs it, and says what comes next
@click.option("--for-demo", is_flag=True, hidden=True)  # it leaves out the pictures that the demo runs
def command(
    inputs: tuple[str, ...],
    model: str,
    weights: str,
    input_shape: Any,
    loading: dict[str, Any],
    check: bool,
    check_inputs: tuple[str, ...],
    agreement: float,
    out: Path,
    exits: bool | None,
    draft: str | None,
    draft_weights: str,
    protect: tuple[str, ...],
    max_inputs: int,
    seed: int,
    engine: str,
    threads: int | None,
    as_json: bool,
    for_caller: bool,
    for_demo: bool,
    **search: Any,
) -> None:
    """Find the early answers and small uploads that keep the output within a budget, on your own inputs.

    Those are pictures, videos or .npy files, and need no labels. Everything is fitted on some of them, and must pass an
    exact test on the rest. To certify 98%, give 189 inputs or more. Exits do best with over 1,000.

    \b
    splitwire calibrate --model resnet18 photos/ --agreement 0.98 --out resnet18.json
    splitwire edge --model resnet18 --calibration resnet18.json
    """
    if not 0 < agreement <= 1:
        raise InputError(f"--agreement is a share above 0 and at most 1, not {agreement:g}. For 98%, give 0.98.")
    _check_out(out, [weights, draft_weights, *(name.rpartition(":")[0] for name in (model, draft or "")), *inputs])
    if draft is None and draft_weights != "default":
        raise InputError("--draft-weights are those of a draft. Name that with --draft.")

    from ..lab.calibration.early_view import early_notes
    from ..lab.calibration.footage import Frames, read_frames
    from ..lab.calibration.search import calibrate
    from ..lab.calibration.trials import read_inputs
    from ..lab.calibration.view import show_calibration, verdict
    from ..lab.calibration.wishes import Wishes
    from ..lab.demo.pictures import divided
    from ..models import load_model
    from ..models.inputs import Input, find_inputs
    from ..models.inputs.signatures import is_video_file
    from ..models.inputs.videos.spreading import Recordings
    from ..models.settling import told_kind
    from ..payloads.calibration import CALIBRATION
    from ..stages.engines import engine_named

    paths = find_inputs(inputs)
    if for_demo:
        paths, _ = divided(paths)
    videos = list(filter(is_video_file, paths))
    if videos and len(videos) < len(paths):
        raise InputError("A calibration holds for one kind of input. Give videos or pictures, and not both.")
    with contextlib.redirect_stdout(sys.stderr):  # a model's own code may print
        split = load_model(model, weights, input_shape, seed, **loading).split(check=check, check_inputs=check_inputs)
        drafted = None if draft is None else load_model(draft, draft_weights, seed=seed).split(check=check)
    wishes = Wishes(exits, drafted, protect)
    wishes.check(split.manifest, search["metric"])
    judge = kind_judging(split.manifest, search["metric"])
    if not given_flags(["max_inputs"]):
        max_inputs = max(max_inputs, wishes.wanted_input_count(split.manifest, search["metric"]))
    notes.print(printable(told_kind(split.manifest)), soft_wrap=True)
    notes.print(f"The metric is {judge.metric_name}: {judge.metric_meaning}. --metric changes that.", soft_wrap=True)
    if split.manifest.untrained:
        notes.print(f"{split.manifest.name} is untrained, and its calibration says nothing of trained weights.")
    skipped: list[str] = []
    decoded: Frames | list[Input]
    if videos:
        decoded = read_frames(Recordings(videos, split.manifest), split.manifest, max_inputs, seed)
    else:
        decoded = read_inputs(paths, split.manifest, max_inputs, seed, skipped.append)
        _tell_of_unused(len(paths), len(decoded) == max_inputs, max_inputs, skipped)

    with _progress() as progress:
        runner = engine_named(engine, threads=threads)
        calibration = calibrate(split, runner, decoded, agreement, wishes=wishes, progress=progress, **search)
    CALIBRATION.save(out, calibration)
    if as_json:
        print_json(json.loads(CALIBRATION.dumps(calibration)) | {"skipped": sorted(skipped)})
    else:
        show_calibration(console, calibration, split)
    if calibration.grouped_count:
        notes.print(f"Left out {calibration.grouped_count} picture(s), each all but the same as another.")
    for note in early_notes(calibration, split.manifest, wishes):
        notes.print(printable(note), soft_wrap=True)
    notes.print(verdict(calibration), soft_wrap=True)
    if not for_caller:
        notes.print(f"Wrote {out}. Give it to `splitwire edge --calibration`, with the same model and weights.")


@contextlib.contextmanager
def _progress() -> Iterator[Callable[[str, int, int], None]]:
    """How long it will take, and then a bar in a terminal, or else a few lines for each step."""
    from rich.progress import BarColumn, Progress, TextColumn

    from ..lab.calibration.pace import TRUTH, Pace

    pace = Pace()
    told: set[tuple[str, int]] = set()
    has_estimate = False
    columns = TextColumn("{task.description}"), BarColumn(), TextColumn("{task.fields[left]}")
    with Progress(*columns, console=notes, transient=True, disable=not notes.is_terminal) as bar:
        task = bar.add_task("", left="")

        def progress(doing: str, done: int, total: int) -> None:
            nonlocal has_estimate
            left_s = pace.left_s(doing, done, total)
            if left_s is not None and not has_estimate:
                has_estimate = True
                notes.print(f"Calibrating takes about {_duration(left_s)}.")
            left = "" if left_s is None else f"about {_duration(left_s)} left"
            bar.update(task, description=doing, completed=done, total=total, left=left)
            if not notes.is_terminal and (has_estimate or doing != TRUTH) and (doing, 4 * done // total) not in told:
                told.add((doing, 4 * done // total))
                notes.print(f"{doing}: {done} of {total}{left and ', '}{left}")

        yield progress


def _duration(time_s: float) -> str:
    return f"{time_s / 60:.0f} min" if time_s > 90 else f"{max(round(time_s, -1), 5):.0f} s"


def _tell_of_unused(file_count: int, is_full: bool, most: int, skipped: list[str]) -> None:
    if is_full and most < file_count - len(skipped):
        notes.print(f"Using {most} of the {file_count} files. A higher --max-inputs allows smaller payloads.")
    for reason in sorted(skipped)[:_SHOWN_SKIPS]:
        notes.print(printable(f"Skipped {reason}"))
    if len(skipped) > _SHOWN_SKIPS:
        notes.print(f"Skipped {len(skipped) - _SHOWN_SKIPS} more. --json lists them all.")


def _check_out(out: Path, sources: list[str]) -> None:
    """Fail now rather than after minutes of work."""
    if out.exists() and any(os.path.isfile(source) and out.samefile(source) for source in sources):
        raise InputError(f"--out would overwrite {out}, which this command reads. Choose another path.")
    folder = next(parent for parent in out.absolute().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"Cannot write {out}: {folder} is not a writable folder. Choose another path.")
