"""Whether an H.264 stream says how many frames a decoder must hold back, to show them in order.

Where it does not, FFmpeg guesses from the frames so far, and drops one each time that its guess proves too low.
"""

from .units import Unit, units_in

_SEQUENCE_SET = 7
_BASELINE = 66  # which has no B-frames
_PROFILES_WITH_CHROMA = (44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 244)
_IN_ORDER = 2  # the kind of picture order count that cannot reorder
_OWN_ASPECT = 255


class _Bits:
    """Reads a parameter set. Past its end there are only zeros."""

    def __init__(self, payload: bytes) -> None:
        self._bits = "".join(f"{byte:08b}" for byte in payload)
        self._at = 0

    def fixed(self, count: int = 1) -> int:
        self._at += count
        return int(self._bits[self._at - count : self._at].ljust(count, "0"), 2)

    def coded(self) -> int:
        """A number in the exponential Golomb code."""
        zeros = self._bits.find("1", self._at, self._at + 32) - self._at
        return self.fixed(2 * zeros + 1) - 1 if zeros >= 0 else 0

    def skip_coded(self, count: int) -> None:
        for _ in range(min(count, 512)):
            self.coded()


def hides_its_depth(codec: str, header: bytes) -> bool:
    """Whether the stream with this header may reorder frames, and does not say by how many."""
    if codec != "h264":
        return False
    if header[:1] == b"\1":  # a container's: the first sequence set follows its length
        sets = [Unit(codec, _SEQUENCE_SET, header[8 : 8 + int.from_bytes(header[6:8])], b"")] if header[8:] else []
    else:
        sets = [unit for unit in units_in(header, codec, b"") if unit.kind == _SEQUENCE_SET]
    return any(_hides_depth(_Bits(unit.payload)) for unit in sets)


def _hides_depth(bits: _Bits) -> bool:
    """The fields are those of H.264's section 7.3.2.1.1."""
    profile = bits.fixed(24) >> 16
    bits.skip_coded(1)  # the set's id
    if profile in _PROFILES_WITH_CHROMA:
        is_full_colour = bits.coded() == 3
        if is_full_colour:
            bits.fixed()
        bits.skip_coded(2)  # bit depths
        if bits.fixed(2) & 1:
            _skip_scaling_lists(bits, 12 if is_full_colour else 8)

    bits.skip_coded(1)  # the size of a frame's number
    order = bits.coded()
    if profile == _BASELINE or order == _IN_ORDER:
        return False
    if order == 0:
        bits.skip_coded(1)
    else:
        bits.fixed()
        bits.skip_coded(2)
        bits.skip_coded(bits.coded())

    bits.skip_coded(1)  # reference frames
    bits.fixed()
    bits.skip_coded(2)  # width and height
    bits.fixed(1 if bits.fixed() else 2)  # interlacing
    bits.skip_coded(4 * bits.fixed())  # cropping
    return not (bits.fixed() and _has_restrictions(bits))


def _skip_scaling_lists(bits: _Bits, count: int) -> None:
    for index in range(count):
        scale = 8 * bits.fixed()
        for _ in range(16 if index < 6 else 64):
            if scale:  # a 0 ends the list
                code = bits.coded()
                scale = (scale + ((code + 1) // 2 if code % 2 else -code // 2)) % 256


def _has_restrictions(bits: _Bits) -> bool:
    """The flag at the end of the video usability information, in section E.1.1."""
    if bits.fixed() and bits.fixed(8) == _OWN_ASPECT:
        bits.fixed(32)
    if bits.fixed():  # overscan
        bits.fixed()
    if bits.fixed() and bits.fixed(5) & 1:  # colours
        bits.fixed(24)
    bits.skip_coded(2 * bits.fixed())  # the colour samples' place
    if bits.fixed():  # timing
        bits.fixed(65)

    has_buffers = False
    for _ in range(2):
        if bits.fixed():
            has_buffers = True
            count = min(bits.coded() + 1, 32)
            bits.fixed(8)
            for _ in range(count):
                bits.skip_coded(2)
                bits.fixed()
            bits.fixed(20)
    bits.fixed(2 if has_buffers else 1)
    return bool(bits.fixed())
