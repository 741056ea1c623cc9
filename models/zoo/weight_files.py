"""Reads weights files as people save them. Nothing in a file is ever run."""

import io
import json
import pickle
import re
import warnings
import zipfile
from collections import OrderedDict
from contextlib import suppress
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from ...base.errors import InputError
from ...base.stored import PathLike, read_bytes
from ...base.text import read_unicode

_MOST_OBJECT_TYPES = 100
_IN_FOLDER = ("*.safetensors.index.json", "*.safetensors", "*.bin.index.json", "pytorch_model*.bin", "*.pt", "*.pth")
_ONNX_NAME = re.compile(r"\.(onnx([._]data)?|ort)$", re.IGNORECASE)
# ONNX has no magic number. It is a protobuf that starts with a small version, then its producer, graph or the like.
_ONNX_START = re.compile(rb"\x08[\x01-\x1f][\x12\x1a\x22\x28\x32\x3a\x42]")


class _Ignored(list[Any]):
    """Takes the place of a class or function that a file names, and does nothing."""

    def __new__(cls, *_: object) -> "_Ignored":
        return super().__new__(cls)

    def __init__(self, *_: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        pass

    def __hash__(self) -> int:  # type: ignore[override]
        return id(self)


class _IgnoredMapping:
    """The same for a kind of dict. Its entries are kept, since the weights may be among them."""

    def __new__(cls, *_: object) -> Any:
        return OrderedDict()


def read_weights_file(path: PathLike) -> tuple[Any, bytes, list[str]]:
    """What a file, a shard index or a folder holds; a single file's bytes; and the objects that were left out."""
    file = _file_in(Path(path)) if Path(path).is_dir() else Path(path)
    if file.suffix != ".json":
        data = read_bytes(file)  # in one go rather than mapped, since a training job may be rewriting the file
        content, ignored = _decoded(data, file)
        return content, data, ignored
    try:
        shards = sorted({Path(name).name for name in json.loads(read_unicode(file))["weight_map"].values()})
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{file} is no index of shards: it has no weight_map. Give the weights file itself.") from None
    whole: dict[str, Any] = {}
    for shard in map(file.with_name, shards):
        content, _ = _decoded(read_bytes(shard), shard)
        whole |= content if isinstance(content, dict) else {}
    return whole, b"", []


def refuse_program(path: PathLike) -> InputError:
    """The error for a file from torch.export.save."""
    return InputError(
        f"{path} is a program from torch.export.save, and loading one can run code. If you trust it, serve it from a "
        "factory (--model file.py:factory) that returns torch.export.load(path).module()."
    )


def refuse_onnx(path: PathLike) -> InputError:
    """The error for an ONNX file."""
    return InputError(
        f"{path} is an ONNX file, and those are not supported. Give the PyTorch network that it was exported from "
        "(--model NAME, hf:ORG/NAME or file.py:factory) with its .safetensors or .pt weights; --engine onnx then runs "
        "it in ONNX Runtime."
    )


def _file_in(folder: Path) -> Path:
    for pattern in _IN_FOLDER:
        if len(files := sorted(folder.glob(pattern))) == 1:
            return files[0]
        if files:
            raise InputError(f"{folder} holds {len(files)} weights files and no single index of them. Give one file.")
    if exported := [*sorted(folder.glob("*.onnx")), *sorted(folder.glob("onnx/*.onnx"))]:
        raise refuse_onnx(exported[0])
    raise InputError(f"{folder} holds no weights file. Give a .safetensors, .pt or .pth file.")


def _decoded(data: bytes, path: Path) -> tuple[Any, list[str]]:
    is_onnx = _ONNX_NAME.search(path.name) or _ONNX_START.match(data)
    if data.startswith(b"version https://git-lfs") and not is_onnx:
        raise InputError(f"{path} is a Git LFS pointer, not the weights. Run git lfs pull.")
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(data)) as archive:
        if any(name.endswith(("/archive_format", "serialized_exported_program.json")) for name in archive.namelist()):
            raise refuse_program(path)
    try:
        return (safetensors.torch.load(data), []) if data[8:9] == b"{" else _unpickled(data)
    except Exception as error:  # a damaged archive raises many types
        if is_onnx:  # only now, since weights may have such a name or such a start
            raise refuse_onnx(path) from None
        refused = getattr(error, "ignored", None) or _named_in(error)
        if refused or "TorchScript" in str(error):
            raise holds_objects(path, refused or "TorchScript") from None
        raise InputError(
            f"{path} is not a whole safetensors or PyTorch weights file. If it is still being written, wait; "
            "otherwise save it again."
        ) from None


def holds_objects(path: PathLike, name: str) -> InputError:
    """The error for a file whose weights lie inside an object."""
    return InputError(
        f"{path} holds code or objects ({name:.80}), which are not safe to load. "
        "Save only the weights: torch.save(model.state_dict(), path)."
    )


def _unpickled(data: bytes) -> tuple[Any, list[str]]:
    """torch's own safe reader, with a harmless stand-in for each name that it does not know. None is imported."""
    stand_ins: dict[str, type] = {}
    while True:
        # torch tells the allowed objects apart by identity, so each name gets a class of its own.
        allowed: list[Any] = [(kind, name) for name, kind in stand_ins.items()]
        try:
            with torch.serialization.safe_globals(allowed), warnings.catch_warnings(action="ignore"):
                return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True), list(stand_ins)
        except pickle.UnpicklingError as error:
            name = _named_in(error)
            name = f"builtins.{name}" if name and "." not in name else name
            if not name or name in stand_ins or len(stand_ins) == _MOST_OBJECT_TYPES:
                error.ignored = name or next(reversed(stand_ins), None)  # type: ignore[attr-defined]
                raise
            is_mapping = re.search("dict|map|config|params|box|munch", name.rpartition(".")[2], re.IGNORECASE)
            stand_ins[name] = type("Ignored", (_IgnoredMapping if is_mapping else _Ignored,), {})


def _named_in(error: Exception) -> str | None:
    found = re.search(r"GLOBAL (\S+)", str(error)) if isinstance(error, pickle.UnpicklingError) else None
    return found[1] if found else None
