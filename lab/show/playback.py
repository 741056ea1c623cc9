"""Runs a video through a device for a person: one status line, a saved copy with the answers drawn, and a summary."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache, partial
from itertools import islice

from ...base.errors import BadInput, InputError, StorageError
from ...base.json_lines import LineWriter, strict_json
from ...base.text import printable
from ...device import Device, EdgeError, Result, Video
from ...device.device import read_for
from ...device.records import fields_of
from ...models.inputs import Input
from ...models.inputs.damage import DamagedFrame
from ..streams import StreamTally
from .answers import Answers
from .status_lines import StatusLines
from .video_writer import VideoWriter

_REFRESH_S = 0.25
_HOPELESS = 3


class Playback:
    """One video. After `run`, `frames` says how many were read, and `failed` how many the model could not take."""

    def __init__(self, device: Device, video: Video, answers: Answers, status: StatusLines) -> None:
        self.video = video
        self.frames = 0
        self.failed = 0
        self._device = device
        self._answers = answers
        self._status = status
        self._notes = status.console
        path = answers.video_path(video.name)
        self._writer = None if path is None else VideoWriter(path)
        self._lines: LineWriter | None = None
        self._undrawn: dict[int, Input] = {}
        self._tally = StreamTally()
        self._last_frame = -1
        self._shown_at = 0.0

    def run(self, count: int | None, cut: int | None, each: Callable[[Result], object]) -> None:
        """Answer the first `count` frames, or all. The summary is printed however it ends."""
        with ExitStack() as stack:
            stack.push(self._summarise)
            stack.callback(self._status.remove, self)
            if self._writer:
                stack.enter_context(closing(self._writer))
                self._lines = stack.enter_context(closing(LineWriter(self._writer.path.with_suffix(".jsonl"))))
            results = self._device.stream(
                self._frames(count, cut), cut=cut, live=self.video.live, on_error=self._report
            )
            stack.enter_context(closing(results))
            stack.callback(self.video.close)
            try:
                for result in results:
                    each(result)
                    self._note(result)
            except EdgeError as error:
                where = f"frame {self._last_frame + 1} of {printable(self.video.name)}"
                raise EdgeError(f"Stopped at {where}; it and those after it have no answer. {error}") from None

    def _frames(self, count: int | None, cut: int | None) -> Iterator[Input]:
        for frame in islice(read_for(self._device, self.video, cut), count):
            self.frames += 1
            if self._writer:
                kept = replace(frame, load=cache(frame.load))
                yield replace(kept, when_taken=partial(self._undrawn.__setitem__, frame.number or 0, kept))
            else:
                yield frame

    def _note(self, result: Result) -> None:
        self._tally.add_record(result)
        self._last_frame = result.frame or 0
        if self._lines:
            self._lines.write(strict_json(fields_of(result)).encode())
        self._draw(result)
        if self._notes.is_terminal and time.monotonic() > self._shown_at + _REFRESH_S:
            self._status.show(self, self._status_line(result))
            self._shown_at = time.monotonic()

    def _draw(self, result: Result) -> None:
        """A window's answer is drawn on each of its frames. Any other earlier frame was dropped."""
        recipe = self._device.preprocessing
        is_window = recipe is not None and recipe.picture_count > 1
        for number in sorted(self._undrawn.copy()):
            if self._writer and number <= self._last_frame:
                frame = self._undrawn.pop(number)
                if number < self._last_frame and not is_window:
                    continue
                try:
                    picture = frame.read(recipe.value_range if recipe else None)
                except (InputError, DamagedFrame):  # it has had its report
                    continue
                self._writer.write(self._answers.on_frame(result, picture), frame.timestamp_s)

    def _report(self, number: int, error: BadInput) -> None:
        self.failed += 1
        self._undrawn.pop(number, None)
        self._notes.print(printable(f"Error: {self.video.name}, frame {number}: {error}"))
        if self.failed >= _HOPELESS and not self._tally.answered:
            raise BadInput("The model took none of the first frames; see above.")

    def _status_line(self, result: Result) -> str:
        score = self._tally.score()
        assert score is not None
        figures = f"{score.frame_rate:.1f}/s, age {(result.age_s or 0) * 1e3:.0f} ms, {score.dropped} dropped"
        source = self.video.name.rpartition("/")[2][-20:]
        return f"{source}, frame {result.frame}: {figures}, {result.way}: {self._answers.summary(result)}"

    def _summarise(self, _: object, error: BaseException | None, __: object) -> None:
        video = self.video
        troubles = {"frames were damaged": video.damaged, "frames failed": self.failed, "reconnects": video.reconnects}
        more = "".join(f" {count} {what}." for what, count in troubles.items() if count)
        self._notes.print(printable(f"{video.name}: {self._tally.score() or 'No frame was answered.'}{more}"))
        if self._writer and self._writer.path.exists() and not isinstance(error, StorageError):
            self._notes.print(printable(f"Wrote {self._writer.path} and {self._writer.path.with_suffix('.jsonl')}"))
