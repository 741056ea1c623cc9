"""Reads a user's inputs, and keeps the table of what each rung does to each of them."""

import hashlib
import random
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError
from ...models.answers import Embedding, Kind
from ...models.inputs import Input, inputs_in
from ...models.proposing import LoadedProposer
from ...payloads.codecs.basis import Basis
from ...payloads.ladders import Cost, Held, Needs, Rung, UploadRung, rung_class_sending
from ...payloads.payload import Payload
from ...stages.engines.interface import Stage
from ...stages.manifest import Manifest
from ...stages.specs import Array
from ...stages.structure import Outputs
from .certifying import Loss
from .ladders import Shifts
from .neighbours import share_kept

STRANGE = -1.0

_MAX_KEPT_BYTES = 1 << 29
_SIZED_INPUTS = 8

Finish = Callable[[int, Sequence[Array]], Outputs]  # from a cut's tensors to the model's answer


def read_inputs(
    paths: Sequence[Path], manifest: Manifest, most: int, seed: int, skipped: Callable[[str], None]
) -> list[Input]:
    """Up to `most` different inputs, decoded and shuffled, since folders are often sorted by class."""
    inputs: dict[bytes, Input] = {}
    sources = [source for path in paths for source in inputs_in(path, manifest)]
    for source in random.Random(seed).sample(sources, len(sources)):
        if len(inputs) == most:
            break
        try:
            decoded = source.decoded(manifest)
        except InputError as error:
            skipped(str(error))
            continue

        # A copy could land among the held-out inputs, which would then not be held out.
        digest = hashlib.sha256(b"".join(array.tobytes() for array in decoded.model_input(manifest))).digest()
        if digest in inputs:
            skipped(f"{decoded.name}: It repeats {inputs[digest].name}.")
        else:
            inputs[digest] = replace(decoded, file=None)  # a camera's files would fill the memory
    return list(inputs.values())


def undecoded(given: Input) -> Input:
    """An input as a device has it once it has read its file."""
    return replace(given, pixels=None)


class Truth(NamedTuple):
    """The unsplit model's answer to one input: the part that is compared, its rivals, and its leads over those.

    An answer that has rivals is small, and its `outputs` are kept whole.
    """

    compared: list[Array]
    rivals: Array | None = None
    leads: Array | None = None
    outputs: Outputs | None = None

    @classmethod
    def of(cls, judge: Kind, outputs: Outputs) -> "Truth":
        """What a kind of answer keeps of these outputs."""
        if (rivals := judge.rivals(outputs)) is None:
            return cls(judge.compared(outputs))
        whole = outputs if len(outputs.arrays) == 1 else None
        return cls(judge.compared(outputs), rivals, judge.leads(outputs, rivals), whole)


class Standard(NamedTuple):
    """What answers are held against. `most_weight` is that of the weightiest truth."""

    judge: Kind
    truths: Sequence[Truth]
    spreads: tuple[float, ...]
    most_weight: float


class Outcome(NamedTuple):
    """What a rung did to one input.

    Attributes:
        margin: The answer's own. It is `STRANGE` where a head finds the input so, which no gate accepts.
        was_coded: Its codec ran, and did not fall back on an exact one.
        shifts: The changes in the true answer's leads, for a kind of answer that has any.
        vectors: The answer itself, if it is an embedding.
        if_decoded: What a proposer that reads files by itself does with the same picture from memory.
    """

    loss: Loss
    margin: float = 0.0
    was_coded: bool = True
    shifts: Array = np.zeros(1)
    vectors: Array | None = None
    if_decoded: "Outcome | None" = None


