"""The device: holds the first stages, watches the link, and decides where to stop and send."""

from ..protos.security import Security
from .device import Device
from .errors import EdgeError, EdgeUnavailable
from .observer import Observer
from .records import Parts, Result

__all__ = ["Device", "EdgeError", "EdgeUnavailable", "Observer", "Parts", "Result", "Security"]
