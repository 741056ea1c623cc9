"""An input that the device has taken on, and what it shares with the others."""

import threading
from collections.abc import Callable
from typing import NamedTuple

from ...models.inputs import Input
from ...payloads.codecs.containers import Header
from ..planning.routes import Router
from .rounds import EdgeMemory
from .threads import RaceThreads


class Job(NamedTuple):
    """One input to answer.

    Attributes:
        number: Its place among the device's inferences.
        in_hand_at: When the device was given it, on the `perf_counter`.
        cut: Where to send it, whatever the plan says.
        start_s: When it begins on the link's clock, if not now.
        has_link: In a stream, set once it needs the processor no more and has got the link.
        may_send_file: False once its file has been refused.
        is_kept: Its answer may stand for later frames. So it is read exactly, and fetched as an audit would need it.
    """

    number: int
    input: Input
    in_hand_at: float
    cut: int | None = None
    start_s: float | None = None
    has_link: threading.Event | None = None
    may_send_file: bool = True
    is_kept: bool = False


class FileRefused(Exception):
    """An input's file could not go as it is, so the inference must begin again and decode it."""

    def __init__(self, header: Header, was_too_large: bool = False) -> None:
        self.header = header
        self.was_too_large = was_too_large


class Peers(NamedTuple):
    """What an inference shares with the others in flight. `are_any` says whether there are any now."""

    are_any: Callable[[], bool]
    edge_memory: EdgeMemory
    race_threads: RaceThreads
    router: Router
