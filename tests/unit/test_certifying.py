import numpy as np
import pytest

from splitwire.lab.calibration.certifying import Loss, Test, choosing_count, divide


def wrong_among(wrong, count):
    return [Loss(1)] * wrong + [Loss(0)] * (count - wrong)


@pytest.mark.parametrize(("wrong", "count"), [(0, 149), (1, 236), (2, 313), (5, 523)])
def test_the_counts_that_certify_98_percent(wrong, count):
    def passes(count):
        test = Test(0.98, count, binary=True)
        return test.certifies and test.passes(wrong_among(wrong, count))

    assert passes(count) and not passes(count - 1)


def test_too_few_inputs_lean_safe_and_say_how_many_are_needed():
    test = Test(0.98, 100, binary=True)
    assert not test.certifies and test.passes(wrong_among(1, 100)) and not test.passes(wrong_among(2, 100))
    assert test.needed_count == 189 and 189 - choosing_count(189) == 149
    assert test.aim == Test(0.98, 149, binary=True).aim < Test(0.98, 480, binary=True).aim < 0.01


@pytest.mark.parametrize("loss", [0.025, 0.3, 1.0])
def test_a_mean_loss_just_over_the_budget_seldom_passes_whatever_its_shape(loss):
    test, rng = Test(0.98, 400, binary=loss == 1), np.random.default_rng(0)

    def pass_share(mean):
        return np.mean([test.passes(list(map(Loss, loss * (rng.random(400) < mean / loss)))) for _ in range(1000)])

    assert pass_share(0.0201) <= 0.055 and pass_share(0.003) > 0.9


def test_the_sequence_stops_at_its_first_failure():
    test = Test(0.9, 100, binary=True)
    assert test.boldest([0, 2, 30, 1], lambda wrong: wrong_among(wrong, 100)) == (2, 0.98)
    assert test.boldest([30, 1], lambda wrong: wrong_among(wrong, 100)) is None


def test_frames_without_boxes_prove_nothing():
    """One frame in twenty holds objects, and the codec loses a tenth of them."""
    losses = [Loss(0.1, 1)] * 200 + [Loss(0, 0)] * 3800
    test = Test(0.98, len(losses), binary=False, weight=0.05)
    assert test.certifies and not test.passes(losses)
    assert test.boldest([0], lambda _: [Loss(0.001, 1)] * 200 + [Loss(0, 0)] * 3800) == (0, pytest.approx(0.999))
    assert not Test(0.98, 320, binary=False, weight=0.05).certifies


def test_a_share_of_boxes_just_over_the_budget_seldom_passes_when_the_busy_frames_lose_them():
    rng, counts, shares = np.random.default_rng(0), np.array([0, 1, 10]), np.array([0.3, 0.6, 0.1])
    test = Test(0.9, 600, binary=False, weight=counts @ shares / 10)

    def pass_share(lost_share):
        chance = lost_share * (counts @ shares) / (10 * shares[2])
        runs = [rng.choice(counts, 600, p=shares) / 10 for _ in range(300)]
        return np.mean([test.passes(list(map(Loss, (run == 1) * (rng.random(600) < chance), run))) for run in runs])

    assert pass_share(0.101) <= 0.06 and pass_share(0.005) > 0.8


def test_both_parts_get_their_share_of_the_inputs_with_boxes():
    choosing, held_out = divide([0] * 190 + [3] * 10)
    assert (len(choosing), len(held_out)) == (40, 160) and sorted(choosing + held_out) == list(range(200))
    assert sum(index >= 190 for index in choosing) == 2
    assert divide([1] * 200) == (list(range(40)), list(range(40, 200)))
