"""A tensor's own bytes."""

import numpy as np

from ...base.errors import InputError
from ...stages.specs import Array, TensorSpec
from .base import Bytes, Codec


class Raw(Codec):
    """The values in row-major order, with no copy in either direction where they already lie so."""

    name = "raw"

    def encode(self, array: Array) -> Bytes:
        return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data

    def decode(self, data: Bytes, spec: TensorSpec) -> Array:
        if len(data) != spec.size_bytes:
            raise InputError(f"A raw tensor of shape {spec.shape} has {spec.size_bytes} bytes, not {len(data)}.")
        return np.frombuffer(data, spec.dtype).reshape(spec.shape)
