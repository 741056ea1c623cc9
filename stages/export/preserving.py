"""Puts back what running a model changes in it, and leaves no stand-in tensor in its closures or globals."""

import functools
import sys
import types
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import nn
from torch._subclasses import FakeTensor
from torch.utils._pytree import tree_leaves

from .placeholders import Placeholder

_MOST_OBJECTS = 500_000
_CONTAINERS = (dict, list, set, deque)
_STATE = (*_CONTAINERS, tuple, torch.Tensor, np.ndarray, types.FunctionType, nn.Module)
_ABSENT = object()


def reachable(model: nn.Module, through_code: bool) -> list[Any]:
    """The objects that the model holds, and with `through_code` those that its functions can see."""
    found: dict[int, Any] = {}
    pending: list[Any] = [model]
    while pending and len(found) < _MOST_OBJECTS:
        item = pending.pop()
        if id(item) not in found and not isinstance(item, str | bytes | int | float | types.NoneType):
            found[id(item)] = item
            pending += _parts(item, through_code)
    return list(found.values())


@contextmanager
def preserved(model: nn.Module, parameters: bool = False) -> Iterator[list[Any]]:
    """Undo every change to the model on the way out, and list its objects that had changed.

    Keeping the values of `parameters` costs a copy of them. What its code merely sees may belong to other threads too,
    so that is put back only if a stand-in tensor was left there.
    """
    own = set(map(id, reachable(model, through_code=False)))
    seen = reachable(model, through_code=True)
    undoers = [(item, _undoer(item, parameters)) for item in seen if id(item) in own or not _is_array(item)]
    plain = [item for item in seen if type(item) is torch.Tensor]
    changed: list[Any] = []
    try:
        yield changed
    finally:
        for tensor in plain:
            tensor.__class__ = torch.Tensor  # writing a placeholder into it made it one
        for item, undo in undoers:
            if undo and id(item) in own and not isinstance(item, types.FunctionType):
                changed += [item] * undo()
            elif undo and any(isinstance(one, FakeTensor | Placeholder) for one in tree_leaves(_held(item))):
                undo()


def _held(item: Any) -> list[Any]:
    return list(_globals(item).values()) if isinstance(item, types.FunctionType) else _parts(item, True)


def _is_array(item: Any) -> bool:
    return isinstance(item, torch.Tensor | np.ndarray)


def _parts(item: Any, through_code: bool) -> list[Any]:
    if isinstance(item, dict):
        return list(dict.values(item))
    if isinstance(item, (*_CONTAINERS, tuple)):
        return list(item)
    if isinstance(item, types.MethodType):
        return [item.__self__, item.__func__]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, types.CellType):
        return [_content(item)]
    if isinstance(item, types.FunctionType):
        named = [value for value in _globals(item).values() if isinstance(value, _STATE)]
        return [*(item.__closure__ or ()), item.__defaults__, *named] if through_code else []
    if isinstance(item, type):
        return [value for value in vars(item).values() if isinstance(value, _STATE)] if _is_users(item) else []
    if isinstance(item, nn.Module | types.SimpleNamespace) or not _is_library(type(item)):
        return [getattr(item, "__dict__", None), *(type(item).__mro__ if through_code else ())]
    return []


def _undoer(item: Any, parameters: bool) -> Callable[[], bool] | None:
    """A function that restores `item`, and says whether it had to."""
    if isinstance(item, torch.Tensor):
        plain = type(item) is torch.Tensor or (parameters and type(item) is nn.Parameter)
        if plain and item.layout == torch.strided and not (item.is_meta or item.is_quantized or item.is_nested):
            return functools.partial(_restore_tensor, item, item.detach().clone())
    elif isinstance(item, np.ndarray) and item.flags.writeable and item.dtype.kind in "biuf":
        return functools.partial(_restore_array, item, item.copy())
    elif isinstance(item, _CONTAINERS):
        return functools.partial(_restore_container, item, _entries(item))
    elif isinstance(item, types.CellType) and _content(item) is not _ABSENT:
        return functools.partial(_restore_attributes, item, {"cell_contents": item.cell_contents})
    elif isinstance(item, types.FunctionType) and (named := _globals(item)):
        return functools.partial(_restore_attributes, _Namespace(item.__globals__), named)
    elif isinstance(item, type) and _is_users(item):
        data = {name: value for name, value in vars(item).items() if not hasattr(value, "__get__")}
        return functools.partial(_restore_attributes, item, {k: v for k, v in data.items() if not k.startswith("__")})
    return None


def _restore_tensor(tensor: torch.Tensor, saved: torch.Tensor) -> bool:
    if changed := not torch.equal(tensor, saved):
        with torch.inference_mode(tensor.is_inference()), suppress(RuntimeError):  # a broadcast view cannot be written
            tensor.data.copy_(saved)
    return changed


def _restore_array(array: Any, saved: Any) -> bool:
    if changed := not np.array_equal(array, saved, equal_nan=True):
        array[...] = saved
    return changed


def _restore_container(container: Any, saved: list[Any]) -> bool:
    now = _entries(container)
    if changed := len(now) != len(saved) or any(one is not other for one, other in zip(now, saved, strict=True)):
        container.clear()
        if isinstance(container, dict):
            for key, value in zip(saved[::2], saved[1::2], strict=True):
                container[key] = value
        else:
            (container.update if isinstance(container, set) else container.extend)(saved)
    return changed


def _restore_attributes(owner: Any, saved: dict[str, Any]) -> bool:
    changed = [name for name, value in saved.items() if getattr(owner, name, _ABSENT) is not value]
    for name in changed:
        setattr(owner, name, saved[name])
    return bool(changed)


class _Namespace:
    """A dict's entries as attributes."""

    def __init__(self, entries: dict[str, Any]) -> None:
        self.__dict__ = entries


def _entries(container: Any) -> list[Any]:
    return [part for pair in container.items() for part in pair] if isinstance(container, dict) else list(container)


def _content(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return _ABSENT


def _globals(function: types.FunctionType) -> dict[str, Any]:
    names = function.__code__.co_names if _is_users(function) else ()
    return {name: function.__globals__[name] for name in names if name in function.__globals__}


def _is_library(kind: Any) -> bool:
    package = (getattr(kind, "__module__", None) or "").partition(".")[0]
    return package in sys.stdlib_module_names or package in ("torch", "numpy", "splitwire")


def _is_users(code: Any) -> bool:
    """Installed packages have global caches and registries, which must not be wound back."""
    file = getattr(sys.modules.get(getattr(code, "__module__", None) or ""), "__file__", None) or ""
    return not _is_library(code) and "-packages" not in file
