"""`splitwire device`: run inputs against an edge."""

import dataclasses
import signal
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import partial
from itertools import chain, cycle, groupby, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..base.errors import BadInput, InputError
from ..base.stored import PathLike, writable_folder
from ..base.tuning import Calls
from .device_options import device_options, scenario_options, start_device
from .help import Command
from .logs import log_options
from .network_options import security_options
from .output import console, notes, print_json

if TYPE_CHECKING:
    from ..device import Device, Result, Video
    from ..device.device import Placed
    from ..lab.show.answers import Answers
    from ..models.inputs import Input

_SYNTHETIC_COUNT = 10


@click.command(cls=Command)
@click.argument("inputs", nargs=-1, metavar="[INPUT]...")
@click.option(
    "--count", type=click.IntRange(0), metavar="N", help="Run this many inputs, repeated if need be, or frames."
)
@click.option(
    "--in-flight", type=click.IntRange(1, 256), metavar="N", help="Overlap this many. [default: 4 frames, 1 picture]"
)
@click.option("--live", is_flag=True, help="Play a video file by its own clock, and drop the frames that must be.")
@click.option("--source-ca", metavar="FILE|system", help="Check a URL's certificate against these authorities.")
@click.option(
    "--optimize",
    type=click.Choice(["latency", "throughput"]),
    help="What to plan for. [default: throughput for a live source, else latency]",
)
@click.option("--cut", type=click.IntRange(0), metavar="C", help="Always send after this many stages.")
@click.option("--save", metavar="DIR", help="Write the answers here: as data, and drawn on the pictures or videos.")
@click.option(
    "--min-score",
    type=click.FloatRange(0, 1),
    default=0.5,
    metavar="S",
    help="The least score of a box shown or drawn.",
)
@click.option("--json", "as_json", is_flag=True, help="Print a line of JSON for each inference.")
@device_options
@scenario_options
@security_options(server=False)
@log_options
def command(
    inputs: tuple[str, ...],
    count: int | None,
    in_flight: int | None,
    live: bool,
    source_ca: str | None,
    optimize: str | None,
    placed: "Placed",
    cut: int | None,
    save: str | None,
    min_score: float,
    as_json: bool,
    **options: Any,
) -> None:
    """Run pictures, folders, .npy or .npz files, videos, streams or a camera through an edge's model.

    With no INPUT, run made-up ones.

    \b
    splitwire device photos/ --edge 127.0.0.1:50051
    splitwire device street.mp4 --save answers/
    splitwire device rtsp://camera.local/stream --engine onnx
    splitwire device --link rayleigh:snr_db=10 --slowdown 10 --count 50 --log run.jsonl
    """
    from ..device import Video
    from ..lab.show.answers import Answers
    from ..lab.show.plan_view import size_text
    from ..models.inputs import Input, find_inputs
    from ..models.inputs.video import is_url, is_video

    if cut is not None and isinstance(placed, int) and cut > placed:
        raise InputError(f"--cut {cut} needs {cut} stages, and --placed is {placed}. Raise --placed, or leave it out.")
    sources = [one for given in inputs for one in ([given] if is_url(given) else find_inputs([given]))]
    videos = set(filter(is_video, sources))
    if live and not videos:
        raise InputError("--live plays a video by its own clock, and no INPUT is one. Give a video, or drop --live.")
    if source_ca is not None and not any(map(is_url, sources)):
        raise InputError("--source-ca checks a URL's certificate, and no INPUT is a URL. For the edge's, use --tls-ca.")
    open_video = partial(Video, live=live, timeout_s=options["timeout_s"], source_ca=source_ca)
    options["example"] = [Input.of(source) for source in sources if source not in videos]
    if sources and sources[0] in videos:
        try:
            # It is opened again once the device is ready, or a live source's first frames would be old by then.
            with closing(open_video(sources[0])) as first, closing(iter(first)) as frames:
                options["example"] = [Input.of(frame.read()) for frame in islice(frames, 1)]
                if first.live and options["policy"] is None:
                    optimize = optimize or "throughput"
        except BadInput:
            if len(sources) == 1:  # otherwise it is reported in its turn, and the others still run
                raise
    folder = None if save is None else writable_folder(save)
    options |= {"optimize": optimize or "latency", "in_flight": in_flight or Calls.IN_FLIGHT}
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a saved video is finished, as on Ctrl-C
    with start_device(placed=cut if placed is None else placed, shows_forecast=cut is None, **options) as device:
        run = _Run(device, Answers(device, folder, min_score), cut, as_json, in_flight or 1, count)
        if not sources:
            seeds = range(options["seed"], options["seed"] + (_SYNTHETIC_COUNT if count is None else count))
            run.inputs(map(device.synthetic_input, seeds))
        elif count is not None and not videos:
            run.files(cycle(sources))
        else:
            for is_a_video, group in groupby(sources, videos.__contains__):
                if is_a_video:
                    run.videos((partial(open_video, source) for source in group), folder)
                else:
                    run.files(group)
        notes.print(f"Downloaded {size_text(device.downloaded_bytes)}.")
    if run.failed:
        raise click.ClickException(f"{run.failed} of {run.count} inputs failed; see above.")


