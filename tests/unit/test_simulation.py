from dataclasses import astuple, replace

import numpy as np
import pytest

from splitwire.lab.comparison.scoring import score
from splitwire.lab.simulation import Simulated, Simulator
from splitwire.link import parse_link
from splitwire.policy import Objective, Problem, Profile, ThresholdRule, solve
from splitwire.policy.strategies import RacingRule, Upload

# At 8 Mbit/s a megabyte takes a second. The device wants the result, so the last cut sends nothing.
PROFILE = Profile((0.4, 0.4), (0.04, 0.04), (1, 2), (0, 0), payload_bytes=(1e6, 1e5, 0), overhead_s=(0.01, 0.01, 0))


class Scripted(RacingRule):
    def __init__(self, stop_at=2, switch_at=None):
        self.stop_at, self.switch_at, self.seen = stop_at, switch_at, []

    def should_send(self, cut, readings):
        return True

    def should_continue(self, cut, readings, upload):
        return cut < self.stop_at

    def should_switch(self, cut, readings, upload):
        self.seen.append((readings[cut].elapsed_s, upload))
        return cut == self.switch_at


def run(rule, mbps=8):
    link = parse_link(f"fixed:mbps={mbps}")
    problem = Problem(PROFILE, link.channel(), Objective(1, 0, transmit_power_w=0.5))
    simulator, passage = Simulator(problem), link.begin(0, 0)
    if rule is None:
        return astuple(simulator.clairvoyant(passage))
    return astuple(simulator.run(replace(solve(problem, placed=2), rule=rule), passage))


def test_a_plain_rule_sends_once():
    assert run(ThresholdRule((float("inf"), 0))) == pytest.approx((1, 0.55, 1.05, 1e5, 0))


def test_a_switch_counts_the_abandoned_bytes_and_their_energy():
    rule = Scripted(stop_at=1, switch_at=1)
    assert run(rule) == pytest.approx((1, 0.55, 1 + 0.5 * 0.5, 5e5, 4e5))
    assert rule.seen == [(0.4, Upload(0, 4e5, 1e6, 0.4))]


def test_a_switch_to_a_cut_that_sends_nothing_ends_the_inference():
    assert run(Scripted(switch_at=2)) == pytest.approx((2, 0.8, 3 + 0.5 * 0.8, 8e5, 8e5))


def test_a_reply_during_a_stage_ends_the_inference_at_once():
    rule = Scripted(switch_at=1)
    assert run(rule, mbps=80) == pytest.approx((0, 0.19, 1 + 0.5 * 0.1, 1e6, 0))
    assert rule.seen == []


def test_clairvoyant_takes_the_cheapest_cut():
    assert [run(None, mbps)[0] for mbps in (80, 8, 0.8)] == [0, 1, 2]


@pytest.mark.parametrize("alike", [1, 10], ids=["independent", "in stretches"])
def test_a_scores_interval_holds_the_true_mean_and_is_no_wider_than_that_needs(alike):
    """Each run has 100 independent latencies, however often each is repeated, so its mean's standard error is 0.01."""
    problem = Problem(PROFILE, parse_link("fixed:mbps=8").channel(), Objective(1, 0))
    runs_s = np.random.default_rng(0).normal(1, 0.1, (30, 100)).repeat(alike, axis=1)
    scores = [score(problem, 0, [Simulated(0, latency_s, 0, 0) for latency_s in run_s]) for run_s in runs_s]
    low_s, high_s = np.array([one.mean_s_ci for one in scores]).T
    assert np.mean((low_s < 1) & (high_s > 1)) >= 0.85
    assert np.mean(high_s - low_s) == pytest.approx(2 * 1.96 * 0.01, rel=0.12)
