"""The ways to get an answer from the edge. Each is one subclass of `Way`."""

from ..codecs import codec_named
from .features import Features
from .file import File, FileLimits
from .picture import Picture
from .way import Held, Needs, Way, chained, every_way_class, way_class_named, way_class_sending

__all__ = [
    "Features",
    "File",
    "FileLimits",
    "Held",
    "Needs",
    "Picture",
    "Way",
    "chained",
    "every_way_class",
    "usual_way_class",
    "way_class_named",
    "way_class_sending",
    "way_in_codec",
]


def usual_way_class(cut: int) -> type[Way]:
    """The way that a codec stands for at this cut, where nothing names another."""
    return Features if cut else Picture


def way_in_codec(codec: str, cut: int, leaves_work: bool) -> Way:
    """How a device that was told one codec sends a cut.

    A finished answer travels exactly, or the edge would hold another than the device.
    """
    if not (leaves_work or codec_named(codec).exact):
        codec = "lossless"
    return usual_way_class(cut)(cut, codec)
