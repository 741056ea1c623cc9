"""The edge: holds the whole model, plans for devices, pushes stages to them and finishes their inferences."""

from ..protos.security import Security
from .limits import Limits
from .ray_edge import RayEdge
from .results import EdgeResult
from .server import EdgeServer

__all__ = ["EdgeResult", "EdgeServer", "Limits", "RayEdge", "Security"]
