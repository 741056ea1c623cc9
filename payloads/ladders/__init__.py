"""Ladders: the rungs by which an input can get its answer, cheapest first, each with a gate."""

from ..codecs import codec_named
from .camera import CameraRung, Packets, Reuse, Video
from .early import BestScores, Draft, EarlyRung, Exit
from .features import Features
from .file import File, FileLimits
from .ladder import Cost, Gate, Ladder, Step
from .picture import Picture
from .rung import Held, Local, Needs, Rung, UploadRung, rung_class_named, rung_class_sending, upload_classes

__all__ = [
    "BestScores",
    "CameraRung",
    "Cost",
    "Draft",
    "EarlyRung",
    "Exit",
    "Features",
    "File",
    "FileLimits",
    "Gate",
    "Held",
    "Ladder",
    "Local",
    "Needs",
    "Packets",
    "Picture",
    "Reuse",
    "Rung",
    "Step",
    "UploadRung",
    "Video",
    "rung_class_named",
    "rung_class_sending",
    "rung_in_codec",
    "upload_classes",
    "usual_rung_class",
]


def usual_rung_class(cut: int) -> type[UploadRung]:
    """The rung that a codec stands for at this cut, where nothing names another."""
    return Features if cut else Picture


def rung_in_codec(codec: str, cut: int, leaves_work: bool) -> UploadRung:
    """How a device that was told one codec sends a cut.

    A finished answer travels exactly, or the edge would hold another than the device.
    """
    if not (leaves_work or codec_named(codec).exact):
        codec = "lossless"
    return usual_rung_class(cut)(cut, codec)
