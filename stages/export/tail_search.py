"""Finds the latest return of a submodule up to which a model exports, and from which the rest can go on alone."""

import bisect
import copy
import functools
import hashlib
import inspect
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import nn

from ...base.errors import InputError
from ..engines.torch.layout import Placer
from ..structure import Structure
from .capture import Stop, capture
from .failures import NotExportable
from .graph import Graph
from .placeholders import BLANKS, NeedsValues, Placeholder
from .preserving import reachable
from .snapshot import snapshot
from .tail import Intercepted, ModuleCall, ModuleTail


def tails(
    model: nn.Module, structure: Structure, tensors: Sequence[torch.Tensor]
) -> Iterator[tuple[Graph, ModuleTail, str]]:
    """Each way to divide a model, the latest first: the graph before, the tail, and the submodule between them.

    Those in which the model's input must travel too come last.
    """
    private = Intercepted(snapshot(model, rebind=True, own_weights=True), structure, tensors)
    calls = _returns(private)

    @functools.lru_cache(maxsize=1)
    def exported(call: ModuleCall, takes_input: bool = False) -> Graph | None:
        with suppress(NotExportable):
            return capture(model, structure, tensors, Stop([one.path for one in call.chain], call.number, takes_input))
        return None

    for takes_input in (False, True):
        index = len(calls)
        while (index := index - 1) >= 0:
            call = calls[index]
            tail = ModuleTail(private, call, takes_input)
            if not _goes_on_alone(tail, tensors if takes_input else ()):
                continue
            if (graph := exported(call, takes_input)) is None:
                index = bisect.bisect_left(calls, True, hi=index, key=lambda one: exported(one, False) is None)
                del calls[index:]
            elif not any(node.multiply_adds or node.operator.startswith("embedding") for node in graph.path):
                break  # no layer is left to run on a device
            else:
                tail.placers = [Placer(value.spec, value.layout) for value in graph.outputs if value.spec]
                yield graph, tail, call.path


def digest(model: nn.Module) -> str:
    """A name for all that decides a tail's answers: the model's weights, its settings and its classes' code."""
    private, total = snapshot(model), hashlib.sha256()
    for item in reachable(private, through_code=False):
        if isinstance(item, torch.Tensor) and item.layout == torch.strided:
            values = item.dequantize() if item.is_quantized else item.detach()
            total.update(values.contiguous().reshape(-1).view(torch.uint8).numpy().data)
        elif isinstance(item, dict | list | tuple):
            pairs = item.items() if isinstance(item, dict) else enumerate(item)
            total.update(repr([pair for pair in pairs if isinstance(pair[1], str | int | float)]).encode())
    for kind in dict.fromkeys(map(type, private.modules())):
        with suppress(OSError, TypeError):  # typed at a prompt
            total.update((kind.__name__ if kind.__module__.startswith("torch.") else inspect.getsource(kind)).encode())
    for module in private.modules():  # quantised layers keep their weights out of sight
        if type(module).__module__.startswith("torch.ao.") and callable(weight := getattr(module, "weight", None)):
            total.update(weight().dequantize().numpy().tobytes())
    return total.hexdigest()


def _returns(model: Intercepted) -> list[ModuleCall]:
    """The calls that return tensors which depend on the input, in order, until the model first needs its values."""
    counts: Counter[str] = Counter()
    under_way: list[ModuleCall | None] = [None]
    finished: list[list[ModuleCall]] = [[]]
    found = []

    def around(path: str, forward: Callable[[], Any]) -> Any:
        call = ModuleCall(path, counts[path], under_way[-1], tuple(finished[-1]))
        counts[path] += 1
        under_way.append(call)
        finished.append([])
        output, memo = forward(), dict[int, Any]()
        del under_way[-1], finished[-1]
        call.output = copy.deepcopy(output, memo)
        call.blanks = memo.get(BLANKS, ())
        finished[-1].append(call)
        with suppress(InputError):  # it holds more than tensors
            Structure.of(call.output, [])
            found.extend([call] if call.blanks else [])
        return output

    with suppress(NeedsValues, Exception):
        model.run([tensor.clone().as_subclass(Placeholder) for tensor in model.inputs], around)
    return found


def _goes_on_alone(tail: ModuleTail, inputs: Sequence[torch.Tensor]) -> bool:
    """Only a need for a placeholder's values counts against it here. Real values are tried once it is exported."""
    zeros = [torch.zeros(leaf.shape, dtype=leaf.dtype) for leaf in tail.leaves]
    try:
        tail.run([*zeros, *(tensor.clone() for tensor in inputs)])
    except NeedsValues:
        return False
    except Exception:  # the model may well object to zeros
        return True
    return True
