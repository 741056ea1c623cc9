"""Engines run stages. Importing this package imports none of them."""

from ...base.errors import InputError
from ...base.installed import default_engine
from .headed import HeadedEngine
from .interface import Engine

ENGINE_NAMES = ("torch", "onnx")
DEFAULT_ENGINE = default_engine()


def engine_named(name: str, *, threads: int | None = None, torch_device: str = "cpu") -> Engine:
    """The engine called `name`. Without `threads`, the process's setting stays as it is."""
    if threads is not None and threads < 1:
        raise InputError(f"An engine cannot run on {threads} threads. Give 1 or more.")
    if name == "torch":
        from .torch.engine import TorchEngine

        return HeadedEngine(TorchEngine(threads, torch_device))
    if name == "onnx":
        from .onnx import onnx_engine

        return HeadedEngine(onnx_engine(threads, torch_device))
    raise InputError(f"There is no engine {name!r}. Choose from: {', '.join(ENGINE_NAMES)}.")
