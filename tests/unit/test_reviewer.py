import random

from splitwire.base.tuning import Reviews
from splitwire.device.planning.deployment import IssuedPlan
from splitwire.device.policies.reviewer import Reviewer, Situation, latency_s
from splitwire.link import parse_link
from splitwire.policy import Objective, Problem, Profile, solve

# Sending the input takes 0.1 s, and the edge 0.9 s more.
PROFILE = Profile((10.0,), (0.9,), (0,), (0,), payload_bytes=(1e5, 0))
PROBLEM = Problem(PROFILE, parse_link("fixed:mbps=8").channel(), Objective(1, 0, uses=100))
ISSUED = IssuedPlan(PROBLEM, solve(PROBLEM, placed=0), PROFILE.edge_s, 0.0, 8e6, 1)


def reviewer(follow_drift=True):
    return Reviewer(follow_drift, Reviews(), random.Random(0))


def is_stale(judge, inferences, queue_s=0.0, uses=100, link_shifted=False):
    return judge.review(ISSUED, Situation(0.0, inferences, uses, link_shifted, latency_s(ISSUED, PROFILE, queue_s)))[1]


def test_an_idle_device_asks_for_no_plan_when_the_load_moves():
    judge = reviewer()
    assert [is_stale(judge, inferences, queue_s=10) for inferences in (0, 1, 1)] == [False, True, False]


def test_a_small_drift_waits_for_enough_inferences_and_a_large_one_does_not():
    judge = reviewer()
    judge.asked(0, took_s=1.0)
    for inferences, queue_s, stale in (
        (1, 0.1, False),
        (2, 0.5, True),
        (19, 0.1, False),
        (21, 0.01, False),
        (22, 0.1, True),
    ):
        assert is_stale(judge, inferences, queue_s) == stale


def test_the_link_and_uses_count_even_when_drift_is_not_followed():
    judge = reviewer(follow_drift=False)
    assert not is_stale(judge, 1, queue_s=10) and not is_stale(judge, 2, uses=140)
    assert is_stale(judge, 2, uses=160) and is_stale(judge, 2, link_shifted=True)


def test_reviews_come_early_and_then_by_the_clock():
    judge = reviewer()
    is_stale(judge, 2)
    assert [judge.review_due(*when) for when in ((0.5, 3), (0.5, 4), (3.0, 3))] == [False, True, True]
