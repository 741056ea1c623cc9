"""Entropy coding of a matrix of small whole numbers whose spread depends on the row and on the column.

Each row and column gets a level. Their sum puts a value in a context, and each context has its own histogram. Levels
and histograms travel as whole numbers, so that the two ends agree on them whatever their processors.
"""

import struct
from typing import Any

import numpy as np

from ...stages.specs import Array
from . import ans, zstd
from .base import damaged
from .lossless import split_header

MAX_SYMBOL = 2047

_CONTEXTS = 16
_LEAST_SPREAD = 0.12
_LEAST_VALUES_PER_LEVEL = 16  # with fewer, a level costs more than it saves
_HEADER = struct.Struct("<I")  # the size of the compressed tables
_RADII_BYTES = 2 * _CONTEXTS
_WEIGHTS = np.array([0] + [(2 + code % 2) << code // 2 for code in range(63)], np.float64)  # 0, 2, 3, 4, 6, 8, 12...


def encode_matrix(symbols: Array) -> bytes:
    """The bytes for a matrix of whole numbers, held as floats, that lie within MAX_SYMBOL of zero."""
    rows, columns = _levels(np.abs(symbols))
    order, counts = _group(rows, columns)
    groups = np.split(symbols.astype(np.int32).reshape(-1)[order], np.cumsum(counts)[:-1])
    radii = [int(np.abs(group).max(initial=0)) for group in groups]
    histograms, coded = [], []
    for group, radius in zip(groups, radii, strict=True):
        if radius:
            # Signs are taken to be even, which halves the histogram.
            seen = np.bincount(np.abs(group)) * np.r_[4, np.full(radius, 2)]
            histograms.append(np.searchsorted(_WEIGHTS, seen / 1.2).clip(max=len(_WEIGHTS) - 1).astype(np.uint8))
            coded.append((group + np.int32(radius), _model(histograms[-1])))
    tables = zstd.compress(b"".join(part.tobytes() for part in [np.array(radii, "<u2"), rows, columns, *histograms]))
    return b"".join([_HEADER.pack(len(tables)), tables, ans.encode(coded)])


def decode_matrix(data: memoryview, row_count: int, column_count: int) -> Array:
    """The matrix in untrusted bytes, as float32."""
    (tables_bytes,), data = split_header(_HEADER, data)
    fixed_bytes = _RADII_BYTES + row_count + column_count
    content = zstd.decompress(data[: int(tables_bytes)], fixed_bytes, fixed_bytes + _CONTEXTS * (MAX_SYMBOL + 1))
    radii = np.frombuffer(content, "<u2", _CONTEXTS).tolist()
    rows, columns, codes = np.split(
        np.frombuffer(content, np.uint8, offset=_RADII_BYTES), [row_count, row_count + column_count]
    )
    if len(codes) != sum(radius + 1 for radius in radii if radius) or codes.max(initial=0) >= len(_WEIGHTS):
        raise damaged("its histograms are not valid")
    order, counts = _group(rows, columns)
    filled = [pair for pair in zip(np.split(order, np.cumsum(counts)[:-1]), radii, strict=True) if pair[1]]
    groups = []
    for places, radius in filled:
        histogram, codes = np.split(codes, [radius + 1])
        if not histogram.any():
            raise damaged("a histogram is empty")
        groups.append((len(places), _model(histogram)))
    symbols = np.zeros(row_count * column_count, np.float32)
    for (places, radius), group in zip(filled, ans.decode(data[int(tables_bytes) :], groups), strict=True):
        symbols[places] = group - radius
    return symbols.reshape(row_count, column_count)


def _levels(magnitudes: Array) -> tuple[Array, Array]:
    """Levels whose sum follows the logarithm of a value's expected size, offset by _CONTEXTS."""

    def level(spread: Array) -> Array:
        return np.rint(np.log2(spread)).clip(-_CONTEXTS, _CONTEXTS)

    row_count, column_count = magnitudes.shape
    rows, columns = np.zeros(row_count), np.zeros(column_count)
    if row_count >= _LEAST_VALUES_PER_LEVEL:
        by_column = magnitudes.mean(axis=0) + _LEAST_SPREAD
        columns = level(by_column / _LEAST_SPREAD)
    else:
        by_column = np.full(column_count, magnitudes.mean() + _LEAST_SPREAD, np.float32)
        columns += level(by_column[0] / _LEAST_SPREAD)
    if column_count >= _LEAST_VALUES_PER_LEVEL:
        rows = level(((magnitudes + _LEAST_SPREAD) / by_column).mean(axis=1))
    return (rows + _CONTEXTS).astype(np.uint8), columns.astype(np.uint8)


def _group(rows: Array, columns: Array) -> tuple[Array, Array]:
    """The order that sorts the values by context, and the number in each."""
    contexts = (rows.astype(np.int16)[:, None] + columns - _CONTEXTS).clip(0, _CONTEXTS - 1).astype(np.uint8).ravel()
    return np.argsort(contexts, kind="stable"), np.bincount(contexts, minlength=_CONTEXTS)


def _model(histogram: Array) -> Any:
    weights = _WEIGHTS[histogram]
    return ans.model(np.r_[weights[:0:-1], weights])
