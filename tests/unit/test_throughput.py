import pytest

from splitwire.lab.simulation import Simulator
from splitwire.link import parse_link
from splitwire.policy import Objective, Problem, Profile
from splitwire.policy.strategies import Throughput, policy_named

LINK = parse_link("fixed:mbps=8")  # a kB takes a millisecond


def problem(device_ms, edge_ms, payload_kb):
    device_s, edge_s = ([one / 1e3 for one in times] for times in (device_ms, edge_ms))
    profile = Profile(device_s, edge_s, device_s, [0] * len(device_s), [1e3 * size for size in payload_kb])
    return Problem(profile, LINK.channel(), Objective(1, 0))


def test_the_slowest_resource_sets_the_rate_and_not_their_sum():
    balanced = problem([30, 30], [1, 30], [500, 30, 0])
    quickest, steadiest = policy_named("fixed").plan(balanced), Throughput(4).plan(balanced)
    assert (quickest.cut_probabilities[-1], quickest.latency_s) == (1, pytest.approx(0.06))
    assert (steadiest.placed, steadiest.cost, steadiest.latency_s) == (1, pytest.approx(0.03), pytest.approx(0.09))
    score = Simulator(balanced).stream(steadiest, LINK, 500)
    assert score.frame_rate == pytest.approx(1 / 0.03, rel=0.01) and score.dropped == 0
    assert min(score.device_busy, score.link_busy, score.edge_busy) > 0.99
    assert Throughput(1).plan(balanced).cut_probabilities == (0, 0, 1)


def test_two_cuts_are_mixed_where_neither_balances_the_load():
    lopsided = problem([60], [1], [40, 0])
    plan = Throughput(8).plan(lopsided)
    assert plan.cut_probabilities == pytest.approx((0.6, 0.4)) and plan.cost == pytest.approx(0.024)
    assert Simulator(lopsided).stream(plan, LINK, 1000, in_flight=8).frame_rate == pytest.approx(1 / 0.024, rel=0.02)


def test_a_live_source_that_is_too_fast_loses_frames_and_not_time():
    slow = problem([1], [1], [30, 1000])
    short, long = (
        Simulator(slow).stream(Throughput().plan(slow), LINK, count, frame_rate=100) for count in (300, 3000)
    )
    assert long.answered + long.dropped == 3000 and long.answered == pytest.approx(1000, rel=0.01)
    assert long.p99_age_s == pytest.approx(short.p99_age_s, abs=0.011) and long.p99_age_s < 0.075
