"""What the inferences in flight, and their audits, have in common."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TypeVar

from ..base.errors import BadInput, InputError
from ..link import Link, RealLink
from ..protos import edge_pb2 as pb
from ..protos.offer import Offer
from ..stages.engines.interface import FAILED_ON_INPUT
from .client import EdgeClient
from .errors import Cancelled, ModelFailed
from .observer import Observer
from .processor import Processor
from .settings import Settings
from .timeline import Span
from .transport import Transport
from .turns import Turns

T = TypeVar("T")

SPARE_RANK = 2.0**52  # added to the rank of work that may take only a processor that nobody else needs


@dataclass
class Shared:
    """Only a race uses the two executors. Until inference `whole_until`, no round counts on the edge's memory."""

    settings: Settings
    client: EdgeClient
    link: Link
    epoch: float
    transport: Transport
    processor: Processor
    processor_turns: Turns
    observer: Observer
    uploader: Executor
    racer: Executor
    whole_until: int = 0

    @property
    def trip_s(self) -> float:
        """What a round waits for whatever its size."""
        link = self.link
        round_trip_s = link.measured_round_trip_s if isinstance(link, RealLink) else link.round_trip_s
        return round_trip_s + self.client.conditions.queue_delay_s

    def work(
        self, part: str, cut: int, work: Callable[[], T], rank: float, cancel: threading.Event, modelled_s: float = 0.0
    ) -> tuple[T, Span]:
        """Do a piece of work on the device's processor, when its turn comes."""
        wait_s = self.processor_turns.take(rank)
        try:
            if cancel.is_set():
                raise Cancelled
            began_at = time.perf_counter()
            value, emulated_s = self.processor.run(work, cancel, part != "preprocess_s", modelled_s)
            return value, Span(part, cut, wait_s, time.perf_counter() - began_at, emulated_s)
        except InputError as error:
            raise (ModelFailed if FAILED_ON_INPUT in str(error) else BadInput)(str(error)) from None
        finally:
            self.processor_turns.give_back()

    def request(self, offer: Offer, inference_id: str, cut: int) -> pb.InferRequest:
        """A request, less its payload."""
        version, caller = offer.manifest.version, self.client.caller()
        return pb.InferRequest(
            caller=caller, inference_id=inference_id, version=version, revision=offer.revision, cut=cut
        )
