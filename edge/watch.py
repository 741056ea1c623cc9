"""Notices when a weights file has been replaced."""

import logging
import os
import threading
from collections.abc import Callable

from ..base.errors import SplitwireError
from ..base.stored import PathLike

_log = logging.getLogger(__name__)

Stamp = tuple[int, int, int] | None


def stamp(path: PathLike) -> Stamp:
    """What changes whenever the file does."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def watch(path: PathLike, loaded: Stamp, reload: Callable[[], object], stop: threading.Event) -> None:
    """Call `reload` each time the file differs from the one `loaded` and has stopped changing, until `stop`.

    It polls, because change notifications do not cross network file systems or every container mount.
    """
    previous = loaded
    while not stop.wait(0.25):
        current = stamp(path)
        if current is not None and current == previous and current != loaded:
            loaded = current
            try:
                reload()
            except SplitwireError as error:
                _log.warning("Still serving the old version. %s", error)
        previous = current
