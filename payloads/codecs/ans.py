"""ANS coding of groups of symbols, each under its own distribution. Unlike Huffman, it can spend under a bit."""

from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np

from ...base.errors import InputError
from ...stages.specs import Array
from .base import damaged

# The coder starts from this state and must return to it, which shows bytes that were lost, changed or added.
_SEAL = np.array([0x5EA1], np.uint32)


@cache
def is_available() -> bool:
    """Whether constriction is installed. It has no build for ARM Linux."""
    return find_spec("constriction") is not None


def model(weights: Array) -> Any:
    """The distribution in which symbol n has a chance in proportion to `weights[n]`."""
    return _stream().model.Categorical(weights, perfect=False)


def encode(groups: Sequence[tuple[Array, Any]]) -> bytes:
    """The bytes for groups of int32 symbols, each with its model."""
    coder = _stream().stack.AnsCoder(_SEAL)
    for symbols, distribution in reversed(groups):  # ANS is a stack
        coder.encode_reverse(symbols, distribution)
    return bytes(coder.get_compressed().astype("<u4").tobytes())


def decode(data: memoryview, groups: Sequence[tuple[int, Any]]) -> list[Array]:
    """The symbols in untrusted bytes, given each group's size and model."""
    stack = _stream().stack
    try:
        coder = stack.AnsCoder(np.frombuffer(data, "<u4").astype(np.uint32))
        symbols = [coder.decode(distribution, count) for count, distribution in groups]
    except ValueError as error:
        raise damaged(f"{error!s:.100}") from None
    if not np.array_equal(coder.get_compressed(), _SEAL):
        raise damaged("its values do not end where they should")
    return symbols


def _stream() -> Any:
    if not is_available():
        raise InputError(
            "The dct and fit codecs need constriction, which is missing here. Use q8 to q2, or calibrate again."
        )
    import constriction

    return constriction.stream
