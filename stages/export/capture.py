"""Runs torch.export on a snapshot of a model, and explains what stops it."""

import contextlib
import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.export._trace
from torch import nn

from ...base.errors import InputError
from ..structure import Structure, to_array
from .failures import not_exportable, wrong_input
from .graph import Graph
from .recording import record
from .snapshot import call_model, snapshot

# The exporter keeps its state in globals.
_EXPORTING = threading.Lock()


class _Flat(nn.Module):
    """The model as a function from tensors to tensors, so that the exporter need not know its containers."""

    def __init__(self, model: nn.Module, input_structure: Structure) -> None:
        super().__init__()
        self.model = model
        # The exporter undoes changes to attributes, so what is learnt here leaves through a function.
        learnt = [input_structure]
        self.structures: Callable[[], list[Structure]] = lambda: learnt

    def forward(self, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        structures = self.structures()
        leaves: list[torch.Tensor] = []
        structures[1:] = [Structure.of(call_model(self.model, structures[0].build(iter(tensors))), leaves)]
        return tuple(leaves)


def capture(model: nn.Module, example_input: Any) -> Graph:
    """The graph of `model` for inputs like `example_input`."""
    if type(example_input) is tuple and len(example_input) == 1 and hasattr(example_input[0], "shape"):
        example_input = example_input[0]
    leaves: list[Any] = []
    structure = Structure.of(example_input, leaves)
    if not leaves:
        raise InputError("The example input holds no tensor. Give one, such as torch.zeros(1, 3, 224, 224).")
    with _EXPORTING, torch.inference_mode(False), torch.no_grad():
        tensors = [torch.from_numpy(to_array(leaf).copy(order="K")).clone() for leaf in leaves]
        flat = _Flat(snapshot(model), structure)
        try:
            with _contained():
                exported = torch.export.export(flat, tuple(tensors), strict=False)
        except InputError:
            raise
        except Exception as error:  # the model's own code runs here
            raise _explain(error, _Flat(snapshot(model), structure), tensors) from None
        if not flat.structures()[1].tensor_count:
            raise InputError("The model returns no tensor. Return its result from forward.")
        return record(exported, tensors, *flat.structures())


@contextlib.contextmanager
def _contained() -> Iterator[None]:
    """Keeps the exporter from disturbing the rest of the process."""
    with contextlib.ExitStack() as stack:
        # It would switch oneDNN off for every thread, so stages running meanwhile would slow down and round
        # differently. That only matters to its decompositions, which are not used here.
        stack.enter_context(_replaced(torch.export._trace, "_ignore_backend_decomps", contextlib.nullcontext))
        # On failure it prints the partial graph and logs stack dumps.
        stack.enter_context(_replaced(torch.export._trace, "print", lambda *_, **__: None))
        for name in ("torch._subclasses.fake_tensor", "torch.fx.experimental.symbolic_shapes"):
            stack.enter_context(_replaced(logging.getLogger(name), "disabled", True))
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "The tensor attribute")
        yield


@contextlib.contextmanager
def _replaced(owner: object, name: str, value: object) -> Iterator[None]:
    before = vars(owner).get(name, _replaced)
    setattr(owner, name, value)
    try:
        yield
    finally:
        if before is _replaced:
            delattr(owner, name)
        else:
            setattr(owner, name, before)


def _explain(error: Exception, flat: _Flat, tensors: list[torch.Tensor]) -> InputError:
    try:
        flat(*tensors)
    except Exception as plain:
        return wrong_input(plain, tensors)
    return not_exportable(error)
