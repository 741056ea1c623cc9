"""The devices that an edge has heard from, and what they show about `uses`."""

import statistics
import threading
import time
from collections import OrderedDict, deque

import grpc

from .limits import Limits, Refusal

_MAX_ID_LENGTH = 128
_UPDATES_REMEMBERED = 5


class Devices:
    """Counts devices and their inferences. Nothing here is needed to answer a call, so replicas need not share it."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._lock = threading.Lock()
        # id -> (when last heard, its inference count, the last update that it inferred under); oldest first
        self._known: OrderedDict[str, tuple[float, int, int]] = OrderedDict()
        self._update = 0
        self._inferences = 0
        self._active = 0
        self._uses_seen: deque[float] = deque(maxlen=_UPDATES_REMEMBERED)

    def __len__(self) -> int:
        with self._lock:
            self._forget_silent()
            return len(self._known)

    def hear(self, device_id: str, inferences: int) -> None:
        """Note a call from a device that has run `inferences` so far."""
        if not 0 < len(device_id) <= _MAX_ID_LENGTH:
            raise Refusal(grpc.StatusCode.INVALID_ARGUMENT, f"Send a device id of 1 to {_MAX_ID_LENGTH} characters.")
        with self._lock:
            if device_id not in self._known:
                self._forget_silent()
                if len(self._known) >= self._limits.devices:
                    raise Refusal(
                        grpc.StatusCode.RESOURCE_EXHAUSTED,
                        f"The edge already serves {self._limits.devices} devices. Raise --max-devices, or add an edge.",
                    )
            _, before, update = self._known.pop(device_id, (0.0, inferences, -1))
            if inferences > before:
                self._inferences += inferences - before
                self._active += update != self._update
                update = self._update
            self._known[device_id] = (time.monotonic(), max(inferences, before), update)

    def note_update(self) -> None:
        """The model changed: what was counted since the last change is one sample of `uses`."""
        with self._lock:
            if self._active:
                self._uses_seen.append(self._inferences / self._active)
            self._update += 1
            self._inferences = self._active = 0

    def learned_uses(self, guess: float) -> float:
        """Inferences per device between updates: the recent mean, or `guess` before any update.

        It is never less than the current version has already had, so it grows when updates stop.
        """
        with self._lock:
            seen = statistics.fmean(self._uses_seen) if self._uses_seen else guess
            return max(seen, self._inferences / max(self._active, 1), 1.0)

    def _forget_silent(self) -> None:
        oldest_allowed = time.monotonic() - self._limits.device_idle_s
        while self._known and next(iter(self._known.values()))[0] < oldest_allowed:
            self._known.popitem(last=False)
