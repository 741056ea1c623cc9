"""The files that an edge sends for each stage."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..base.errors import InputError
from ..stages.engines.interface import Files, Stage
from ..stages.manifest import Blob, Manifest
from ..stages.model import SplitModel
from ..stages.specs import Array
from ..stages.weights import read_weights, write_weights
from .calibration import Calibration, WeightsForm
from .codecs import codec_named
from .codecs.base import Bytes
from .codecs.basis import Basis
from .proposers import Proposer

File = tuple[Blob, Bytes]

# Read as the header length of a safetensors file this is impossibly large, so the two cannot be confused.
_MAGIC = b"splitw\x00\x01"  # the last byte is the format's version


@dataclass(frozen=True, eq=False)
class Segment:
    """The stages between two stops on a device, and the basis in which a calibration lets it code their output."""

    span: range
    run: Stage
    basis: Basis | None


def stage_files(model: SplitModel, engine: str, calibration: Calibration | None) -> Iterator[tuple[File, File]]:
    """Each stage's program and weights, for a device with this engine. A calibration makes the weights smaller."""
    if calibration is not None:
        calibration.check_fits(model.manifest)
    for index, (stage, program) in enumerate(zip(model.manifest.stages, stage_programs(model, engine), strict=True)):
        weights: File = (stage.weights, model.blob(stage.weights.digest))
        if calibration is not None:
            packed = pack_weights(model.weights(index), calibration.weights, calibration.basis_file(index + 1))
            weights = (Blob.of(packed), packed)
        yield program, weights


def network_files(
    model: SplitModel, proposer: Proposer, engine: str, calibration: Calibration
) -> tuple[list[File], list[File]]:
    """The programs of a proposer's own stages, and their weights unless those are the model's."""
    if (network := proposer.network) is None:
        return [], []
    blobs: dict[str, Bytes] = {stage.program.digest: calibration.file(stage.program) for stage in network.stages}
    weights: list[File] = []
    for index, stage in enumerate(network.stages):
        if proposer.shares_weights:
            blobs[stage.weights.digest] = model.blob(model.manifest.stages[index].weights.digest)
        else:  # its manifest names the files as they travel
            weights.append((stage.weights, packed := calibration.file(stage.weights)))
            blobs[stage.weights.digest] = write_weights(received_weights(packed, network, index)[0])
    return stage_programs(SplitModel(network, blobs), engine), weights


def delivered_files(model: SplitModel, engine: str, form: WeightsForm) -> list[Files]:
    """Each stage's program and weights, as a device has them once they have travelled in this form."""
    manifest = model.manifest
    files: list[Files] = []
    for index, (_, program) in enumerate(stage_programs(model, engine)):
        weights = model.weights(index)
        if form != "lossless":
            weights, _ = received_weights(pack_weights(weights, form), manifest, index)
        files.append((program, weights))
    return files


def pack_weights(arrays: Mapping[str, Array], form: WeightsForm, basis: bytes = b"") -> bytes:
    """A compressed weights file: the magic, each part's length as 32 bits, then the parts.

    They are the tensors in order of name, and last the basis of the cut after the stage, which may be empty.
    """
    # Biases and norm statistics are few, and a rounded variance would scale a whole channel.
    parts = [codec_named(form if array.ndim > 1 else "lossless").encode(array) for _, array in sorted(arrays.items())]
    parts.append(basis)
    return b"".join([_MAGIC, np.array([len(part) for part in parts], "<u4").tobytes(), *parts])


def received_weights(data: bytes, manifest: Manifest, index: int) -> tuple[dict[str, Array], Basis | None]:
    """The tensors in a weights file from `stage_files`, which must be those that the manifest lists, and its basis."""
    stage = manifest.stages[index]
    if not data.startswith(_MAGIC):
        return read_weights(data, stage), None
    count, view, arrays = len(stage.weight_specs) + 1, memoryview(data), {}
    start = len(_MAGIC) + 4 * count
    try:
        lengths = np.frombuffer(data, "<u4", count, len(_MAGIC)).tolist()
        if start + sum(lengths) != len(data):
            raise ValueError("the lengths do not add up")
        for (name, spec), length in zip(sorted(stage.weight_specs.items()), lengths[:-1], strict=True):
            arrays[name] = codec_named("float16").decode(view[start : start + length], spec)  # reads lossless too
            start += length
        return arrays, Basis(view[start:], manifest.cuts[index + 1]) if lengths[-1] else None
    except ValueError as error:
        reason = str(error).partition(". ")[0]
        raise InputError(f"The weights of stage {stage.name} are damaged ({reason}). Download them again.") from None


def stage_programs(model: SplitModel, engine: str) -> list[File]:
    """Each stage's program, in the form that this engine loads."""
    if engine == "onnx":
        from ..stages.engines.onnx import stage_graphs

        return [(Blob.of(graph), graph) for graph in stage_graphs(model)]
    return [(stage.program, model.blob(stage.program.digest)) for stage in model.manifest.stages]
