import math
from dataclasses import replace

import numpy as np
import pytest
from strategy_cases import ALEXNET, TIME_ONLY, WITH_ENERGY, mean, passages, simulate

from splitwire.base.errors import InputError
from splitwire.lab.simulation import Simulator
from splitwire.link import parse_link
from splitwire.policy import History, Objective, Problem, Profile, Reading, solve
from splitwire.policy.strategies import POLICY_NAMES, Upload, policy_named
from splitwire.protos.documents import PLAN, SavedPlan

OURS = ("edge-only", "device-only", "fixed", "once", "markov", "race")


@pytest.fixture(scope="module")
def links():
    specs = {"memoryless": "nakagami:snr_db=5", "memory": "clarke:snr_db=5,doppler_hz=1", "steady": "fixed:mbps=2"}
    return {name: parse_link(spec) for name, spec in specs.items()}


@pytest.mark.parametrize("kind", ["memoryless", "memory"])
@pytest.mark.parametrize("name", OURS)
def test_a_plan_predicts_what_its_rule_does_on_fresh_samples(links, name, kind):
    problem = Problem(ALEXNET, links[kind].channel(), WITH_ENERGY)
    plan = policy_named(name).plan(problem)
    results = simulate(problem, plan, passages(links[kind], 1000))
    assert mean(results, "latency_s") == pytest.approx(plan.latency_s, rel=0.06)
    assert mean(results, "energy_j") == pytest.approx(plan.energy_j, rel=0.06)
    shares = np.bincount([result.cut for result in results], minlength=plan.placed + 1) / len(results)
    assert shares == pytest.approx(plan.cut_probabilities, abs=0.05)


@pytest.mark.parametrize("objective", [TIME_ONLY, WITH_ENERGY])
def test_the_race_planner_runs_the_same_loop_as_the_simulator(tmp_path, objective):
    rates = np.random.default_rng(1).choice([0, 1, 2, 6, 12], 100)
    (tmp_path / "trace").write_text("".join(f"{0.4 * step:.1f} {rate}\n" for step, rate in enumerate(rates)))
    link = parse_link(f"trace:{tmp_path}/trace,fit=1")
    problem = Problem(ALEXNET, link.channel(), objective)
    plan = policy_named("race").plan(problem)
    results = simulate(problem, plan, [link.begin(0, 0.1 + 40 * (index + 0.5) / 1024) for index in range(1024)])
    assert mean(results, "abandoned_bytes") > 1000
    assert mean(results, "latency_s") == pytest.approx(plan.latency_s, rel=0.005)
    assert mean(results, "energy_j") == pytest.approx(plan.energy_j, rel=0.005)


@pytest.mark.parametrize("kind", ["memoryless", "memory"])
@pytest.mark.parametrize("name", OURS)
def test_placements_are_priced_as_they_are_planned_and_rules_travel(links, name, kind):
    problem = Problem(ALEXNET, links[kind].channel(), replace(WITH_ENERGY, uses=500))
    best = policy_named(name).plan(problem)
    assert best.placed == (8 if name == "device-only" else np.argmin(best.cost_by_placed))
    for placed in (0, 5):
        plan = policy_named(name).plan(problem, placed)
        assert (plan.policy, plan.placed) == (name, placed)
        assert plan.cost == pytest.approx(best.cost_by_placed[placed])
        assert plan.cost == pytest.approx(problem.objective.cost(plan.latency_s, plan.energy_j, plan.download_s))
    assert PLAN.loads(PLAN.dumps(SavedPlan(problem, plan))).plan == plan


def test_on_a_steady_link_the_adaptive_policies_take_the_best_cut(links):
    problem = Problem(ALEXNET, links["steady"].channel(), TIME_ONLY)
    cuts = {
        name: simulate(problem, policy_named(name).plan(problem), passages(links["steady"], 1))[0].cut for name in OURS
    }
    assert cuts == {"edge-only": 0, "device-only": 8, "fixed": 5, "once": 5, "markov": 5, "race": 5}


def test_markov_gives_the_papers_thresholds_when_the_chain_has_no_memory(links):
    profile = Profile((100,) * 3, (0,) * 3, (0,) * 3, (0,) * 3, payload_bytes=(3e4, 3e4, 2e4, 2e4))
    problem = Problem(profile, links["memoryless"].channel(), Objective(0, 1))
    paper = solve(problem, placed=3)
    assert policy_named("markov").plan(problem, 3).rule == paper.rule

    # The same from a fitted chain: independent rates, each held for much longer than an upload and less than a stage.
    radio = problem.channel.radio
    rates_bps = radio.rate_bps(problem.channel.snr[0].sample(np.random.default_rng(0), 1000))
    history = History(1.0, np.repeat(rates_bps, 20))
    rule = policy_named("markov").plan(replace(problem, channel=replace(problem.channel, history=history)), 3).rule
    for cut, threshold in enumerate(paper.rule.thresholds):
        for factor in (0.9, 1.1):
            readings = [Reading(math.nan, factor * radio.rate_bps(threshold), 0)] * 3
            assert rule.should_send(cut, readings) == (factor > 1)


def test_memory_pays_when_the_rate_changes_during_an_upload():
    link = parse_link("clarke:snr_db=5,doppler_hz=4")
    problem, met = Problem(ALEXNET, link.channel(), TIME_ONLY), passages(link, 500)
    race, markov, paper = (
        mean(simulate(problem, policy_named(name).plan(problem), met), "latency_s")
        for name in ("race", "markov", "optimal")
    )
    assert race < markov < paper


