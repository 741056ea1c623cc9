import dataclasses
import doctest
import itertools
import math

import numpy as np
import pytest
from planning_cases import REFERENCE, assert_mean, draw_snrs, paper_problem, play, random_distribution, random_problem

from splitwire.policy import (
    Channel,
    Constant,
    Empirical,
    Objective,
    Problem,
    Profile,
    Radio,
    Rayleigh,
    Reading,
    ThresholdRule,
    placement,
    solve,
)
from splitwire.policy.agreement import monotone_probability, same_cut_probability
from splitwire.policy.costs import CostModel
from splitwire.policy.equal_width import closed_form
from splitwire.policy.placement import ALGORITHMS, baseline_costs, cost_breakdown

pytestmark = pytest.mark.filterwarnings("error")
SLACK = 1 + 1e-8


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: f"{case['model']}-{case['distance_m']}-{case['uses']}")
def test_reference_values(case):
    problem = paper_problem(case["model"], case["distance_m"], case["snr_floor_db"], case["uses"] or math.inf)
    for algorithm, thresholds in (("optimal", "optimal_thresholds_all_placed"), ("one-step", "one_step_thresholds")):
        plan = solve(problem, algorithm)
        assert plan.cost_by_placed == pytest.approx(case[algorithm], rel=1e-7)
        assert plan.cost == pytest.approx(min(case[algorithm]), rel=1e-7)
        assert solve(problem, algorithm, placed=8).rule.thresholds == pytest.approx(case[thresholds], rel=1e-7)


def test_optimal_then_hybrid_then_one_step():
    strict = np.zeros(2)
    for seed in range(100):
        optimal, one_step, hybrid = (solve(random_problem(seed), algorithm) for algorithm in ALGORITHMS)
        assert optimal.cost <= hybrid.cost * SLACK and hybrid.cost <= one_step.cost * SLACK, seed
        assert hybrid.placed == one_step.placed
        assert hybrid.cost == pytest.approx(optimal.cost_by_placed[hybrid.placed], rel=1e-9)
        strict += [optimal.cost * 1.0001 < hybrid.cost, hybrid.cost * 1.0001 < one_step.cost]
    assert strict.all(), "the problems are too easy to tell the algorithms apart"


def test_rules_agree_with_one_stage_placed():
    for seed in range(40):
        problem = random_problem(seed)
        assert solve(problem, "optimal", 1).rule == solve(problem, "one-step", 1).rule
        assert same_cut_probability(problem, 1) == pytest.approx(1)
        assert monotone_probability(problem, 1) == pytest.approx(1)


@pytest.mark.parametrize("algorithm", ["optimal", "one-step"])
def test_a_free_stage_never_raises_the_cost(algorithm):
    for seed in range(60):
        costs = np.array(solve(random_problem(seed, uses=math.inf), algorithm).cost_by_placed)
        assert (costs[1:] <= costs[:-1] * SLACK).all(), seed


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_monte_carlo_agrees_with_the_formulas(algorithm):
    problems = [paper_problem(uses=50), *map(random_problem, range(25))]
    for problem in problems:
        plan = solve(problem, algorithm, problem.profile.stage_count)
        cuts, latency_s, energy_j = play(problem, plan.rule.thresholds, draw_snrs(problem, plan.placed))
        assert_mean(latency_s, plan.latency_s)
        assert_mean(energy_j, plan.energy_j)
        download_s = 8 * sum(problem.profile.weights_bytes) / problem.channel.downlink_bps
        weights = problem.objective
        costs = weights.time_weight * (latency_s + download_s / weights.uses) + weights.energy_weight * energy_j
        assert_mean(costs, plan.cost)
        for cut, probability in enumerate(plan.cut_probabilities):
            assert_mean(cuts == cut, probability)


