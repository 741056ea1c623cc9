"""`splitwire gateway`: put a device behind HTTP."""

from typing import Any

import click

from ..base.errors import InputError
from ..base.tuning import Calls
from ..protos.security import Security, read_token
from .device_options import device_options, start_device
from .help import Command
from .logs import log_options
from .network_options import security_options
from .scenario_options import given_flags

_KEY_VARIABLE = "SPLITWIRE_API_KEY"


@click.command(cls=Command)
@click.option("--listen", default="127.0.0.1:5000", metavar="HOST:PORT", help="Beyond loopback it needs a key.")
@click.option("--api-key-file", metavar="FILE", help=f"The key that each request must give. Or set {_KEY_VARIABLE}.")
@click.option(
    "--in-flight", type=click.IntRange(1, 256), default=Calls.IN_FLIGHT, metavar="N", help="Overlap this many."
)
@click.option(
    "--max-queue", type=click.IntRange(0), default=16, metavar="N", help="Requests that may wait beyond those."
)
@click.option("--max-upload-mb", type=click.IntRange(1, 2047), default=16, metavar="MB", help="The largest request.")
@click.option("--max-file-pixels", type=click.IntRange(1), default=32_000_000, metavar="N", help="The largest picture.")
@device_options
@security_options(
    server=False, plain="Allow listening beyond loopback without a key, and sending the token without TLS."
)
@log_options
def command(
    listen: str,
    api_key_file: str | None,
    in_flight: int,
    max_queue: int,
    max_upload_mb: int,
    max_file_pixels: int,
    security: Security,
    **options: Any,
) -> None:
    """Answer pictures that other programs post over HTTP, until SIGTERM or Ctrl-C.

    It takes POST /v1/infer, DeepStack's POST /v1/vision/detection and /v1/vision/custom/NAME, and GET /v1/labels,
    /v1/health and /metrics. --result-at is "both" unless given, so that a hung edge holds no caller up.

    \b
    splitwire gateway --edge edge.local:50051 --placed all
    """
    from ..device.gateway.server import Gateway, bound_socket
    from ..device.gateway.uploads import UploadLimits

    key = _key(api_key_file)
    if not given_flags(["result_at"]):
        options["result_at"] = "both"
    with (
        bound_socket(listen, may_be_public=key is not None or security.insecure) as listener,
        start_device(in_flight=in_flight, security=security, **options) as device,
    ):
        limits = UploadLimits(max_upload_mb << 20, max_file_pixels)
        gateway = Gateway(device, key=key, places=in_flight + max_queue, limits=limits)
        address = f"{listen.rpartition(':')[0]}:{listener.getsockname()[1]}"
        gateway.serve(listener, lambda: click.echo(f"Serving {device.model_name}, listening on http://{address}"))


def _key(path: str | None) -> str | None:
    if (key := read_token(path, _KEY_VARIABLE)) == "":
        raise InputError(f"{path} is empty. Write a key into it, as with: openssl rand -hex -out {path} 16")
    return key
