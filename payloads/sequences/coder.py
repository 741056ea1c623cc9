"""Codes each frame against earlier ones, with no frame of delay."""

from fractions import Fraction
from typing import Any

import av

from .packets import Coding

CODING = Coding("h264")

_NOMINAL_RATE = 25  # x264 reads a CRF by the frame rate, and a calibration must mean the same at any


def can_code() -> bool:
    """Whether this build of PyAV has x264."""
    return "libx264" in av.codecs_available


def form_of(frame: Any) -> tuple[int, ...]:
    """What all the frames of one coder share."""
    return frame.width, frame.height, frame.colorspace, frame.color_range


class VideoCoder:
    """For frames like the `first`, in yuv420p. That alone is a key frame, since a long call loses nothing."""

    def __init__(self, first: Any, crf: int) -> None:
        self.count = 0
        self._context: Any = av.CodecContext.create("libx264", "w")
        context = self._context
        context.width, context.height, context.colorspace, context.color_range = form_of(first)
        context.pix_fmt = "yuv420p"
        context.framerate = Fraction(_NOMINAL_RATE)
        context.time_base = Fraction(1, _NOMINAL_RATE)
        context.thread_count = 1
        context.options = {
            "preset": "veryfast",  # a quarter fewer bytes than the next quicker one. Slower ones gain little more
            "tune": "zerolatency",
            "crf": str(crf),
            # The last two spend bits to please an eye. Without them a detector errs as little in far fewer bytes.
            "x264-params": "keyint=infinite:scenecut=0:psy=0:aq-mode=0",
        }

    def code(self, frame: Any) -> bytes:
        """The next packet."""
        frame.pts = self.count
        frame.time_base = self._context.time_base
        frame.pict_type = av.video.frame.PictureType.NONE  # or a source's key frames would be key frames here
        self.count += 1
        return b"".join(map(bytes, self._context.encode(frame)))
