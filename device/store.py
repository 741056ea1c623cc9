"""Gets stages onto the device: from memory, from the cache, or else from the edge."""

import threading
import time
from collections.abc import Callable, Collection, Hashable
from functools import partial
from weakref import WeakValueDictionary

from ..base.tuning import Downloads
from ..payloads.codecs.fitted import prepare_tables
from ..payloads.delivery import Step, received_weights
from ..protos import edge_pb2 as pb
from ..protos.offer import MAX_CHUNK_BYTES, Offer
from ..stages.engines import engine_named
from ..stages.engines.interface import Stage, spans_between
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
        self._rehearses = settings.rehearses
        self._variant, self._client, self._transport = settings.variant, client, transport
        self._held: WeakValueDictionary[Hashable, Step] = WeakValueDictionary()  # for as long as they are deployed
        self._arrived: dict[int, Step] = {}

    @property
    def joins(self) -> bool:
        """Whether stages run sooner joined."""
        return self._engine.joins

    def holds(self, offer: Offer, index: int) -> bool:
        """Whether a stage is in memory."""
        return self._rehearses or any(
            index in step.span and key == _key(offer, step.span) for key, step in list(self._held.items())
        )

    def download(self, offer: Offer, index: int, charge: float, progress: Callable[[int], None]) -> None:
        """Hold a stage until `release`. An emulated link counts each byte of its weights `charge` times."""
        self._arrived[index] = self._step(offer, range(index, index + 1), charge, progress)

    def release(self) -> None:
        """Let go of the downloaded stages that no deployment uses."""
        self._arrived = {}

    def steps(self, offer: Offer, stops: Collection[int]) -> dict[int, Step]:
        """The stages up to the last of these cuts, ready to run, and where possible joined between them."""
        steps = []
        for span in spans_between(offer.manifest, stops):
            # Joining reads the files again, and must not download what is already in memory.
            cached = (self.cache.has(offer.files[index].weights) for index in span)
            whole = self.joins and (self._rehearses or _key(offer, span) in self._held or all(cached))
            steps += [self._step(offer, part) for part in ([span] if whole else (range(n, n + 1) for n in span))]
        return {step.span.start: step for step in steps}

    def stand_in(self, offer: Offer, span: range) -> Stage:
        """Stages with made-up weights, which take as long as the real ones and need only their small programs."""
        programs = [self._file(offer, offer.files[index].program) for index in span]
        weights = [stand_in_weights(offer.manifest.stages[index]) for index in span]
        return self._engine.join(offer.manifest, span, list(zip(programs, weights, strict=True)))

    def _step(
        self, offer: Offer, span: range, charge: float = 1.0, progress: Callable[[int], None] = lambda _: None
    ) -> Step:
        if (step := self._held.get(_key(offer, span))) is None:
            manifest, files, basis = offer.manifest, [], None
            for index in () if self._rehearses else span:
                program = self._file(offer, offer.files[index].program)
                data = self._file(offer, offer.files[index].weights, charge, progress)
                weights, basis = received_weights(data, manifest, index)
                files.append((program, weights))
            run = self._engine.join(manifest, span, files) if files else self.stand_in(offer, span)
            run(stand_in_tensors(manifest.cuts[span.start]))  # a first run is slow, and no inference should pay for it
            prepare_tables(choice.codec for choices in offer.choices for choice in choices)
            step = self._held[_key(offer, span)] = Step(span, run, basis)
        return step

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


def _key(offer: Offer, span: range) -> Hashable:
    return span, offer.files[span.start : span.stop], offer.manifest.cuts[span.start]  # files serve any batch size
