"""Everything a device knows about a model before it downloads a stage."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from ..base.errors import InputError
from ..base.stored import Format
from .preprocessing import Preprocessing
from .specs import Array, TensorSpec, check_arrays
from .structure import Structure, to_array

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
class Manifest:
    """One version of a model, cut into stages. `cuts[c]` lists the tensors that exist after `c` stages."""

    name: str
    version: str
    untrained: bool
    stages: tuple[StageInfo, ...]
    cuts: tuple[tuple[TensorSpec, ...], ...]
    preprocessing: Preprocessing | None = None
    labels: tuple[str, ...] = ()
    input_structure: Structure = field(default_factory=Structure)
    output_structure: Structure = field(default_factory=Structure)

    def __post_init__(self) -> None:
        if not re.fullmatch("[0-9a-f]{16}", self.version):
            raise InputError("A model version is 16 hex digits.")
        if not self.stages or len(self.cuts) != len(self.stages) + 1 or not all(self.cuts):
            raise InputError("A model needs a stage, and tensors before and after each stage.")
        _check_limit("Stages", len(self.stages), MAX_STAGES)
        _check_limit("Class names", len(self.labels), MAX_LABELS)
        _check_names((self.name, *self.labels))
        for cut, specs in enumerate(self.cuts):
            _check_limit(f"Tensors at cut {cut}", len(specs), MAX_CUT_TENSORS)
            _check_limit(f"Bytes at cut {cut}", self.cut_bytes(cut), MAX_CUT_BYTES)
        for structure, specs in ((self.input_structure, self.cuts[0]), (self.output_structure, self.cuts[-1])):
            if structure.tensor_count != len(specs):
                raise InputError("The structure of the model's input or output does not match its tensors.")
        if self.preprocessing and self.cuts[0] != (self.preprocessing.input_spec,):
            raise InputError(
                f"The preprocessing makes {self.preprocessing.input_spec}, and the model takes "
                f"{', '.join(map(str, self.cuts[0]))}. Make the two agree."
            )

    @property
    def stage_count(self) -> int:
        """N, the number of stages."""
        return len(self.stages)

    def cut_bytes(self, cut: int) -> int:
        """The raw size of the tensors at a cut."""
        return sum(spec.size_bytes for spec in self.cuts[cut])

    def versioned(self) -> "Manifest":
        """This manifest, with the version that its content gives it."""
        content = MANIFEST.dumps(replace(self, name="", version="0" * 16))
        return replace(self, version=hashlib.sha256(content).hexdigest()[:16])

    def flatten_input(self, value: Any) -> list[Array]:
        """The arrays of an input that is nested like the example input."""
        leaves: list[Any] = []
        if self.input_structure.kind == "tensor" and isinstance(value, tuple | list) and len(value) == 1:
            value = value[0]
        if not self.input_structure.match(value, leaves):
            raise InputError(
                f"{self.name} takes {self.input_structure!s:.200} ({', '.join(map(str, self.cuts[0])):.200}), and this "
                f"{type(value).__name__} is not that. Nest the input like the example input, with the same constants."
            )
        arrays = [to_array(leaf) for leaf in leaves]
        check_arrays(arrays, self.cuts[0], self.name)
        return arrays

    def build_output(self, leaves: Iterable[Any]) -> Any:
        """The output in the model's own structure, from the tensors at the last cut."""
        return self.output_structure.build(iter(leaves))

    def top1(self, arrays: Sequence[Array]) -> int | None:
        """The best class, if the model is a classifier: its first output is one row of scores.

        A row with the shape of the input is taken for a reconstruction, unless the model has class names.
        """
        spec = self.cuts[-1][0]
        is_row = len(spec.shape) in (1, 2) and 1 < spec.value_count == spec.shape[-1] and "float" in spec.dtype
        if not is_row or (not self.labels and spec == self.cuts[0][0]):
            return None
        return int(arrays[0].argmax())

    def label(self, index: int | None) -> str | None:
        """The name of a class, if it has one."""
        return self.labels[index] if index is not None and 0 <= index < len(self.labels) else None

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
