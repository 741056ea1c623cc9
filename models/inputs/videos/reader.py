"""One read of a video, on a thread of its own."""

import os
import queue
import sys
import threading
from collections.abc import Generator
from contextlib import closing
from typing import Protocol, Self

from ....base.errors import InputError
from ..input import Input

_RELEASE_S = 0.25  # longer than a working camera keeps a read waiting


class Frames(Protocol):
    """A pass through a source. Only `ended` is for other threads."""

    ended: threading.Event

    def frames(self) -> Generator[Input, None, None]: ...
    def close(self) -> None: ...


class Reader:
    """One read of a `Video`. It ends with its frames, when it is closed, or when nothing refers to it any more.

    FFmpeg cannot be interrupted, nor closed while it reads. So a thread of the read's own does both, a frame for each
    request, and nobody who closes the read has to wait for a source that has stalled.

    `stalled` is the longest to wait for a frame, and what to raise then.
    """

    def __init__(self, source: Frames, stalled: tuple[float, InputError] | None = None) -> None:
        self._patience_s = stalled[0] if stalled else None
        self._stall = stalled[1] if stalled else None
        self._ended = source.ended
        self._pid = os.getpid()
        self._requests: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._replies: queue.SimpleQueue[Input | BaseException | None] = queue.SimpleQueue()

        # The thread must not refer to this object, or a read that is dropped would never end.
        arguments = (source, self._requests, self._replies)
        self._thread = threading.Thread(target=_serve, args=arguments, name="splitwire-video", daemon=True)
        self._thread.start()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Input:
        if os.getpid() != self._pid:
            raise InputError("This read of a video began before a fork. Make the Video in the process that reads it.")

        self._requests.put(None)
        try:
            reply = None if self._ended.is_set() else self._replies.get(timeout=self._patience_s)
        except queue.Empty:
            reply = self._stall

        if isinstance(reply, Input):
            return reply
        self._end()
        raise reply or StopIteration

    def close(self) -> None:
        """End this read, and leave the video usable. Any thread may call it, at any time.

        A thread that waits for a frame stops at once. The connection is released at once too, unless the source has
        stalled: then it is released when the source next sends, or when the stall times out.
        """
        self._end()

        # A camera takes one reader at a time, so the next read needs it free.
        if self._thread.is_alive() and self._thread is not threading.current_thread():
            self._thread.join(_RELEASE_S)

    def __del__(self) -> None:
        if not (self._ended.is_set() or sys.is_finalizing()):
            self.close()

    def _end(self) -> None:
        """Wake both the thread that serves and one that waits for it."""
        self._ended.set()
        self._requests.put(None)
        self._replies.put(None)


def _serve(
    source: Frames, requests: queue.SimpleQueue[None], replies: queue.SimpleQueue[Input | BaseException | None]
) -> None:
    """Reply to each request with a frame, until the read ends."""
    failure = None
    try:
        with closing(source), closing(source.frames()) as frames:
            requests.get()
            while not source.ended.is_set() and (frame := next(frames, None)):
                replies.put(frame)
                requests.get()
    except BaseException as error:  # raised in the thread that asked
        failure = error
    replies.put(failure)
