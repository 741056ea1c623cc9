import numpy as np
import pytest

from splitwire.base.drift import Drift


def test_most_of_a_slowdown_reaches_what_was_not_measured():
    drift = Drift({"seen": 1.0, "unseen": 4.0})
    for _ in range(10):
        drift.observe({"seen": 3.0})
    assert drift["seen"] == pytest.approx(3, rel=0.02)
    assert 8 < drift["unseen"] <= 12


def test_one_stall_is_mostly_ignored():
    drift = Drift({0: 1.0})
    for time_s in [1.0] * 20 + [100.0]:
        drift.observe({0: time_s})
    assert 1 < drift[0] < 1.2


@pytest.mark.parametrize("period", [2, 3, 4])
def test_regular_stalls_are_expected(period):
    drift, estimates, times_s = Drift({0: 1.0}), [], ([1.0] * (period - 1) + [5.0]) * 50
    for time_s in times_s:
        estimates.append(drift[0])
        drift.observe({0: time_s})
    assert np.mean(estimates) == pytest.approx(np.mean(times_s), rel=0.05)


def test_a_wrong_profile_is_mended_without_bias():
    rng, truth = np.random.default_rng(0), {0: 1.0, 1: 5.0, 2: 0.2}
    drift, estimates = Drift(dict.fromkeys(truth, 1.0)), []
    for _ in range(2000):
        drift.observe({key: truth[key] * rng.lognormal(-0.005, 0.1) for key in range(rng.integers(1, 4))})
        estimates.append([drift[key] for key in truth])
    assert np.mean(estimates[100:], axis=0) == pytest.approx(list(truth.values()), rel=0.02)


@pytest.mark.parametrize("used", [[0], [0, 1, 2], [0, 0, 0, 3]])
@pytest.mark.parametrize("together", [False, True])
def test_noise_and_stalls_never_carry_an_unused_estimate_away(used, together):
    rng, truth = np.random.default_rng(0), dict(enumerate([5.0, 3.0, 2.0, 0.1, 1.0]))
    drift = Drift(truth)
    for index in range(10_000):
        stall = 5 if index % 100 < 2 else 1
        keys = used[: rng.integers(len(used)) + 1] if together else [rng.choice(used)]
        drift.observe({key: truth[key] * stall * rng.lognormal(0, 0.2) for key in keys})
    assert [drift[key] for key in truth] == pytest.approx(list(truth.values()), rel=0.4)
