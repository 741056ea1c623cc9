"""Gives an array the memory layout that its tensor had in the unsplit model, copying only when it must."""

from collections.abc import Sequence

import numpy as np
import torch

from ....base.errors import InputError
from ...program import Layout
from ...specs import ALIGNMENT_BYTES, MAX_TENSOR_BYTES, Array, TensorSpec

_CPU = torch.device("cpu")


def layout_of(tensor: torch.Tensor) -> Layout:
    """The layout of a tensor whose storage torch allocated."""
    return Layout(tensor.stride(), int(tensor.storage_offset()) % (ALIGNMENT_BYTES // tensor.element_size()))


class Placer:
    """Makes tensors of one spec and layout."""

    def __init__(self, spec: TensorSpec, layout: Layout) -> None:
        if len(layout.strides) != len(spec.shape):
            raise InputError(f"A {spec} tensor cannot have {len(layout.strides)} strides.")
        self._spec, self._layout = spec, layout
        self._dtype: torch.dtype = getattr(torch, spec.dtype)
        self._offset_bytes = layout.offset * self._dtype.itemsize
        self._stride_bytes = tuple(stride * self._dtype.itemsize for stride in layout.strides)
        reach = sum((size - 1) * stride for size, stride in zip(spec.shape, layout.strides, strict=True))
        self._span = layout.offset + (reach + 1 if spec.value_count else 0)
        if self._span * self._dtype.itemsize > MAX_TENSOR_BYTES:
            raise InputError(f"The strides of a {spec} tensor span over {MAX_TENSOR_BYTES >> 30} GiB.")
        # A broadcast dimension holds its values once.
        self._distinct = tuple(slice(None) if stride else slice(1) for stride in layout.strides)

    def empty(self, device: torch.device) -> torch.Tensor:
        """An uninitialised tensor."""
        memory = torch.empty(self._span, dtype=self._dtype, device=device)
        return memory.as_strided(self._spec.shape, self._layout.strides, self._layout.offset)

    def place(self, array: Array, device: torch.device) -> torch.Tensor:
        """A tensor with the values of `array`, which may share its memory and so must not be written."""
        tensor = self._shared(array) if array.size and self._same_steps(array.strides) else None
        if tensor is None:
            tensor = self.empty(_CPU)
            tensor.numpy()[(*self._distinct, ...)] = array[(*self._distinct, ...)]
        tensor = tensor if device == _CPU else tensor.to(device)
        return tensor.detach().requires_grad_() if self._layout.trainable else tensor

    def _shared(self, array: Array) -> torch.Tensor | None:
        """A tensor on the array's own memory, if that starts where it should."""
        if not array.flags.writeable:
            interface = array.__array_interface__
            array = np.asarray(_Memory(array, {**interface, "data": (interface["data"][0], False)}))
        tensor = torch.from_numpy(array)
        if tensor.data_ptr() % ALIGNMENT_BYTES != self._offset_bytes:
            return None
        strides = self._layout.strides
        return tensor if tensor.stride() == strides else tensor.as_strided(self._spec.shape, strides)

    def _same_steps(self, strides: Sequence[int]) -> bool:
        if strides == self._stride_bytes:
            return True
        # Nothing ever steps along a dimension of size 1.
        steps = zip(self._spec.shape, strides, self._stride_bytes, strict=True)
        return all(given == wanted or (size == 1 and given >= 0) for size, given, wanted in steps)


class _Memory:
    """Presents a read-only array as writable, since torch has no read-only tensors and warns about them."""

    def __init__(self, owner: Array, interface: dict[str, object]) -> None:
        self.owner = owner
        self.__array_interface__ = interface
