"""The real link, as uploads and probes share it."""

import threading

from ...base.tuning import Rates
from ...base.turns import Turns


class Uplink:
    """One upload or probe goes at a time, or each would see half the rate.

    It also knows the replies that are awaited, since an acknowledgement may queue behind those.
    """

    def __init__(self) -> None:
        self.turns = Turns()
        self._awaited_bytes: list[int] = []
        self._replied = threading.Condition()

    @property
    def awaited_bytes(self) -> int:
        """The size of all those replies."""
        return sum(self._awaited_bytes)

    @property
    def awaited_count(self) -> int:
        """Their number."""
        return len(self._awaited_bytes)

    def expect_reply(self, size_bytes: int) -> None:
        """An upload has arrived, and its reply is awaited."""
        self._awaited_bytes.append(size_bytes)

    def got_reply(self, size_bytes: int) -> None:
        """That reply is here, or will not come."""
        with self._replied:
            self._awaited_bytes.remove(size_bytes)
            self._replied.notify()

    def await_quiet(self) -> None:
        """Wait until no awaited reply would distort a large probe."""
        with self._replied:
            self._replied.wait_for(lambda: not distorts(self.awaited_bytes, Rates.LARGE_BYTES))


def distorts(reply_bytes: int, upload_bytes: int) -> bool:
    """Whether a reply is large enough to change an upload's apparent rate."""
    return reply_bytes > max(Rates.PACKET_BYTES, Rates.REPLY_SHARE * upload_bytes)
