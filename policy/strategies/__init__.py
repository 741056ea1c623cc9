"""Policies: ways to choose the placement and the cut. Take one by name, or implement `Policy` with your own `Rule`."""

from ...base.errors import InputError, suggest
from ..placement import ALGORITHMS
from ..rules import ThresholdRule
from .interface import Policy, RacingRule, Upload
from .markov import Markov, MarkovRule
from .once import Once, OnceRule
from .race import Race
from .race_rule import RaceRule
from .simple import DeviceOnly, EdgeOnly, Fixed, Paper
from .throughput import Throughput

BuiltinRule = ThresholdRule | OnceRule | MarkovRule | RaceRule

_POLICIES = {
    policy.name: policy
    for policy in (EdgeOnly(), DeviceOnly(), Fixed(), Once(), *map(Paper, ALGORITHMS), Markov(), Race())
}
POLICY_NAMES = tuple(_POLICIES)


def policy_named(name: str) -> Policy:
    """Returns the built-in `Policy` of this `name`. Raises InputError unless it is one of `POLICY_NAMES`."""
    if name not in _POLICIES:
        hint = suggest(name[:40], POLICY_NAMES)
        raise InputError(
            f"Unknown policy {name!r:.40}. {hint} Choose from {', '.join(POLICY_NAMES)}.".replace("  ", " ")
        )
    return _POLICIES[name]


__all__ = ["POLICY_NAMES", "Policy", "RacingRule", "Throughput", "Upload", "policy_named"]
