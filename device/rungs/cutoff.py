"""Ending an inference from another thread."""

import math
import threading

from ...policy.strategies import Upload
from ..transport.interface import Call


class Cutoff:
    """Ends one inference when its deadline comes or its caller cancels. A stage that is running runs to its end.

    Attributes:
        at: The deadline, on the `perf_counter`.
        call: The upload that is under way.
    """

    def __init__(self, at: float = math.inf) -> None:
        self.at = at
        self.cancel = threading.Event()
        self.call: Call | None = None

    def end(self) -> list[Upload]:
        """Stop the inference, and give the upload that this cut short, if any."""
        self.cancel.set()
        call, self.call = self.call, None
        return [] if call is None else [call.abandon()]
