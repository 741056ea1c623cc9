"""Sends a cut to the edge over the link, and takes the reply."""

import math
import threading
import time
from dataclasses import dataclass, replace

from ..base.errors import InputError
from ..link import RealLink
from ..link.pacing import sleep_until
from ..payloads import packing
from ..protos import edge_pb2 as pb
from ..protos.tensors import Received, serialise
from ..stages.specs import Array
from .errors import EdgeError
from .records import Parts
from .rig import Rig
from .walk import Walk

_FIRST_DEADLINE_S = 5.0
_DEADLINE_FACTOR = 4
_FIRST_PINGS = 3
_MOST_PROBES = 4


@dataclass(frozen=True)
class Parcel:
    """A cut that is ready to leave, and what was expected of its upload before it did."""

    cut: int
    tensors: list[Array]
    codec: str
    payload_bytes: int
    charged_bytes: float
    request: bytes
    encode_s: float
    left_s: float
    expected_upload_s: float


@dataclass(frozen=True)
class Answer:
    """The edge's answer to a parcel. `parts` holds the times from encoding onwards."""

    parcel: Parcel
    outputs: list[Array]
    parts: Parts
    reply_hold_s: float
    emulated_s: float


class Uplink:
    """An emulated link holds the bytes back for as long as they would take. A real one is timed instead."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._real = rig.link if isinstance(rig.link, RealLink) else None
        # A probe and an upload at once would each see half the rate.
        self.air = threading.Lock()

    def parcel(self, walk: Walk, inference_id: str) -> Parcel:
        """Encode the walk's current cut."""
        payload = walk.payload()
        left_s, charged_bytes = walk.elapsed_s(), walk.charged_bytes(payload)
        header = pb.InferRequest(
            caller=self._rig.client.caller(),
            inference_id=inference_id,
            version=walk.manifest.version,
            revision=walk.revision,
            cut=walk.cut,
        )
        return Parcel(
            cut=walk.cut,
            tensors=walk.tensors,
            codec=payload.codec,
            payload_bytes=payload.size_bytes,
            charged_bytes=charged_bytes,
            request=serialise(header, payload),
            encode_s=walk.encode_s,
            left_s=left_s,
            expected_upload_s=walk.passage.upload_s(walk.cut, left_s, charged_bytes),
        )

    def send(self, walk: Walk, parcel: Parcel, attempt: int) -> Answer:
        """Upload a parcel in one call. Each further `attempt` pays for the link again, and gets a longer deadline."""
        if attempt:
            left_s = walk.elapsed_s()
            upload_s = walk.passage.upload_s(parcel.cut, left_s, parcel.charged_bytes)
            parcel = replace(parcel, left_s=left_s, expected_upload_s=upload_s)
        with self.air:
            if self._real:
                left_at = time.perf_counter()
            else:
                left_at = walk.began_at + parcel.left_s
                sleep_until(left_at + parcel.expected_upload_s)
            reply = self._rig.client.infer(parcel.request, self.deadline_s(walk, parcel, attempt))
            return self.answer(walk, parcel, reply, left_at, time.perf_counter())

    def deadline_s(self, walk: Walk, parcel: Parcel, attempt: int = 0) -> float:
        """How long to wait for the edge, beyond any emulated hold."""
        timeout_s, queue_s = self._rig.timeout_s, self._rig.client.conditions.queue_delay_s
        expected_s = walk.costs.edge_s(parcel.cut) + queue_s + (parcel.expected_upload_s if self._real else 0.0)
        slack_s = min(min(_FIRST_DEADLINE_S, timeout_s / 3) * 2.0 ** min(attempt, 8), timeout_s)
        return slack_s + min(_DEADLINE_FACTOR * expected_s, 10 * timeout_s)

    def answer(
        self, walk: Walk, parcel: Parcel, received: Received[pb.InferReply], left_at: float, replied_at: float
    ) -> Answer:
        """Check a reply, hold it back as the link would, and divide the time since the parcel left."""
        cut, manifest, paper, link = parcel.cut, walk.manifest, walk.costs.paper, self._rig.link
        reply = received.message
        edge_times_s = (reply.queue_s, reply.decode_s, reply.compute_s)
        try:
            if not all(0 <= time_s < math.inf for time_s in edge_times_s):
                raise InputError("Its times are impossible.")
            outputs = parcel.tensors
            if cut < manifest.stage_count:
                payload = received.payload()
                packing.check(manifest, manifest.stage_count, payload)
                outputs = packing.unpack(manifest, payload)
        except InputError as error:
            raise EdgeError(f"The reply from {self._rig.client.address} does not fit the model. {error}") from None

        upload_s = parcel.expected_upload_s
        if self._real:
            # Only the two directions' sum can be measured. The upload's share is the size over the updated rate.
            network_s = max(replied_at - left_at - sum(edge_times_s), 0.0)
            self._real.record_upload(len(parcel.request), network_s)
            upload_s = min(walk.passage.upload_s(cut, walk.elapsed_s(), parcel.charged_bytes), network_s)
        reply_hold_s = walk.costs.reply_hold_s(cut, lambda size: link.download_s(size, walk.start_s + walk.elapsed_s()))
        edge_hold_s = max(sum(paper.edge_s[cut:]) - reply.compute_s, 0.0) if paper else 0.0
        sleep_until(replied_at + reply_hold_s + edge_hold_s)
        parts = Parts(
            encode_s=parcel.encode_s,
            upload_s=upload_s,
            queue_s=reply.queue_s,
            decode_s=reply.decode_s,
            edge_s=reply.compute_s + edge_hold_s,
            reply_s=max(time.perf_counter() - left_at - upload_s - sum(edge_times_s) - edge_hold_s, 0.0),
        )
        return Answer(
            parcel, outputs, parts, reply_hold_s, 0.0 if self._real else upload_s + reply_hold_s + edge_hold_s
        )

    def ping(self) -> None:
        """Hear from the edge with an empty call."""
        elapsed_s = self._rig.client.probe(0, self._ping_deadline_s())
        if self._real:
            self._real.record_round_trip(elapsed_s)

    def wants_probe(self) -> bool:
        """Whether a real link's estimate has gone stale."""
        return self._real is not None and self._real.probe_bytes() > 0

    def probe(self) -> None:
        """Refresh a real link's estimate, if it is stale."""
        if self._real is None or not self.wants_probe():
            return
        with self.air:
            for _ in range(_MOST_PROBES):
                if not (size_bytes := self._real.probe_bytes()):
                    break
                self._real.record_upload(size_bytes, self._rig.client.probe(size_bytes, self._rig.timeout_s))

    def measure_link(self) -> None:
        """Take a real link's first measurements."""
        if self._real:
            for _ in range(_FIRST_PINGS):
                self._rig.client.retry(self.ping, self._rig.timeout_s)
            self._rig.client.retry(self.probe, self._rig.timeout_s)

    def _ping_deadline_s(self) -> float:
        # A ping may queue behind an upload, and missing its deadline would reopen the connection under that upload.
        return self._rig.timeout_s if self._rig.client.reachable else min(_FIRST_DEADLINE_S, self._rig.timeout_s)
