"""Problems and plans as versioned JSON. The same documents lie on disk and travel between device and edge."""

from dataclasses import dataclass, fields
from typing import Annotated, Any

from ..base.errors import InputError
from ..base.stored import Format
from ..policy import Plan, Problem
from ..policy.checks import ByKind
from ..policy.strategies import BuiltinRule


@dataclass(frozen=True)
class _StoredPlan(Plan):
    """A plan whose rule is data. A document can name no other rule, so reading one never imports anything."""

    rule: Annotated[BuiltinRule, ByKind()]


class _AsStoredPlan:
    """Has pydantic read and write a `Plan` by way of `_StoredPlan`."""

    def __get_pydantic_core_schema__(self, _: Any, handler: Any) -> Any:
        from pydantic_core import core_schema

        stored = handler.generate_schema(_StoredPlan)
        return core_schema.no_info_after_validator_function(
            lambda plan: Plan(**_fields(plan)),
            stored,
            serialization=core_schema.plain_serializer_function_ser_schema(
                lambda plan: _StoredPlan(**_fields(plan)), return_schema=stored
            ),
        )


@dataclass(frozen=True)
class SavedPlan:
    """A plan with the problem that it solves."""

    problem: Problem
    plan: Annotated[Plan, _AsStoredPlan()]

    def __post_init__(self) -> None:
        if not isinstance(self.plan.rule, BuiltinRule):
            raise InputError(
                f"A {type(self.plan.rule).__name__} cannot be stored or sent: only the built-in rules are data. "
                "Run its policy on the device."
            )
        planned, profiled = len(self.plan.cost_by_placed) - 1, self.problem.profile.stage_count
        if planned != profiled:
            raise InputError(f"plan is for {planned} stages and problem has {profiled}. Plan again.")


def _fields(plan: Plan) -> dict[str, Any]:
    return {field.name: getattr(plan, field.name) for field in fields(Plan)}


PROBLEM = Format("problem", 1, Problem)
PLAN = Format("plan", 1, SavedPlan)
