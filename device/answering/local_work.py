"""The device's own share of one inference: reading the input, running stages, and packing."""

import threading
from functools import partial
from typing import Any, NamedTuple

from ...base.errors import InputError
from ...base.lazy import changed
from ...models.inputs import Input
from ...payloads.codecs.containers import bare_orientation
from ...payloads.payload import Payload
from ...payloads.ways import File, Held, Needs
from ...stages.preprocessing import upright_size
from ...stages.specs import Array
from ..planning.deployment import Deployment
from .job import FileRefused, Job
from .processor import Span, Work
from .resources import Resources
from .rounds import Rounds
from .timeline import Timeline

_SPARE_RANK = 2.0**52  # added to the rank of work that may take only a processor that nobody else needs


class Ran(NamedTuple):
    """A segment that has run from cut `start`, and before it the decoding that it had to do first, if any."""

    start: int
    tensors: list[Array]
    span: Span
    decoded: tuple[Input, Span] | None = None


class LocalWork:
    """Each piece takes its turn at the processor, and goes into the timeline.

    Attributes:
        input: As far as it has been read.
        held: What the device holds at the cut that it has reached.
    """

    def __init__(self, resources: Resources, deployment: Deployment, job: Job, timeline: Timeline) -> None:
        given = job.input
        self._is_exact = job.is_kept
        self._processor = resources.processor
        self._closed = resources.closed
        self._deployment = deployment
        self._manifest = deployment.offer.manifest
        self._timeline = timeline
        self.input = given
        self.held = Held(self._manifest, given)

    def read(self, needs: Needs) -> None:
        """Read the input this far, unless it has been."""
        if self._timeline.read is None or needs > self._timeline.read:
            self._keep_read(needs, *self._do(self._reading(needs, 0), self._closed))

    def run(self, cut: int) -> int:
        """Run the segment that begins at a cut, and say where it ends."""
        self.read(Needs.DECODED)
        return self.keep(Ran(cut, *self._do(self._running(self.held, cut), self._closed)))

    def run_beside(self, cut: int, cancel: threading.Event) -> Ran:
        """The same for a race, on any thread. Nothing here changes until it is kept."""
        held = self.held
        decoded = None
        if self._timeline.read is not Needs.DECODED:  # the file is in flight. This counts only if a later cut answers
            decoded = self._do(self._reading(Needs.DECODED, 1), cancel, _SPARE_RANK)
            held = Held(self._manifest, decoded[0])
        tensors, span = self._do(self._running(held, cut), cancel, _SPARE_RANK)
        return Ran(cut, tensors, span, decoded)

    def keep(self, ran: Ran) -> int:
        """Go on from the end of a segment, and say which cut that is."""
        if ran.decoded is not None:
            self._keep_read(Needs.DECODED, *ran.decoded)
        self.held = Held(self._manifest, self.input, ran.tensors, self._deployment.segments[ran.start].basis)
        self._timeline.spans.append(ran.span)
        return ran.span.cut

    def pack(self, rounds: Rounds) -> tuple[Payload, Span]:
        """The next round's payload."""
        pack = partial(self._pack_file, rounds) if isinstance(rounds.way, File) else rounds.pack
        payload, span = self._do(Work("encode_s", self._manifest, rounds.way.cut, pack), self._closed)
        self._timeline.spans.append(span)
        return payload, span

    def _do(self, work: Work, cancel: threading.Event, rank_offset: float = 0.0) -> tuple[Any, Span]:
        timeline = self._timeline
        return self._processor.do(work, timeline.number + rank_offset, cancel, timeline.is_timed)

    def _reading(self, needs: Needs, cut: int) -> Work:
        read = self.input.with_file
        if needs is Needs.DECODED:
            decoding = self._deployment.estimator.decoding(self.input.frame is not None)
            read = partial(self.input.decoded, self._manifest, "exact" if self._is_exact else decoding)
        return Work("preprocess_s", self._manifest, cut, read)

    def _running(self, held: Held, cut: int) -> Work:
        segment = self._deployment.segments[cut]

        def run() -> list[Array]:
            return segment.run(held.tensors if cut else held.input.model_input(self._manifest))

        return Work("device_s", self._manifest, segment.span.stop, run, segment.span)

    def _keep_read(self, needs: Needs, read: Input, span: Span) -> None:
        self.input = read
        self.held = Held(self._manifest, read)
        self._timeline.read = needs
        self._timeline.spans.append(span)

    def _pack_file(self, rounds: Rounds) -> Payload:
        """The edge will turn the picture, and the device must know its size to place boxes in it."""
        header = self._timeline.header
        assert header is not None
        try:
            payload = rounds.pack()
        except InputError:
            raise FileRefused(header) from None
        size = upright_size((header.width, header.height), bare_orientation(payload.parts[0]))
        self.input = changed(self.input, size=size)
        return payload
