"""One input on the device, and what every rung does with it: read it, run stages on it, and give an answer."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import partial, singledispatch
from typing import NamedTuple

from ...base.errors import InputError
from ...models.answers import Kind
from ...models.inputs import Input
from ...payloads.codecs.containers import header_of
from ...payloads.ladders import Held, Needs, Rung, Step
from ...policy import Reading
from ...stages.preprocessing import Decoding
from ...stages.specs import Array
from ...stages.structure import Outputs
from ..model.model import Model
from ..model.processor import Processor, Work
from ..observer import Observer
from ..trace import Span, Trace
from ..transport.client import EdgeClient
from ..transport.gauge import Gauge
from ..transport.interface import LinkClock, Transport
from .cutoff import Cutoff


class Answer(NamedTuple):
    """An answer as it came, in the form that `kind` reads, for a picture of this `size`.

    Attributes:
        way: As in `Result.way`.
        chances: Those of its best classes.
        is_exact: Nothing was lost on the way to it.
        spared: An earlier answer that would have been reused, had the edge not been told to run this frame.
    """

    way: str
    outputs: Outputs
    kind: Kind
    size: tuple[int, int] | None
    chances: Sequence[float]
    is_exact: bool
    spared: "Answer | None" = None

    def copied(self) -> "Answer":
        """One that stays as it is when a caller changes its output."""
        return self._replace(outputs=Outputs(self.outputs.structure, [array.copy() for array in self.outputs.arrays]))


Offers = Callable[[Answer, bool, int, bool], None]
"""Gets an answer, whether a gate accepted it, its cut, and whether an exit or a draft gave it."""


class Attempt(ABC):
    """A rung that has been started on one input.

    Attributes:
        only_waits: All its work is done or with the edge, so `result` needs no thread of its own.
    """

    only_waits = False

    @abstractmethod
    def result(self) -> Answer | None:
        """The answer, or None if the gate passes the input on."""


@singledispatch
def start(rung: Rung, step: Step, inference: "Inference") -> Attempt | None:
    """Begin a step's rung. None means that its gate has passed the input on at once.

    Only what must happen in a stream's order is done here, so that frames can overlap in `result`.
    """
    raise InputError(f"This device cannot take the way {rung.name}. Upgrade splitwire.")


class Unsuited(Exception):
    """The ladder cannot serve this input, which must begin again on the usual one, and not go as a file."""

    def __init__(self, is_too_large: bool = False) -> None:
        self.is_too_large = is_too_large


class Outlook(NamedTuple):
    """What the plan tells a rung to expect, for its deadlines.

    Attributes:
        edge_s: The edge's time from each cut to the end.
        alone_s: The device's, if it may give up a late reply and finish alone. Otherwise it is empty.
        tells_edge: The edge must hear of an answer that the device finds by itself.
    """

    edge_s: Sequence[float]
    reply_bytes: int
    alone_s: Sequence[float] = ()
    tells_edge: bool = False


@dataclass(kw_only=True)
class Resources:
    """What a device's inferences share. The link's clock started at `epoch` on the `perf_counter`.

    Attributes:
        unanswered: The numbers of the inferences under way.
        adds_from: The number from which uploads may add to earlier ones again. Replicas behind a proxy forget those.
    """

    client: EdgeClient
    transport: Transport
    gauge: Gauge
    processor: Processor
    observer: Observer
    epoch: float
    unanswered: set[int] = field(default_factory=set)
    adds_from: int = 0


class Inference:
    """One input on one model version. Each piece of work takes its turn at the processor, and goes into the trace.

    Attributes:
        do: Gives the result of a piece of work, and its times.
        kind: Reads the form in which the answer is fetched.
        held: What the device holds at `cut`, and `input` what it has read.
        sent: What it held when it last sent.
        edge_holds: The last rung that was sent, the bytes of its first part, and the checksum of those before them.
        has_link: In a stream, set once it needs the processor no more and has got the link.
        shared: In a stream, what its frames keep for the camera's rungs.
        must_run: The edge is to run its frame, even if that is still.
        keeps: Gets its answer, if later frames may reuse that.
        doubted: The exits and drafts that may not answer just now, and `withheld` what they would have answered.
        cancel: Ends it with Cancelled. It is that of its `cutoff`, if it has one.
        offers: Under a deadline, gets each answer that could be given if no better one came.
        has_reserve: Under a deadline, the device has some answer of its own to give.
        may_call: False for that reserve, which tells the edge nothing.
    """

    clock: LinkClock
    outlook: Outlook
    sent: Held | None = None
    edge_holds: tuple[Rung, bytes | memoryview, int] | None = None
    has_link: threading.Event | None = None
    shared: object = None
    must_run = False
    keeps: Callable[[Answer], None] | None = None
    doubted: Collection[str] = ()
    withheld: tuple[tuple[str, Outputs], ...] = ()
    offers: Offers | None = None
    has_reserve = False
    may_call = True

    def __init__(
        self,
        resources: Resources,
        model: Model,
        given: Input,
        decoding: Decoding,
        trace: Trace,
        cutoff: Cutoff | None = None,
    ) -> None:
        self.resources = resources
        self.model = model
        self.manifest = model.offer.manifest
        self.kind = model.kind
        self.input = given
        self.decoding = decoding
        self.trace = trace
        self.cut = 0
        self.held = Held(self.manifest, given)
        self.cutoff = cutoff
        self.cancel = cutoff.cancel if cutoff else resources.client.closed
        self.do = partial(resources.processor.do, rank=trace.number, cancel=self.cancel, is_timed=trace.is_timed)

    def read(self, needs: Needs) -> None:
        """Read the input this far, unless it has been."""
        if self.trace.read is None or needs > self.trace.read:
            self.keep_read(needs, *self.do(self.reading(needs)))

    def meet_link(self, start_s: float | None) -> Reading:
        """Begin its time on the link, with the work that it has just done. `start_s` is that time, if not now."""
        trace = self.trace
        origin = time.perf_counter() - (trace.spans[-1].duration_s if trace.spans else 0.0)
        trace.start_s = origin - self.resources.epoch if start_s is None else start_s
        self.clock = LinkClock(self.resources.gauge.link.begin(trace.number, trace.start_s), origin, trace.start_s)
        return self.clock.read(0)

    def note(self, reading: Reading) -> Reading:
        """Put the channel at the present cut into the trace."""
        readings = self.trace.readings
        readings += [reading] * (self.cut + 1 - len(readings))
        self.resources.observer.read(self.cut, reading)
        return reading

    def run_to(self, cut: int) -> None:
        """Run the stages up to a stop, and read the channel at each on the way."""
        while self.cut < cut:
            self.read(Needs.DECODED)
            self.keep_run(*self.do(self.running(self.held)))

    def reading(self, needs: Needs) -> Work:
        """The work of reading the input."""
        is_file = needs is Needs.FILE
        read = self.input.with_file if is_file else partial(self.input.decoded, self.manifest, self.decoding)
        return Work("preprocess_s", self.manifest, 0, read)

    def running(self, held: Held) -> Work:
        """The work of the segment that begins at the present cut."""
        segment = self.model.segments[self.cut]

        def run() -> list[Array]:
            return segment.run(held.tensors or held.input.model_input(held.manifest))

        return Work("device_s", self.manifest, segment.span.stop, run, segment.span)

    def keep_read(self, needs: Needs, read: Input, span: Span) -> None:
        """Go on with an input that has been read further."""
        trace = self.trace
        if trace.read is None and read.file is not None:
            trace.header = header_of(read.file)
        self.input = read
        self.held = Held(self.manifest, read)
        trace.read = needs
        trace.spans.append(span)

    def keep_run(self, tensors: list[Array], span: Span) -> Reading:
        """Go on from the end of a segment, and read the channel there."""
        self.held = Held(self.manifest, self.input, tensors, self.model.segments[self.cut].basis)
        self.cut = self.trace.begun = span.cut
        self.trace.spans.append(span)
        return self.note(self.clock.read(self.cut))
