"""Keeps track of what the edge's decoder holds, and makes each frame's request to fit that."""

from typing import TYPE_CHECKING, Any

from ...models.answers import Kind
from ...models.inputs import Input
from ...protos import edge_pb2 as pb
from ...protos.offer import Offer
from ..transport.client import EdgeClient
from ..transport.interface import FrameHeard, LongCall
from .inference import Answer

if TYPE_CHECKING:
    from ...payloads.sequences.change_gate import CloserLook
    from ...payloads.sequences.coder import VideoCoder


class FrameCall:
    """A camera's call. A new one begins at a key frame, so no answer comes from a wrong reference.

    Attributes:
        kept: The last answer that came by it, which the edge means when it says that a frame was still.
        dropped_bytes: The packets of the frames that the edge has dropped since its last reply to another.
        may_drop: The edge may leave the last frame that was sent for a newer one.
        unanswered_bytes: The size of each request that has no reply yet.
    """

    def __init__(self, client: EdgeClient, call: LongCall) -> None:
        self._call = call
        self.may_drop = False
        self.kept: Answer | None = None
        self.dropped_bytes = 0
        self.unanswered_bytes: list[int] = []
        self._client = client
        self._opened: tuple[object, ...] = ()
        self._next_packet: int | None = None
        self._coder: VideoCoder | None = None

    def send(self, request: pb.FrameRequest) -> None:
        """Hand on a request. A failure shows in `receive`."""
        wire = request.SerializeToString()
        self.may_drop = request.may_drop
        self.unanswered_bytes.append(len(wire))
        self._call.send(wire, request.inference)

    def receive(self, timeout_s: float) -> FrameHeard:
        """The reply to the oldest request that has none."""
        heard = self._call.receive(timeout_s)
        self.unanswered_bytes.pop(0)
        return heard

    def close(self) -> None:
        """End it. Any thread may."""
        self._call.close()

    def can_follow_on(self, frame: Input, offer: Offer) -> bool:
        """Whether a frame's packets need no key frame before them."""
        coded = frame.coded
        is_open = coded is not None and self._opened == (offer.revision, (coded.track, coded.orientation))
        return coded is not None and is_open and coded.after(self._next_packet) is not None

    def forwarding(self, frame: Input, offer: Offer, kind: Kind) -> pb.FrameRequest:
        """A request with those of the source's own packets that the edge lacks."""
        coded = frame.coded
        assert coded is not None
        request = pb.FrameRequest(wanted=coded.number, is_last=coded.is_last)
        track = coded.track
        if self._opens(request, offer, kind, (track, coded.orientation)):
            opening = request.opening
            opening.codec, opening.header, colours = track.coding
            opening.colours.extend(colours)
            opening.aspect = track.aspect
            opening.orientation = coded.orientation

        needed = coded.after(self._next_packet)
        assert needed is not None  # or it would not have been chosen
        request.first_packet, packets, request.from_key = needed
        request.packets.extend(packets)
        self._next_packet = request.first_packet + len(packets)
        return request

    def coding(
        self, small: Any, size: tuple[int, int], crf: int, look: "CloserLook | None", offer: Offer, kind: Kind
    ) -> pb.FrameRequest:
        """A request with a resized frame, which had this `size`, coded against those before."""
        from ...payloads.sequences.coder import CODING, VideoCoder, form_of

        request = pb.FrameRequest()
        if self._opens(request, offer, kind, (crf, size, form_of(small))) or self._coder is None:
            self._coder = VideoCoder(crf)
            request.opening.codec = CODING.codec
            request.opening.source_width, request.opening.source_height = size
            request.from_key = True

        number, packet = self._coder.code(small, look=look)
        request.first_packet = request.wanted = number
        request.packets.append(packet)
        return request

    def _opens(self, request: pb.FrameRequest, offer: Offer, kind: Kind, frames: object) -> bool:
        """Begin anew, unless the last request was for such frames and this model."""
        if self._opened == (offer.revision, frames):
            return False
        self._opened = (offer.revision, frames)
        self._next_packet = None
        self._coder = None
        request.opening.caller.CopyFrom(self._client.caller())
        request.opening.version = offer.manifest.version
        request.opening.brief = kind.reply_name
        return True
