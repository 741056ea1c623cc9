"""Everything a device knows about a model before it downloads a stage."""

import hashlib
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property, partial
from itertools import accumulate
from typing import TYPE_CHECKING, Any

from ..base.errors import InputError
from ..base.stored import Format
from .head import TABLE, Head
from .preprocessing import Preprocessing
from .specs import Array, TensorSpec, check_arrays
from .structure import Structure, to_array
from .version_names import version_name

if TYPE_CHECKING:
    from ..policy import LayerTable

MAX_STAGES = 256
MAX_CUT_TENSORS = 128
MAX_CUT_BYTES = 2**30
MAX_PROGRAM_BYTES = 2**22
MAX_STAGE_WEIGHTS = 4096
MAX_WEIGHTS_BYTES = 2**31
MAX_MULTIPLY_ADDS = 10**13
MAX_LABELS = 200_000
MAX_NAME_LENGTH = 300


class Origin(StrEnum):
    """What made one of a model's outputs.

    A layer's are scores, as from a last linear layer or convolution. Features come from a norm or an activation.
    """

    LAYER = "layer"
    SOFTMAX = "softmax"
    SIGMOID = "sigmoid"
    FEATURES = "features"


@dataclass(frozen=True)
class Blob:
    """Bytes named by their SHA-256."""

    digest: str
    size_bytes: int

    def __post_init__(self) -> None:
        # The digest names a file in the device's cache.
        if not re.fullmatch("[0-9a-f]{64}", self.digest) or self.size_bytes < 0:
            raise InputError("A blob needs a digest of 64 hex digits and a size that is not negative.")

    @classmethod
    def of(cls, data: bytes | memoryview) -> "Blob":
        """The name and size of `data`."""
        return cls(hashlib.sha256(data).hexdigest(), len(data))


@dataclass(frozen=True)
class StageInfo:
    """One stage: where its program and weights are, and how much work it is."""

    name: str
    program: Blob
    weights: Blob
    weight_specs: dict[str, TensorSpec]
    multiply_adds: int
    parameter_count: int

    def __post_init__(self) -> None:
        _check_names((self.name, *self.weight_specs))
        values_bytes = sum(spec.size_bytes for spec in self.weight_specs.values())
        _check_limit(f"Program bytes of stage {self.name}", self.program.size_bytes, MAX_PROGRAM_BYTES)
        _check_limit(f"Weight tensors of stage {self.name}", len(self.weight_specs), MAX_STAGE_WEIGHTS)
        _check_limit(f"Weight bytes of stage {self.name}", self.weights.size_bytes, MAX_WEIGHTS_BYTES)
        _check_limit(f"Weight bytes of stage {self.name}", values_bytes, MAX_WEIGHTS_BYTES)
        _check_limit(f"Multiply-adds of stage {self.name}", self.multiply_adds, MAX_MULTIPLY_ADDS)
        _check_limit(f"Parameters of stage {self.name}", self.parameter_count, MAX_WEIGHTS_BYTES)


@dataclass(frozen=True)
class TailInfo:
    """The part of a model that only the edge can run.

    Attributes:
        after: The submodule whose output it starts from.
        digest: A name for its weights, settings and code.
        structure, specs: What it returned for the example input. Another input may give other shapes.
    """

    after: str
    digest: str
    structure: Structure
    specs: tuple[TensorSpec, ...]

    def __post_init__(self) -> None:
        _check_names((self.after, self.digest))
        _check_limit("Output tensors", len(self.specs), MAX_CUT_TENSORS)
        if self.structure.tensor_count != len(self.specs):
            raise InputError("The structure of the tail's output does not match its tensors.")


