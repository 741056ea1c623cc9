"""A line in the terminal for each video that is under way."""

import threading

from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from ...base.text import printable


class StatusLines:
    """Any thread may use it. The lines vanish when they are removed."""

    def __init__(self, console: Console) -> None:
        self.console = console
        self._live = Live(console=console, transient=True, auto_refresh=False, redirect_stdout=False)
        self._lines: dict[object, Text] = {}
        self._lock = threading.Lock()

    def show(self, owner: object, line: str) -> None:
        """Add its line, or replace it."""
        with self._lock:
            self._lines[owner] = Text(printable(line), no_wrap=True, overflow="ellipsis")
            self._live.start()
            self._live.update(Group(*self._lines.values()), refresh=True)

    def remove(self, owner: object) -> None:
        """Take its line away, if it has one."""
        with self._lock:
            self._lines.pop(owner, None)
            self._live.update(Group(*self._lines.values()))
            if not self._lines:
                self._live.stop()
