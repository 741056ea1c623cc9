"""A proposer is what an exit or a draft runs: some stages, and a head that makes class scores of their output."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..base.errors import InputError
from ..stages.manifest import MAX_LABELS, MAX_NAME_LENGTH, Blob, Manifest
from ..stages.specs import Array, TensorSpec
from ..stages.weights import read_tensors
from .ladders import Draft, EarlyRung, Exit, Ladder

KERNEL_WIDTH = 3.0
"""The distance at which an anchor's say has fallen to 1/e. Anchors lie about 1 from their centre."""

_MOST_PROPOSERS = 8
_MOST_HEAD_BYTES = 256 << 20


@dataclass(frozen=True)
class Pooling:
    """Makes one row of a cut's tensors: the mean and the deviation of each channel in the one at this `place`.

    A sequence of tokens adds its first, which in a transformer stands for the class.
    """

    place: int
    axis: int

    def __call__(self, tensors: Sequence[Array]) -> Array:
        """The row."""
        tensor = tensors[self.place]
        rows = np.moveaxis(tensor, self.axis, 0).reshape(tensor.shape[self.axis], -1).astype(np.float32, copy=False)
        count = rows.shape[1]
        if count == 1:
            return rows[:, 0]
        means = rows @ np.full(count, 1 / count, np.float32)
        deviations = np.sqrt(np.abs(np.einsum("ij,ij->i", rows, rows) / count - means * means))
        return np.concatenate((means, deviations, rows[:, 0]) if tensor.ndim == 3 else (means, deviations))

    def width(self, specs: Sequence[TensorSpec]) -> int:
        """The row's length, or 0 if such tensors cannot be pooled so."""
        if not (0 <= self.place < len(specs) and 0 <= self.axis < len(specs[self.place].shape)):
            return 0
        spec = specs[self.place]
        channels = spec.shape[self.axis]
        return channels * (1 if spec.value_count <= channels else 3 if len(spec.shape) == 3 else 2)


@dataclass(frozen=True)
class Proposer:
    """An exit or a draft, as calibrations and offers describe it.

    Attributes:
        name: Its rung's codec. It is meant for people too.
        way, cut: Those of its rung.
        network: Its own stages, if it does not read the model's at `cut`. An exit's have the model's weights.
        pooling: How a learnt head reads their output. Without one, a draft's own scores answer.
        head, head_specs: The file of a `LearntHead`, or else of the draft's number for each of the model's `classes`.
        reads_files: Its picture is so small that it decodes a JPEG file by itself, and only that far.
        work_share: Its own time, over that of the whole model.
        strange_share: Of the calibration's inputs, those that its head found unlike the others.
    """

    name: str
    way: str
    cut: int
    network: Manifest | None
    pooling: Pooling | None
    head: Blob
    head_specs: dict[str, TensorSpec]
    reads_files: bool = False
    work_share: float = 0.0
    strange_share: float = 0.0

    def __post_init__(self) -> None:
        is_named = 0 < len(self.name) <= 2 * MAX_NAME_LENGTH and self.name.isprintable()
        has_figures = 0 <= self.work_share < math.inf and 0 <= self.strange_share <= 1
        has_stages = self.cut > 0 if self.network is None else self.cut == 0 and not self.network.tail
        has_stages &= not self.reads_files or (self.network is not None and self.network.preprocessing is not None)
        has_head = self.head.size_bytes <= _MOST_HEAD_BYTES and (self.pooling or self.way == Draft.name)
        if not (is_named and has_figures and has_stages and has_head and self.way in (Exit.name, Draft.name)):
            raise InputError("An exit or a draft has impossible values. Calibrate again.")

    @property
    def rung(self) -> EarlyRung:
        """The rung that runs it."""
        return (Exit if self.way == Exit.name else Draft)(self.cut, self.name)

    @property
    def shares_weights(self) -> bool:
        """Whether its network is the model's own first stages, for a smaller picture."""
        return self.network is not None and self.way == Exit.name

    def read_head(self, file: bytes | memoryview) -> dict[str, Array]:
        """The tensors in its head's file."""
        return read_tensors(file, self.head_specs, self.name)

    def check_fits(self, manifest: Manifest) -> None:
        """Refuse one that cannot have been made for this model."""
        network = self.network
        fits = not manifest.tail and len(manifest.cuts[-1]) == 1 and self.cut < manifest.stage_count
        if fits and network is not None:
            recipes = network.preprocessing, manifest.preprocessing
            fits = network.cuts[0] == manifest.cuts[0] or all(one and one.picture_count == 1 for one in recipes)
        if fits and network is not None and self.shares_weights:
            own = [stage.weight_specs for stage in network.stages]
            fits = own == [stage.weight_specs for stage in manifest.stages[: len(own)]]
        if not (fits and self.head_specs == self._specs_for(manifest)):
            raise InputError(f"The {self.way} {self.name} does not fit {manifest.name}. Calibrate again.")

    def _specs_for(self, manifest: Manifest) -> dict[str, TensorSpec] | None:
        class_count = manifest.cuts[-1][0].value_count
        read = self.network.cuts[-1] if self.network else manifest.cuts[self.cut]
        if self.pooling is None:
            return {"classes": TensorSpec("int32", (class_count,))} if len(read) == 1 else None
        anchors = self.head_specs.get("anchors")
        if anchors is None or len(anchors.shape) != 2 or not anchors.value_count or class_count > MAX_LABELS:
            return None
        return LearntHead.specs(self.pooling.width(read), *anchors.shape, class_count)


