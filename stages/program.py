"""A stage as data: a straight list of ATen calls.

Values are numbered in order of appearance: the inputs, the weights, then each call's results.
"""

from dataclasses import dataclass
from typing import Any

from ..base.errors import InputError
from ..base.stored import Format
from .manifest import MAX_PROGRAM_BYTES
from .specs import ALIGNMENT_BYTES, MAX_DIMENSIONS, MAX_TENSOR_BYTES

MAX_CALLS = 20_000
MAX_LIST_LENGTH = 4096


@dataclass(frozen=True)
class Layout:
    """How a tensor lay in memory in the unsplit model. Kernels are chosen by this, and round differently.

    `strides` and `offset`, the distance from an aligned address, count values. `trainable` is `requires_grad`,
    by which matmul picks its method even when no gradient is taken.
    """

    strides: tuple[int, ...]
    offset: int = 0
    trainable: bool = False

    def __post_init__(self) -> None:
        strides_fit = len(self.strides) <= MAX_DIMENSIONS and all(0 <= s <= MAX_TENSOR_BYTES for s in self.strides)
        if not strides_fit or not 0 <= self.offset < ALIGNMENT_BYTES:
            raise InputError("A tensor's strides or offset are out of range.")


@dataclass(frozen=True)
class Call:
    """One operator, such as `conv2d.default`, with its arguments under the names in its schema.

    An argument is plain JSON, `{"value": number}` for a tensor, or `{"float": "inf"}` for what JSON cannot hold.
    """

    operator: str
    arguments: dict[str, Any]
    result_count: int = 1


@dataclass(frozen=True)
class Program:
    """The work of one stage. It changes neither its inputs nor its weights."""

    inputs: tuple[Layout, ...]
    weights: dict[str, Layout]
    calls: tuple[Call, ...]
    outputs: tuple[int, ...]

    def __post_init__(self) -> None:
        counts = [call.result_count for call in self.calls]
        if sum(counts) > MAX_CALLS or not all(1 <= count <= MAX_LIST_LENGTH for count in counts):
            raise InputError(f"A stage may compute {MAX_CALLS:,} tensors, {MAX_LIST_LENGTH:,} in one call, at most.")


PROGRAM = Format("program", 1, Program)


def read_program(data: bytes | memoryview) -> Program:
    """The program in `data`. Its calls are checked by the engine that loads it."""
    if len(data) > MAX_PROGRAM_BYTES:
        raise InputError(f"The program is over {MAX_PROGRAM_BYTES:,} bytes.")
    return PROGRAM.loads(bytes(data), "The program")
