"""Runs torch.export on a snapshot of a model, and explains what stops it."""

import contextlib
import itertools
import logging
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.export._trace
from torch import nn
from torch.fx.experimental.proxy_tensor import _ModuleStackTracer

from ...base.errors import InputError
from ..structure import Structure, to_array
from .failures import NotExportable, not_exportable
from .graph import Graph
from .placeholders import Answers, ConstantChecks, NeedsValues, Placeholder
from .preserving import preserved
from .recording import record
from .snapshot import call_model, snapshot

# The exporter keeps its state in globals.
_EXPORTING = threading.Lock()


@dataclass(frozen=True)
class Stop:
    """Where to end the graph: as a call of the last of `paths` returns, while the others are under way.

    Attributes:
        number: How many calls of that submodule come before it.
        keeps_input: The graph returns the model's input too.
    """

    paths: Sequence[str]
    number: int
    keeps_input: bool


class _Stopped(BaseException):
    """Carries a submodule's output past the model's own handlers."""


class _Flat(nn.Module):
    """The model as a function from tensors to tensors, so that the exporter need not know its containers."""

    def __init__(
        self, model: nn.Module, input_structure: Structure, stop: Stop | None, answers: Answers | None
    ) -> None:
        super().__init__()
        self.model = model
        if stop:
            _arrange(model, stop)
        # The exporter undoes changes to attributes, so what is learnt here leaves through a function.
        learnt = [input_structure]
        self.structures: Callable[[], list[Structure]] = lambda: learnt
        self.checks: Callable[[], Any] = lambda: ConstantChecks(answers) if answers else contextlib.nullcontext()
        self.keeps_input = bool(stop and stop.keeps_input)

    def forward(self, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        structures = self.structures()
        try:
            with self.checks():
                output = call_model(self.model, structures[0].build(iter(tensors)))
        except _Stopped as stopped:
            output = (stopped.args[0], tensors) if self.keeps_input else stopped.args[0]
        leaves: list[torch.Tensor] = []
        structures[1:] = [Structure.of(output, leaves)]
        return tuple(leaves)


def example_tensors(example_input: Any) -> tuple[Structure, list[torch.Tensor]]:
    """The nesting of an example input, and copies of its tensors."""
    if type(example_input) is tuple and len(example_input) == 1 and hasattr(example_input[0], "shape"):
        example_input = example_input[0]
    leaves: list[Any] = []
    structure = Structure.of(example_input, leaves, "the input")
    if not leaves:
        raise InputError("The example input holds no tensor. Give one, such as torch.zeros(1, 3, 224, 224).")
    with torch.inference_mode(False):
        return structure, [torch.from_numpy(to_array(leaf).copy(order="K")).clone() for leaf in leaves]


def capture(model: nn.Module, structure: Structure, tensors: Sequence[torch.Tensor], stop: Stop | None = None) -> Graph:
    """The graph of `model` for inputs like these. Raises NotExportable if an earlier `stop` might help.

    The plain export comes first, so that a model that needs no more keeps the version that it has always had.
    """
    rebind, answers = False, None
    with _EXPORTING, torch.inference_mode(False), torch.no_grad():
        while True:
            flat, changed = _Flat(snapshot(model, rebind), structure, stop, answers), list[Any]()
            try:
                with preserved(model) as changed, _contained():
                    exported = _exported(flat, tensors)
                if rebind or not changed:
                    return record(exported, tensors, *flat.structures())
            except NotExportable as error:
                if (rebind or not changed) and (
                    answers or not (error.by_data and (answers := _constant_answers(model, structure, tensors)))
                ):
                    raise
            rebind |= bool(changed)  # a hook or a closure wrote to the original, where the copy cannot read it


def _exported(flat: _Flat, tensors: Sequence[torch.Tensor]) -> torch.export.ExportedProgram:
    try:
        exported = torch.export.export(flat, tuple(tensor.clone() for tensor in tensors), strict=False)
    except InputError:
        raise
    except Exception as error:  # the model's own code runs here
        raise not_exportable(error) from None
    if not flat.structures()[1].tensor_count:
        raise InputError("The model returns no tensor. Return its result from forward.")
    return exported


def _constant_answers(model: nn.Module, structure: Structure, tensors: Sequence[torch.Tensor]) -> Answers | None:
    """What the model asks of tensors that do not depend on the input. A buffer that it changes is no constant."""
    private = snapshot(model, rebind=True)
    buffers = [buffer.clone() for buffer in private.buffers()]
    inputs = structure.build(tensor.clone().as_subclass(Placeholder) for tensor in tensors)
    with preserved(model), ConstantChecks() as checks, contextlib.suppress(NeedsValues, Exception):
        call_model(private, inputs)
    pairs = zip(private.buffers(), buffers, strict=False)
    return checks.noted if all(type(now) is Placeholder or torch.equal(now, then) for now, then in pairs) else None


def _arrange(model: nn.Module, stop: Stop) -> None:
    """Have a private copy raise at the stop."""
    under_way = [model, *map(model.get_submodule, stop.paths)]
    forward, numbers = under_way[-1].forward, itertools.count()

    def stopping(*arguments: Any, **keywords: Any) -> Any:
        number, output = next(numbers), forward(*arguments, **keywords)
        if number == stop.number:
            raise _Stopped(output)
        return output

    vars(under_way[-1])["forward"] = stopping
    # The exporter wraps Module.__call__ in a stack of its own, which an exception would leave unbalanced.
    for module in under_way:
        module.__class__ = type(type(module).__name__, (type(module),), {"__call__": nn.Module._call_impl})


@contextlib.contextmanager
def _contained() -> Iterator[None]:
    """Keeps the exporter from disturbing the rest of the process."""
    with contextlib.ExitStack() as stack:
        # It would switch oneDNN off for every thread, so stages running meanwhile would slow down and round
        # differently. That only matters to its decompositions, which are not used here.
        stack.enter_context(_replaced(torch.export._trace, "_ignore_backend_decomps", contextlib.nullcontext))
        # It wraps every module's calls, in every thread, and a tail may be answering meanwhile.
        stack.enter_context(_for_this_thread("call_module", lambda _, forward, args, kwargs: forward(*args, **kwargs)))
        stack.enter_context(_for_this_thread("getattr", lambda _, value, __: value))
        # On failure it prints the partial graph and logs stack dumps.
        stack.enter_context(_replaced(torch.export._trace, "print", lambda *_, **__: None))
        for name in ("torch._subclasses.fake_tensor", "torch.fx.experimental.symbolic_shapes"):
            stack.enter_context(_replaced(logging.getLogger(name), "disabled", True))
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "The tensor attribute")
        yield


def _for_this_thread(name: str, plain: Callable[..., Any]) -> contextlib.AbstractContextManager[None]:
    """Leaves a method of the exporter's tracer to this thread. Others get `plain`."""
    traced, thread = getattr(_ModuleStackTracer, name), threading.get_ident()

    def method(tracer: Any, *arguments: Any) -> Any:
        return traced(tracer, *arguments) if threading.get_ident() == thread else plain(*arguments)

    return _replaced(_ModuleStackTracer, name, method)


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
