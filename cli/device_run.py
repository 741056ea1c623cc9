"""What `splitwire device` does with its inputs."""

import dataclasses
import threading
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain, islice

from ..base.errors import BadInput, InputError
from ..base.stored import PathLike
from ..base.text import printable
from ..device import DeadlineExceeded, Device, EdgeError, Result, Video
from ..device.device import deployment_of
from ..device.records import fields_of
from ..lab.show.answers import Answers
from ..lab.show.cameras import Cameras
from ..lab.show.live_view import result_line
from ..lab.show.playback import Playback
from ..lab.show.status_lines import StatusLines
from ..models.inputs import Input, inputs_in
from .output import console, notes, print_json


@dataclasses.dataclass
class Run:
    """Prints results as they come. An input that cannot be used is reported, and the others still run."""

    device: Device
    answers: Answers
    cut: int | None
    as_json: bool
    in_flight: int
    most: int | None
    count: int = 0
    failed: int = 0
    provisional: int = 0
    _cameras_count: int = 0
    _status: StatusLines = dataclasses.field(default_factory=partial(StatusLines, notes))
    _counting: threading.Lock = dataclasses.field(default_factory=threading.Lock)

    @property
    def left(self) -> int | None:
        """How many more inputs or frames to run. None is all."""
        return None if self.most is None else max(self.most - (self.count - self._cameras_count), 0)

    def files(self, paths: Iterable[PathLike]) -> None:
        self.inputs(chain.from_iterable(inputs_in(path, deployment_of(self.device).offer.manifest) for path in paths))

    def inputs(self, sources: Iterable[Input]) -> None:
        waiting: deque[tuple[Input, Callable[[], Result]]] = deque()
        for source in islice(sources, self.left):
            if self.in_flight == 1:
                waiting.append((source, partial(self.device.infer, source, cut=self.cut)))
            else:
                waiting.append((source, self.device.submit(source, cut=self.cut).result))
            if len(waiting) == self.in_flight:
                self._show(*waiting.popleft())
        for source, answer in waiting:
            self._show(source, answer)

    def video(self, open_video: Callable[[], Video], cameras: Cameras | None) -> None:
        """A live one goes on among the `cameras`, with a count of its own. Any other is played to its end."""
        if self.left == 0:
            return
        try:
            video = open_video()
        except BadInput as error:
            self._fail(str(error))
            return

        if cameras is None or not video.live:
            self._play(Playback(self.device, video, self.answers, self._status), self.left)
            return
        cameras.name_apart(video)
        playback = Playback(self.device, video, self.answers, self._status)
        cameras.start(video, partial(self._play, playback, self.most, is_beside=True))

    def _play(self, playback: Playback, count: int | None, is_beside: bool = False) -> None:
        try:
            playback.run(count, self.cut, self._note)
        except BadInput as error:
            self._fail(str(error))
        self._add(playback.frames, playback.failed, is_beside)

    def _note(self, result: Result) -> None:
        with self._counting:
            self.provisional += result.provisional
        if self.as_json:
            print_json(fields_of(result))

    def _fail(self, message: str) -> None:
        notes.print(printable(f"Error: {message}"))
        self._add(1, 1)

    def _add(self, count: int, failed: int, is_beside: bool = False) -> None:
        with self._counting:
            self._cameras_count += count if is_beside else 0
            self.count += count
            self.failed += failed

    def _show(self, source: Input, answer: Callable[[], Result]) -> None:
        name = source.name
        try:
            result = answer()
        except (InputError, DeadlineExceeded) as error:
            unnamed = isinstance(error, BadInput | DeadlineExceeded) and name not in str(error)
            self._fail(f"{name}: {error}" if unnamed else str(error))
            return
        except EdgeError as error:
            raise EdgeError(
                f"Stopped at input {printable(name)}; it and those after it have no answer. {error}"
            ) from None
        self._add(1, 0)
        self._note(result)
        if not self.as_json:
            console.print(result_line(result, self.answers.summary(result)), soft_wrap=True)
        self.answers.save(result, source)
