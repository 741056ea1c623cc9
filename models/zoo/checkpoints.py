"""Reads weights files as people save them. Nothing in a file is ever run."""

import argparse
import io
import pickle
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import nn

from ...base.errors import InputError, first_line
from ...base.stored import PathLike, read_bytes
from .recipe import Recipe

State = dict[str, torch.Tensor]

_WRAPPERS = ("state_dict", "model_state_dict", "model", "model_state", "net", "network", "weights", "module")
_WRAPPER_PARTS = ("module", "_orig_mod")


def load_checkpoint(recipe: Recipe, name: str, path: PathLike) -> tuple[nn.Module, bool]:
    """The model with the weights in a file, and whether the file gave it another number of classes."""
    saved = _read_state(path)
    options = recipe.variant({_bare(key): tensor for key, tensor in saved.items()})
    model = recipe.build(**options)
    state = _renamed(saved, model.state_dict())
    class_count = _class_count(state, model.state_dict()) if recipe.takes_class_count else None
    if class_count is not None:
        model = recipe.build(**options, num_classes=class_count)
    if problems := _mismatches(state, model):
        raise InputError(f"{path} does not fit {name}: {'; '.join(problems)}. Give the model that it was saved from.")
    try:
        model.load_state_dict(state, strict=False)
    except RuntimeError as error:
        raise InputError(f"{path} does not fit {name} ({first_line(error)}). Save dense tensors.") from None
    return model, class_count is not None


def _read_state(path: PathLike) -> State:
    # Read in one go rather than mapped, since a training job may be rewriting the file.
    data = read_bytes(path)
    if data.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the weights. Run git lfs pull.")
    try:
        content = safetensors.torch.load(data) if data[8:9] == b"{" else _unpickle(data)
    except Exception as error:  # a damaged archive raises many types
        refused = re.search(r"GLOBAL (\S+)", str(error)) if isinstance(error, pickle.UnpicklingError) else None
        if refused or "TorchScript" in str(error):
            raise InputError(
                f"{path} holds code or objects ({refused[1] if refused else 'TorchScript':.80}), which are not safe "
                "to load. Save only the weights: torch.save(model.state_dict(), path)."
            ) from None
        raise InputError(
            f"{path} is not a whole safetensors or PyTorch weights file. If it is still being written, wait; "
            "otherwise save it again."
        ) from None
    state = _unwrapped(content)
    if state is None:
        raise InputError(f"{path} holds no state dict. Save one with torch.save(model.state_dict(), path).")
    return state


def _unpickle(data: bytes) -> Any:
    # Training scripts store their options and scores beside the weights. These types hold data only.
    scalar_types = [type(np.dtype(name)) for name in ("float32", "float64", "int32", "int64", "bool")]
    scalar: Any = np.float64().__reduce__()[0]
    harmless = [argparse.Namespace, np.dtype, scalar, (scalar, "numpy.core.multiarray.scalar"), *scalar_types]
    with torch.serialization.safe_globals(harmless), warnings.catch_warnings(action="ignore"):
        return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)


def _unwrapped(content: Any, depth: int = 3) -> State | None:
    if not isinstance(content, Mapping) or not depth:
        return None
    inner = [content[key] for key in _WRAPPERS if isinstance(content.get(key), Mapping)]
    if inner:
        return _unwrapped(inner[0], depth - 1)
    states = [state for value in content.values() if (state := _unwrapped(value, 1))]
    if len(states) == 1:
        return states[0]
    return {str(key): value for key, value in content.items() if isinstance(value, torch.Tensor)} or None


def _bare(key: str) -> str:
    return ".".join(part for part in key.split(".") if part not in _WRAPPER_PARTS)


def _renamed(saved: State, expected: State) -> State:
    """The saved tensors under the model's keys, without what DataParallel, compile or a trainer put in front."""
    if saved.keys() <= expected.keys():
        return saved
    own = {_bare(key): key for key in expected}
    # Old DenseNet files, the published ones among them, have `norm.1` for `norm1`.
    bare = {re.sub(r"(denselayer\d+\.(?:norm|conv))\.(\d)", r"\1\2", _bare(key)): saved[key] for key in saved}
    prefixes = ["", *sorted({key.partition(".")[0] + "." for key in bare})]
    prefix = max(prefixes, key=lambda prefix: sum(prefix + key in bare for key in own))
    return {own.get(key.removeprefix(prefix), key): tensor for key, tensor in bare.items()}


def _class_count(state: State, expected: State) -> int | None:
    """The number of classes, if the last layer's differs from the model's."""
    matrices = [key for key, tensor in expected.items() if tensor.ndim > 1]
    last = matrices[-1]
    if last in state and state[last].shape[1:] == expected[last].shape[1:] and len(state[last]) != len(expected[last]):
        return len(state[last]) or None
    return None


def _mismatches(state: State, model: nn.Module) -> list[str]:
    expected = {key: value for key, value in model.state_dict(keep_vars=True).items() if torch.is_tensor(value)}
    # safetensors stores a shared tensor under one of its names, and old files count no batches.
    given = {id(tensor) for key, tensor in expected.items() if key in state}
    missing = [key for key in expected if id(expected[key]) not in given and not key.endswith("num_batches_tracked")]
    reshaped = [
        f"{key} ({list(state[key].shape)}, not {list(tensor.shape)})"
        for key, tensor in expected.items()
        if key in state and not nn.parameter.is_lazy(tensor) and state[key].shape != tensor.shape
    ]
    unexpected = [key for key in state if key not in expected]
    groups = (("it lacks", missing), ("the model has no", unexpected), ("shapes differ at", reshaped))
    return [f"{title} {_some(keys)}" for title, keys in groups if keys]


def _some(keys: Sequence[str], shown: int = 4) -> str:
    return ", ".join(key[:120] for key in keys[:shown]) + (f" and {len(keys) - shown} more" if keys[shown:] else "")
