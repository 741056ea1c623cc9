import numpy as np
import pytest

from splitwire.lab.calibration.certifying import Test, choosing_count


@pytest.mark.parametrize(("wrong", "count"), [(0, 149), (1, 236), (2, 313), (5, 523)])
def test_the_counts_that_certify_98_percent(wrong, count):
    def passes(count):
        test = Test(0.98, count, binary=True)
        return test.certifies and test.passes([1] * wrong + [0] * (count - wrong))

    assert passes(count) and not passes(count - 1)


def test_too_few_inputs_lean_safe_and_say_how_many_are_needed():
    test = Test(0.98, 100, binary=True)
    assert not test.certifies and test.passes([1] + [0] * 99) and not test.passes([1, 1] + [0] * 98)
    assert test.needed_count == 189 and 189 - choosing_count(189) == 149
    assert test.aim == Test(0.98, 149, binary=True).aim < Test(0.98, 480, binary=True).aim < 0.01


@pytest.mark.parametrize("loss", [0.025, 0.3, 1.0])
def test_a_mean_loss_just_over_the_budget_seldom_passes_whatever_its_shape(loss):
    test, rng = Test(0.98, 400, binary=loss == 1), np.random.default_rng(0)

    def pass_share(mean):
        return np.mean([test.passes((loss * (rng.random(400) < mean / loss)).tolist()) for _ in range(1000)])

    assert pass_share(0.0201) <= 0.055 and pass_share(0.003) > 0.9


def test_the_sequence_stops_at_its_first_failure():
    test = Test(0.9, 100, binary=True)
    assert test.boldest([0, 2, 30, 1], lambda wrong: [1] * wrong + [0] * (100 - wrong)) == (2, 0.98)
    assert test.boldest([30, 1], lambda wrong: [1] * wrong + [0] * (100 - wrong)) is None
