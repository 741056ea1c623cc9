"""Entropy coding of small whole numbers in bands, each with a spread of its own. It is whole-number NumPy alone.

Three sets say which values reach a magnitude of 1, of 2 and of 3, each as a subset of the last. A set travels as the
gaps between its members, in a Rice code that its size chooses, so a band of nearly all zeros costs far under a bit a
value. The bytes hold each set's size in each band, then the codes' low bits, the signs, and the high parts in unary.
"""

from collections.abc import Sequence

import numpy as np

from ...stages.specs import Array
from .base import damaged

MAX_SYMBOL = 1 << 20

_PLANES = 3
_WIDTH_BITS = 5


def encode_bands(symbols: Array, sizes: Sequence[int]) -> bytes:
    """The bytes for int32 symbols within MAX_SYMBOL of zero, which lie band after band."""
    values, bounds = symbols, np.cumsum([0, *sizes])
    flags, wholes, counts, signs = [], [], [], symbols[:0]
    for plane in range(_PLANES):
        flags.append(values > plane if plane else values != 0)
        places = flags[-1].nonzero()[0]
        wholes.append(bounds[1:] - bounds[:-1])
        bounds, values = places.searchsorted(bounds), values[places]
        counts.append(bounds[1:] - bounds[:-1])
        if not plane:
            signs, values = values < 0, np.abs(values)
    rest = values - _PLANES
    sums = np.concatenate([[0], rest.cumsum()])[bounds]
    rest_widths = _width(sums[1:] - sums[:-1], counts[-1])

    whole, count = np.concatenate(wholes), np.concatenate(counts)
    inverted, listed, gap_widths = _sets(whole, count)
    members = (np.concatenate(flags) ^ inverted.repeat(whole)).nonzero()[0]
    gaps, filled = members.copy(), listed > 0
    gaps[1:] -= members[:-1] + 1
    firsts = (listed.cumsum() - listed)[filled]
    gaps[firsts] = members[firsts] - (whole.cumsum() - whole)[filled]

    numbers = np.concatenate([gaps, rest])
    widths = np.concatenate([gap_widths.repeat(listed), rest_widths.repeat(counts[-1])])
    ends = ((numbers >> widths) + 1).cumsum()
    unary = np.zeros(ends[-1] if len(ends) else 0, np.bool_)
    unary[ends - 1] = True
    owners, shifts = _low_bits(widths)
    bits = np.concatenate([(numbers[owners] >> shifts & 1).astype(np.bool_), signs, unary])
    return _write_header(whole.tolist(), count.tolist(), rest_widths.tolist()) + np.packbits(bits).tobytes()


def decode_bands(data: memoryview, sizes: Sequence[int]) -> Array:
    """The symbols in untrusted bytes."""
    whole, count, rest_widths, data = _read_header(data, sizes)
    inverted, listed, gap_widths = _sets(whole, count)
    counts = count.reshape(_PLANES, -1)
    widths = np.concatenate([gap_widths.repeat(listed), rest_widths.repeat(counts[-1])])
    low_count, sign_count = int(widths.sum()), int(counts[0].sum())
    # No encoder spends more on a value, and unpacking multiplies the memory.
    if not low_count + sign_count <= 8 * len(data) <= 64 * (sum(sizes) + 1):
        raise damaged("its length does not fit its counts")
    bits = np.unpackbits(np.frombuffer(data, np.uint8)).view(np.bool_)
    unary = bits[low_count + sign_count :]
    ends = unary.nonzero()[0]
    if len(ends) != len(widths) or len(unary) - (ends[-1] + 1 if len(ends) else 0) >= 8:
        raise damaged("its values do not end where they should")
    owners, shifts = _low_bits(widths)
    low = np.bincount(owners, bits[:low_count] << shifts, len(widths)).astype(np.int64)
    gaps, rest = np.split((np.diff(ends, prepend=-1) - 1) << widths | low, [listed.sum()])

    # Clipped, so that the sums of impossible gaps cannot wrap around.
    reached = np.concatenate([[0], (gaps.clip(max=whole.sum()) + 1).cumsum()])
    within = reached[1:] - 1 - reached[listed.cumsum() - listed].repeat(listed)
    if (within >= whole.repeat(listed)).any() or rest.max(initial=0) > MAX_SYMBOL:
        raise damaged("a value lies outside its band")
    flags = inverted.repeat(whole)
    flags[within + (whole.cumsum() - whole).repeat(listed)] ^= True
    planes = np.split(flags, whole.reshape(_PLANES, -1).sum(1).cumsum()[:-1])
    values = rest + _PLANES
    for plane in reversed(range(_PLANES)):
        members, values = values, np.full(len(planes[plane]), plane, np.int64)
        values[planes[plane]] = members if plane else np.where(bits[low_count:][:sign_count], -members, members)
    return np.asarray(values)


def _width(total: Array, count: Array) -> Array:
    """How many low bits suit `count` geometric numbers with this total."""
    return np.asarray(np.maximum(np.frexp((2 * total + count) * 12 // np.maximum(25 * count, 1))[1] - 1, 0), np.int64)


def _sets(whole: Array, count: Array) -> tuple[Array, Array, Array]:
    """Whether each set is listed by what it lacks, how many that lists, and the low bits of their gaps."""
    listed = np.minimum(count, whole - count)
    return listed < count, listed, _width(whole - listed, listed)


def _low_bits(widths: Array) -> tuple[Array, Array]:
    """For each low bit: whose it is, and its place in that number."""
    owners = np.arange(len(widths)).repeat(widths)
    return owners, np.arange(len(owners)) - (widths.cumsum() - widths)[owners]


def _write_header(whole: list[int], count: list[int], rest_widths: list[int]) -> bytes:
    """A byte counts the empty bands at the start. Then each number takes the bits that its largest value would."""
    bands = len(rest_widths)
    empty = next((band for band in range(bands) if count[band]), bands)
    fields = [(value, most.bit_length()) for value, most in zip(count[empty:], whole[empty:], strict=True)]
    fields += [(width, _WIDTH_BITS) for width, members in zip(rest_widths, count[-bands:], strict=True) if members]
    number, length = empty, 8
    for value, width in fields:
        number |= value << length
        length += width
    return number.to_bytes(-(-length // 8), "little")


def _read_header(data: memoryview, sizes: Sequence[int]) -> tuple[Array, Array, Array, memoryview]:
    bands, length = len(sizes), 0
    number = int.from_bytes(data[: 1 + 4 * (_PLANES + 1) * bands], "little")

    def take(width: int) -> int:
        nonlocal length
        length += width
        return number >> (length - width) & (1 << width) - 1

    whole = [*sizes, *[0] * min(take(8), bands)]
    while len(whole) < (_PLANES + 1) * bands:
        whole.append(take((most := whole[-bands]).bit_length()))
        if whole[-1] > most:
            raise damaged("it counts more values than a band holds")
    widths = [take(_WIDTH_BITS) if members else 0 for members in whole[-bands:]]
    if length > 8 * len(data) or max(widths) > MAX_SYMBOL.bit_length():
        raise damaged("its header is incomplete")
    return np.array(whole[:-bands]), np.array(whole[bands:]), np.array(widths), data[-(-length // 8) :]
