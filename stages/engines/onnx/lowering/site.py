"""What a lowering rule is given, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ..builder import Builder, Value


@dataclass(frozen=True)
class Site:
    """One call: its arguments under their names in the schema, and the type and shape of its first result."""

    operator: str
    arguments: dict[str, Any]
    dtype: str
    shape: tuple[int, ...]

    def __getitem__(self, name: str) -> Any:
        return self.arguments[name]

    def get(self, name: str, default: Any = None) -> Any:
        """An argument that is optional, or that only some overloads have."""
        value = self.arguments.get(name)
        return default if value is None else value

    @property
    def x(self) -> Value:
        """The first argument, which schemas call `self` or `input`."""
        first: Value = next(iter(self.arguments.values()))
        return first


# A rule may return fewer results than the operator has. The others then cannot be used.
Rule = Callable[[Builder, Site], Value | str | Sequence[Value | str]]


class Rules(dict[str, Rule]):
    """Rules by operator name, without the overload."""

    def add(self, names: str) -> Callable[[Rule], Rule]:
        """A decorator that makes a function the rule for these operators."""

        def register(rule: Rule) -> Rule:
            self.update(dict.fromkeys(names.split(), rule))
            return rule

        return register
