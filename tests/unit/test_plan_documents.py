import dataclasses
import json
import math
import re

import pytest
from planning_cases import paper_problem, random_problem
from scipy import stats

from splitwire.base.errors import InputError
from splitwire.policy import (
    Channel,
    Empirical,
    History,
    Nakagami,
    Objective,
    PaperScenario,
    PathLoss,
    Radio,
    Rayleigh,
    Rule,
    ThresholdRule,
    from_scipy,
    solve,
)
from splitwire.policy.strategies import POLICY_NAMES, policy_named
from splitwire.protos.documents import PLAN, PROBLEM, SavedPlan

pytestmark = pytest.mark.filterwarnings("error")
GOOD = paper_problem()


def test_plans_survive_the_round_trip():
    channel = Channel(Radio(), (from_scipy(stats.gamma(2)),), 1e6, History(0.1, (1e6, 0, 2e6)))
    for problem in [dataclasses.replace(GOOD, channel=channel), *map(random_problem, range(30))]:
        saved = SavedPlan(problem, solve(problem, placed=problem.profile.stage_count))
        assert PROBLEM.loads(PROBLEM.dumps(problem)) == problem
        assert PLAN.loads(PLAN.dumps(saved)) == saved


@pytest.mark.parametrize("name", POLICY_NAMES)
def test_every_builtin_rule_survives_the_round_trip(name):
    history = History(0.01, [1e5, 1e5, 4e6, 4e6, 4e6, 1e6] * 40)
    problem = dataclasses.replace(GOOD, channel=dataclasses.replace(GOOD.channel, history=history))
    saved = SavedPlan(problem, policy_named(name).plan(problem))
    assert PLAN.loads(PLAN.dumps(saved)) == saved


def test_never_is_stored_as_strict_json():
    saved = SavedPlan(GOOD, dataclasses.replace(solve(GOOD, placed=1), rule=ThresholdRule((math.inf,))))
    json.loads(PLAN.dumps(saved), parse_constant=pytest.fail)
    assert PLAN.loads(PLAN.dumps(saved)) == saved


@pytest.mark.parametrize(
    ("path", "value", "named"),
    [
        ("problem.profile.device_s.2", "NaN", "device_s[2]"),
        ("problem.profile.edge_s.0", -1, "edge_s[0]"),
        ("problem.profile.payload_bytes.8", "Infinity", "payload_bytes[8]"),
        ("problem.profile.weights_bytes.1", 1e31, "weights_bytes[1]"),
        ("problem.profile.device_s", [1] * 2001, "device_s has 2,001"),
        ("problem.profile.overhead_s", [1], "overhead_s"),
        ("problem.profile.names.0", "x" * 1001, "names"),
        ("problem.objective.uses", 0, "uses"),
        ("problem.channel.downlink_bps", 0, "downlink_bps"),
        ("problem.channel.radio.snr_floor_db", "-Infinity", "snr_floor_db"),
        ("problem.channel.snr.0.mean_snr", -1, "mean_snr"),
        ("problem.channel.snr.0.kind", "os.system", "kind"),
        ("problem.channel.snr", [], "snr has 0"),
        ("problem.channel.snr", [{"kind": "constant", "snr": 1}] * 2, "2 distributions for 9 cuts"),
        ("problem.channel.snr.0", {"kind": "empirical", "snrs": [1] * 100_001}, "snrs has 100,001"),
        ("problem.channel.snr.0", {"kind": "tabulated", "low_db": 0, "high_db": 1, "probabilities": [1, 0]}, "cdf"),
        ("problem.channel.history", {"step_s": 1, "rates_bps": [1] * 20_001}, "rates_bps"),
        ("plan.placed", 9, "placed"),
        ("plan.cost", "NaN", "cost"),
        ("plan.rule.thresholds", [1], "1 thresholds"),
        ("plan.rule.thresholds.0", "NaN", "thresholds[0]"),
        ("plan.rule.kind", "pickle", "kind"),
        ("plan.cost_by_placed", [1] * 12, "11 stages"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_document_is_refused_with_its_field_named(path, value, named):
    document = inner = json.loads(PLAN.dumps(SavedPlan(GOOD, solve(GOOD))))
    *parents, last = (int(key) if key.isdigit() else key for key in path.split("."))
    for key in parents:
        inner = inner[key]
    inner[last] = value
    with pytest.raises(InputError, match=re.escape(named)):
        PLAN.loads(json.dumps(document))


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: PathLoss().mean_snr(-5, 0.1), "distance_m"),
        (lambda: PathLoss().mean_snr(1e-29, 0.1), "distance_m"),
        (lambda: Objective(0, 0), "both 0"),
        (lambda: Objective(time_weight=math.nan), "time_weight"),
        (lambda: PaperScenario(device_hz=0), "device_hz"),
        (lambda: Nakagami(1, 0.2), "m is 0.2"),
        (lambda: Empirical((1,), (0,)), "weights"),
        (lambda: Channel(Radio(), Rayleigh(1), 1), "tuple"),
        (lambda: Channel(Radio(), (stats.expon(),), 1), "from_scipy"),
        (lambda: solve(GOOD, "best"), "one-step"),
        (lambda: solve(GOOD, placed=-1), "placed"),
        (lambda: solve(GOOD, placed=1.5), "placed"),
    ],
)
def test_bad_arguments_are_refused(make, named):
    with pytest.raises(InputError, match=named):
        make()


def test_a_users_rule_cannot_be_stored():
    class Eager(Rule):
        def should_send(self, cut, readings):
            return True

    with pytest.raises(InputError, match="Eager"):
        SavedPlan(GOOD, dataclasses.replace(solve(GOOD), rule=Eager()))