class LearntHead:
    """Kernel ridge regression from a pooled row to the model's logits.

    The row is standardised and projected to a point. Each anchor is the point of one calibrating input, and has the
    more say the nearer it is. An input is strange if no anchor is within `reach`, which also counts what the projection
    leaves out.
    """

    def __init__(self, tensors: Mapping[str, Array]) -> None:
        own = {name: np.array(tensor, np.float32) for name, tensor in tensors.items()}
        self._centre, self._scale, self._gains = own["centre"], own["scale"], own["gains"]
        self._directions, self._anchors = own["directions"], own["anchors"]
        self._weights, self._offset = own["weights"], own["offset"]
        self._squares = np.square(self._anchors).sum(1)
        self.reach = float(own["reach"][0])

    @staticmethod
    def specs(width: int, anchor_count: int, direction_count: int, class_count: int) -> dict[str, TensorSpec]:
        """Those of its tensors."""
        return {
            "centre": TensorSpec("float32", (width,)),
            "scale": TensorSpec("float32", (width,)),
            "directions": TensorSpec("float16", (direction_count, width)),
            "gains": TensorSpec("float32", (direction_count,)),
            "anchors": TensorSpec("float16", (anchor_count, direction_count)),
            "weights": TensorSpec("float32", (anchor_count, class_count)),
            "offset": TensorSpec("float32", (class_count,)),
            "reach": TensorSpec("float32", (1,)),
        }

    def __call__(self, row: Array) -> tuple[Array, float]:
        """The logits, and the distance to the nearest anchor."""
        standard = (row - self._centre) * self._scale
        along = self._directions @ standard
        point = along * self._gains
        squares = np.abs(self._squares - 2 * (self._anchors @ point) + point @ point)
        logits = np.exp(np.sqrt(squares) / -KERNEL_WIDTH) @ self._weights + self._offset
        left_out = abs(float(standard @ standard - along @ along)) * float(self._gains[-1]) ** 2
        return logits, math.sqrt(float(squares.min()) + left_out)


def check_proposers(proposers: Sequence[Proposer], ladders: Iterable[Ladder]) -> None:
    """Refuse ladders with an exit or a draft that is not among these."""
    known = {one.rung for one in proposers}
    are_distinct = len({one.name for one in proposers}) == len(proposers) <= _MOST_PROPOSERS
    if not (are_distinct and all(known.issuperset(ladder.early) for ladder in ladders)):
        raise InputError("Each exit and draft must be described once. Calibrate again.")
