"""A decoded frame as a player shows it: with square pixels, upright, and in ordinary colours."""

import struct
import threading
from typing import Any

import av
import numpy as np
from av.video.reformatter import VideoReformatter
from PIL import Image

from ....base.errors import InputError
from ....stages.preprocessing import MAX_IMAGE_PIXELS, SOURCE_SIZE, TURNS, Preprocessing, upright_size
from ....stages.specs import Array
from .hdr import HLG, PQ, tone_map

Size = tuple[int, int]

# EXIF's orientations, by the signs of the display matrix's four entries.
_ORIENTATIONS: dict[tuple[int, ...], int] = {
    (-1, 0, 0, 1): 2,
    (-1, 0, 0, -1): 3,
    (1, 0, 0, -1): 4,
    (0, 1, 1, 0): 5,
    (0, 1, -1, 0): 6,
    (0, -1, -1, 0): 7,
    (0, -1, 1, 0): 8,
}
_MOST_ASPECT = 8  # beyond this, a header is wrong
_FULL_RANGE = 2
_this_thread = threading.local()


class ShownFrame:
    """Nothing is converted until it is asked for.

    Args:
        aspect: A pixel's width over its height.
        orientation: As in EXIF. The default is the frame's own.

    Attributes:
        size: Its width and height, as it is shown.
    """

    def __init__(self, frame: Any, aspect: float = 1.0, orientation: int | None = None) -> None:
        if not 1 / _MOST_ASPECT <= aspect <= _MOST_ASPECT:
            aspect = 1.0
        self.orientation = _orientation_of(frame) if orientation is None else orientation
        self.size: Size = upright_size((max(round(frame.width * aspect), 1), frame.height), self.orientation)
        self._frame = frame
        self._transfer: int = frame.color_trc

    @classmethod
    def of_array(cls, pixels: Array, channels: str) -> "ShownFrame":
        """From height x width x 3 bytes, in the order "rgb" or "bgr"."""
        return cls(av.VideoFrame.from_ndarray(pixels, f"{channels}24"), orientation=1)

    def picture(self) -> Image.Image:
        """At its own size."""
        return self._rgb(self.size)

    def scaled(self, recipe: Preprocessing) -> Image.Image:
        """At the size that a model wants, in one step. That is far quicker, and its pixels differ slightly."""
        picture = self._rgb(recipe.placement(self.size)[:2])
        picture.info[SOURCE_SIZE] = self.size
        return picture

    def small(self, recipe: Preprocessing) -> Any:
        """Much the same as a frame in yuv420p, which a coder takes. Most decoded frames need no more than scaling."""
        frame = self._frame
        if self.orientation in TURNS or self._transfer in (PQ, HLG):
            frame = av.VideoFrame.from_ndarray(np.asarray(self.scaled(recipe)))
        width, height = (side + side % 2 for side in recipe.placement(self.size)[:2])
        colours = {"dst_colorspace": "ITU601"} if frame.format.is_rgb or frame.format.has_palette else {}
        if frame.color_range == _FULL_RANGE or frame.format.name != "yuv420p":
            colours["dst_color_range"] = "MPEG"
        return reformatted(frame, (width, height), "yuv420p", **colours)

    def _rgb(self, size: Size) -> Image.Image:
        stored = upright_size(size, self.orientation)
        (plane,) = reformatted(self._frame, stored, "rgb24").planes
        picture = Image.frombytes("RGB", stored, plane, "raw", "RGB", plane.line_size)
        if self._transfer in (PQ, HLG):
            picture = picture.filter(tone_map(self._transfer))
        return picture.transpose(TURNS[self.orientation]) if self.orientation in TURNS else picture


def reformatted(frame: Any, size: Size, form: str, **colours: str) -> Any:
    """A frame at another size, or in another form. A scaler takes long to set up, so each thread keeps its own."""
    if size[0] * size[1] > MAX_IMAGE_PIXELS:
        raise InputError(f"A frame of {frame.width}x{frame.height} is too narrow to resize. Crop it.")
    scalers = vars(_this_thread)
    if form not in scalers:
        scalers[form] = VideoReformatter()
    try:
        return scalers[form].reformat(frame, *size, form, threads=1, **colours)
    except av.FFmpegError as error:
        raise InputError(
            f"A frame of {frame.width}x{frame.height} in {frame.format.name} cannot be converted ({error.strerror}). "
            "Record the video with the usual colours, BT.601 or BT.709."
        ) from None


def _orientation_of(frame: Any) -> int:
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return 1
    entries = struct.unpack("5i", bytes(matrix)[:20])
    return _ORIENTATIONS.get(tuple((entries[at] > 0) - (entries[at] < 0) for at in (0, 1, 3, 4)), 1)
