"""Gets stages onto the device: from memory, from the cache, or else from the edge."""

import threading
import time
from collections.abc import Callable, Hashable
from functools import partial

from ..base.tuning import Downloads
from ..payloads.codecs.fitted import prepare_tables
from ..payloads.delivery import HeldStage, received_weights
from ..protos import edge_pb2 as pb
from ..protos.offer import MAX_CHUNK_BYTES, Offer
from ..stages.engines import engine_named
from ..stages.engines.interface import Stage
from ..stages.manifest import Blob
from ..stages.weights import stand_in_tensors, stand_in_weights
from .cache import Download, StageCache
from .client import EdgeClient
from .errors import Cancelled, EdgeError
from .settings import Settings
from .transport import Transport


class StageStore:
    """Fetches, verifies and caches stages. A download gives way as soon as `interrupt` is set."""

    def __init__(self, settings: Settings, client: EdgeClient, transport: Transport, cache: StageCache) -> None:
        self.cache = cache
        self.interrupt = threading.Event()
        self.downloaded_bytes = 0
        self._engine = engine_named(settings.engine, threads=settings.threads)
        self._variant, self._client, self._transport = settings.variant, client, transport
        self._held: dict[Hashable, HeldStage] = {}

    def holds(self, offer: Offer, index: int) -> bool:
        """Whether a stage is in memory."""
        return _key(offer, index) in self._held

    def keep_only(self, offer: Offer, placed: int) -> None:
        """Let go of all but these stages."""
        self._held = {key: self._held[key] for index in range(placed) if (key := _key(offer, index)) in self._held}

    def stage(self, offer: Offer, index: int, charge: float, progress: Callable[[int], None]) -> HeldStage:
        """A stage, ready to run. An emulated link counts each byte of its weights `charge` times."""
        if not self.holds(offer, index):
            manifest, files = offer.manifest, offer.files[index]
            program = self._file(offer, files.program)
            weights, basis = received_weights(self._file(offer, files.weights, charge, progress), manifest, index)
            stage = self._engine.load(manifest, index, program, weights)
            stage(stand_in_tensors(manifest.cuts[index]))  # a first run is slow, and no inference should pay for it
            if basis:
                prepare_tables()
            self._held[_key(offer, index)] = HeldStage(stage, basis)
        return self._held[_key(offer, index)]

    def stand_in(self, offer: Offer, index: int) -> Stage:
        """A stage with made-up weights, which takes as long as the real one and needs only its small program."""
        program = self._file(offer, offer.files[index].program)
        return self._engine.load(offer.manifest, index, program, stand_in_weights(offer.manifest.stages[index]))

    def _file(
        self, offer: Offer, blob: Blob, charge: float = 1.0, progress: Callable[[int], None] = lambda _: None
    ) -> bytes:
        if self.interrupt.is_set():
            raise Cancelled
        if (cached := self.cache.read(blob)) is not None:
            return cached
        with self.cache.download(blob) as download:
            # What an earlier run left may be damaged, so a resumed file gets a second chance from the start.
            for _ in range(2 if download.data else 1):
                self._complete(offer, blob, download, charge, progress)
                if Blob.of(data := bytes(download.data)) == blob:
                    return data
                download.restart()
            raise EdgeError(f"A stage from {self._client.address} does not match its checksum. Check the edge.")

    def _complete(
        self, offer: Offer, blob: Blob, download: Download, charge: float, progress: Callable[[int], None]
    ) -> None:
        request = pb.FetchRequest(version=offer.manifest.version, variant=self._variant, digest=blob.digest)
        size_bytes = 4 * Downloads.LEAST_CHUNK_BYTES
        while len(download.data) < blob.size_bytes:
            request.offset = len(download.data)
            request.size_bytes = min(size_bytes, blob.size_bytes - request.offset)
            start = time.perf_counter()
            data = self._client.retry(partial(self._transport.fetch, request, charge, self.interrupt), self.interrupt)
            if self.interrupt.is_set():
                raise Cancelled
            download.add(data)
            self.downloaded_bytes += len(data)
            progress(len(download.data))
            fitting_bytes = int(len(data) * Downloads.CHUNK_S / (time.perf_counter() - start))
            size_bytes = max(Downloads.LEAST_CHUNK_BYTES, min(fitting_bytes, 4 * size_bytes, MAX_CHUNK_BYTES))


def _key(offer: Offer, index: int) -> Hashable:
    return index, offer.files[index], offer.manifest.cuts[index]  # the same files serve any batch size
