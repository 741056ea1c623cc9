"""Runs a user's inputs through a split model, with a codec at one cut."""

import hashlib
import random
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from ...base.errors import InputError
from ...models.inputs import read_sample
from ...payloads.calibration import CodecChoice
from ...payloads.codecs.basis import Basis
from ...payloads.packing import Payload, pack, pack_input, unpack
from ...stages.engines.interface import Stage
from ...stages.manifest import Manifest
from ...stages.samples import Sample
from ...stages.specs import Array
from .agreement import Judge

_MAX_KEPT_BYTES = 1 << 29
_ROUNDING = 1e-9
# A codec that is expected to use the whole budget would miss it on every other sample.
RISK_SHARE = 0.5

Finish = Callable[[int, Sequence[Array]], Sequence[Array]]  # from a cut's tensors to those that the judge compares


def read_inputs(
    paths: Sequence[Path], manifest: Manifest, most: int, seed: int, skipped: Callable[[str], None]
) -> list[Sample]:
    """Up to `most` different inputs, shuffled, since folders are often sorted by class."""
    samples: dict[bytes, Sample] = {}
    for path in random.Random(seed).sample(list(paths), len(paths)):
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


class Trials:
    """The inputs at one cut, which moves forward. `device` runs the stages before it, and `edge` the rest."""

    def __init__(
        self, manifest: Manifest, samples: Sequence[Sample], device: Sequence[Stage], edge: Finish, judge: Judge
    ) -> None:
        self.cut = 0
        self.basis: Basis | None = None
        self._manifest = manifest
        self._samples = samples
        self._device = device
        self._edge = edge
        self._judge = judge
        self._kept_cut = 0
        self._kept: list[list[Array]] = []
        self._losses = [0.0] * len(samples)

    def move_to(self, cut: int) -> None:
        """Go on to a later cut. Its tensors are kept if they fit in memory, and otherwise computed at each use."""
        self.cut, self.basis = cut, None
        if cut and self._manifest.cut_bytes(cut) * len(self._samples) <= _MAX_KEPT_BYTES:
            self._kept, self._kept_cut = [self.tensors(index) for index in range(len(self._samples))], cut

    def agreement(self, codec: str, indices: range, budget: float, *, wary: bool = False) -> float | None:
        """The mean agreement on these inputs, or None as soon as it cannot reach the budget.

        With `wary`, a codec also fails if it passes only for want of near ties among them.
        """
        lost, risked, allowed = 0.0, 0.0, (1 - budget) * len(indices) + _ROUNDING
        # Inputs that went wrong before go first, so a codec that fails usually does so within a few runs.
        for index in sorted(indices, key=lambda index: -self._losses[index]):
            arrays = unpack(self._manifest, self._packer(codec, index)(), self.basis)
            outputs = self._edge(self.cut, arrays)
            loss = 1 - self._judge.score(index, outputs)
            self._losses[index] += loss
            lost += loss
            risked += self._judge.risk(index, outputs) if wary else 0.0
            if lost > allowed or risked > RISK_SHARE * allowed:
                return None
        return max(1 - lost / len(indices), budget)  # they differ by rounding at most

    def measure(self, codec: str, indices: range, agreement: float) -> CodecChoice:
        """A codec's size and times."""
        sizes_bytes, encode_s, decode_s = [], [], []
        for index in indices:
            packer = self._packer(codec, index)
            start = time.perf_counter()
            payload = packer()
            packed = time.perf_counter()
            unpack(self._manifest, payload, self.basis)
            decode_s.append(time.perf_counter() - packed)
            encode_s.append(packed - start)
            sizes_bytes.append(payload.size_bytes)
        times_s = statistics.median(encode_s), statistics.median(decode_s)
        return CodecChoice(codec, statistics.fmean(sizes_bytes), *times_s, agreement)

    def _packer(self, codec: str, index: int) -> Callable[[], Payload]:
        if self.cut == 0:
            return lambda: pack_input(self._manifest, self._samples[index], codec)
        arrays = self.tensors(index)
        return lambda: pack(self._manifest, self.cut, arrays, codec, self.basis)

    def tensors(self, index: int) -> list[Array]:
        """One input's tensors at the cut."""
        arrays = self._kept[index] if self._kept_cut else self._samples[index].model_input(self._manifest)
        for stage in self._device[self._kept_cut : self.cut]:
            arrays = stage(arrays)
        return arrays
