"""An edge in a process of its own, for as long as a `with` block."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Self

from ..base.errors import SplitwireError
from ..base.progress import STILL

_STOP_S = 10.0
_POLL_S = 0.5


class EdgeProcess:
    """Runs `splitwire edge` with these arguments on a free loopback port. It ends with its parent, however that ends.

    Starting does not wait, so the caller can do its own imports meanwhile. `address` waits, and tells `note`
    what a slow start is doing, and what the edge warned of.
    """

    def __init__(self, *arguments: object, note: Callable[[str], object] = lambda _: None) -> None:
        self._note = note
        command = ["edge", "--listen", "127.0.0.1:0", "--stop-with-stdin", *map(str, arguments)]
        self._errors = tempfile.TemporaryFile("a+", errors="replace")  # noqa: SIM115 (closed in __exit__)
        self._address: str | None = None
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "splitwire.cli", *command],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            text=True,
            errors="replace",
            start_new_session=True,  # Ctrl-C reaches the parent alone, which then stops the edge in order
        )

    @property
    def address(self) -> str:
        """HOST:PORT, once the edge serves. If it stops instead, its own error is raised."""
        if self._address is None:
            line = self._await_listening()
            if line is None:
                status = self.process.wait()
                _, marker, reason = self.errors().rpartition("Error: ")
                reason = reason.strip() if marker else ""
                raise SplitwireError(reason or f"The edge stopped with status {status}. Check the free memory.")
            self._address = line.split()[-1]
            for _, marker, warning in (line.partition("warning: ") for line in self.errors().splitlines()):
                if marker and "untrained" not in warning:  # devices say that themselves
                    self._note(f"The edge warns: {warning}")
        return self._address

    def errors(self) -> str:
        """What the edge has written to stderr."""
        self._errors.seek(0)
        return self._errors.read()

    def _await_listening(self) -> str | None:
        reader = ThreadPoolExecutor(1)
        found = reader.submit(next, (line for line in self.process.stdout or () if "listening on " in line), None)
        reader.shutdown(wait=False)

        noted = 0
        while not wait([found], _POLL_S).done:
            steps = [line.partition(f"info: {STILL}")[2] for line in self.errors().splitlines()]
            for step in list(filter(None, steps))[noted:]:
                self._note(f"The edge is still {step}")
                noted += 1
        return found.result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self.process, self._errors:
            self.process.terminate()
            try:
                self.process.wait(_STOP_S)
            except (subprocess.TimeoutExpired, KeyboardInterrupt):
                self.process.kill()
