"""A decoded frame as a player shows it: with square pixels, upright, and in ordinary colours."""

import re
import struct
import threading
from typing import Any

import av
import numpy as np
from av.video.reformatter import VideoReformatter
from PIL import Image

from ....base.errors import InputError
from ....stages.deep_pictures import DeepPicture, Picture
from ....stages.preprocessing import MAX_IMAGE_PIXELS, SOURCE_SIZE, TURNS, Preprocessing, in_range, upright_size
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
# Deep grey and RGB are what sensors and instruments record. Deep YUV is ordinary video, whose range is its format's.
_DEEP_FORMAT = re.compile(r"(?P<kind>gray|gbrp|rgb(?=48))(?P<bits>9|1[0246]|48|f32)(?P<order>[lb])e")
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
        self._is_deep = is_deep(frame.format.name, self._transfer)

    @classmethod
    def of_array(cls, pixels: Array, channels: str) -> "ShownFrame":
        """From height x width x 3 bytes, in the order "rgb" or "bgr"."""
        return cls(av.VideoFrame.from_ndarray(pixels, f"{channels}24"), orientation=1)

    def picture(self) -> Picture:
        """At its own size."""
        return self._deep() if self._is_deep else self._rgb(self.size)

    def scaled(self, recipe: Preprocessing, name: str = "") -> Image.Image:
        """At the size that a model wants, in one step. That is far quicker, and its pixels differ slightly."""
        if self._is_deep:
            pixels = np.asarray(in_range(recipe, self._deep(), name).convert("RGB"))
            return ShownFrame.of_array(pixels, "rgb").scaled(recipe)
        picture = self._rgb(recipe.placement(self.size)[:2])
        picture.info[SOURCE_SIZE] = self.size
        return picture

    def small(self, recipe: Preprocessing) -> Any:
        """Much the same as a frame in yuv420p, which a coder takes. Most decoded frames need no more than scaling."""
        frame = self._frame
        if self.orientation in TURNS or self._transfer in (PQ, HLG) or self._is_deep:
            frame = av.VideoFrame.from_ndarray(np.asarray(self.scaled(recipe)))
        width, height = (side + side % 2 for side in recipe.placement(self.size)[:2])
        colours = {"dst_colorspace": "ITU601"} if frame.format.is_rgb or frame.format.has_palette else {}
        if frame.color_range == _FULL_RANGE or frame.format.name != "yuv420p":
            colours["dst_color_range"] = "MPEG"
        return reformatted(frame, (width, height), "yuv420p", **colours)

    def _deep(self) -> DeepPicture:
        """Read from the planes, since FFmpeg's conversions would rescale the values."""
        frame = self._frame
        form = _DEEP_FORMAT.fullmatch(frame.format.name)
        assert form is not None
        is_float = form["bits"] == "f32"
        dtype = np.dtype(("<" if form["order"] == "l" else ">") + ("f4" if is_float else "u2"))
        count = 3 if form["kind"] == "rgb" else 1
        shape = (frame.height, frame.width, count)
        planes = [
            np.ndarray(shape, dtype, plane, strides=(plane.line_size, count * dtype.itemsize, dtype.itemsize))
            for plane in frame.planes
        ]
        values = np.concatenate([planes[2], *planes[:2]] if form["kind"] == "gbrp" else planes[:1], axis=2)
        if (width := upright_size(self.size, self.orientation)[0]) != frame.width:
            values = values[:, ((np.arange(width) + 0.5) * frame.width / width).astype(int)]
        return DeepPicture(values, 1 if is_float else 2 ** min(int(form["bits"]), 16) - 1).turned(self.orientation)

    def _rgb(self, size: Size) -> Image.Image:
        stored = upright_size(size, self.orientation)
        (plane,) = reformatted(self._frame, stored, "rgb24").planes
        picture = Image.frombytes("RGB", stored, plane, "raw", "RGB", plane.line_size)
        if self._transfer in (PQ, HLG):
            picture = picture.filter(tone_map(self._transfer))
        return picture.transpose(TURNS[self.orientation]) if self.orientation in TURNS else picture


def is_deep(form: str, transfer: int) -> bool:
    """Whether frames in this pixel format, and with this transfer, are deep pictures."""
    return _DEEP_FORMAT.fullmatch(form) is not None and transfer not in (PQ, HLG)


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