@dataclasses.dataclass
class _Run:
    """Prints results as they come. An input that cannot be used is reported, and the others still run."""

    device: "Device"
    answers: "Answers"
    cut: int | None
    as_json: bool
    in_flight: int
    most: int | None
    count: int = 0
    failed: int = 0

    @property
    def left(self) -> int | None:
        """How many more inputs or frames to run. None is all."""
        return None if self.most is None else max(self.most - self.count, 0)

    def files(self, paths: Iterable[PathLike]) -> None:
        from ..device.device import deployment_of
        from ..models.inputs import inputs_in

        self.inputs(chain.from_iterable(inputs_in(path, deployment_of(self.device).offer.manifest) for path in paths))

    def inputs(self, sources: Iterable["Input"]) -> None:
        waiting: deque[tuple[Input, Callable[[], Result]]] = deque()
        for source in islice(sources, self.left):
            if self.in_flight == 1:
                waiting.append((source, partial(self.device.infer, source, cut=self.cut)))
            else:
                waiting.append((source, self.device.submit(source, cut=self.cut).result))
            if len(waiting) == self.in_flight:
                self._show(*waiting.popleft())
        for source, answer in waiting:
            self._show(source, answer)

    def videos(self, openers: Iterable[Callable[[], "Video"]], folder: Path | None) -> None:
        for open_video in openers:
            if self.left != 0:
                self._video(open_video, folder)

    def _video(self, open_video: Callable[[], "Video"], folder: Path | None) -> None:
        from ..base.text import printable
        from ..lab.show.playback import Playback

        playback = None
        try:
            playback = Playback(self.device, open_video(), self.answers, notes, folder)
            playback.run(self.left, self.cut, lambda result: _print_result(result) if self.as_json else None)
        except BadInput as error:
            notes.print(printable(f"Error: {error}"))
            self.count += 1
            self.failed += 1
        if playback is not None:
            self.count += playback.frames
            self.failed += playback.failed

    def _show(self, source: "Input", answer: Callable[[], "Result"]) -> None:
        from ..base.text import printable
        from ..device import EdgeError
        from ..lab.show.live_view import result_line

        name = source.name
        self.count += 1
        try:
            result = answer()
        except InputError as error:
            unnamed = isinstance(error, BadInput) and name not in str(error)
            notes.print(printable(f"Error: {name}: {error}" if unnamed else f"Error: {error}"))
            self.failed += 1
            return
        except EdgeError as error:
            raise EdgeError(
                f"Stopped at input {printable(name)}; it and those after it have no answer. {error}"
            ) from None
        if self.as_json:
            _print_result(result)
        else:
            console.print(result_line(result, self.answers.summary(result)), soft_wrap=True)
        self.answers.save(result, source)


def _print_result(result: "Result") -> None:
    from ..device.records import fields_of

    print_json(fields_of(result))
