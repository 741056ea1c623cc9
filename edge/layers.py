"""The layers that inferences have sent so far, while the edge waits for their next."""

import threading
import zlib
from collections import OrderedDict

_MOST_BYTES = 16 << 20
_ENTRY_BYTES = 400  # the key, and Python's own


class HeldLayers:
    """Forgets the oldest first. That is always safe: a device whose layers are missing sends them whole."""

    def __init__(self) -> None:
        self._held: OrderedDict[tuple[str, int], bytes] = OrderedDict()
        self._size_bytes = 0
        self._lock = threading.Lock()

    def keep(self, inference_id: str, data: bytes) -> None:
        """Hold what an inference has sent."""
        with self._lock:
            if (key := (inference_id, zlib.crc32(data))) not in self._held:
                self._held[key] = data
                self._size_bytes += len(data) + _ENTRY_BYTES
            while self._size_bytes > _MOST_BYTES:
                self._size_bytes -= len(self._held.popitem(last=False)[1]) + _ENTRY_BYTES

    def get(self, inference_id: str, crc32: int) -> bytes | None:
        """What it sent, if that has this checksum. It stays, since the call may be tried again."""
        with self._lock:
            return self._held.get((inference_id, crc32))
