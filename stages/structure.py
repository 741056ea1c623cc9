"""How a model nests its input and output tensors, as data: no class is ever imported from it."""

import dataclasses
import functools
import json
import sys
from collections import OrderedDict, namedtuple
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ..base.errors import InputError
from .specs import Array

_MAX_CHILDREN = 1024
Kind = Literal["tensor", "constant", "tuple", "list", "dict", "ordered_dict", "record"]


@dataclass(frozen=True)
class Structure:
    """One node of the nesting. `text` is a constant's JSON, or the type name of a record (a named tuple)."""

    kind: Kind = "tensor"
    children: tuple["Structure", ...] = ()
    keys: tuple[str | int, ...] = ()
    text: str = ""

    def __post_init__(self) -> None:
        keyed = self.kind in ("dict", "ordered_dict", "record")
        limit = 0 if self.kind in ("tensor", "constant") else _MAX_CHILDREN
        if len(self.children) > limit or not len(set(self.keys)) == len(self.keys) == len(self.children) * keyed:
            raise InputError(f"A {self.kind} has the wrong keys or over {limit} items. Return fewer values.")
        if self.kind == "constant" and (self.text[:1] not in set('"-0123456789tfnNI')):
            raise InputError("A constant must be a number, a text, a truth value or null.")
        if self.kind == "constant":
            json.loads(self.text)
        if self.kind == "record" and not all(str(name).isidentifier() for name in (self.text, *self.keys)):
            raise InputError("The names of a record must be identifiers. Return a dict instead.")

    def __str__(self) -> str:
        if self.kind in ("tensor", "constant"):
            return self.text or "tensor"
        if self.keys:
            return "{" + ", ".join(f"{k!r}: {c}" for k, c in zip(self.keys, self.children, strict=True)) + "}"
        return "(" + ", ".join(map(str, self.children)) + ")"

    @classmethod
    def of(cls, value: Any, leaves: list[Any]) -> "Structure":
        """The structure of `value`. Its tensors are appended to `leaves`."""
        if is_tensor(value):
            leaves.append(value)
            return cls()
        if value is None or isinstance(value, bool | int | float | str):
            return cls("constant", text=json.dumps(value))
        if isinstance(value, Mapping) and all(isinstance(key, str | int) for key in value):
            children = tuple(cls.of(item, leaves) for item in value.values())
            return cls("ordered_dict" if isinstance(value, OrderedDict) else "dict", children, tuple(value))
        if fields := _fields(value):
            children = tuple(cls.of(getattr(value, field), leaves) for field in fields)
            return cls("record", children, fields, type(value).__name__)
        if isinstance(value, tuple | list):
            return cls("list" if isinstance(value, list) else "tuple", tuple(cls.of(item, leaves) for item in value))
        raise InputError(
            f"A {type(value).__name__} cannot be a model's input or output. "
            "Use tensors, alone or in tuples, lists and dicts with text keys."
        )

    @property
    def tensor_count(self) -> int:
        """How many tensors the structure holds."""
        return (self.kind == "tensor") + sum(child.tensor_count for child in self.children)

    def build(self, leaves: Iterator[Any]) -> Any:
        """The nested value whose tensors are `leaves`."""
        if self.kind == "tensor":
            return next(leaves)
        if self.kind == "constant":
            return json.loads(self.text)
        items = [child.build(leaves) for child in self.children]
        if self.kind == "record":
            return _record(self.text, self.keys)(*items)
        if self.kind in ("dict", "ordered_dict"):
            return (dict if self.kind == "dict" else OrderedDict)(zip(self.keys, items, strict=True))
        return items if self.kind == "list" else tuple(items)

    def match(self, value: Any, leaves: list[Any]) -> bool:
        """Whether `value` has this structure, dicts in any order. Its tensors are appended to `leaves`."""
        if self.kind == "tensor":
            leaves.append(value)
            return is_tensor(value)
        if self.kind == "constant":
            return not is_tensor(value) and bool(value == json.loads(self.text))
        if self.keys and isinstance(value, Mapping) and set(value) == set(self.keys):
            items = [value[key] for key in self.keys]
        elif self.kind == "record" and _fields(value) == self.keys:
            items = [getattr(value, str(key)) for key in self.keys]
        elif not self.keys and isinstance(value, tuple | list | dict) and len(value) == len(self.children):
            items = list(value)
        else:
            return False
        return all(child.match(item, leaves) for child, item in zip(self.children, items, strict=True))


def is_tensor(value: object) -> bool:
    """Whether `value` is a NumPy array or a torch tensor. A process that has not imported torch has none of those."""
    return isinstance(value, (np.ndarray, getattr(sys.modules.get("torch"), "Tensor", np.ndarray)))


def to_array(tensor: Any) -> Array:
    """A NumPy view of an array or a torch tensor."""
    if isinstance(tensor, np.ndarray):
        return tensor
    try:
        array: Array = tensor.numpy(force=True)
    except (TypeError, RuntimeError):
        raise InputError(
            f"A {tensor.dtype} tensor with layout {tensor.layout} cannot travel. Convert it to dense float32."
        ) from None
    return array


def _fields(value: Any) -> tuple[str, ...]:
    if dataclasses.is_dataclass(value):
        return tuple(field.name for field in dataclasses.fields(value))
    # Named tuples have this, and so have the results of torch.max and its like.
    return tuple(getattr(value, "__match_args__", ())) if isinstance(value, tuple) else ()


@functools.lru_cache(maxsize=64)
def _record(name: str, fields: tuple[str, ...]) -> Any:
    # The name is set afterwards because namedtuple refuses keywords.
    record = namedtuple("Record", fields, rename=True)  # type: ignore[misc]
    record.__name__ = record.__qualname__ = name
    return record
