"""A private copy of a module, so that tracing and running it leave the caller's as it was."""

import copy
import inspect
import types
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import nn

from ...base.errors import InputError
from .preserving import reachable


def unwrapped(model: nn.Module) -> nn.Module:
    """The model inside DataParallel or torch.compile."""
    if not isinstance(model, nn.Module):
        raise InputError(f"The model is a {type(model).__name__}. Give a torch.nn.Module.")
    while isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel) or "_orig_mod" in model._modules:
        model = next(model.children())
    return model


def in_eval_mode(model: nn.Module) -> nn.Module:
    """The model, switched to eval mode. One that torch.export made has no modes, and refuses to be asked."""
    with suppress(NotImplementedError):
        model.eval()
    return model


def snapshot(model: nn.Module, rebind: bool = False, own_weights: bool = False) -> nn.Module:
    """A copy in eval mode on the CPU. Unless `own_weights`, it shares the memory of the parameters, which are large.

    A deep copy shares functions, so a hook's closure still sees the original. With `rebind` it sees the copy.
    """
    model = unwrapped(model)
    if isinstance(model, torch.jit.ScriptModule):
        raise InputError("A TorchScript module cannot be exported. Give the module that it was made from.")
    if any(map(nn.parameter.is_lazy, model.parameters())):
        raise InputError("The model has lazy layers without weights. Run it once before serving it.")
    known: dict[int, Any] = {
        id(one): nn.Parameter(one.detach().to("cpu", copy=own_weights), one.requires_grad) for one in model.parameters()
    }
    held = reachable(model, through_code=False)
    for value in held:
        if isinstance(value, torch.Tensor) and id(value) not in known:
            known[id(value)] = value.detach().cpu().clone()
    cells: list[tuple[types.CellType, Any]] = []
    inside = set(map(id, held))
    for function in held if rebind else ():
        if isinstance(function, types.FunctionType):
            _rebound(function, inside, known, cells)
    try:
        copied = copy.deepcopy(model, memo := dict(known))
    except Exception:
        # Locks, open files and their like cannot be copied, and are shared instead. Inner modules come first.
        for module in reversed(list(model.modules())):
            for value in vars(module).values():
                try:
                    copy.deepcopy(value, dict(known))
                except Exception:
                    known[id(value)] = value
        copied = copy.deepcopy(model, memo := known)
    for cell, content in cells:
        cell.cell_contents = copy.deepcopy(content, memo)
    for function in (one for one in known.values() if isinstance(one, types.FunctionType) and one.__defaults__):
        function.__defaults__ = tuple(memo.get(id(value), value) for value in function.__defaults__ or ())
    return in_eval_mode(copied)


def _rebound(
    function: types.FunctionType, inside: set[int], known: dict[int, Any], cells: list[tuple[types.CellType, Any]]
) -> None:
    """Enter a function's copy in `known`. Where it saw part of the model, it gets a new cell, to be filled later."""
    if id(function) in known or not (function.__closure__ or function.__defaults__):
        return
    closure, inner = [], []
    for cell in function.__closure__ or ():
        content = None
        with suppress(ValueError):  # an empty cell
            content = cell.cell_contents
        if is_function := isinstance(content, types.FunctionType):
            inner.append(content)
        if is_function or id(content.__self__ if isinstance(content, types.MethodType) else content) in inside:
            cells.append((cell := types.CellType(), content))
        closure.append(cell)
    copied = types.FunctionType(function.__code__, function.__globals__, None, function.__defaults__, tuple(closure))
    copied.__kwdefaults__ = function.__kwdefaults__
    known[id(function)] = copied
    for content in inner:
        _rebound(content, inside, known, cells)


def call_model(model: nn.Module, value: Any) -> Any:
    """Call `model` on an input: a tuple is its arguments, and so is a dict whose keys name them."""
    if type(value) is tuple:
        return model(*value)
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        try:
            inspect.signature(model.forward).bind(**value)
        except TypeError:
            return model(value)
        return model(**value)
    return model(value)