def test_no_perturbed_threshold_does_better():
    for problem in [paper_problem(), *map(random_problem, range(20))]:
        model, plan = CostModel(problem), solve(problem, placed=problem.profile.stage_count)
        for cut, threshold in enumerate(plan.rule.thresholds):
            for other in (0, 0.5 * threshold, 0.99 * threshold, 1.01 * threshold, 2 * threshold, 1, math.inf):
                thresholds = [*plan.rule.thresholds[:cut], other, *plan.rule.thresholds[cut + 1 :]]
                assert plan.cost <= model.evaluate(thresholds).cost * SLACK


def test_optimal_equals_brute_force_over_all_rules_on_atoms():
    snrs = (0.001, 0.05, 0.3, 2.0)
    profile = dataclasses.replace(paper_problem("mlp:width=32,depth=3").profile, payload_bytes=(900, 400, 500, 60))
    problem = Problem(profile, Channel(Radio(), (Empirical(snrs),), 1e6), Objective())
    every_channel = np.array(list(itertools.product(snrs, repeat=4)))
    costs = []
    for thresholds in itertools.product((*snrs, math.inf), repeat=3):
        _, latency_s, energy_j = play(problem, thresholds, every_channel)
        costs.append(0.5 * latency_s.mean() + 0.5 * energy_j.mean())
        assert CostModel(problem).evaluate(thresholds).cost == pytest.approx(costs[-1], rel=1e-12)
    assert solve(problem, placed=3).cost == pytest.approx(min(costs), rel=1e-12)


@pytest.mark.parametrize("rate_bps", [2e3, 1e6, 5e6, 1e9, 1e11])
def test_a_steady_rate_gets_the_best_fixed_cut(rate_bps):
    radio, profile = Radio(1e9, -62), paper_problem().profile
    plan = solve(Problem(profile, Channel(radio, (Constant(radio.snr(rate_bps)),), 1e6), Objective(1, 0)))
    latencies_s = [
        sum(profile.device_s[:cut]) + sum(profile.edge_s[cut:]) + 8 * size / rate_bps
        for cut, size in enumerate(profile.payload_bytes)
    ]
    assert plan.latency_s == pytest.approx(min(latencies_s), rel=1e-12)
    assert plan.placed == np.argmin(latencies_s), "of equal costs, the fewest stages"
    assert plan.cut_probabilities[-1] == 1


def test_a_faster_device_never_sends_early():
    profile = Profile((0.1,), (0.3,), (0,), (0,), payload_bytes=(10, 0))
    plan = solve(Problem(profile, Channel(Radio(), (Rayleigh(1e6),), 1e6), Objective()))
    assert plan.rule.thresholds == (math.inf,)
    assert plan.latency_s == pytest.approx(0.1)


def test_the_rule_sends_at_its_threshold():
    rule = ThresholdRule((2.0, 0.0, math.inf))

    def sends(cut, snr):
        return rule.should_send(cut, [Reading(snr, 1, 0)] * (cut + 1))

    assert sends(0, 2.0) and sends(1, 0.0)
    assert not sends(0, 1.999) and not sends(2, math.inf)


def test_both_probabilities_of_agreement_match_monte_carlo():
    for problem in [paper_problem(), *map(random_problem, range(12))]:
        placed = problem.profile.stage_count
        snrs = draw_snrs(problem, placed)
        optimal, one_step = (solve(problem, name, placed).rule.thresholds for name in ("optimal", "one-step"))
        same = play(problem, optimal, snrs)[0] == play(problem, one_step, snrs)[0]
        assert_mean(same, same_cut_probability(problem, placed))
        says_send = (snrs[:, :-1] >= one_step).astype(int)
        assert_mean((np.diff(says_send) >= 0).all(axis=1), monotone_probability(problem, placed))


