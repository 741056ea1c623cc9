"""Exact compression, and the base of the codecs that fall back on it."""

import struct
from abc import abstractmethod

import numpy as np

from ...stages.specs import Array, TensorSpec
from . import zstd
from .base import Bytes, Codec, damaged
from .raw import Raw

# The first byte of a coded tensor.
_STORED, _DENSE, _SPARSE, _PICTURE, _SPECIAL = (bytes([tag]) for tag in range(5))
_SPARSE_BELOW = 0.7
_LENGTH = struct.Struct("<I")


class Lossless(Codec):
    """Every bit survives. At worst the result is one byte longer than the raw values."""

    name = "lossless"

    def encode(self, array: Array) -> Bytes:
        words = np.ascontiguousarray(array).reshape(-1).view(f"u{array.itemsize}")
        if not words.size:
            return _STORED
        # After a ReLU many values are zero. A mask says so once, where the byte planes would each repeat it.
        if array.itemsize > 1 and 0 < np.count_nonzero(words) < _SPARSE_BELOW * words.size:
            present = words != 0
            mask = zstd.compress(np.packbits(present))
            parts = [_SPARSE, _LENGTH.pack(len(mask)), mask, _compress_planes(words[np.flatnonzero(present)])]
        else:
            parts = [_DENSE, _compress_planes(words)]
        return _shorter(parts, array)

    def encode_pixels(self, pixels: Array) -> Bytes:
        # Each value is predicted from the one above it, and red and blue also from green. The differences wrap.
        planes = np.ascontiguousarray(pixels.transpose(2, 0, 1))
        residuals = np.diff(planes, axis=1, prepend=np.uint8(0))
        if len(residuals) == 3:
            residuals[::2] -= residuals[1]
        return _shorter([_PICTURE, zstd.compress(np.ascontiguousarray(residuals))], pixels)

    def decode(self, data: Bytes, spec: TensorSpec) -> Array:
        tag, body = data[:1], memoryview(data)[1:]
        if tag == _STORED:
            return Raw().decode(body, spec)
        if tag == _PICTURE and has_pixel_shape(spec):
            return _decode_picture(body, spec)
        width_bytes = np.dtype(spec.dtype).itemsize
        if tag == _DENSE:
            words = _decompress_planes(body, spec.value_count, width_bytes)
        elif tag == _SPARSE:
            words = _decode_sparse(body, spec.value_count, width_bytes)
        else:
            raise damaged("it does not begin as this codec's data does")
        return words.view(spec.dtype).reshape(spec.shape)


class Specialised(Lossless):
    """A codec for one kind of tensor, which sends every other kind losslessly."""

    exact = False

    def decode(self, data: Bytes, spec: TensorSpec) -> Array:
        if is_specialised(data) and self._takes(spec):
            with np.errstate(all="ignore"):
                return self._decode(memoryview(data)[1:], spec)
        return super().decode(data, spec)

    @abstractmethod
    def _takes(self, spec: TensorSpec) -> bool:
        """Whether tensors like this are the codec's own kind."""

    @abstractmethod
    def _encode(self, array: Array) -> Bytes | None:
        """The bytes for a tensor of that kind, or None if its values do not suit the codec."""

    @abstractmethod
    def _decode(self, data: memoryview, spec: TensorSpec) -> Array:
        """The inverse of `_encode`, for untrusted bytes."""

    def _attempt(self, array: Array) -> bytes | None:
        if not self._takes(TensorSpec.of(array)):
            return None
        with np.errstate(all="ignore"):
            data = self._encode(array)
        return None if data is None or len(data) >= array.nbytes else _SPECIAL + data


class FloatCodec(Specialised):
    """A lossy codec for floating-point tensors."""

    def encode(self, array: Array) -> Bytes:
        return self._attempt(array) or super().encode(array)

    def _takes(self, spec: TensorSpec) -> bool:
        return "float" in spec.dtype and spec.value_count > 1


def is_specialised(data: Bytes) -> bool:
    """Whether a Specialised codec wrote these bytes in its own way, rather than losslessly."""
    return data[:1] == _SPECIAL


def has_pixel_shape(spec: TensorSpec) -> bool:
    """Whether a tensor has the type and shape of 8-bit grey or RGB pixels."""
    return spec.dtype == "uint8" and len(spec.shape) == 3 and spec.shape[2] in (1, 3) and spec.value_count > 0


def split_header(header: struct.Struct, data: memoryview) -> tuple[tuple[float, ...], memoryview]:
    """The numbers at the start of `data`, which must be finite, and the rest."""
    if len(data) < header.size or not np.isfinite(fields := header.unpack_from(data)).all():
        raise damaged("its header is incomplete")
    return fields, data[header.size :]


def _shorter(parts: list[bytes], array: Array) -> bytes:
    return b"".join(parts if sum(map(len, parts)) <= array.nbytes else [_STORED, Raw().encode(array)])


def _compress_planes(words: Array) -> bytes:
    # Exponents are predictable and low mantissa bytes are not, so each byte of a value goes with its own kind.
    return zstd.compress(np.ascontiguousarray(words.view(np.uint8).reshape(-1, words.itemsize).T))


def _decompress_planes(data: memoryview, count: int, width_bytes: int) -> Array:
    planes = np.frombuffer(zstd.decompress(data, count * width_bytes), np.uint8).reshape(width_bytes, count)
    return np.stack(list(planes), axis=1).reshape(-1).view(f"u{width_bytes}")


def _decode_sparse(data: memoryview, count: int, width_bytes: int) -> Array:
    (mask_bytes,), data = split_header(_LENGTH, data)
    mask = np.frombuffer(zstd.decompress(data[: int(mask_bytes)], -(-count // 8)), np.uint8)
    places = np.flatnonzero(np.unpackbits(mask, count=count).view(bool))
    words = np.zeros(count, f"u{width_bytes}")
    words[places] = _decompress_planes(data[int(mask_bytes) :], len(places), width_bytes)
    return words


def _decode_picture(data: memoryview, spec: TensorSpec) -> Array:
    height, width, channels = spec.shape
    residuals = np.frombuffer(zstd.decompress(data, spec.size_bytes), np.uint8).reshape(channels, height, width)
    planes = residuals.cumsum(axis=1, dtype=np.uint8)
    if channels == 3:
        planes[::2] += planes[1]
    return np.stack(list(planes), axis=2)
