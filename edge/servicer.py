"""The service as gRPC sees it: the token check, status codes and the streamed upload."""

import hmac
import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from typing import Any, TypeVar

import grpc
from google.protobuf.message import DecodeError

from ..base.errors import InputError
from ..protos import edge_pb2 as pb
from ..protos.details import EDGE_FAILED
from ..protos.edge_pb2_grpc import EdgeServicer, add_EdgeServicer_to_server
from ..protos.tensors import parse
from .answering import Answering
from .limits import Refusal
from .long_calls import LongCalls

_log = logging.getLogger(__name__)

T = TypeVar("T")

SERVICE_NAME = pb.DESCRIPTOR.services_by_name["Edge"].full_name
_MAX_DETAIL_LENGTH = 600  # details travel in a header, whose size is limited


class Servicer(EdgeServicer):
    """Adapts a Service to gRPC."""

    def __init__(self, service: Answering, long_calls: LongCalls, token: str | None, message_bytes: int) -> None:
        self._service = service
        self._long_calls = long_calls
        self._authorization = None if token is None else f"Bearer {token}".encode()
        self._message_bytes = message_bytes

    def add_to(self, server: grpc.Server) -> None:
        """Serve these methods on a server."""
        add_EdgeServicer_to_server(self, server)
        # When a streamed message does not parse, grpcio leaks the call and its server never stops. So we refuse it.
        upload: Any = grpc.stream_stream_rpc_method_handler(
            self.Upload, _read_piece, pb.UploadProgress.SerializeToString
        )
        infer: Any = grpc.unary_unary_rpc_method_handler(self._infer_wire)
        follow: Any = grpc.stream_stream_rpc_method_handler(self._follow_wire)
        server.add_registered_method_handlers(SERVICE_NAME, {"Upload": upload, "Infer": infer, "Follow": follow})

    def Describe(self, request: pb.DescribeRequest, context: Any) -> pb.Description:
        return self._answer(context, self._service.describe, request)

    def Plan(self, request: pb.PlanRequest, context: Any) -> pb.PlanReply:
        return self._answer(context, self._service.plan, request)

    def Fetch(self, request: pb.FetchRequest, context: Any) -> pb.Chunk:
        return self._answer(context, self._service.fetch, request)

    def Infer(self, request: pb.InferRequest, context: Any) -> pb.InferReply:
        return pb.InferReply.FromString(self._infer_wire(request.SerializeToString(), context))

    def Probe(self, request: pb.ProbeRequest, context: Any) -> pb.ProbeReply:
        return self._answer(context, self._service.probe, request)

    def Status(self, request: pb.StatusRequest, context: Any) -> pb.StatusReply:
        return self._answer(context, self._service.status)

    def Upload(self, request_iterator: Iterable[pb.UploadPiece], context: Any) -> Iterator[pb.UploadProgress]:
        self._answer(context, lambda: None)  # check the token before reading anything
        received = bytearray()
        for piece in request_iterator:
            self._answer(context, self._append, received, piece)
            yield pb.UploadProgress(received_bytes=len(received))
            if piece.last:
                last = pb.UploadProgress(received_bytes=len(received))
                last.reply.ParseFromString(self._infer_wire(received, context))
                yield last
                return

    def Follow(self, request_iterator: Iterable[pb.FrameRequest], context: Any) -> Iterator[pb.FrameReply]:
        wires = map(pb.FrameRequest.SerializeToString, request_iterator)
        return map(pb.FrameReply.FromString, self._follow_wire(wires, context))

    def _follow_wire(self, wires: Iterable[bytes], context: Any) -> Iterator[bytes]:
        with closing(self._long_calls.replies(wires, context.is_active)) as replies:
            while (reply := self._answer(context, next, replies, None)) is not None:
                yield reply

    def _infer_wire(self, wire: bytes | bytearray, context: Any) -> bytes:
        """Infer, without the copies that whole messages cost."""
        return self._answer(context, lambda: self._service.infer(parse(pb.InferRequest, wire), context.is_active))

    def _append(self, received: bytearray, piece: pb.UploadPiece | DecodeError) -> None:
        if isinstance(piece, DecodeError):
            raise piece
        received += piece.data
        if len(received) > self._message_bytes:
            raise Refusal(
                grpc.StatusCode.RESOURCE_EXHAUSTED, f"The upload is larger than max ({self._message_bytes} bytes)."
            )

    def _answer(self, context: Any, method: Callable[..., T], *arguments: object) -> T:
        try:
            self._check_token(context)
            return method(*arguments)
        except Refusal as refusal:
            code, detail = refusal.code, str(refusal)
        except (InputError, DecodeError) as error:
            code, detail = grpc.StatusCode.INVALID_ARGUMENT, str(error)
        except Exception:
            _log.exception("A call failed")
            code, detail = grpc.StatusCode.INTERNAL, EDGE_FAILED
        self._service.tally.refusal(code.name)
        _log.debug("Refused a call", extra={"code": code.name, "detail": detail[:_MAX_DETAIL_LENGTH]})
        context.abort(code, detail[:_MAX_DETAIL_LENGTH])
        raise AssertionError("abort() raises")

    def _check_token(self, context: Any) -> None:
        if self._authorization is None:
            return
        offered = dict(context.invocation_metadata()).get("authorization")
        if offered is None:
            raise Refusal(
                grpc.StatusCode.UNAUTHENTICATED, "The edge needs a token. Give --token-file, or set SPLITWIRE_TOKEN."
            )
        if not hmac.compare_digest(offered.encode(), self._authorization):
            raise Refusal(grpc.StatusCode.UNAUTHENTICATED, "The token is wrong. Use the one that the edge was given.")


def _read_piece(data: bytes) -> pb.UploadPiece | DecodeError:
    try:
        return pb.UploadPiece.FromString(data)
    except DecodeError as error:
        return error
