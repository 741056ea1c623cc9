"""Runs live sources side by side."""

import threading
from collections.abc import Callable
from typing import Self

from ...device import Device, Video

_POLL_S = 0.1
_LAST_ANSWERS_S = 2.0  # after that, closing the device ends whatever still waits for the edge


class Cameras:
    """Each has a thread. Leaving the block waits for them all, and an error that is not one camera's own ends them."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._running: list[tuple[Video, threading.Event]] = []
        self._failures: list[BaseException] = []

    def name_apart(self, video: Video) -> None:
        """URLs that differ only in their query are shown alike, and their answers must be told apart."""
        names = {other.name for other, _ in self._running}
        name = video.name
        number = 1
        while video.name in names:
            number += 1
            video.name = f"{name} ({number})"

    def start(self, video: Video, play: Callable[[], object]) -> None:
        """Play a video beside the others. Closing it must end `play`."""
        ended = threading.Event()

        def run() -> None:
            try:
                play()
            except BaseException as error:  # raised in the main thread
                self._failures.append(error)
            finally:
                ended.set()

        self._running.append((video, ended))
        threading.Thread(target=run, name="splitwire-playback", daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            for _video, ended in self._running:
                while kind is None and not (self._failures or ended.wait(_POLL_S)):
                    pass
        finally:
            self._stop()
        if kind is None and self._failures:
            raise self._failures[0]

    def _stop(self) -> None:
        for video, _ in self._running:
            video.close()
        if not all(ended.wait(_LAST_ANSWERS_S) for _, ended in self._running):
            self._device.close()
        for _, ended in self._running:
            ended.wait()
