"""Runs a user's inputs through a split model, by one rung at one cut."""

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


class Truth(NamedTuple):
    """The unsplit model's answer to one input: the part that is compared, its rivals, and its leads over those."""

    compared: list[Array]
    rivals: Array | None
    leads: Array | None

    @classmethod
    def of(cls, judge: Kind, outputs: Outputs) -> "Truth":
        """What a kind of answer keeps of these outputs."""
        rivals = judge.rivals(outputs)
        return cls(judge.compared(outputs), rivals, None if rivals is None else judge.leads(outputs, rivals))


class Standard(NamedTuple):
    """What answers are held against. `most_weight` is that of the weightiest truth."""

    judge: Kind
    truths: Sequence[Truth]
    spreads: tuple[float, ...]
    most_weight: float


class Outcome(NamedTuple):
    """What a rung did to one input.

    Attributes:
        was_coded: Its codec ran, and did not fall back on an exact one.
        shifts: The changes in the true answer's leads, for a kind of answer that has any.
        vectors: The answer itself, if it is an embedding.
    """

    loss: Loss
    was_coded: bool
    margin: float
    shifts: Array
    vectors: Array | None = None


class Trials:
    """The inputs at one cut, which moves forward. `device` runs the stages before it, and `edge` the rest."""

    def __init__(self, inputs: Sequence[Input], device: Sequence[Stage], edge: Finish, standard: Standard) -> None:
        self.cut = 0
        self.basis: Basis | None = None
        self._manifest = standard.judge.manifest
        self._inputs = inputs
        self._device = device
        self._edge = edge
        self._standard = standard
        self._kept: dict[int, tuple[int, list[Array]]] = {}
        self._outcomes: dict[tuple[Rung, int], Outcome] = {}

    def move_to(self, cut: int, basis: Basis | None = None) -> None:
        """Go on to a later cut."""
        self.cut = cut
        self.basis = basis
        self._outcomes = {}

    def held(self, index: int, rung: Rung | None = None) -> Held:
        """What a device would hold of one input here, to send it by this rung."""
        given = self._inputs[index]
        if self.cut:
            return Held(self._manifest, given, self._tensors(index), self.basis)
        return Held(self._manifest, given.with_file() if rung is None or rung.needs is Needs.FILE else given)

    def outcome(self, rung: Rung, index: int) -> Outcome:
        """Send one input by a rung, and finish it as an edge would."""
        key = (rung, index)
        if key not in self._outcomes:
            assert isinstance(rung, UploadRung)
            payload = rung.pack(self.held(index, rung))
            outputs = self._edge(self.cut, self._unpack(payload))
            self._outcomes[key] = self._judged(outputs, self._standard.truths[index], was_coded=not payload.exact)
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
        return statistics.fmean(rung.pack(self.held(index, rung)).size_bytes for index in indices[:_SIZED_INPUTS])

    def cost(self, rung: UploadRung, indices: Sequence[int], adds: bool = False) -> Cost:
        """Its size and times. With `adds`, those of what it adds to the rung before."""
        sizes_bytes, encode_s, decode_s = [], [], []
        for index in indices:
            held = self.held(index, rung)
            start = time.perf_counter()
            addition = rung.pack_addition(held) if adds else None
            payload = addition or rung.pack(held)
            encode_s.append(time.perf_counter() - start)
            sizes_bytes.append(payload.size_bytes)

            whole = rung.pack(held) if addition else payload
            start = time.perf_counter()
            self._unpack(whole)
            decode_s.append(time.perf_counter() - start)
        return Cost(statistics.fmean(sizes_bytes), statistics.median(encode_s), statistics.median(decode_s))

    def _unpack(self, payload: Payload) -> list[Array]:
        return rung_class_sending(payload.form).unpack(self._manifest, payload, self.basis)

    def _judged(self, outputs: Outputs, truth: Truth, was_coded: bool) -> Outcome:
        judge, _, spreads, most_weight = self._standard
        compared = judge.compared(outputs)
        share, weight = judge.agreement(compared, truth.compared, spreads)
        weight /= most_weight
        # Boxes beyond the busiest true answer's count when they are wrong, and not when they are right.
        loss = Loss(min((1 - share) * weight, 1.0), min(weight, 1.0))

        leads = None if truth.rivals is None else judge.leads(outputs, truth.rivals)
        if leads is None or truth.leads is None:
            return Outcome(loss, was_coded, 0.0, np.zeros(1), compared[0] if isinstance(judge, Embedding) else None)
        return Outcome(loss, was_coded, judge.margin(outputs), (leads - truth.leads).ravel())

    def _tensors(self, index: int) -> list[Array]:
        """They are kept if every input's would fit in memory, and otherwise computed at each use."""
        cut, arrays = self._kept.get(index) or (0, self._inputs[index].model_input(self._manifest))
        for stage in self._device[cut : self.cut]:
            arrays = stage(arrays)
        if self.cut and self._manifest.cut_bytes(self.cut) * len(self._inputs) <= _MAX_KEPT_BYTES:
            self._kept[index] = self.cut, arrays
        return arrays
