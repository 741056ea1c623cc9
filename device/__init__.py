"""The device: holds the first stages, watches the link, and decides where to stop and send."""

from ..models.answers import ClassScore, Detection
from ..models.inputs.videos.video import Video
from ..policy.latency import Parts
from ..protos.security import Security
from .device import Device
from .errors import DeadlineExceeded, DeviceClosed, EdgeError, EdgeRefused, EdgeUnavailable
from .observer import Observer
from .records import Audit, Result

__all__ = [
    "Audit",
    "ClassScore",
    "DeadlineExceeded",
    "Detection",
    "Device",
    "DeviceClosed",
    "EdgeError",
    "EdgeRefused",
    "EdgeUnavailable",
    "Observer",
    "Parts",
    "Result",
    "Security",
    "Video",
]
