"""A private copy of a module, so that tracing and running it leave the caller's as it was."""

import copy
import inspect
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from ...base.errors import InputError


def snapshot(model: nn.Module) -> nn.Module:
    """A copy in eval mode on the CPU. It shares the memory of the parameters, which are large, and nothing else."""
    if not isinstance(model, nn.Module):
        raise InputError(f"The model is a {type(model).__name__}. Give a torch.nn.Module.")
    while isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel) or "_orig_mod" in model._modules:
        model = next(model.children())
    if isinstance(model, torch.jit.ScriptModule):
        raise InputError("A TorchScript module cannot be exported. Give the module that it was made from.")
    if any(map(nn.parameter.is_lazy, model.parameters())):
        raise InputError("The model has lazy layers without weights. Run it once before serving it.")
    known: dict[int, Any] = {id(p): nn.Parameter(p.detach().cpu(), p.requires_grad) for p in model.parameters()}
    attributes = [value for module in model.modules() for value in (*vars(module).values(), *module.buffers(False))]
    for value in attributes:
        if isinstance(value, torch.Tensor) and id(value) not in known:
            known[id(value)] = value.detach().cpu().clone()
    try:
        return copy.deepcopy(model, dict(known)).eval()
    except Exception:
        # Locks, open files and their like cannot be copied, and are shared instead. Inner modules come first.
        for module in reversed(list(model.modules())):
            for value in vars(module).values():
                try:
                    copy.deepcopy(value, dict(known))
                except Exception:
                    known[id(value)] = value
        return copy.deepcopy(model, known).eval()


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