def test_closed_form_equals_enumeration():
    rng, placements, misprints = np.random.default_rng(1), set(), 0
    for _ in range(200):
        problem = paper_problem(f"mlp:width={rng.integers(2, 100)},depth={rng.integers(1, 12)}")
        channel = Channel(Radio(2e6, rng.uniform(-60, -15)), (random_distribution(rng),), 5e6)
        problem = Problem(problem.profile, channel, Objective(*rng.uniform(0.05, 1, 2), 10 ** rng.uniform(0, 5)))
        form, plan = closed_form(problem), solve(problem, "one-step")
        assert form.placed == plan.placed
        deepest = solve(problem, "one-step", problem.profile.stage_count)
        assert deepest.rule.thresholds == pytest.approx([form.threshold] * deepest.placed)
        placements.add("none" if plan.placed == 0 else "all" if plan.placed == deepest.placed else "some")
        misprints += form.placed_as_printed != plan.placed
    assert placements == {"none", "some", "all"}
    assert misprints


def test_closed_form_needs_equal_stages():
    assert closed_form(paper_problem("autoencoder")) is None
    assert closed_form(paper_problem("mlp:width=16")).placed == 8


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_parts_add_up_and_upload_is_what_the_rule_spends(algorithm):
    for seed in range(20):
        problem = random_problem(seed)
        plan = solve(problem, algorithm, problem.profile.stage_count)
        parts, profile = cost_breakdown(problem, plan), problem.profile
        assert np.sum(dataclasses.astuple(parts), axis=0) == pytest.approx(plan.cost_by_placed)
        compute = [
            problem.objective.cost(
                sum(profile.device_s[:c]) + sum(profile.edge_s[c:]), sum(profile.device_energy_j[:c])
            )
            for c in range(plan.placed + 1)
        ]
        assert parts.compute[-1] == pytest.approx(np.dot(plan.cut_probabilities, compute))


def test_baselines_are_the_first_and_last_fixed_cuts():
    problem = paper_problem(uses=50)
    model = CostModel(problem)
    assert baseline_costs(problem) == pytest.approx((model.evaluate([]).cost, model.evaluate([math.inf] * 8).cost))


@pytest.mark.parametrize("distance_m", [1e-3, 1, 1e4, 1e7])
@pytest.mark.parametrize("floor_db", [-200, -20, 100])
def test_extreme_input_gives_finite_answers(distance_m, floor_db):
    weights = ({}, {"time_weight": 0}, {"energy_weight": 0}, {"time_weight": 0, "transmit_power_w": 0})
    for model, weight, emptied in itertools.product(
        ("autoencoder", "mlp:width=1"), weights, ((), (0,), (3, 8), range(9))
    ):
        problem = paper_problem(model, distance_m, floor_db, uses=1, **weight)
        sizes = [0 if cut in emptied else size for cut, size in enumerate(problem.profile.payload_bytes)]
        problem = dataclasses.replace(problem, profile=dataclasses.replace(problem.profile, payload_bytes=sizes))
        plans = [solve(problem, algorithm) for algorithm in ALGORITHMS]
        for plan in plans:
            assert np.isfinite([plan.latency_s, plan.energy_j, *plan.cost_by_placed]).all()
            assert sum(plan.cut_probabilities) == pytest.approx(1)
            assert plans[0].cost <= plan.cost * SLACK
        if form := closed_form(problem):
            assert plans[1].cost_by_placed[form.placed] == pytest.approx(plans[1].cost)


def test_the_largest_values_that_pass_validation_do_not_overflow():
    rng = np.random.default_rng(0)
    for _ in range(200):
        profile = Profile(*rng.choice([0, 1e-320, 1, 1e30], (4, 3)), *rng.choice([0, 1e-320, 1, 1e30], (2, 4)))
        snr = [Rayleigh(1e-30), Rayleigh(1e30), Empirical((0, 1e300))][rng.integers(3)]
        channel = Channel(Radio(rng.choice([1, 1e15]), rng.choice([-200, 100])), (snr,), rng.choice([1e-30, 1e30]))
        problem = Problem(profile, channel, Objective(*rng.choice([1e-320, 1, 1e30], 2), 1, rng.choice([0, 1e30])))
        for algorithm in ALGORITHMS:
            assert np.isfinite(solve(problem, algorithm).cost_by_placed).all()


def test_the_quick_start_runs():
    failed, attempted = doctest.testmod(placement)
    assert attempted and not failed