def test_markov_meets_rates_that_its_history_never_showed():
    steady = parse_link("fixed:mbps=50").channel()
    problem = Problem(ALEXNET, replace(steady, history=History(0.1, (50e6,) * 100)), TIME_ONLY)
    plan = policy_named("markov").plan(problem)
    met = [parse_link(f"fixed:mbps={mbps}").begin(0, 0) for mbps in (500, 50, 10, 2, 0.1)]
    assert [result.cut for result in simulate(problem, plan, met)] == [0, 0, 0, 5, 8]


@pytest.mark.parametrize("spec", ["clarke:snr_db=0,bandwidth_mhz=1", "rayleigh:snr_db=0,bandwidth_mhz=1"])
def test_race_counts_the_time_that_encoding_takes_from_computing(spec):
    link, blind = parse_link(spec), replace(ALEXNET, overhead_s=(0.06,) * 9)
    problem = Problem(replace(blind, encode_s=(0.05,) * 9), link.channel(), TIME_ONLY)
    aware, met = policy_named("race").plan(problem), passages(link, 400)
    plans = aware, policy_named("race").plan(replace(problem, profile=blind)), policy_named("fixed").plan(problem)
    aware_s, blind_s, fixed_s = (mean(simulate(problem, plan, met), "latency_s") for plan in plans)
    assert (
        aware_s < 0.95 * blind_s and aware_s <= 1.01 * fixed_s and aware.latency_s == pytest.approx(aware_s, rel=0.05)
    )


def test_race_counts_energy_and_the_cost_of_switching(links):
    def rule(profile, objective):
        return policy_named("race").plan(Problem(profile, links["steady"].channel(), objective), 8).rule

    readings = [links["steady"].begin(0, 0).read(0, 0)] * 9
    fresh, nearly_done = Upload(0, 0, 150528, 0), Upload(0, 110_000, 150528, 0.29)
    assert rule(ALEXNET, TIME_ONLY).should_continue(0, readings, fresh)
    assert not rule(ALEXNET, Objective(0.5, 0.5)).should_continue(0, readings, fresh)
    assert rule(ALEXNET, TIME_ONLY).should_switch(5, readings, nearly_done)
    costly = replace(ALEXNET, overhead_s=(0.001,) + (0.1,) * 8)
    assert not rule(costly, TIME_ONLY).should_switch(5, readings, nearly_done)


@pytest.mark.parametrize("name", ["once", "markov", "race"])
def test_long_models_are_planned_and_followed(links, name):
    rng = np.random.default_rng(0)
    stage_s = rng.uniform(0, 0.01, 200)
    profile = Profile(stage_s, stage_s / 10, stage_s, [1e4] * 200, np.geomspace(4e5, 4e3, 201) * rng.uniform(1, 3, 201))
    problem = Problem(profile, links["memory"].channel(), WITH_ENERGY)
    plan = policy_named(name).plan(problem, 151)
    results = simulate(problem, plan, passages(links["memory"], 200))
    assert mean(results, "latency_s") == pytest.approx(plan.latency_s, rel=0.08)
    assert plan.cost < policy_named("fixed").plan(problem, 151).cost * 1.1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("history", [None, History(1e-9, (0,)), History(1e9, (0, 1e30)), History(0.1, (0, 0, 1e6))])
def test_extreme_problems_give_finite_plans(links, history):
    profile = Profile((0, 1e-3, 1e3), (1, 0, 0), (0, 1, 0), (0, 1, 1e12), payload_bytes=(1e12, 0, 5, 0))
    for objective in (TIME_ONLY, Objective(0, 1, uses=1, transmit_power_w=0), WITH_ENERGY):
        problem = Problem(profile, replace(links["memoryless"].channel(), history=history), objective)
        for name in OURS:
            plan = policy_named(name).plan(problem)
            assert np.isfinite(plan.cost_by_placed).all()
            assert sum(plan.cut_probabilities) == pytest.approx(1)


def test_bad_names_placements_and_rules_are_refused(links):
    problem = Problem(ALEXNET, links["memory"].channel(), TIME_ONLY)
    with pytest.raises(InputError, match="Did you mean markov"):
        policy_named("markow")
    for name in POLICY_NAMES:
        with pytest.raises(InputError, match="placed is 9"):
            policy_named(name).plan(problem, 9)
    rule = policy_named("race").plan(problem).rule
    with pytest.raises(InputError, match="outlook has 1 values"):
        replace(rule, outlook=(1,))
    with pytest.raises(InputError, match="out of order"):
        replace(rule.start, cuts=rule.start.cuts[::-1])


def test_changing_the_scored_part_of_a_trace_changes_no_plan(tmp_path):
    fitted = np.cumsum(np.random.default_rng(0).geometric(0.2, 4000))
    problems = []
    for gap_ms in (2, 50):
        stamps = [*fitted[fitted <= 15_000], *range(15_000 + gap_ms, 30_001, gap_ms)]
        (tmp_path / "trace").write_text("\n".join(map(str, [1, *stamps])))
        problems.append(Problem(ALEXNET, parse_link(f"trace:{tmp_path}/trace").channel(), TIME_ONLY))
    for name in POLICY_NAMES:
        assert policy_named(name).plan(problems[0]) == policy_named(name).plan(problems[1])


def test_race_is_near_clairvoyant_and_beats_the_rest_on_each_sample_trace(shared_data):
    paths = sorted((shared_data / "traces").glob("*/*"))
    assert paths
    for path in paths:
        link = parse_link(f"trace:{path}")
        problem, met = Problem(ALEXNET, link.channel(), TIME_ONLY), passages(link, 200)
        means_s = {
            name: mean(simulate(problem, policy_named(name).plan(problem), met), "latency_s") for name in POLICY_NAMES
        }
        best_s = mean(map(Simulator(problem).clairvoyant, met), "latency_s")
        assert best_s <= means_s["race"] <= min(1.03 * best_s, *means_s.values()), path.name
