"""`splitwire device`: run inputs against an edge."""

import re
import signal
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from functools import partial
from itertools import cycle, groupby, islice, takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..base.errors import BadInput, InputError
from ..base.installed import FOR_METRICS, require
from ..base.stored import PathLike, writable_folder
from ..base.tuning import Calls
from ..protos.security import Security, split_address
from .device_options import device_options, scenario_options, start_device
from .help import Command
from .logs import log_options
from .network_options import security_options
from .output import notes

if TYPE_CHECKING:
    from ..device import Device, Video
    from ..device.device import Placed
    from ..models.inputs import Input

_SYNTHETIC_COUNT = 10


def _parse_size(_: click.Context, __: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (sides := re.fullmatch("([1-9][0-9]{0,4})[xX]([1-9][0-9]{0,4})", text)):
        raise click.BadParameter(f"{text!r} is not a size. Give a width and a height, as in 1280x720.")
    return int(sides[1]), int(sides[2])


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
@click.option("--camera-size", callback=_parse_size, metavar="WxH", help="Ask a camera on this machine for this size.")
@click.option(
    "--camera-rate",
    type=click.FloatRange(0, 1000, min_open=True),
    metavar="F",
    help="And for this many frames a second.",
)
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
@click.option("--metrics", metavar="HOST:PORT", help="Serve Prometheus metrics.")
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
    camera_size: tuple[int, int] | None,
    camera_rate: float | None,
    optimize: str | None,
    placed: "Placed",
    cut: int | None,
    save: str | None,
    min_score: float,
    as_json: bool,
    metrics: str | None,
    **options: Any,
) -> None:
    """Run pictures, folders, .npy or .npz files, videos, streams or cameras through an edge's model.

    With no INPUT, run made-up ones. Several live sources run side by side.

    \b
    splitwire device photos/ --edge 127.0.0.1:50051
    splitwire device street.mp4 --save answers/
    splitwire device rtsp://camera.local/stream --engine onnx
    splitwire device --link rayleigh:snr_db=10 --slowdown 10 --count 50 --log run.jsonl
    """
    from ..device import Video
    from ..lab.show.answers import Answers
    from ..lab.show.cameras import Cameras
    from ..lab.show.plan_view import size_text
    from ..models.inputs import Input, find_inputs
    from ..models.inputs.videos.sources import is_camera, is_url, is_video
    from ..protos.channels import check_listen
    from .device_run import Run

    if cut is not None and isinstance(placed, int) and cut > placed:
        raise InputError(f"--cut {cut} needs {cut} stages, and --placed is {placed}. Raise --placed, or leave it out.")
    sources: list[PathLike] = [one for given in inputs for one in ([given] if is_url(given) else find_inputs([given]))]
    videos = set(filter(is_video, sources))
    if live and not videos:
        raise InputError("--live plays a video by its own clock, and no INPUT is one. Give a video, or drop --live.")
    if source_ca is not None and not any(map(is_url, sources)):
        raise InputError("--source-ca checks a URL's certificate, and no INPUT is a URL. For the edge's, use --tls-ca.")
    if (camera_size or camera_rate) and not any(map(is_camera, videos)):
        raise InputError("--camera-size and --camera-rate are for a camera such as /dev/video0, and no INPUT is one.")

    reading: dict[str, Any] = {"source_ca": source_ca, "camera_size": camera_size, "camera_rate": camera_rate}
    open_video = partial(Video, live=live, timeout_s=options["timeout_s"], **reading)
    frames, is_live = _peek(list(takewhile(videos.__contains__, sources)), open_video, is_alone=len(sources) == 1)
    options["example"] = frames or [Input.of(source) for source in sources if source not in videos]
    if optimize is None:
        optimize = "throughput" if is_live and options["policy"] is None else "latency"
    options |= {"optimize": optimize, "in_flight": in_flight or Calls.IN_FLIGHT}
    folder = None if save is None else writable_folder(save)

    if metrics is not None:
        require(FOR_METRICS)
        check_listen(metrics, Security(insecure=options["security"].insecure), flag="--metrics")

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a saved video is finished, as on Ctrl-C
    with (
        start_device(placed=cut if placed is None else placed, shows_forecast=cut is None, **options) as device,
        nullcontext() if metrics is None else _serving_metrics(device, metrics),
    ):
        run = Run(device, Answers(device, folder, min_score), cut, as_json, in_flight or 1, count)
        if device.preprocessing and device.preprocessing.picture_count > 1:
            sources = _with_frame_folders(sources, videos, named=set(map(Path, inputs)))
            videos |= {source for source in sources if Path(source).is_dir()}

        if not sources:
            seeds = range(options["seed"], options["seed"] + (_SYNTHETIC_COUNT if count is None else count))
            run.inputs(map(device.synthetic_input, seeds))
        elif count is not None and not videos:
            run.files(cycle(sources))
        else:
            with Cameras(device) as cameras:
                for is_a_video, group in groupby(sources, videos.__contains__):
                    if not is_a_video:
                        run.files(group)
                        continue
                    for source in group:
                        run.video(partial(open_video, source), cameras if len(sources) > 1 else None)
        if run.provisional:
            notes.print(f"{run.provisional} of {run.count} answers are provisional: no gate accepted them.")
        notes.print(f"Downloaded {size_text(device.downloaded_bytes)}.")
    if run.failed:
        raise click.ClickException(f"{run.failed} of {run.count} inputs failed; see above.")


def _serving_metrics(device: "Device", listen: str) -> AbstractContextManager[object]:
    from ..base.metrics import MetricsServer
    from ..device.device import metrics_of

    server = MetricsServer(*split_address(listen), metrics_of(device).registry)
    notes.print(f"Serving metrics at http://{server.address}/metrics")
    return closing(server)


def _peek(
    sources: Sequence[PathLike], open_video: Callable[[PathLike], "Video"], is_alone: bool
) -> tuple[list["Input"], bool]:
    """The first frame that any of these gives, and whether its source is live.

    It is opened again once the device is ready, or a live source's first frames would be old by then.
    """
    for source in sources:
        try:
            with closing(open_video(source)) as video, closing(iter(video)) as frames:
                return list(islice(frames, 1)), video.live
        except BadInput:
            if is_alone:  # otherwise it is reported in its turn, and the others still run
                raise
    return [], False


def _with_frame_folders(sources: Sequence[PathLike], videos: set[PathLike], named: set[Path]) -> list[PathLike]:
    """For a model that takes several pictures, the single ones in each folder are the frames of a video."""
    from ..models.inputs.folders import has_picture_suffix

    gathered: list[PathLike] = []
    for source in sources:
        if source in videos or source in named or not has_picture_suffix(source):
            gathered.append(source)
        elif Path(source).parent not in gathered:
            gathered.append(Path(source).parent)
    return gathered
