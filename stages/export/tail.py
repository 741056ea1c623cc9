"""What follows the last stage and cannot be exported. It runs on the edge, as the user's own code.

The model's `forward` runs on placeholders. The submodules that the stages cover are skipped, and the last of them gives
the stages' output instead. From there on any use of a placeholder's values is an error, so the tail cannot answer from
anything but what the device sent.
"""

import copy
import functools
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from ...base.errors import InputError, first_line
from ..engines.interface import FAILED_ON_INPUT
from ..engines.torch.layout import Placer
from ..specs import Array
from ..structure import Outputs, Structure, to_array
from .placeholders import NeedsValues, Placeholder, placeholder, shapes_only
from .snapshot import call_model

Around = Callable[[str, Callable[[], Any]], Any]


@dataclass(eq=False)
class ModuleCall:
    """One call of a submodule, as a run on placeholders showed it.

    Attributes:
        number: How many calls of the same submodule began before it.
        output: A copy of its result, in which `blanks` stand for the placeholders.
    """

    path: str
    number: int
    parent: "ModuleCall | None"
    earlier_siblings: tuple["ModuleCall", ...]
    output: Any = None
    blanks: Sequence[torch.Tensor] = ()

    @property
    def chain(self) -> list["ModuleCall"]:
        """The calls that are under way when this one returns, outermost first, and then itself."""
        return [*(self.parent.chain if self.parent else ()), self]

    def result(self, blanks: Sequence[torch.Tensor], tensors: Sequence[torch.Tensor]) -> Any:
        """Its result, in the model's own classes, with these tensors in it."""
        return copy.deepcopy(self.output, {id(blank): tensor for blank, tensor in zip(blanks, tensors, strict=True)})


class Intercepted:
    """A private copy of a model, in which every call of a submodule goes through `around`."""

    def __init__(self, model: nn.Module, input_structure: Structure, inputs: Sequence[torch.Tensor]) -> None:
        self.model, self.inputs, self._structure = model, inputs, input_structure
        self._around: Around = lambda _, forward: forward()
        for path, module in model.named_modules():
            if isinstance(module, nn.TransformerEncoder):
                module.use_nested_tensor = False  # as in the stages; choosing it would read the mask's values
            if path:
                vars(module)["forward"] = self._wrapped(path, module.forward)

    def run(self, tensors: Sequence[torch.Tensor], around: Around) -> Any:
        """The model's output."""
        self._around = around
        with torch.inference_mode(False), torch.no_grad():
            return call_model(self.model, self._structure.build(iter(tensors)))

    def _wrapped(self, path: str, forward: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(forward)
        def intercepted(*arguments: Any, **keywords: Any) -> Any:
            return self._around(path, functools.partial(forward, *arguments, **keywords))

        return intercepted


class ModuleTail:
    """Finishes a model from the return of `last`. With `takes_input`, the model's input follows that call's tensors."""

    def __init__(self, model: Intercepted, last: ModuleCall, takes_input: bool) -> None:
        self.reason = ""
        self.placers: Sequence[Placer] = ()
        self.leaves: list[torch.Tensor] = []
        Structure.of(last.output, self.leaves)
        self._model, self._last, self._takes_input = model, last, takes_input
        self._script = [(one, one is not call) for call in last.chain for one in (*call.earlier_siblings, call)]
        self._lock = threading.Lock()  # a module may keep a call's values in its attributes

    def __call__(self, arrays: Sequence[Array]) -> Outputs:
        """The model's output, from the tensors at the last cut."""
        tensors = [
            one.place(array, torch.device("cpu")).clone() for one, array in zip(self.placers, arrays, strict=True)
        ]
        try:
            structure, leaves = self.run(tensors)
            return Outputs(structure, [to_array(leaf).copy() for leaf in leaves])
        except NeedsValues:
            reason = f"it takes a branch that needs more than the output of {self._last.path}"
        except Exception as error:  # the model's own code runs here
            reason = first_line(error)
        raise InputError(f"The model's tail {FAILED_ON_INPUT}: {reason}. Check its values, and that part of the model.")

    def run(self, tensors: Sequence[torch.Tensor]) -> tuple[Structure, list[torch.Tensor]]:
        """The same on torch tensors. Raises NeedsValues, or whatever the model does."""
        script, count = self._script[::-1], len(self.leaves)
        torch.get_num_threads()  # makes a new thread adopt the process's thread count before its first kernel

        def around(path: str, forward: Callable[[], Any]) -> Any:
            if not script:
                return forward()
            call, skipped = script.pop()
            if call.path != path:
                raise NeedsValues
            if skipped:
                return call.result(call.blanks, list(map(placeholder, call.blanks)))
            if call is not self._last:
                return forward()
            finishing.enter_context(shapes_only())
            return call.result(self.leaves, tensors[:count])

        leaves: list[torch.Tensor] = []
        inputs = tensors[count:] if self._takes_input else list(map(placeholder, self._model.inputs))
        with self._lock, ExitStack() as finishing:
            structure = Structure.of(self._model.run(inputs, around), leaves)
        if script or any(isinstance(leaf, Placeholder) for leaf in leaves):
            raise NeedsValues
        return structure, leaves
