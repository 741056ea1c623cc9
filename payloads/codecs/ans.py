"""ANS coding of groups of symbols, each under its own distribution. Unlike Huffman, it can spend under a bit."""

from collections.abc import Sequence
from typing import Any

import constriction
import numpy as np

from ...stages.specs import Array
from .base import damaged

# The coder starts from this state and must return to it, which shows bytes that were lost, changed or added.
_SEAL = np.array([0x5EA1], np.uint32)


def model(weights: Array) -> Any:
    """The distribution in which symbol n has a chance in proportion to `weights[n]`."""
    return constriction.stream.model.Categorical(weights, perfect=False)


def encode(groups: Sequence[tuple[Array, Any]]) -> bytes:
    """The bytes for groups of int32 symbols, each with its model."""
    coder = constriction.stream.stack.AnsCoder(_SEAL)
    for symbols, distribution in reversed(groups):  # ANS is a stack
        coder.encode_reverse(symbols, distribution)
    return bytes(coder.get_compressed().astype("<u4").tobytes())


def decode(data: memoryview, groups: Sequence[tuple[int, Any]]) -> list[Array]:
    """The symbols in untrusted bytes, given each group's size and model."""
    try:
        coder = constriction.stream.stack.AnsCoder(np.frombuffer(data, "<u4").astype(np.uint32))
        symbols = [coder.decode(distribution, count) for count, distribution in groups]
    except ValueError as error:
        raise damaged(f"{error!s:.100}") from None
    if not np.array_equal(coder.get_compressed(), _SEAL):
        raise damaged("its values do not end where they should")
    return symbols
