"""Gets stages onto the device: from the cache, or else from the edge over the link."""

import threading
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ..link import RealLink
from ..link.pacing import sleep_until
from ..payloads.codecs.basis import Basis
from ..payloads.codecs.fitted import prepare_tables
from ..payloads.delivery import received_weights
from ..protos import edge_pb2 as pb
from ..protos.offer import MAX_CHUNK_BYTES, Offer
from ..stages.engines.interface import Stage
from ..stages.manifest import Blob
from ..stages.weights import stand_in_tensors, stand_in_weights
from .cache import Download
from .errors import EdgeError, EdgeUnavailable, Interrupted
from .rig import Rig

_CHUNK_S = 0.25
_LEAST_CHUNK_BYTES = 16 << 10


@dataclass(frozen=True)
class HeldStage:
    """A stage on the device, and the basis in which a calibration lets it code its output."""

    run: Stage
    basis: Basis | None


class Fetcher:
    """Downloads in checksummed chunks, and gives way as soon as `interrupt` is set."""

    def __init__(self, rig: Rig, interrupt: threading.Event) -> None:
        self._rig = rig
        self._interrupt = interrupt
        self.downloaded_bytes = 0

    def stage(self, offer: Offer, index: int, charge: float, progress: Callable[[int], None]) -> HeldStage:
        """A stage, ready to run. An emulated link counts each byte of its weights `charge` times."""
        manifest, files = offer.manifest, offer.files[index]
        program = self._file(offer, files.program)
        weights, basis = received_weights(self._file(offer, files.weights, charge, progress), manifest, index)
        stage = self._rig.engine.load(manifest, index, program, weights)
        stage(stand_in_tensors(manifest.cuts[index]))  # a first run is slow, and no inference should pay for it
        if basis:
            prepare_tables()
        return HeldStage(stage, basis)

    def stand_in(self, offer: Offer, index: int) -> Stage:
        """A stage with made-up weights, which takes as long as the real one and needs only its small program."""
        program = self._file(offer, offer.files[index].program)
        return self._rig.engine.load(offer.manifest, index, program, stand_in_weights(offer.manifest.stages[index]))

    def _file(
        self, offer: Offer, blob: Blob, charge: float = 1.0, progress: Callable[[int], None] = lambda _: None
    ) -> bytes:
        if self._interrupt.is_set():
            raise Interrupted
        if (cached := self._rig.cache.read(blob)) is not None:
            return cached
        with self._rig.cache.download(blob) as download:
            # What an earlier run left may be damaged, so a resumed file gets a second chance from the start.
            for _ in range(2 if download.data else 1):
                self._complete(offer, blob, download, charge, progress)
                data = bytes(download.data)
                if Blob.of(data) == blob:
                    return data
                download.restart()
            raise EdgeError(f"A stage from {self._rig.client.address} does not match its checksum. Check the edge.")

    def _complete(
        self, offer: Offer, blob: Blob, download: Download, charge: float, progress: Callable[[int], None]
    ) -> None:
        rig, link = self._rig, self._rig.link
        request = pb.FetchRequest(version=offer.manifest.version, variant=rig.variant(), digest=blob.digest)
        size_bytes = 4 * _LEAST_CHUNK_BYTES
        due_at = time.perf_counter()
        while len(download.data) < blob.size_bytes:
            request.offset = len(download.data)
            request.size_bytes = min(size_bytes, blob.size_bytes - request.offset)
            start = time.perf_counter()
            data = rig.client.retry(partial(self._chunk, request), rig.timeout_s, self._interrupt)
            if isinstance(link, RealLink):
                link.record_download(len(data), time.perf_counter() - start)
            else:
                # A deadline that accumulates, so that the time to store a chunk does not slow the link.
                due_at = max(due_at, start - _CHUNK_S)
                due_at += link.download_s(charge * len(data), due_at - rig.began_at)
                sleep_until(due_at, self._interrupt)
            if self._interrupt.is_set():
                raise Interrupted
            download.add(data)
            self.downloaded_bytes += len(data)
            progress(len(download.data))
            # Short chunks keep the deadline meaningful on a slow link, and little is lost when one fails.
            fitting_bytes = int(len(data) * _CHUNK_S / (time.perf_counter() - start))
            size_bytes = max(_LEAST_CHUNK_BYTES, min(fitting_bytes, 4 * size_bytes, MAX_CHUNK_BYTES))

    def _chunk(self, request: pb.FetchRequest) -> bytes:
        chunk = self._rig.client.fetch(request, self._rig.timeout_s / 2)
        data = chunk.data
        if len(data) != request.size_bytes or zlib.crc32(data) != chunk.crc32:
            raise EdgeUnavailable(f"A chunk from {self._rig.client.address} arrived damaged. Check the network.")
        return data
