"""The files that an edge sends for each stage."""

from collections.abc import Iterator

from ..base.errors import InputError
from .calibration import Calibration
from .codecs.base import Bytes
from .manifest import Blob, StageInfo
from .specs import Array
from .splitting import SplitModel
from .weights import read_weights

File = tuple[Blob, Bytes]


def stage_files(model: SplitModel, engine: str, calibration: Calibration | None) -> Iterator[tuple[File, File]]:
    """Each stage's program and weights, for a device with this engine."""
    if engine != "torch":
        raise InputError(f"Unknown engine {engine!r:.20}. Use torch.")
    for stage in model.manifest.stages:
        yield (stage.program, model.blob(stage.program.digest)), (stage.weights, model.blob(stage.weights.digest))


def received_weights(data: bytes, stage: StageInfo) -> dict[str, Array]:
    """The tensors in a weights file from `stage_files`."""
    return read_weights(data, stage)
