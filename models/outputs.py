"""Keeps one of a model's outputs, so that the others are neither computed nor sent. This imports torch."""

import copy
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import nn

from ..base.errors import InputError
from ..stages.export.snapshot import unwrapped
from ..stages.structure import Structure


def with_one_output(module: nn.Module, name: str | None) -> nn.Module:
    """A module that shares this one's layers, and returns only the output at `name`, such as "logits" or "0.boxes"."""
    if name is None:
        return module
    # A hook keeps the module's own signature and the names of its weights, which a wrapper would change.
    twin = copy.copy(unwrapped(module))
    twin._forward_hooks = OrderedDict(twin._forward_hooks)
    twin.register_forward_hook(_Keep(name))
    return twin


@dataclass(frozen=True)
class _Keep:
    name: str

    def __call__(self, module: nn.Module, inputs: Any, output: Any) -> Any:
        value = output
        for key in self.name.split("."):
            if (value := _part(value, key)) is None:
                raise self._refusal(output)
        return value if key.isdecimal() else {key: value}  # a name may say what the tensor holds

    def _refusal(self, output: Any) -> InputError:
        names = [".".join(map(str, path)) for path in Structure.of(output, []).paths()]
        cure = f"Choose from: {', '.join(names):.300}" if any(names) else "It returns one tensor, so drop --output"
        return InputError(f"The model has no output {self.name!r:.60}. {cure}.")


def _part(value: Any, key: str) -> Any:
    if isinstance(value, Mapping):
        return next((item for own, item in value.items() if str(own) == key), None)
    if isinstance(value, tuple | list) and key.isdecimal():
        return value[int(key)] if int(key) < len(value) else None
    return getattr(value, key, None) if key in getattr(value, "__match_args__", ()) else None
