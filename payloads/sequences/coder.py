"""Codes each frame against earlier ones, with no frame of delay."""

from fractions import Fraction
from typing import Any

import av
from av.filter import Graph

from .change_gate import CloserLook
from .packets import Coding

CODING = Coding("h264")

_MOST_QUANTISER = 51
_NOMINAL_RATE = 25  # x264 reads a CRF by the frame rate, and a calibration must mean the same at any


def can_code() -> bool:
    """Whether this build of PyAV has x264."""
    return "libx264" in av.codecs_available


def form_of(frame: Any) -> tuple[int, ...]:
    """What all the frames of one run share."""
    return frame.width, frame.height, frame.colorspace, frame.color_range


class VideoCoder:
    """For frames in yuv420p. Only a run's first is a key frame, since a long call loses nothing."""

    def __init__(self, crf: int) -> None:
        self._crf = crf
        self._run: tuple[object, ...] = ()
        self._count = 0
        self._context: Any = None

    def code(self, frame: Any, scene: object = None, look: CloserLook | None = None) -> tuple[int, bytes]:
        """The next packet, after its number. A frame of another form or `scene` begins a new run, from 0."""
        if (run := (scene, form_of(frame))) != self._run:
            self._run = run
            self._count = 0
            self._context = _x264_for(frame, self._crf)

        frame.pts = number = self._count
        frame.time_base = self._context.time_base
        frame.pict_type = av.video.frame.PictureType.NONE  # or a source's key frames would be key frames here
        self._count += 1
        if look is not None and look.crf < self._crf:
            frame = _marked(frame, look, self._crf)
        return number, b"".join(map(bytes, self._context.encode(frame)))


def _marked(frame: Any, look: CloserLook, crf: int) -> Any:
    """A frame with regions of interest, for which x264 moves its quantiser. Only a filter can attach them."""
    graph = Graph()
    graph.threads = 1
    offset = f"{max(round(look.crf - crf), -_MOST_QUANTISER)}/{_MOST_QUANTISER}"
    marks = [graph.add("addroi", "x={}:y={}:w={}:h={}".format(*one) + f":qoffset={offset}") for one in look.regions]
    source = graph.add(
        "buffer",
        video_size=f"{frame.width}x{frame.height}",
        pix_fmt=frame.format.name,
        time_base=str(frame.time_base),
        colorspace=str(int(frame.colorspace)),
        range=str(int(frame.color_range)),
    )
    graph.link_nodes(source, *marks, graph.add("buffersink")).configure()
    graph.push(frame)
    return graph.pull()


def _x264_for(frame: Any, crf: int) -> Any:
    context: Any = av.CodecContext.create("libx264", "w")
    context.width, context.height, context.colorspace, context.color_range = form_of(frame)
    context.pix_fmt = "yuv420p"
    context.framerate = Fraction(_NOMINAL_RATE)
    context.time_base = Fraction(1, _NOMINAL_RATE)
    context.thread_count = 1
    context.options = {
        "preset": "veryfast",  # a quarter fewer bytes than the next quicker one. Slower ones gain little more
        "tune": "zerolatency",
        "crf": str(crf),
        # The last two spend bits to please an eye. Without them a detector errs as little in far fewer bytes.
        # But regions of interest are ignored unless the adaptive quantiser is on at all.
        "x264-params": "keyint=infinite:scenecut=0:psy=0:aq-strength=0.001",
    }
    return context
