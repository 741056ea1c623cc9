"""What to send in each round of one cut, and what its reply means. It has no I/O, no clock and no thread."""

import zlib

from ...base.tuning import Calls
from ...payloads.payload import Payload
from ...payloads.ways import Held, Way
from ...protos import edge_pb2 as pb
from ..planning.observations import Heard


class EdgeMemory:
    """Whether the edge can be counted on to keep one round's bytes for the next. Replicas behind a proxy cannot."""

    def __init__(self) -> None:
        self._trusted_from = 0

    def is_trusted(self, number: int) -> bool:
        """For the inference with this number."""
        return number >= self._trusted_from

    def failed(self, number: int) -> None:
        """It had forgotten this inference's earlier round."""
        self._trusted_from = number + Calls.WHOLE_INFERENCES


class Rounds:
    """The rounds of inference `number` from one cut. Each is `pack`, `fill` and then `hear`.

    Attributes:
        way: The round that is next, or under way.
    """

    def __init__(self, way: Way, held: Held, number: int, memory: EdgeMemory) -> None:
        self.way = way
        self._held = held
        self._number = number
        self._memory = memory
        self._held_crc32: int | None = None  # of what the edge holds, if this round can add to it
        self._continues: int | None = None  # the same, if this round does

    def pack(self) -> Payload:
        """This round's payload: only an addition if that will do, and otherwise whole."""
        if self._held_crc32 is not None and self._memory.is_trusted(self._number):
            addition = self.way.pack_addition(self._held)
            if addition is not None:
                self._continues = self._held_crc32
                return addition
        self._continues = None
        return self.way.pack(self._held)

    def fill(self, header: pb.InferRequest, payload: Payload) -> None:
        """Write into a request what the edge must know of the rounds."""
        if self._continues is not None:
            header.continues = self._continues

        more = self.way.more
        self._held_crc32 = None
        if more is not None and not payload.exact:
            header.min_margin = self.way.min_margin
            if more.adds_to(self.way):
                self._held_crc32 = zlib.crc32(payload.parts[0], self._continues or 0)

    def hear(self, reply: pb.InferReply) -> Heard:
        """What a reply said. Unless that is the answer, `way` is then the round to send."""
        if reply.lacks_earlier and self._continues is not None:
            self._held_crc32 = None
            self._memory.failed(self._number)
            return Heard.LACKS_EARLIER
        if reply.wants_more and self.way.more is not None:
            self.way = self.way.more
            return Heard.WANTS_MORE
        return Heard.ANSWER
