"""A device at work, in the terminal."""

from typing import Self

from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TextColumn, TimeRemainingColumn, TransferSpeedColumn

from ...base.text import printable
from ...device import Observer, Result
from ...payloads.ladders import Draft, Exit
from .plan_view import size_text


class DownloadBar(Observer):
    """Shows the download that a device waits for. One that goes on in the background afterwards is not shown."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._progress: Progress | None = None
        self._showing = False

    def __enter__(self) -> Self:
        self._showing = True
        return self

    def __exit__(self, *_: object) -> None:
        self._showing = False
        if self._progress is not None:
            self._progress.stop()

    def downloading(self, done_bytes: int, total_bytes: int) -> None:
        if not self._showing:
            return
        if self._progress is None:
            columns = (DownloadColumn(), TransferSpeedColumn(), TimeRemainingColumn(elapsed_when_finished=True))
            self._progress = Progress(TextColumn("Stages"), BarColumn(), *columns, console=self._console)
            self._progress.add_task("")
            self._progress.start()
        self._progress.update(self._progress.task_ids[0], completed=done_bytes, total=total_bytes)


def result_line(result: Result, answer: str) -> str:
    """One inference: its input, its answer and its time."""
    sent = "finished alone: no edge" if result.local else size_text(result.payload_bytes)
    if result.rounds > 1:
        sent += f" in {result.rounds} rounds"
    times = f"{result.latency_s * 1e3:.1f} ms"
    where = result.way if result.way in (Exit.name, Draft.name) else f"cut {result.cut}"
    mark = "provisional, " if result.provisional else ""
    return printable(f"{result.input}: {answer}  ({mark}{where}, {sent}, {times})")
