"""The ONNX form of ATen operators. Those that are not here are first decomposed, by torch, into those that are."""

from . import arithmetic, layers, shapes
from .site import Rule

RULES: dict[str, Rule] = {**arithmetic.RULES, **layers.RULES, **shapes.RULES}
