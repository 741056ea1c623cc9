"""`splitwire edge`: serve a model."""

import logging
import os
import signal
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any

import click

from ..base.errors import InputError
from ..base.progress import slow_step
from ..protos.security import Security
from .device_options import engine_options
from .help import Command
from .logs import log_options
from .model_options import MODEL_HELP, check_options, input_shape_option, loading_options, weights_option
from .network_options import DEFAULT_ADDRESS, security_options
from .own_calibration import calibrated_for_demo
from .scenario_options import USES

_log = logging.getLogger(__name__)

_COUNT = click.IntRange(1)


def _parse_uses(context: click.Context, parameter: click.Parameter, text: str) -> float | str:
    return text if text == "auto" else float(USES.convert(text, parameter, context))


@click.command(cls=Command)
@click.option("--model", required=True, help=MODEL_HELP)
@weights_option
@input_shape_option
@loading_options
@check_options
@click.option("--seed", type=int, default=0, help="Seeds random weights.")
@click.option("--watch", is_flag=True, help="Serve the weights file anew whenever it changes.")
@click.option("--listen", default=DEFAULT_ADDRESS, metavar="HOST:PORT", help="Port 0 picks a free one.")
@click.option("--uses", default="1000", callback=_parse_uses, metavar="K|inf|auto", help="Inferences between updates.")
@engine_options
@click.option("--workers", type=_COUNT, default=1, metavar="N", help="Inferences computed at once.")
@click.option("--batch", type=_COUNT, default=1, metavar="N", help="Batch up to N where that gains. Not bit-exact.")
@click.option("--replicas", type=_COUNT, metavar="N", help="Run this many copies on Ray Serve (extra `ray`).")
@click.option("--torch-device", default="cpu", help="Where the torch engine computes. cuda is untested.")
@click.option("--calibration", metavar="FILE", help="From `splitwire calibrate`: lets devices use lossy codecs.")
@click.option("--profile", metavar="FILE", help="From `splitwire profile`: saves timing the stages now.")
@click.option("--results", metavar="FILE", help="Append each result to this JSON-lines file.")
@click.option("--save", metavar="DIR", help="Keep each result's outputs here, whole, as an .npz file.")
@click.option("--metrics", metavar="HOST:PORT", help="Serve Prometheus metrics.")
@click.option("--max-queue", "queue_length", type=_COUNT, metavar="N", help="Inferences that may wait. [default: 256]")
@click.option("--max-calls", "calls", type=_COUNT, metavar="N", help="Calls in progress. [default: 512]")
@click.option("--max-devices", "devices", type=_COUNT, metavar="N", help="Devices at once. [default: 20000]")
@click.option(
    "--max-message-mb",
    type=click.IntRange(1, 2047),
    metavar="MB",
    help="The largest request. [default: from the model]",
)
@click.option(
    "--max-file-pixels",
    "file_pixels",
    type=_COUNT,
    metavar="N",
    help="The largest picture to decode for a device. [default: 32000000]",
)
@click.option(
    "--max-streams",
    "streams",
    type=click.IntRange(0),
    metavar="N",
    help="Cameras whose video to decode at once. 0 decodes none. [default: 32]",
)
@click.option(
    "--max-stream-pixels",
    "stream_pixels",
    type=_COUNT,
    metavar="N",
    help="The largest frame of such a video. [default: 9437184]",
)
@security_options(server=True)
@log_options
@click.option("--stop-with-stdin", is_flag=True, hidden=True)  # so that an edge never outlives what started it
@click.option("--for-demo", is_flag=True, hidden=True)  # the demo's containers must start without the hub too
@click.option("--demo-pictures", hidden=True)  # which they calibrate on first
@click.option("--demo-draft", hidden=True)
def command(
    model: str,
    weights: str,
    input_shape: Any,
    loading: dict[str, Any],
    seed: int,
    watch: bool,
    replicas: int | None,
    max_message_mb: int | None,
    security: Security,
    stop_with_stdin: bool,
    for_demo: bool,
    demo_pictures: str | None,
    demo_draft: str | None,
    **options: Any,
) -> None:
    """Serve a model to devices, until SIGTERM or Ctrl-C.

    \b
    splitwire edge --model alexnet --weights random
    splitwire edge --model resnet18 --weights mine.pt --watch
    """
    from ..edge import EdgeServer, Limits, RayEdge
    from ..edge import watch as watching
    from ..models import LoadedModel, load_model
    from ..protos.channels import check_listen

    if watch and (weights in ("default", "random") or not os.path.exists(weights)):
        raise InputError("--watch needs a file to watch. Give --weights FILE.")
    if replicas and any([options.pop("results"), options.pop("save"), options.pop("metrics")]):
        raise InputError(
            "Replicas on Ray have no --results or --metrics, and no --save. Run plain edges behind nginx for those."
        )
    check_listen(options["listen"], security)
    names = ("queue_length", "calls", "devices", "file_pixels", "streams", "stream_pixels")
    limits = {name: value for name in names if (value := options.pop(name)) is not None}
    stop = threading.Event()
    if stop_with_stdin:
        threading.Thread(target=_terminate_at_end_of_stdin, daemon=True).start()

    if for_demo:
        from ..lab.demo.naming import obtainable

        model, weights, demo_draft = obtainable(model, weights, demo_draft, _log.warning)
    if demo_pictures:
        given = {"model": model, "weights": weights, "draft": demo_draft, "threads": options["threads"]}
        flags = [f"--{name}={value}" for name, value in given.items() if value]
        out = Path(tempfile.mkdtemp(), "calibration.json")
        options["calibration"] = calibrated_for_demo([demo_pictures], out, flags, weights != "random")

    def load() -> LoadedModel:
        with slow_step("loading torch and the model"):
            loaded = load_model(model, weights, input_shape, seed, **loading)
        if loaded.untrained:
            _log.warning("%s has seeded random weights: it is untrained, and its answers mean nothing.", loaded.name)
        return loaded

    stamp = watching.stamp(weights)
    message_bytes = max_message_mb and max_message_mb << 20
    options |= {"security": security, "limits": Limits(message_bytes=message_bytes, **limits)}
    edge = RayEdge(load(), replicas=replicas, **options) if replicas else EdgeServer(load(), **options)
    with edge:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: stop.set())
        click.echo(f"Serving {model} ({edge.stage_count} stages, version {edge.version}), listening on {edge.address}")
        if isinstance(edge, EdgeServer) and edge.metrics_address:
            _log.info("Serving metrics", extra={"url": f"http://{edge.metrics_address}/metrics"})
        if watch:
            watching.watch(weights, stamp, lambda: edge.publish(load()), stop)
        while not stop.wait(0.25):  # a signal's handler runs only while this thread is awake
            pass
        _log.info("Stopping")


def _terminate_at_end_of_stdin() -> None:
    while os.read(sys.stdin.fileno(), 4096):
        pass
    os.kill(os.getpid(), signal.SIGTERM)
