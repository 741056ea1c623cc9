"""Fetching published weights."""

import contextlib
import socket
import sys
from collections.abc import Iterator

from ...base.errors import InputError, first_line

_DOWNLOAD_TIMEOUT_S = 10


@contextlib.contextmanager
def downloading(name: str, source: str) -> Iterator[None]:
    """Around a download: a failure is an error that says how to go on without it."""
    # torch.hub sets no timeout, and announces the download on stdout, which may be for JSON alone.
    before_s = socket.getdefaulttimeout()
    socket.setdefaulttimeout(_DOWNLOAD_TIMEOUT_S)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except TypeError:  # a constructor's argument, and no download
        raise
    except Exception as error:  # urllib, the hub client and a damaged cache each have their own types
        raise InputError(
            f"Cannot get the published weights of {name} from {source} ({first_line(error)}). Download them "
            "elsewhere and give --weights FILE, or give --weights random for an untrained model."
        ) from None
    finally:
        socket.setdefaulttimeout(before_s)
