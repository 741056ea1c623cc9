"""Runs a video through a device for a person: one status line, a saved copy with the answers drawn, and a summary."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

from PIL import Image
from rich.console import Console
from rich.live import Live
from rich.text import Text

from ...base.errors import BadInput
from ...base.json_lines import LineWriter, strict_json
from ...base.text import printable
from ...device import Device, EdgeError, Result, Video
from ...device.records import fields_of
from ...models.inputs import Input
from ..streams import StreamTally
from .answers import Answers
from .video_writer import VideoWriter

_REFRESH_S = 0.25
_HOPELESS = 3


class Playback:
    """One video. After `run`, `frames` says how many were read, and `failed` how many the model could not take."""

    def __init__(self, device: Device, video: Video, answers: Answers, notes: Console, folder: Path | None) -> None:
        self.frames = self.failed = 0
        self._device = device
        self._video = video
        self._answers = answers
        self._notes = notes
        self._writer = None if folder is None else VideoWriter(folder / f"{answers.free_name(video.name)}.mp4")
        self._lines: LineWriter | None = None
        self._undrawn: dict[int, tuple[Image.Image, float | None]] = {}
        self._tally = StreamTally()
        self._last_frame = -1

    def run(self, count: int | None, cut: int | None, each: Callable[[Result], object]) -> None:
        """Answer the first `count` frames, or all. The summary is printed however it ends."""
        shown_at = 0.0
        with ExitStack() as stack:
            stack.callback(self._summarise)
            if self._writer:
                stack.enter_context(closing(self._writer))
                self._lines = stack.enter_context(closing(LineWriter(self._writer.path.with_suffix(".jsonl"))))
            line = stack.enter_context(
                Live(console=self._notes, transient=True, auto_refresh=False, redirect_stdout=False)
            )
            results = self._device.stream(self._frames(count), cut=cut, live=self._video.live, on_error=self._report)
            stack.enter_context(closing(results))
            stack.callback(self._video.close)
            try:
                for result in results:
                    self._tally.add_record(result)
                    self._last_frame = result.frame or 0
                    each(result)
                    if self._lines:
                        self._lines.write(strict_json(fields_of(result)).encode())
                    self._draw(result)
                    if self._notes.is_terminal and time.monotonic() > shown_at + _REFRESH_S:
                        line.update(self._status(result), refresh=True)
                        shown_at = time.monotonic()
            except EdgeError as error:
                where = f"frame {self._last_frame + 1} of {printable(self._video.name)}"
                raise EdgeError(f"Stopped at {where}; it and those after it have no answer. {error}") from None

    def _frames(self, count: int | None) -> Iterator[Input]:
        for frame in islice(self._video, count):
            self.frames += 1
            yield replace(frame, read=partial(self._keep, frame)) if self._writer else frame

    def _keep(self, frame: Input) -> Image.Image:
        picture: Image.Image = frame.read()
        self._undrawn[frame.number or 0] = picture, frame.timestamp_s
        return picture

    def _draw(self, result: Result) -> None:
        """A window's answer is drawn on each of its frames."""
        for number in sorted(self._undrawn.copy()):
            if self._writer and number <= self._last_frame:
                picture, time_s = self._undrawn.pop(number)
                self._writer.write(self._answers.on_frame(result, picture), time_s)

    def _report(self, number: int, error: BadInput) -> None:
        self.failed += 1
        self._undrawn.pop(number, None)
        self._notes.print(printable(f"Error: {self._video.name}, frame {number}: {error}"))
        if self.failed >= _HOPELESS and not self._tally.answered:
            raise BadInput("The model took none of the first frames; see above.")

    def _status(self, result: Result) -> Text:
        score = self._tally.score()
        assert score is not None
        figures = f"{score.frame_rate:.1f}/s, age {(result.age_s or 0) * 1e3:.0f} ms, {score.dropped} dropped"
        text = f"frame {result.frame}: {figures}, cut {result.cut}: {self._answers.summary(result)}"
        return Text(printable(text), no_wrap=True, overflow="ellipsis")

    def _summarise(self) -> None:
        video = self._video
        troubles = {"frames were damaged": video.damaged, "frames failed": self.failed, "reconnects": video.reconnects}
        more = "".join(f" {count} {what}." for what, count in troubles.items() if count)
        self._notes.print(printable(f"{video.name}: {self._tally.score() or 'No frame was answered.'}{more}"))
        if self._writer and self._writer.path.exists():
            self._notes.print(printable(f"Wrote {self._writer.path} and {self._writer.path.with_suffix('.jsonl')}"))