class Trials:
    """The table of inputs by rungs. Each cell is worked out when it is first asked for.

    `device` runs the stages before a rung's cut, and `edge` the rest.

    Attributes:
        bases: That of each cut that has one.
        proposers: The exits and drafts, by name.
    """

    def __init__(self, inputs: Sequence[Input], device: Sequence[Stage], edge: Finish, standard: Standard) -> None:
        self.bases: dict[int, Basis] = {}
        self.proposers: dict[str, LoadedProposer] = {}
        self._manifest = standard.judge.manifest
        self._inputs = inputs
        self._device = device
        self._edge = edge
        self._standard = standard
        self._kept: dict[int, tuple[int, list[Array]]] = {}
        self._outcomes: dict[tuple[Rung, int], Outcome] = {}

    def given(self, index: int) -> Input:
        """One input, decoded, and with its file if it has one."""
        return self._inputs[index].with_file()

    def held(self, index: int, cut: int, needs: Needs = Needs.FILE) -> Held:
        """What a device would hold of one input at a cut."""
        if cut:
            return Held(self._manifest, self._inputs[index], self._tensors(index, cut), self.bases.get(cut))
        return Held(self._manifest, self.given(index) if needs is Needs.FILE else self._inputs[index])

    def true_outputs(self, index: int) -> Outputs:
        """A classifier's own output for one input."""
        outputs = self._standard.truths[index].outputs
        assert outputs is not None
        return outputs

    def true_lead(self, index: int) -> float:
        """The true answer's lead over its nearest rival, or 0 if answers have no rivals."""
        leads = self._standard.truths[index].leads
        return 0.0 if leads is None else float(leads.min())

    def true_weight(self, index: int) -> float:
        """How much one input counts, as in a `Loss`."""
        judge, truths, spreads, most_weight = self._standard
        return judge.agreement(truths[index].compared, truths[index].compared, spreads).weight / most_weight

    def outcome(self, rung: Rung, index: int) -> Outcome:
        """Give one input to a rung, and finish it as a device and an edge would."""
        key = (rung, index)
        if key not in self._outcomes:
            self._outcomes[key] = self._sent(rung, index) if isinstance(rung, UploadRung) else self._tried(rung, index)
        return self._outcomes[key]

    def losses(self, rung: Rung, indices: Iterable[int]) -> list[Loss]:
        """Each input's loss by a rung."""
        return [self.outcome(rung, index).loss for index in indices]

    def shifts(self, rung: Rung, indices: Sequence[int]) -> Shifts:
        """How far it moves these inputs' leads."""
        return Shifts(np.concatenate([self.outcome(rung, index).shifts for index in indices]))

    def neighbours_kept(self, rung: Rung, indices: Iterable[int]) -> float | None:
        """The share of these inputs' nearest neighbours that a rung keeps. None unless the answers are embeddings."""
        if not isinstance(self._standard.judge, Embedding):
            return None
        queries = {index: rows for index in indices if (rows := self.outcome(rung, index).vectors) is not None}
        return share_kept([truth.compared[0] for truth in self._standard.truths], queries)

    def size_bytes(self, rung: UploadRung, indices: Sequence[int]) -> float:
        """A rung's rough mean size, from the first few of these inputs."""
        some = (self.held(index, rung.cut, rung.needs) for index in indices[:_SIZED_INPUTS])
        return statistics.fmean(rung.pack(held).size_bytes for held in some)

    def cost(self, rung: UploadRung, indices: Sequence[int], adds: bool = False) -> Cost:
        """Its size and times. With `adds`, those of what it adds to the rung before."""
        sizes_bytes, encode_s, decode_s = [], [], []
        for index in indices:
            held = self.held(index, rung.cut, rung.needs)
            start = time.perf_counter()
            addition = rung.pack_addition(held) if adds else None
            payload = addition or rung.pack(held)
            encode_s.append(time.perf_counter() - start)
            sizes_bytes.append(payload.size_bytes)

            whole = rung.pack(held) if addition else payload
            start = time.perf_counter()
            self._unpack(whole, rung.cut)
            decode_s.append(time.perf_counter() - start)
        return Cost(statistics.fmean(sizes_bytes), statistics.median(encode_s), statistics.median(decode_s))

    def judged(self, outputs: Outputs, index: int) -> Outcome:
        """An answer to one input, held against the true one."""
        judge, truths, spreads, most_weight = self._standard
        truth = truths[index]
        compared = judge.compared(outputs)
        share, weight = judge.agreement(compared, truth.compared, spreads)
        weight /= most_weight
        # Boxes beyond the busiest true answer's count when they are wrong, and not when they are right.
        loss = Loss(min((1 - share) * weight, 1.0), min(weight, 1.0))

        leads = None if truth.rivals is None else judge.leads(outputs, truth.rivals)
        if leads is None or truth.leads is None:
            return Outcome(loss, vectors=compared[0] if isinstance(judge, Embedding) else None)
        return Outcome(loss, judge.margin(outputs), shifts=(leads - truth.leads).ravel())

    def _sent(self, rung: UploadRung, index: int) -> Outcome:
        payload = rung.pack(self.held(index, rung.cut, rung.needs))
        outputs = self._edge(rung.cut, self._unpack(payload, rung.cut))
        return self.judged(outputs, index)._replace(was_coded=not payload.exact)

    def _tried(self, rung: Rung, index: int) -> Outcome:
        proposer = self.proposers[rung.codec]
        tensors = self._tensors(index, rung.cut) if rung.cut else ()

        def outcome(given: Input) -> Outcome:
            if (proposal := proposer.propose(given, tensors)) is None:
                return Outcome(Loss(0.0))
            margin = STRANGE if proposal.is_strange else proposal.margin
            return self.judged(proposal.outputs, index)._replace(margin=margin)

        from_memory = outcome(self._inputs[index])
        if proposer.proposer.reads_files and proposer.reads_file_of(file := undecoded(self.given(index))):
            return outcome(file)._replace(if_decoded=from_memory)
        return from_memory

    def _unpack(self, payload: Payload, cut: int) -> list[Array]:
        return rung_class_sending(payload.form).unpack(self._manifest, payload, self.bases.get(cut))

    def _tensors(self, index: int, cut: int) -> list[Array]:
        """The last that were asked for are kept, if every input's would fit in memory."""
        kept = self._kept.get(index)
        start, arrays = kept if kept and kept[0] <= cut else (0, self._inputs[index].model_input(self._manifest))
        for stage in self._device[start:cut]:
            arrays = stage(arrays)
        if self._manifest.cut_bytes(cut) * len(self._inputs) <= _MAX_KEPT_BYTES:
            self._kept[index] = cut, arrays
        return arrays
