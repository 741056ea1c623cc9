"""Which distribution is installed, and what to say of a library that is not."""

import sys
from importlib.util import find_spec
from pathlib import Path

LIGHT = "splitwire-light"

_FULL_ONLY = ("torch", "torchvision", "safetensors", "prometheus_client", "grpc_health", "grpc_reflection")
_FOR_PAGES = ("matplotlib", "jinja2")


def distribution() -> str:
    """The name under which pip knows this code."""
    # Not importlib.metadata, whose import a device would wait for.
    is_light = any(
        next(Path(folder).glob("splitwire_light-*.dist-info"), None) for folder in sys.path if "-packages" in folder
    )
    return LIGHT if is_light else "splitwire"


def default_engine() -> str:
    """ONNX Runtime for the light distribution or where torch is missing, and otherwise torch."""
    return "onnx" if distribution() == LIGHT or find_spec("torch") is None else "torch"


def missing_advice(error: ModuleNotFoundError) -> str | None:
    """What to install, if the missing library is one that the light distribution leaves out."""
    name = (error.name or "").partition(".")[0]
    if name in _FOR_PAGES:
        return f"Plots and pages need {name}, which is not installed. Install both: pip install matplotlib jinja2"
    if name in _FULL_ONLY:
        return (
            f"This needs {name}, which is not installed. A device does without it under --engine onnx. For the rest, "
            f"install the whole of splitwire: pip uninstall {LIGHT}, then pip install . in a clone."
        )
    return None
