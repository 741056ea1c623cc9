"""Logs the requests that a gateway refuses, since its callers often show nothing."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable
from http import HTTPStatus

from ...base.text import printable

_log = logging.getLogger(__name__)

_QUIET_S = 60.0  # a camera program asks several times a second


class RefusalLog:
    """One line a minute for each status, which also counts those since the last."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._logged_at: dict[HTTPStatus, float] = {}
        self._unlogged = Counter[HTTPStatus]()

    def note(self, status: HTTPStatus, caller: str, path: str, message: str) -> None:
        """Log a refusal, or only count it."""
        now = self._clock()
        if now < self._logged_at.get(status, -math.inf) + _QUIET_S:
            self._unlogged[status] += 1
            return
        self._logged_at[status] = now
        others = f", and {count} more since the last such line" if (count := self._unlogged.pop(status, 0)) else ""
        _log.warning("%s", printable(f"Refused {path:.60} from {caller} with {status.value}{others}. {message}"))
