"""Decoding and sending depend on a file's size. This keeps a forecast from resting on which few files it met."""

import os
from collections.abc import Sequence

import numpy as np

from ...models.inputs import Input

_GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples fill the unit interval evenly
_LEAST_FITTED = 6


def file_bytes(given: Input) -> int:
    """0 for an input that has no file."""
    return os.path.getsize(given.path) if given.path else 0


def in_even_order(examples: Sequence[Input]) -> list[Input]:
    """Any few in a row span the files' sizes."""
    by_size = sorted(examples, key=file_bytes)
    ranks = np.argsort(np.argsort(np.arange(len(examples)) * _GOLDEN_RATIO % 1))
    return [by_size[rank] for rank in ranks]


def time_per_byte_s(sizes_bytes: Sequence[float], times_s: Sequence[float]) -> float:
    """How much longer a larger file took, or 0 if these cannot tell."""
    if len(sizes_bytes) < _LEAST_FITTED or len(set(sizes_bytes)) < 2:
        return 0.0
    return max(float(np.polyfit(sizes_bytes, times_s, 1)[0]), 0.0)
