"""Which distribution is installed, and what to say of a library that is not."""

import sys
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path

from .errors import InputError

LIGHT = "splitwire-light"

# What the light distribution leaves out, by what it is for.
FOR_PLOTS = ("matplotlib",)
FOR_PAGES = (*FOR_PLOTS, "jinja2")
FOR_MODELS = ("torch",)
FOR_AN_EDGE = (*FOR_MODELS, "grpc_health", "grpc_reflection")
FOR_METRICS = ("prometheus_client",)  # in the light distribution, part of the extra `http`
FOR_HTTP = ("aiohttp",)  # an extra of both distributions
_LEAST_PYAV = (18, 1)  # earlier ones do not say whether a video is interlaced, and some ignore its colour matrix
_FULL_ONLY = (*FOR_AN_EDGE, "torchvision", "safetensors")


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


def missing(libraries: Iterable[str]) -> list[str]:
    """Those that are not installed. Nothing is imported, so asking costs no time."""
    return [name for name in libraries if find_spec(name) is None]


def require(libraries: Iterable[str]) -> None:
    """Fail as importing them would, but before any work is done."""
    if absent := missing(libraries):
        raise ModuleNotFoundError(f"No module named {absent[0]!r}", name=absent[0])


def has_pyav() -> bool:
    """Whether a PyAV that will do is installed."""
    try:
        import av
    except ImportError:
        return False
    return tuple(map(int, av.__version__.split(".")[:2])) >= _LEAST_PYAV


def require_pyav(task: str) -> None:
    """Refuse a task with video without it."""
    if not has_pyav():
        least = ".".join(map(str, _LEAST_PYAV))
        raise InputError(f"{task} needs PyAV {least} or later. Install it: pip install --upgrade av")


def short_advice(absent: Iterable[str]) -> str:
    """What would supply these missing libraries, in a few words for a help page."""
    names = list(absent)
    if any(name in _FULL_ONLY for name in names):
        return "the whole of splitwire"
    return f"`pip install {' '.join(names)}`"


def missing_advice(error: ModuleNotFoundError) -> str | None:
    """What to install, if the missing library is one that the light distribution leaves out."""
    name = (error.name or "").partition(".")[0]
    if name in FOR_PAGES:
        return f"Plots and pages need {name}, which is not installed. Install both: pip install matplotlib jinja2"
    if name in FOR_HTTP:
        return "The gateway needs aiohttp, which is splitwire's extra `http`. Install it: pip install aiohttp"
    if name in _FULL_ONLY:
        return (
            f"This needs {name}, which is not installed. A device does without it under --engine onnx. For the rest, "
            f"install the whole of splitwire: pip uninstall {LIGHT}, then pip install . in a clone."
        )
    return None
