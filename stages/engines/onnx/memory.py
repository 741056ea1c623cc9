"""Which value of the graph each torch tensor holds. Torch writes through views, and ONNX has neither."""

from dataclasses import dataclass, field

import numpy as np
import torch

from ...specs import DTYPES
from .builder import Builder, Unsupported, Value


@dataclass
class _Storage:
    """The history of memory that depends on the stage's inputs or weights: each view written, and with what."""

    writes: list[tuple[torch.Tensor, Value]]
    flat: dict[int, Value] = field(default_factory=dict)  # the whole memory after so many writes


class Memory:
    """Follows tensors through a trace. One that depends on no input or weight is a constant."""

    def __init__(self, builder: Builder) -> None:
        self._g = builder
        self._storages: dict[torch.UntypedStorage, _Storage] = {}
        # By id, with the tensor so that its id is not reused, and with how many writes its storage had seen.
        self._values: dict[int, tuple[torch.Tensor, Value, int]] = {}
        self._missing: dict[torch.UntypedStorage, str] = {}

    def varies(self, tensor: torch.Tensor) -> bool:
        """Whether the tensor depends on an input or a weight."""
        return tensor.untyped_storage() in self._storages or tensor.untyped_storage() in self._missing

    def define(self, tensor: torch.Tensor, name: str) -> None:
        """Note the name of a new tensor, or of a new view."""
        value = Value(name, dtype_of(tensor), tuple(tensor.shape))
        storage = self._storages.setdefault(tensor.untyped_storage(), _Storage([(tensor, value)]))
        self._values[id(tensor)] = (tensor, value, len(storage.writes))

    def withhold(self, tensor: torch.Tensor, operator: str) -> None:
        """Note a result that the graph does not compute, which is fine unless it is read."""
        self._missing[tensor.untyped_storage()] = operator

    def write(self, tensor: torch.Tensor, value: Value) -> None:
        """Note that `tensor`, and so every view of its memory, is about to change."""
        key = tensor.untyped_storage()
        if key not in self._storages:
            whole = tensor.as_strided([_capacity(tensor)], [1], 0)
            self._storages[key] = _Storage([(whole, self.read(whole))])
        self._storages[key].writes.append((tensor, value))
        self.define(tensor, value.name)

    def read(self, tensor: torch.Tensor) -> Value:
        """What the tensor holds now."""
        key, dtype = tensor.untyped_storage(), dtype_of(tensor)
        if key in self._missing:
            raise Unsupported(f"on the indices from {self._missing[key]}")
        if key not in self._storages:
            return self._g.constant(tensor.numpy(force=True))
        storage, known = self._storages[key], self._values.get(id(tensor))
        if known and known[2] == len(storage.writes):
            return known[1]
        view, value = storage.writes[-1]
        if (view.shape, view.stride(), view.storage_offset()) == (
            tensor.shape,
            tensor.stride(),
            tensor.storage_offset(),
        ):
            return value
        gathered = self._g.node("Gather", self._flat(storage), self._addresses(tensor), axis=0)
        return Value(gathered, dtype, tuple(tensor.shape))

    def _flat(self, storage: _Storage) -> Value:
        g, (first, value) = self._g, storage.writes[0]
        done = max(storage.flat, default=0)
        flat = storage.flat[done] if done else g.expand(g.cast(0, value.dtype), [_capacity(first)])
        for view, value in storage.writes[done:]:
            if view.is_contiguous() and view.numel() == flat.shape[0]:
                flat = g.reshape(value, flat.shape)
            elif view.numel():
                addresses, updates = (g.reshape(item, [view.numel()]) for item in (self._addresses(view), value))
                flat = Value(g.node("ScatterElements", flat, addresses, updates, axis=0), flat.dtype, flat.shape)
        storage.flat[len(storage.writes)] = flat
        return flat

    def _addresses(self, view: torch.Tensor) -> Value:
        """The place of each element in its memory, as a sum of one short constant for each axis."""
        g = self._g
        total = g.literal(view.storage_offset())
        for axis, (size, stride) in enumerate(zip(view.shape, view.stride(), strict=True)):
            steps = (np.arange(size) * stride).reshape(size, *[1] * (view.ndim - axis - 1))
            total = g.node("Add", total, g.constant(steps))
        return Value(total, "int64", tuple(view.shape))


def dtype_of(tensor: torch.Tensor) -> str:
    """The NumPy name of a tensor's type."""
    name = str(tensor.dtype).removeprefix("torch.")
    if name not in DTYPES:
        raise Unsupported(f"on {name}")
    return name


def _capacity(tensor: torch.Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()
