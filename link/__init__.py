"""Links: emulated fading, replayed traces and the real network, behind one interface."""

from .interface import Link, Passage
from .real import RealLink
from .specs import parse_link

__all__ = ["Link", "Passage", "RealLink", "parse_link"]
