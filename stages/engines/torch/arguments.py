"""Reads a call's arguments, each as the type that the operator's schema gives it."""

from dataclasses import dataclass
from typing import Any

import torch

from ....base.errors import InputError
from ...program import MAX_LIST_LENGTH, Call
from ...specs import DTYPES

_DTYPES = {name: getattr(torch, name) for name in (*DTYPES, "bfloat16", "complex64", "complex128")}
_MEMORY_FORMATS = {
    name: getattr(torch, name) for name in ("contiguous_format", "preserve_format", "channels_last", "channels_last_3d")
}
_MAX_SIZE = 2**31
_MAX_TEXT_LENGTH = 200
# Where a tensor lives is the engine's choice, so a program cannot give these.
PLACEMENT_ARGUMENTS = ("device", "layout", "pin_memory")


@dataclass(frozen=True, slots=True)
class Reference:
    """Stands for the value with this number."""

    number: int


def read_arguments(call: Call, operator: Any, value_count: int, device: torch.device) -> dict[str, Any]:
    """The arguments of `call` by name, of which tensors are references to the first `value_count` values."""
    schema = {argument.name: argument for argument in operator._schema.arguments}
    arguments: dict[str, Any] = {"device": device} if "device" in schema else {}
    for name, value in call.arguments.items():
        if name not in schema or name in PLACEMENT_ARGUMENTS:
            raise InputError(f"{call.operator} takes no argument {name!r:.40}.")
        # A slice that runs to the end gives the largest integer there is.
        limit = 2**63 if call.operator == "slice.Tensor" and name == "end" else _MAX_SIZE
        try:
            arguments[name] = _read(value, schema[name].real_type, value_count, limit)
        except (ValueError, TypeError, KeyError):
            raise InputError(f"{call.operator} cannot take {value!r:.60} as {name}.") from None
    if missing := [name for name, entry in schema.items() if name not in arguments and not entry.has_default_value()]:
        raise InputError(f"{call.operator} lacks its argument {missing[0]}.")
    if _trains(call.operator, arguments):
        raise InputError(f"{call.operator} is in training mode, where it is random or keeps statistics.")
    return arguments


def _read(value: Any, kind: Any, value_count: int, limit: int) -> Any:
    match kind.kind(), value:
        case "OptionalType", None:
            return None
        case "OptionalType", _:
            return _read(value, kind.getElementType(), value_count, limit)
        case "ListType", list() if len(value) <= MAX_LIST_LENGTH:
            return [_read(item, kind.getElementType(), value_count, limit) for item in value]
        case "ListType", int() if kind.getElementType().kind() in ("IntType", "SymIntType"):
            return _read(value, kind.getElementType(), value_count, limit)
        case "TensorType", {"value": number} if type(number) is int and 0 <= number < value_count:
            return Reference(number)
        # Arithmetic takes a number in place of a tensor.
        case "TensorType" | "NumberType" | "FloatType", {"float": "inf" | "-inf" | "nan" as text}:
            return float(text)
        case "TensorType" | "NumberType" | "FloatType", int() | float() if type(value) is float or abs(value) <= 2**63:
            return value
        case "IntType" | "SymIntType", int() if abs(value) < limit:
            return int(value)
        case "BoolType" | "SymBoolType", 0 | 1:
            return bool(value)
        case "StringType", str() if len(value) <= _MAX_TEXT_LENGTH:
            return value
        case "ScalarTypeType", str():
            return _DTYPES[value]
        case "MemoryFormatType", str():
            return _MEMORY_FORMATS[value]
    raise ValueError(value)


def _trains(operator: str, arguments: dict[str, Any]) -> bool:
    if operator.startswith(("batch_norm.", "instance_norm.")):
        keeps_statistics = arguments["running_mean"] is not None or arguments["running_var"] is not None
        return keeps_statistics and bool(arguments.get("training") or arguments.get("use_input_stats"))
    return bool(arguments.get("training") or arguments.get("train") or arguments.get("dropout_p"))
