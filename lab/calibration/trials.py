"""Runs a user's inputs through a split model, with a codec at one cut."""

import hashlib
import random
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError
from ...models.agreement import agreement, essence, leads, margin
from ...models.inputs import inputs_in, read_sample
from ...payloads.calibration import CodecChoice, Promise
from ...payloads.codecs import codec_named
from ...payloads.codecs.basis import Basis
from ...payloads.packing import Payload, pack, pack_input, pack_layer, unpack
from ...stages.engines.interface import Stage
from ...stages.manifest import Manifest
from ...stages.samples import Sample
from ...stages.specs import Array
from .certifying import Loss
from .ladders import Probe

_MAX_KEPT_BYTES = 1 << 29
_SIZED_INPUTS = 8

Finish = Callable[[int, Sequence[Array]], Sequence[Array]]  # from a cut's tensors to those that the metric compares


def read_inputs(
    paths: Sequence[Path], manifest: Manifest, most: int, seed: int, skipped: Callable[[str], None]
) -> list[Sample]:
    """Up to `most` different inputs, shuffled, since folders are often sorted by class."""
    samples: dict[bytes, Sample] = {}
    sources = [source for path in paths for source in inputs_in(path, manifest)]
    for path in random.Random(seed).sample(sources, len(sources)):
        if len(samples) == most:
            break
        try:
            sample = read_sample(path, manifest)
        except InputError as error:
            skipped(str(error))
            continue
        # A copy could land among the held-out inputs, which would then not be held out.
        digest = hashlib.sha256(b"".join(array.tobytes() for array in sample.model_input(manifest))).digest()
        if digest in samples:
            skipped(f"{sample.name}: It repeats {samples[digest].name}.")
        elif sample.pixels is not None and len(sample.file or b"") > sample.pixels.nbytes:
            samples[digest] = replace(sample, file=None)  # never sent, and a camera's files would fill the memory
        else:
            samples[digest] = sample
    return list(samples.values())


class Outcome(NamedTuple):
    """What a codec did to one input.

    Attributes:
        was_coded: The codec ran, and did not fall back on an exact one.
        shifts: The changes in the true best class's leads, for top1 alone.
    """

    loss: Loss
    was_coded: bool
    margin: float
    shifts: Array


class Trials:
    """The inputs at one cut, which moves forward. `device` runs the stages before it, and `edge` the rest."""

    def __init__(
        self,
        manifest: Manifest,
        samples: Sequence[Sample],
        device: Sequence[Stage],
        edge: Finish,
        promise: Promise,
        references: Sequence[list[Array]],
        most_weight: float,
    ) -> None:
        self.cut = 0
        self.basis: Basis | None = None
        self._manifest, self._samples, self._device, self._edge = manifest, samples, device, edge
        self._promise, self._references = promise, references
        self._most_weight = most_weight
        self._kept: dict[int, tuple[int, list[Array]]] = {}
        self._outcomes: dict[tuple[str, int], Outcome] = {}

    def move_to(self, cut: int, basis: Basis | None = None) -> None:
        """Go on to a later cut."""
        self.cut, self.basis, self._outcomes = cut, basis, {}

    def outcome(self, codec: str, index: int) -> Outcome:
        """Send one input in a codec, and finish it as an edge would."""
        if (codec, index) not in self._outcomes:
            payload = self._packer(codec, index)()
            outputs = self._edge(self.cut, unpack(self._manifest, payload, self.basis))
            metric, expected = self._promise.metric, self._references[index]
            share, weight = agreement(self._promise, essence(metric, outputs), expected)
            weight /= self._most_weight
            # Boxes beyond the busiest true answer's count when they are wrong, and not when they are right.
            loss = Loss(min((1 - share) * weight, 1.0), min(weight, 1.0))
            ranked = metric == "top1" and outputs[0].shape[:-1] == expected[0].shape
            shifts = (leads(outputs[0], expected[1]) - expected[2]).ravel() if ranked else np.zeros(1)
            self._outcomes[codec, index] = Outcome(
                loss, not payload.exact, margin(outputs[0]) if ranked else 0.0, shifts
            )
        return self._outcomes[codec, index]

    def losses(self, codec: str, indices: Iterable[int]) -> list[Loss]:
        """Each input's loss in one round of a codec."""
        return [self.outcome(codec, index).loss for index in indices]

    def probe(self, codec: str, indices: Sequence[int]) -> Probe:
        """A codec's size, and its shifts on these inputs."""
        shifts = np.concatenate([self.outcome(codec, index).shifts for index in indices])
        return Probe(codec, self.size_bytes(codec, indices), shifts)

    def size_bytes(self, codec: str, indices: Sequence[int]) -> float:
        """A rough mean size, from the first few of these inputs."""
        return statistics.fmean(self._packer(codec, index)().size_bytes for index in indices[:_SIZED_INPUTS])

    def measure(self, codec: str, indices: Sequence[int], agreement: float, adds: bool = False) -> CodecChoice:
        """A codec's size and times. With `adds`, those of the layer that it adds to the one before."""
        sizes_bytes, encode_s, decode_s = [], [], []
        for index in indices:
            packer = self._packer(codec, index)
            layer = partial(pack_layer, self._manifest, self.cut, self._tensors(index)[0], codec, self.basis)
            start = time.perf_counter()
            payload = (layer() if adds else None) or packer()
            encode_s.append(time.perf_counter() - start)
            sizes_bytes.append(payload.size_bytes)
            whole, start = packer() if adds else payload, time.perf_counter()
            unpack(self._manifest, whole, self.basis)
            decode_s.append(time.perf_counter() - start)
        times_s = statistics.median(encode_s), statistics.median(decode_s)
        return CodecChoice(codec, statistics.fmean(sizes_bytes), *times_s, agreement)

    def _packer(self, codec: str, index: int) -> Callable[[], Payload]:
        if self.cut == 0:
            sample = self._samples[index]
            if not codec_named(codec).exact:  # a small file would travel in its place, and a camera's frames have none
                sample = replace(sample, file=None)
            return partial(pack_input, self._manifest, sample, codec)
        return partial(pack, self._manifest, self.cut, self._tensors(index), codec, self.basis)

    def _tensors(self, index: int) -> list[Array]:
        """They are kept if every input's would fit in memory, and otherwise computed at each use."""
        cut, arrays = self._kept.get(index) or (0, self._samples[index].model_input(self._manifest))
        for stage in self._device[cut : self.cut]:
            arrays = stage(arrays)
        if self.cut and self._manifest.cut_bytes(self.cut) * len(self._samples) <= _MAX_KEPT_BYTES:
            self._kept[index] = self.cut, arrays
        return arrays
