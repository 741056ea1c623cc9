"""Runs a program on torch tensors. All that can be decided in advance is decided when it is loaded."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from ....base.errors import InputError
from ...program import Call, Program
from .arguments import Reference, read_arguments
from .operators import find_operator


@dataclass(slots=True)
class Step:
    """A call, ready to run: its arguments in place but for the tensors."""

    name: str
    function: Callable[..., Any]
    names: list[str]  # of the positional arguments
    positional: list[Any]
    keywords: dict[str, Any]
    tensors: list[tuple[int, int]]  # position, value number
    nested: list[tuple[int | str, Any]]  # position or keyword, and an argument with references somewhere in it
    result_count: int
    returns_many: bool
    frees: list[int] = field(default_factory=list)

    def bind(self, values: Sequence[Any]) -> tuple[list[Any], dict[str, Any]]:
        """The positional and keyword arguments, with tensors from `values`."""
        positional, keywords = self.positional.copy(), self.keywords
        for position, number in self.tensors:
            positional[position] = values[number]
        for place, argument in self.nested:
            if isinstance(place, int):
                positional[place] = _resolve(argument, values)
            else:
                keywords = {**keywords, place: _resolve(argument, values)}
        return positional, keywords


class Interpreter:
    """A program as a pure function of (inputs, weights), which torch can trace.

    The weights come in the order of `program.weights`. Operators and arguments are checked here; sizes are not.
    """

    def __init__(self, program: Program, device: torch.device | str = "cpu") -> None:
        self.steps: list[Step] = []
        self.outputs = program.outputs
        value_count = len(program.inputs) + len(program.weights)
        last_steps: dict[int, Step] = {}
        for call in program.calls:
            step, used = prepare_step(call, value_count, torch.device(device))
            self.steps.append(step)
            last_steps.update(dict.fromkeys([*used, *range(value_count, value_count + call.result_count)], step))
            value_count += call.result_count
        if not all(0 <= number < value_count for number in self.outputs):
            raise InputError("The program returns a value that it does not compute.")
        for number in last_steps.keys() - set(self.outputs):
            last_steps[number].frees.append(number)

    def __call__(self, inputs: Sequence[torch.Tensor], weights: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        """The stage's outputs."""
        values: list[Any] = [*inputs, *weights]
        for step in self.steps:
            positional, keywords = step.bind(values)
            if step.returns_many:
                values.extend(step.function(*positional, **keywords))
            else:
                values.append(step.function(*positional, **keywords))
            for number in step.frees:
                values[number] = None
        return [values[number] for number in self.outputs]


def prepare_step(call: Call, value_count: int, device: torch.device) -> tuple[Step, list[int]]:
    """The step for a call that follows `value_count` values, and the numbers of those that it reads."""
    operator = find_operator(call.operator)
    schema = operator._schema
    arguments = read_arguments(call, operator, value_count, device)
    names = []
    for entry in schema.arguments:
        if entry.kwarg_only or entry.name not in arguments:
            break
        names.append(entry.name)
    returns_many = len(schema.returns) > 1 or str(schema.returns[0].type) != "Tensor"
    positional = [arguments[name] for name in names]
    keywords = {name: value for name, value in arguments.items() if name not in names}
    function = _instance_norm if call.operator.startswith("instance_norm.") else operator
    step = Step(call.operator, function, names, positional, keywords, [], [], call.result_count, returns_many)
    used = []
    for name, value in arguments.items():
        items = value if isinstance(value, list) else [value]
        numbers = [item.number for item in items if isinstance(item, Reference)]
        used += numbers
        if isinstance(value, Reference) and name in names:
            step.tensors.append((names.index(name), value.number))
        elif numbers:
            step.nested.append((names.index(name) if name in names else name, value))
    return step, used


def _instance_norm(x: Any, weight: Any, bias: Any, mean: Any, variance: Any, *rest: Any) -> Any:
    """Older versions of torch write the running statistics back even in eval mode, so they get copies."""
    copies = (None if one is None else one.clone() for one in (mean, variance))
    return torch.ops.aten.instance_norm.default(x, weight, bias, *copies, *rest)


def _resolve(argument: Any, values: Sequence[Any]) -> Any:
    if isinstance(argument, list):
        return [_resolve(item, values) for item in argument]
    return values[argument.number] if isinstance(argument, Reference) else argument
