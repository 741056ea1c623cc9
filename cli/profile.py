"""`splitwire profile`: time a model on this machine."""

import dataclasses
import tempfile
from contextlib import ExitStack
from typing import Any

import click

from ..base.errors import InputError
from ..protos.security import Security
from .device_options import engine_options
from .help import Command
from .model_options import input_shape_option, loading_options
from .network_options import security_options
from .output import console, notes, print_json
from .own_edge import OwnEdge, leave_to_edge


@click.command(cls=Command)
@click.argument("example", required=False, metavar="[INPUT]")
@click.option("--model", help="Any model that `splitwire edge` can serve. An edge is started for it on loopback.")
@input_shape_option
@loading_options
@click.option("--edge", "address", metavar="HOST:PORT", help="Or time this edge's model, and the calls to it.")
@engine_options
@click.option("--codec", default="raw", metavar="NAME", help="The codec to time.")
@click.option("--repeats", type=click.IntRange(2, 10_000), default=15, metavar="N", help="Runs after a warm-up.")
@click.option("--out", type=click.Path(dir_okay=False), help="Write the profile, for edge, device and plan.")
@click.option("--json", "as_json", is_flag=True, help="Print only JSON.")
@security_options(server=False)
def command(
    model: str | None,
    input_shape: Any,
    loading: dict[str, Any],
    address: str | None,
    out: str | None,
    as_json: bool,
    example: str | None,
    repeats: int,
    security: Security,
    **how: Any,
) -> None:
    """Time each stage here, the coding of each cut, and a call to the edge. No weights are downloaded.

    INPUT is a picture or .npy file on which to time preprocessing.

    \b
    splitwire profile --model resnet18 --out laptop.json
    splitwire profile photo.jpg --edge edge.local:50051 --out phone.json
    """
    from ..device.settings import Settings
    from ..lab.profiles import profile_against
    from ..lab.show.profile_view import show_profile
    from ..models.inputs import Input
    from ..models.timing import MACHINE_PROFILE

    if bool(model) == bool(address):
        raise InputError("Say what to time: give either --model or --edge.")
    if address:
        leave_to_edge("input_shape", *loading)
    edge = OwnEdge(
        address=address,
        model=model or "",
        weights="random",
        input_shape=input_shape,
        loading=loading,
        uses=1.0,
        calibration=None,
        engine=how["engine"],
        threads=1,
    )
    settings = Settings(**how)
    examples = [] if example is None else [Input.of(example)]
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="splitwire-profile-"))
        profile = profile_against(
            edge.start(stack), scratch, settings, examples=examples, repeats=repeats, security=security
        )
    if out:
        MACHINE_PROFILE.save(out, profile)
        notes.print(f"Wrote {out}")
    if as_json:
        print_json(dataclasses.asdict(profile))
    else:
        show_profile(console, profile)
