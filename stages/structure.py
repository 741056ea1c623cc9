"""How a model nests its input and output tensors, as data: no class is ever imported from it."""

import dataclasses
import functools
import json
import sys
from collections import OrderedDict, namedtuple
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from ..base.errors import InputError
from ..base.stored import Format
from .specs import Array

_MAX_CHILDREN = 1024
Kind = Literal["tensor", "constant", "tuple", "list", "dict", "ordered_dict", "record"]


@dataclass(frozen=True)
class Structure:
    """One node of the nesting. `text` is a constant's JSON, or the type name of a record (a named tuple).

    `attributes` are the fields of a dict that is also a dataclass, as a Hugging Face output is.
    """

    kind: Kind = "tensor"
    children: tuple["Structure", ...] = ()
    keys: tuple[str | int, ...] = ()
    text: str = ""
    attributes: tuple[str, ...] = field(default=(), compare=False)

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
    def of(cls, value: Any, leaves: list[Any], where: str = "the output") -> "Structure":
        """The structure of `value`. Its tensors are appended to `leaves`, and errors call it `where`."""
        if is_tensor(value):
            leaves.append(value)
            return cls()
        if value is None or isinstance(value, bool | int | float | str):
            return cls("constant", text=json.dumps(value))
        if isinstance(value, Mapping) and all(isinstance(key, str | int) for key in value):
            children = tuple(cls.of(item, leaves, f"{where}[{key!r}]") for key, item in value.items())
            kind: Kind = "ordered_dict" if isinstance(value, OrderedDict) else "dict"
            return cls(kind, children, tuple(value), attributes=_fields(value))
        if fields := _fields(value):
            children = tuple(cls.of(getattr(value, name), leaves, f"{where}.{name}") for name in fields)
            return cls("record", children, fields, type(value).__name__)
        if isinstance(value, tuple | list):
            children = tuple(cls.of(item, leaves, f"{where}[{index}]") for index, item in enumerate(value))
            return cls("list" if isinstance(value, list) else "tuple", children)
        name = type(value).__name__
        cure = "Use tensors, alone or in tuples, lists and dicts with text keys."
        if "Cache" in name:
            cure = "Leave it out: for a Hugging Face model, set config.use_cache = False."
        raise InputError(f"A {name} cannot be a model's input or output, and {where:.100} is one. {cure}")

    @property
    def tensor_count(self) -> int:
        """How many tensors the structure holds."""
        return (self.kind == "tensor") + sum(child.tensor_count for child in self.children)

    def paths(self) -> Iterator[tuple[str | int, ...]]:
        """The keys that lead to each tensor."""
        if self.kind == "tensor":
            yield ()
        for key, child in zip(self.keys or range(len(self.children)), self.children, strict=True):
            yield from ((key, *path) for path in child.paths())

    def build(self, leaves: Iterator[Any]) -> Any:
        """The nested value whose tensors are `leaves`."""
        if self.kind == "tensor":
            return next(leaves)
        if self.kind == "constant":
            return json.loads(self.text)
        items = [child.build(leaves) for child in self.children]
        if self.kind == "record":
            return _record(self.text, self.keys)(*items)
        if self.attributes:
            return NamedOutput(zip(self.keys, items, strict=True), self.attributes)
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


STRUCTURE = Format("structure", 1, Structure)


class Outputs(NamedTuple):
    """A model's answer. With a tail, its nesting and shapes may differ from one input to the next."""

    structure: Structure
    arrays: Sequence[Array]

    def named(self) -> Iterator[tuple[str, Array]]:
        """Each tensor under the keys that lead to it, such as `0.boxes`."""
        names = (".".join(map(str, path)) or "output" for path in self.structure.paths())
        return zip(names, self.arrays, strict=True)


class NamedOutput(OrderedDict[Any, Any]):
    """A dict whose entries are also attributes and positions: `.logits`, `["logits"]` and `[0]` are the same."""

    def __init__(self, items: Any = (), attributes: Sequence[str] = ()) -> None:
        super().__init__(items)
        self._attributes = attributes

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("_attributes", ()):
            return self.get(name)
        raise AttributeError(name)

    def __getitem__(self, key: Any) -> Any:
        return self.to_tuple()[key] if isinstance(key, int | slice) else super().__getitem__(key)

    def to_tuple(self) -> tuple[Any, ...]:
        """The values in order."""
        return tuple(self.values())


def kind_of(tensor: Any) -> str:
    """A torch tensor's type in a word or two."""
    name = str(tensor.dtype).removeprefix("torch.")
    return name if str(tensor.layout) == "torch.strided" else f"sparse {name}"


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
            f"A {kind_of(tensor)} tensor cannot travel. Convert it to dense float32, and its model with model.float()."
        ) from None
    return array


def _fields(value: Any) -> tuple[str, ...]:
    if dataclasses.is_dataclass(value):
        return tuple(one.name for one in dataclasses.fields(value))
    # Named tuples have this, and so have the results of torch.max and its like.
    return tuple(getattr(value, "__match_args__", ())) if isinstance(value, tuple) else ()


@functools.lru_cache(maxsize=64)
def _record(name: str, fields: tuple[str, ...]) -> Any:
    # The name is set afterwards because namedtuple refuses keywords.
    record = namedtuple("Record", fields, rename=True)  # type: ignore[misc]
    record.__name__ = record.__qualname__ = name
    return record
