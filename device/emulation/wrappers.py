"""A transport and a call that pass everything on, for emulation to change one thing at a time."""

import threading

from ...payloads.payload import Payload
from ...policy.strategies import Upload
from ...protos import edge_pb2 as pb
from ...protos.offer import Offer
from ...stages.manifest import Manifest
from ..transport.interface import Call, LongCall, Reply, Request, Transport


class WrappedTransport(Transport):
    """Does whatever `inner` does."""

    def __init__(self, inner: Transport) -> None:
        self._inner = inner

    @property
    def can_cancel(self) -> bool:
        return self._inner.can_cancel

    @property
    def can_give_up(self) -> bool:
        return self._inner.can_give_up

    def upload_bytes(self, manifest: Manifest, cut: int, payload: Payload) -> float:
        return self._inner.upload_bytes(manifest, cut, payload)

    def download_bytes(self, offer: Offer, index: int) -> float:
        return self._inner.download_bytes(offer, index)

    def call(self, request: Request) -> Call:
        return self._inner.call(request)

    def long_call(self) -> LongCall:
        return self._inner.long_call()

    def fetch(self, request: pb.FetchRequest, link_bytes: float, cancel: threading.Event) -> bytes:
        return self._inner.fetch(request, link_bytes, cancel)


class WrappedCall(Call):
    """Does whatever `inner` does."""

    def __init__(self, inner: Call) -> None:
        self._inner = inner
        self.last_byte = inner.last_byte

    @property
    def has_left(self) -> bool:
        return self._inner.has_left

    def await_link(self) -> None:
        self._inner.await_link()

    def send(self) -> Reply:
        return self._inner.send()

    def progress(self) -> Upload:
        return self._inner.progress()

    def abandon(self) -> Upload:
        return self._inner.abandon()
