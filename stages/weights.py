"""A stage's slice of the state dict, as a safetensors file whose tensors can be used where they lie.

The safetensors library reads these files, but its own reader and writer copy every tensor and do not align it.
"""

import json
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..base.errors import InputError
from .manifest import StageInfo
from .specs import ALIGNMENT_BYTES, DTYPES, Array, TensorSpec, aligned_array, check_arrays

_CODES = dict(zip(DTYPES, ("BOOL", "U8", "I8", "I16", "I32", "I64", "F16", "F32", "F64"), strict=True))
_LENGTH_BYTES = 8
_MAX_HEADER_BYTES = 2**22
_PATTERN_VALUES = 4099
_AROUND_ONE = (0.5, 1.5)


def write_weights(arrays: Mapping[str, Array]) -> memoryview:
    """A read-only safetensors file. Equal tensors give equal bytes."""
    # The format allows no gaps, so tensors whose size keeps the next one aligned go first.
    names = sorted(arrays, key=lambda name: (-math.gcd(arrays[name].nbytes, ALIGNMENT_BYTES), name))
    entries, end = {}, 0
    for name in names:
        entries[name] = _entry(TensorSpec.of(arrays[name]), end)
        end += arrays[name].nbytes
    header = json.dumps(entries, separators=(",", ":")).encode()
    header += b" " * (-(_LENGTH_BYTES + len(header)) % ALIGNMENT_BYTES)
    header = len(header).to_bytes(_LENGTH_BYTES, "little") + header
    file = aligned_array(TensorSpec("uint8", (len(header) + end,)))
    file[: len(header)] = np.frombuffer(header, np.uint8)
    start = len(header)
    for array in map(arrays.__getitem__, names):
        file[start : start + array.nbytes].view(array.dtype).reshape(array.shape)[...] = array
        start += array.nbytes
    return file.data.toreadonly()


def read_weights(data: bytes | memoryview, stage: StageInfo) -> dict[str, Array]:
    """Views of the tensors in a stage's weights file, which must be those that the manifest lists."""
    return read_tensors(data, stage.weight_specs, f"stage {stage.name}")


def read_tensors(data: bytes | memoryview, specs: Mapping[str, TensorSpec], owner: str) -> dict[str, Array]:
    """The same for any file from `write_weights`."""
    try:
        header_bytes = int.from_bytes(data[:_LENGTH_BYTES], "little")
        if header_bytes > _MAX_HEADER_BYTES:
            raise ValueError("no safetensors header")
        body = _LENGTH_BYTES + header_bytes
        entries = json.loads(bytes(data[_LENGTH_BYTES:body]))
        if entries.keys() - {"__metadata__"} != specs.keys():
            raise ValueError("other tensors than the manifest lists")
        arrays = {}
        for name, spec in specs.items():
            start = entries[name]["data_offsets"][0]
            if start < 0 or entries[name] != _entry(spec, start):
                raise ValueError(f"{name} is not {spec}")
            arrays[name] = np.frombuffer(data, spec.dtype, spec.value_count, body + start).reshape(spec.shape)
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(f"The weights of {owner} are damaged ({error!s:.200}). Download them again.") from None
    return arrays


def check_weights(weights: Mapping[str, Array], stage: StageInfo) -> None:
    """Refuse other weights than the stage's. An engine names the stage in front of the reason."""
    if weights.keys() != stage.weight_specs.keys():
        raise InputError("Its weights are not those that the manifest lists.")
    check_arrays([weights[name] for name in stage.weight_specs], list(stage.weight_specs.values()), "It")


def stand_in_weights(stage: StageInfo) -> dict[str, Array]:
    """Made-up weights with which a stage takes as long as with its own."""
    return {name: _stand_in(spec, *_weight_range(spec)) for name, spec in stage.weight_specs.items()}


def stand_in_tensors(specs: Sequence[TensorSpec]) -> list[Array]:
    """Made-up tensors for a cut."""
    return [_stand_in(spec, *_AROUND_ONE) for spec in specs]


def _entry(spec: TensorSpec, start: int) -> dict[str, object]:
    return {"dtype": _CODES[spec.dtype], "shape": list(spec.shape), "data_offsets": [start, start + spec.size_bytes]}


def _weight_range(spec: TensorSpec) -> tuple[float, float]:
    """A layer's weights take both signs. Positive ones would blur a picture flat, on which a max pool is quicker."""
    fan_in = math.prod(spec.shape[1:])
    if fan_in <= 1:  # one value for each channel, which may be a variance
        return _AROUND_ONE
    if spec.shape[0] == 1:  # so may this, or it may be summed into a single output
        return _AROUND_ONE[0] / fan_in, _AROUND_ONE[1] / fan_in
    # This keeps the size of the values, so that they neither overflow nor become denormal, which is slow.
    most = math.sqrt(3 / fan_in)
    return -most, most


def _stand_in(spec: TensorSpec, low: float, high: float) -> Array:
    # Every page is written: untouched ones share one page of zeros, which is faster to read than real weights.
    array = aligned_array(spec)
    if "float" not in spec.dtype:
        array.fill(0)  # valid as an index
        return array
    pattern = np.random.default_rng(0).uniform(low, high, _PATTERN_VALUES).astype(spec.dtype)
    values = array.reshape(-1)
    rest = values.size % _PATTERN_VALUES
    values[:rest] = pattern[:rest]
    values[rest:].reshape(-1, _PATTERN_VALUES)[...] = pattern
    return array