@dataclass(frozen=True)
class Manifest:
    """One version of a model, cut into stages. `cuts[c]` lists the tensors that exist after `c` stages.

    `output_structure` nests those of the last cut, which are the model's output unless it has a `tail`.
    `output_depths` counts the layers before each of them. With a `head`, the model's output is the table that this
    makes of its own.

    `output_origins` has the `Origin` of each of the model's outputs, and `answer` names its kind of answer. An older
    edge leaves them empty. With `answer_is_stated`, the user or the checkpoint chose that kind, and not the graph.
    """

    name: str
    version: str
    untrained: bool
    stages: tuple[StageInfo, ...]
    cuts: tuple[tuple[TensorSpec, ...], ...]
    preprocessing: Preprocessing | None = None
    labels: tuple[str, ...] = ()
    input_structure: Structure = field(default_factory=Structure)
    output_structure: Structure = field(default_factory=Structure)
    output_depths: tuple[int, ...] = ()
    tail: TailInfo | None = None
    answer: str = ""
    head: Head | None = None
    output_origins: tuple[str, ...] = ()
    answer_is_stated: bool = False

    def __post_init__(self) -> None:
        if not re.fullmatch("[0-9a-f]{16}", self.version):
            raise InputError("A model version is 16 hex digits.")
        if not self.stages or len(self.cuts) != len(self.stages) + 1 or not all(self.cuts):
            raise InputError("A model needs a stage, and tensors before and after each stage.")
        _check_limit("Stages", len(self.stages), MAX_STAGES)
        _check_limit("Class names", len(self.labels), MAX_LABELS)
        _check_names((self.name, self.answer, *self.labels))
        for cut, specs in enumerate(self.cuts):
            _check_limit(f"Tensors at cut {cut}", len(specs), MAX_CUT_TENSORS)
            _check_limit(f"Bytes at cut {cut}", self.cut_bytes(cut), MAX_CUT_BYTES)
        for structure, specs in ((self.input_structure, self.cuts[0]), (self.output_structure, self.cuts[-1])):
            if structure.tensor_count != len(specs):
                raise InputError("The structure of the model's input or output does not match its tensors.")
        if self.head:
            if (self.tail.specs if self.tail else self.cuts[-1]) != (TABLE,):
                raise InputError("A model with a head must end in its table of boxes.")
            _ = self.headless  # which checks the outputs that the head reads
        if len(self.output_depths) not in (0, len(self.cuts[-1])):
            raise InputError("A model needs a depth for each output, or none.")
        if self.preprocessing and self.cuts[0] != self.preprocessing.input_specs:
            raise InputError(
                f"The preprocessing makes {self.preprocessing.input_spec}, and the model takes "
                f"{', '.join(map(str, self.cuts[0]))}. Make the two agree."
            )

    @property
    def stage_count(self) -> int:
        """N, the number of stages."""
        return len(self.stages)

    @cached_property
    def headless(self) -> "Manifest":
        """The stages as their programs run them."""
        if self.head is None:
            return self
        if self.tail:
            return replace(self, head=None)
        structure = Structure("tuple", (Structure(),) * len(self.head.specs))
        return replace(self, head=None, cuts=(*self.cuts[:-1], self.head.specs), output_structure=structure)

    def with_head(self, head: Head) -> "Manifest":
        """The model whose output is read as boxes."""
        headed = partial(replace, self, head=head, output_origins=())
        if self.tail:
            return headed(tail=replace(self.tail, structure=Structure(), specs=(TABLE,)))
        return headed(cuts=(*self.cuts[:-1], (TABLE,)), output_structure=Structure(), output_depths=())

    def cut_bytes(self, cut: int) -> int:
        """The raw size of the tensors at a cut."""
        return sum(spec.size_bytes for spec in self.cuts[cut])

    @cached_property
    def narrow_cuts(self) -> tuple[int, ...]:
        """The cuts that hold no more values than any before them. The others are seldom worth sending."""
        values = [sum(spec.value_count for spec in specs) for specs in self.cuts]
        return tuple(cut for cut, least in enumerate(accumulate(values, min)) if values[cut] == least)

    @cached_property
    def input_like_cuts(self) -> frozenset[int]:
        """The cuts that may show the input: those before any weights, and those with a tensor of an input's shape."""

        def shapes(cut: int) -> set[tuple[int, ...]]:
            return {tuple(sorted(side for side in spec.shape if side > 1)) for spec in self.cuts[cut]} - {()}

        # A stage that only normalises has a few weights too, each in a single row.
        mixes = [
            any(sum(side > 1 for side in spec.shape) > 1 for spec in stage.weight_specs.values())
            for stage in self.stages
        ]
        cuts = range(len(self.cuts))
        return frozenset(
            cut for cut in cuts if self.leaves_work(cut) and (not any(mixes[:cut]) or shapes(cut) & shapes(0))
        )

    def leaves_work(self, cut: int) -> bool:
        """Whether the edge has anything left to compute at this cut."""
        return cut < len(self.stages) or self.tail is not None

    @cached_property
    def reply_bytes(self) -> int:
        """The raw size of the model's output. With a tail it is the example's."""
        return sum(spec.size_bytes for spec in (self.tail.specs if self.tail else self.cuts[-1]))

    @property
    def format_version(self) -> int:
        """The oldest whose devices would run this model rightly."""
        if self.preprocessing and self.preprocessing.value_range:
            return 4
        if self.answer_is_stated and self.answer in ("labels", "embedding"):
            return 4
        if self.head or (self.preprocessing and self.preprocessing.bgr):
            return 3
        return 2 if self.tail or (self.preprocessing and self.preprocessing.misleads_first_release) else 1

    def versioned(self) -> "Manifest":
        """This manifest, with the version that its content gives it."""
        return replace(self, version=version_name(MANIFEST.dumps(self)))

    def answers_to(self, version: str) -> bool:
        """Whether a file made for `version` fits, as one does that was made without names or a stated kind."""
        if version == self.version:
            return True
        alike = [self, replace(self, labels=())]
        alike += [replace(one, answer_is_stated=False) for one in alike if self.answer_is_stated]
        namings = (True, False) if self.format_version == 1 else (True,)
        return any(version == version_name(MANIFEST.dumps(one), naming) for one in alike for naming in namings)

    def flatten_input(self, value: Any) -> list[Array]:
        """The arrays of an input that is nested like the example input."""
        leaves: list[Any] = []
        if self.input_structure.kind == "tensor" and isinstance(value, tuple | list) and len(value) == 1:
            value = value[0]
        if self.preprocessing and self.preprocessing.layout == "list" and self.input_structure.kind == "tuple":
            value = (value,) if isinstance(value, list) else value  # as the detector itself is called
        if not self.input_structure.match(value, leaves):
            raise InputError(
                f"{self.name} takes {self.input_structure!s:.200} ({', '.join(map(str, self.cuts[0])):.200}), and this "
                f"{type(value).__name__} is not that. Nest the input like the example input, with the same constants."
            )
        arrays = [to_array(leaf) for leaf in leaves]
        check_arrays(arrays, self.cuts[0], self.name)
        return arrays

    def layer_table(self) -> "LayerTable":
        """The counts from which the paper's scenario derives a profile."""
        from ..policy import Layer, LayerTable

        values = [sum(spec.value_count for spec in specs) for specs in self.cuts]
        layers = tuple(
            Layer(stage.name, stage.multiply_adds, output_values, stage.parameter_count)
            for stage, output_values in zip(self.stages, values[1:], strict=True)
        )
        return LayerTable(values[0], layers)


MANIFEST = Format("manifest", 1, Manifest)


def _check_limit(what: str, value: int, limit: int) -> None:
    if not 0 <= value <= limit:
        raise InputError(f"{what}: {value:,} is outside 0 to {limit:,}. Use a smaller model or input.")


def _check_names(names: Iterable[str]) -> None:
    # Names are printed, and a control character could drive the terminal.
    for name in names:
        if len(name) > MAX_NAME_LENGTH or re.search(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", name):
            raise InputError(f"The name {name!r:.60} is not one line of at most {MAX_NAME_LENGTH} characters. Fix it.")
