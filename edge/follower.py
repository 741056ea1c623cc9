"""One camera on the edge: its decoder, and the last frame that was run. Importing this module needs PyAV."""

import time
from collections.abc import Callable
from functools import partial

from ..base.errors import InputError
from ..base.tuning import Sequences, Streams
from ..models.inputs.videos.shown import ShownFrame
from ..payloads.ladders import Picture
from ..payloads.sequences.packets import COLOUR_TAGS, Coding, PacketDecoder
from ..payloads.sequences.stillness import Glimpse
from ..protos import edge_pb2 as pb
from ..protos.tensors import Received
from ..stages.preprocessing import MAX_SOURCE_PIXELS, Preprocessing, fitted_pixels

Asking = Callable[[], Received[pb.InferRequest]]

_MOST_PACKETS = Sequences.MOST_CHAINED[0] + 4 * Streams.MOST_REORDERED
_MOST_COLOUR_TAG = 22


class Follower:
    """It lasts from one opening to the next. It makes each frame an ordinary request, which any replica takes."""

    def __init__(self, opening: pb.FrameOpening, recipe: Preprocessing, most_pixels: int) -> None:
        size = (opening.source_width, opening.source_height)
        has_colours = len(opening.colours) <= len(COLOUR_TAGS) and max(opening.colours, default=0) <= _MOST_COLOUR_TAG
        if not (has_colours and opening.orientation <= 8 and size[0] * size[1] <= MAX_SOURCE_PIXELS):
            raise InputError("The opening's colours, orientation or size are impossible. Check the device.")

        self._opening = opening
        self._resized_from = size if all(size) else None
        self._recipe = recipe
        self._decoder = PacketDecoder(Coding(opening.codec, opening.header, tuple(opening.colours)), most_pixels)
        self._last_run: Glimpse | None = None

    def prepare(self, request: pb.FrameRequest) -> tuple[pb.FrameReply, Asking | None]:
        """The reply so far, and what makes the ordinary request for its answer, if it needs one."""
        began_at = time.perf_counter()
        shown = self._decoded(request)
        if shown is None:
            return pb.FrameReply(is_damaged=self._decoder.has_damage), None

        glimpse = None
        if request.threshold:
            glimpse = Glimpse.of(shown.small(self._recipe), shown.size, request.frame, request.time_s)
        is_still = glimpse is not None and glimpse.may_reuse(self._last_run, request.threshold)
        if is_still and not request.must_run:
            return pb.FrameReply(is_still=True, decode_s=time.perf_counter() - began_at), None

        self._last_run = glimpse
        reply = pb.FrameReply(is_still=is_still, decode_s=time.perf_counter() - began_at)
        reply.source_width, reply.source_height = shown.size
        return reply, partial(self._as_request, shown, request.inference, request.rehearsal)

    def _decoded(self, request: pb.FrameRequest) -> ShownFrame | None:
        if len(request.packets) > _MOST_PACKETS or request.first_packet >= 2**62:
            raise InputError(f"A request holds at most {_MOST_PACKETS} packets. Begin at a later key frame.")

        decoder = self._decoder
        decoder.feed(request.first_packet, list(request.packets), request.from_key)
        if request.is_last:
            decoder.drain()
        decoder.forget_before(request.wanted)
        if (decoded := decoder.frame(request.wanted)) is None:
            return None

        shown = ShownFrame(decoded.frame, self._opening.aspect or decoded.aspect, self._opening.orientation)
        shown.size = self._resized_from or shown.size
        return shown

    def _as_request(self, shown: ShownFrame, number: int, is_rehearsal: bool) -> Received[pb.InferRequest]:
        recipe = self._recipe
        opening = self._opening
        pixels = fitted_pixels(recipe, shown.scaled(recipe) if self._resized_from else shown.picture())
        request = pb.InferRequest(
            caller=pb.Caller(device_id=opening.caller.device_id, inferences=max(number, opening.caller.inferences)),
            inference_id=f"{opening.caller.device_id}-{number}",
            version=opening.version,
            codec="raw",
            form=Picture.form,
            tensors=[pb.TensorHeader(dtype="uint8", shape=pixels.shape, size_bytes=pixels.nbytes)],
            source_width=shown.size[0],
            source_height=shown.size[1],
            brief=opening.brief,
            rehearsal=is_rehearsal,
        )
        return Received(request, pixels.tobytes())
