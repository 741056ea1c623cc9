"""Stages as ONNX graphs. Running them needs no torch; making them, which the edge does, needs it."""

from collections.abc import Sequence
from importlib.util import find_spec

from ....base.errors import InputError
from ...model import SplitModel
from ..interface import Engine


def onnx_engine(threads: int | None, torch_device: str) -> Engine:
    """The engine that runs stages in ONNX Runtime, on the CPU."""
    if torch_device != "cpu":
        raise InputError(f"The onnx engine runs on the CPU, not on {torch_device!r:.40}. Use --engine torch for that.")
    _require_extra("this machine")
    from .engine import OnnxEngine

    return OnnxEngine(threads)


def stage_graphs(model: SplitModel) -> Sequence[bytes]:
    """Each stage as an ONNX graph without weights, checked against the torch stage."""
    _require_extra("the edge")
    from .conversion import convert

    return convert(model.headless)


def _require_extra(where: str) -> None:
    for package in ("onnx", "onnxruntime"):
        if find_spec(package) is None:
            raise InputError(
                f"The onnx engine needs {package} on {where}. "
                "Install the extra (pip install '.[onnx]' in splitwire's folder), or use --engine torch."
            )
