"""Zstandard frames, read with a bound on what they may hold."""

import threading

import zstandard

from ...stages.specs import Array
from .base import Bytes, damaged

# Tensors repeat few strings, so the gain is in the Huffman stage and a harder search only costs time.
_PARAMETERS = {"strategy": zstandard.STRATEGY_FAST, "hash_log": 10, "min_match": 7, "window_log": 17}
_contexts = threading.local()  # a context is slow to make, and two threads cannot share one


def compress(data: Bytes | Array) -> bytes:
    """One frame, which states its size. An array must be contiguous."""
    if not hasattr(_contexts, "compressor"):
        parameters = zstandard.ZstdCompressionParameters(**_PARAMETERS)
        _contexts.compressor = zstandard.ZstdCompressor(compression_params=parameters)
    frame: bytes = _contexts.compressor.compress(data)
    return frame


def decompress(data: Bytes, least_bytes: int, most_bytes: int | None = None) -> bytes:
    """The content of exactly one frame, which must hold `least_bytes`, or from that to `most_bytes`."""
    if not hasattr(_contexts, "decompressor"):
        _contexts.decompressor = zstandard.ZstdDecompressor()
    try:
        # The library allocates whatever the frame states, and does not look past a header that states nothing.
        if not max(least_bytes, 1) <= zstandard.frame_content_size(data) <= (most_bytes or least_bytes):
            raise damaged("its size does not fit its shape")
        content: bytes = _contexts.decompressor.decompress(data, allow_extra_data=False)
    except zstandard.ZstdError as error:
        raise damaged(f"{error!s:.100}") from None
    return content
