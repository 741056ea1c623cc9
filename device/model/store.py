"""Gets stages onto the device: from memory, from the cache, or else from the edge."""

import threading
import time
from collections.abc import Callable, Collection, Hashable, Sequence
from functools import partial, reduce
from weakref import WeakValueDictionary

from ...base.tuning import Downloads
from ...models.proposing import LoadedProposer, judge_of_early, loaded_network
from ...payloads.codecs.fitted import prepare_tables
from ...payloads.delivery import Segment, received_weights
from ...protos import edge_pb2 as pb
from ...protos.offer import MAX_CHUNK_BYTES, Offer, OfferedProposer, StageFiles
from ...stages.engines.headed import finding_nothing
from ...stages.engines.interface import Engine, Files, Stage, spans_between
from ...stages.manifest import Blob, Manifest
from ...stages.weights import stand_in_tensors, stand_in_weights
from ..errors import Cancelled, EdgeError
from ..settings import Settings
from ..transport.client import EdgeClient
from ..transport.interface import Transport
from .cache import Download, StageCache


class StageStore:
    """Fetches, verifies and caches stages. A download gives way as soon as `interrupt` is set.

    `loading_s` is the longest that it has taken to make a plan's stages ready to run.
    """

    _proposer_class = LoadedProposer

    def __init__(
        self, settings: Settings, client: EdgeClient, transport: Transport, cache: StageCache, engine: Engine
    ) -> None:
        self.cache = cache
        self.interrupt = threading.Event()
        self.downloaded_bytes = 0
        self.loading_s = 0.0
        self._engine = engine
        self._variant = settings.variant
        self._client = client
        self._transport = transport
        self._held: WeakValueDictionary[Hashable, Segment] = WeakValueDictionary()  # for as long as they are deployed
        self._arrived: dict[int, Segment] = {}
        self._proposers: tuple[Sequence[OfferedProposer], dict[str, LoadedProposer]] = ((), {})  # the latest offer's

    @property
    def joins(self) -> bool:
        """Whether stages run sooner joined."""
        return self._engine.joins

    def holds(self, offer: Offer, index: int) -> bool:
        """Whether a stage is in memory."""
        held = list(self._held.items())
        return any(index in segment.span and key == _key(offer, segment.span) for key, segment in held)

    def link_bytes(self, offer: Offer, index: int) -> float:
        """What the link must carry for a stage's weights."""
        return self._transport.download_bytes(offer, index)

    def download(self, offer: Offer, index: int, progress: Callable[[int], None]) -> None:
        """Hold a stage until `release`."""
        self._arrived[index] = self._segment(offer, range(index, index + 1), progress)

    def release(self, offer: Offer) -> None:
        """Let go of the downloaded stages that no deployment uses, and of other offers' exits and drafts."""
        self._arrived = {}
        if self._proposers[0] != offer.proposers:
            self._proposers = ((), {})

    def segments(self, offer: Offer, stops: Collection[int]) -> dict[int, Segment]:
        """The stages up to the last of these cuts, ready to run, and where possible joined between them."""
        began_at = time.perf_counter()
        segments = []
        for span in spans_between(offer.manifest, stops):
            parts = [span] if self._may_join(offer, span) else [range(index, index + 1) for index in span]
            segments += [self._segment(offer, part) for part in parts]
        self.loading_s = max(self.loading_s, time.perf_counter() - began_at)
        return {segment.span.start: segment for segment in segments}

    def missing_early_bytes(self, offer: Offer) -> int:
        """What must be downloaded for the offer's exits and drafts."""
        return 0 if self._proposers[0] == offer.proposers else self._uncached_early_bytes(offer)

    def proposers(self, offer: Offer, progress: Callable[[int], None]) -> dict[str, LoadedProposer]:
        """The offer's exits and drafts by name, ready to run."""
        if self._proposers[0] != offer.proposers:
            first_bytes = self.downloaded_bytes
            fetch = partial(self._file, offer, progress=lambda _: progress(self.downloaded_bytes - first_bytes))
            loaded = {one.proposer.name: self._proposer(offer, one, fetch) for one in offer.proposers}
            self._proposers = (offer.proposers, loaded)
        return self._proposers[1]

    def stand_in(self, offer: Offer, span: range) -> Stage:
        """Stages with made-up weights, which take as long as the real ones and need only their small programs."""
        programs = [self._file(offer, offer.files[index].program) for index in span]
        weights = [stand_in_weights(offer.manifest.stages[index]) for index in span]
        stage = self._engine.join(offer.manifest.headless, span, list(zip(programs, weights, strict=True)))
        return finding_nothing(offer.manifest, span.stop, stage)

    def _uncached_early_bytes(self, offer: Offer) -> int:
        blobs = {blob for one in offer.proposers for blob in one.blobs}
        return sum(blob.size_bytes for blob in blobs if not self.cache.has(blob))

    def _proposer(self, offer: Offer, offered: OfferedProposer, fetch: Callable[[Blob], bytes]) -> LoadedProposer:
        proposer = offered.proposer
        judge = judge_of_early(offer.manifest, offer.promise.metric) if offer.promise else None
        if judge is None:
            raise EdgeError(f"{self._client.address} offers early answers for a model without classes. Check the edge.")
        stages = []
        if (network := proposer.network) is not None:
            owner = offer.manifest if proposer.shares_weights else network
            files = [self._own_files(one, owner, index, fetch) for index, one in enumerate(offered.files)]
            stages = loaded_network(self._engine, network, files)
            reduce(lambda tensors, stage: stage(tensors), stages, stand_in_tensors(network.cuts[0]))  # a slow first run
        return self._proposer_class(proposer, judge, proposer.read_head(fetch(proposer.head)), stages)

    def _own_files(self, files: StageFiles, owner: Manifest, index: int, fetch: Callable[[Blob], bytes]) -> Files:
        return fetch(files.program), received_weights(fetch(files.weights), owner, index)[0]

    def _may_join(self, offer: Offer, span: range) -> bool:
        """Joining reads the files again, and must not download what is already in memory."""
        are_cached = (self.cache.has(offer.files[index].weights) for index in span)
        return self.joins and (_key(offer, span) in self._held or all(are_cached))

    def _segment(self, offer: Offer, span: range, progress: Callable[[int], None] = lambda _: None) -> Segment:
        if (segment := self._held.get(_key(offer, span))) is None:
            segment = self._load(offer, span, progress)
            # A first run is slow, and no inference should pay for it.
            segment.run(stand_in_tensors(offer.manifest.cuts[span.start]))
            prepare_tables(step.rung.codec for ladder in offer.ladders for step in ladder.steps)
            self._held[_key(offer, span)] = segment
        return segment

    def _load(self, offer: Offer, span: range, progress: Callable[[int], None]) -> Segment:
        files = []
        basis = None
        for index in span:
            program = self._file(offer, offer.files[index].program)
            blob = offer.files[index].weights
            data = self._file(offer, blob, self.link_bytes(offer, index) / max(blob.size_bytes, 1), progress)
            weights, basis = received_weights(data, offer.manifest, index)
            files.append((program, weights))
        return Segment(span, self._engine.join(offer.manifest, span, files), basis)

    def _file(
        self, offer: Offer, blob: Blob, charge: float = 1.0, progress: Callable[[int], None] = lambda _: None
    ) -> bytes:
        """A file, for each byte of which the link must carry `charge`."""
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
            fetch = partial(self._transport.fetch, request, charge * request.size_bytes, self.interrupt)
            data = self._client.retry(fetch, self.interrupt)
            if self.interrupt.is_set():
                raise Cancelled
            download.add(data)
            self.downloaded_bytes += len(data)
            progress(len(download.data))
            fitting_bytes = int(len(data) * Downloads.CHUNK_S / (time.perf_counter() - start))
            size_bytes = max(Downloads.LEAST_CHUNK_BYTES, min(fitting_bytes, 4 * size_bytes, MAX_CHUNK_BYTES))


def _key(offer: Offer, span: range) -> Hashable:
    """The same files serve any batch size, and any way to read a detector's output."""
    manifest = offer.manifest
    head = manifest.head if span.stop == manifest.stage_count else None
    return span, offer.files[span.start : span.stop], manifest.cuts[span.start], head
