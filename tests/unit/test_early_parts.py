"""The parts behind exits and drafts that need no model."""

from dataclasses import replace

import numpy as np
import pytest
from early_cases import picture
from PIL import Image
from scipy.stats import binom

from splitwire.device.costs.watch import Habits, Watch
from splitwire.device.trace import Proposed
from splitwire.lab.calibration import certifying, pace
from splitwire.lab.calibration.certifying import Loss, Test
from splitwire.lab.calibration.drafts import matched_classes
from splitwire.lab.calibration.grouping import one_of_each_group
from splitwire.lab.calibration.heads import fit_head
from splitwire.lab.calibration.risks import Risks
from splitwire.models.answers import kind_of
from splitwire.models.inputs import Input
from splitwire.payloads.ladders import Exit, Step
from splitwire.payloads.proposers import LearntHead, Pooling
from splitwire.stages.manifest import Blob, Manifest, StageInfo
from splitwire.stages.specs import TensorSpec


@pytest.mark.parametrize(("shape", "axis"), [((1, 5, 4, 3), 1), ((1, 4, 3, 5), 3), ((1, 7, 5), 2), ((1, 5), 1)])
def test_pooling_gives_each_channels_mean_and_deviation(shape, axis):
    tensor = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    rows = np.moveaxis(tensor, axis, -1).reshape(-1, 5)
    expected = {2: [rows[0]], 3: [rows.mean(0), rows.std(0), rows[0]], 4: [rows.mean(0), rows.std(0)]}[len(shape)]
    row = Pooling(0, axis)([tensor])
    assert row == pytest.approx(np.concatenate(expected), abs=1e-5)
    assert len(row) == Pooling(0, axis).width([TensorSpec.of(tensor)])


def test_a_head_generalises_as_its_left_out_logits_say_and_knows_a_stranger():
    rng = np.random.default_rng(0)
    causes = rng.normal(size=(800, 4))
    rows = (causes @ rng.normal(size=(4, 300)) + rng.normal(size=(800, 300))).astype(np.float32)
    logits = np.abs(causes[:, :2]) + causes[:, 2:]
    fitted = fit_head(rows[:400], logits[:400])
    head = LearntHead(fitted.tensors)
    found, distances = map(np.array, zip(*map(head, rows[400:]), strict=True))

    error = np.std(found - logits[400:])
    assert error < 0.4 * logits.std() and error == pytest.approx(np.std(fitted.left_out_logits - logits[:400]), rel=0.2)
    assert np.mean(distances > head.reach) < 0.06
    assert all(head(row + rng.normal(0, 2, 300).astype(np.float32))[1] > head.reach for row in rows[400:420])
    assert fit_head(np.ones((50, 8), np.float32), logits[:50]) is None


def test_risks_order_thresholds_even_where_no_answer_was_wrong():
    rng = np.random.default_rng(0)
    margins = rng.uniform(0, 10, 5000)
    hard = Risks(margins, rng.random(5000) < 1 / (1 + np.exp(margins)))
    assert hard.threshold(0.01) == pytest.approx(2.25, abs=0.25) and hard.share(0.01) == pytest.approx(0.775, abs=0.03)
    easy = Risks(margins + 3, np.zeros(5000))
    assert easy.share(0.01) == 1 and easy.threshold(1) >= 3


def test_the_test_gets_no_input_that_it_cannot_use():
    for count in (189, 400, 1200, 2000):
        tested = certifying.testing_count(count, 0.98)
        assert Test(0.98, tested, binary=True).certifies and (abs(tested - count / 2) < 45 or tested == 149)
        assert binom.ppf(0.05, tested, 0.02) > binom.ppf(0.05, tested - 1, 0.02)
    assert certifying.testing_count(6000, 0.98) >= 4800


def test_a_protected_class_cannot_hide_in_the_budget():
    losses = [Loss(float(place < 3)) for place in range(3000)]
    test = Test(0.98, 3000, binary=True)
    assert test.passes(losses) and not replace(test, protected=(tuple(range(150)),)).passes(losses)
    assert replace(test, protected=(tuple(range(3, 153)),)).passes(losses)


def test_copies_bursts_and_pans_count_once_but_a_small_defect_counts():
    def given(image):
        return Input(pixels=np.asarray(image))

    rng = np.random.default_rng(0)
    scenes = [picture(seed) for seed in range(30)]
    noisy = (np.asarray(scenes[0]) + rng.normal(0, 4, (120, 160, 3))).clip(0, 255).astype(np.uint8)
    pan = [Image.fromarray(np.roll(scenes[1], step, 1)) for step in range(1, 30)]
    defective = scenes[2].copy()
    defective.paste((0, 0, 0), (40, 45, 50, 53))
    inputs = [*map(given, (*scenes, noisy, scenes[3].resize((80, 60)).resize((160, 120)), *pan, defective)), Input()]
    assert one_of_each_group(inputs) == [*inputs[:30], *inputs[-2:]]


def classifier(labels, answer="classes"):
    stage = StageInfo("only", Blob.of(b""), Blob.of(b""), {}, 0, 0)
    cuts = ((TensorSpec("float32", (1, 99)),), (TensorSpec("float32", (1, len(labels))),))
    return Manifest("model", "0" * 16, False, (stage,), cuts, labels=tuple(labels), answer=answer)


@pytest.mark.parametrize(
    ("draft", "model", "expected"),
    [
        (["Tabby_cat", "dog, Canis"], ["dog", "tabby cat"], [1, 0]),
        (["cat", "cow", "dog"], ["dog", "cat"], [2, 0]),
        (["cat", "cow"], ["dog", "cat"], None),
        (["cat", "cat", "dog"], ["dog", "cat"], None),
        ([*"abcdefghi", "crane", "crane bird"], [*"abcdefghi", "crane", "crane"], list(range(11))),
        ([*"abcdefghi", "crane", "cow"], [*"abcdefghi", "crane", "crane"], None),
    ],
)
def test_a_drafts_classes_are_matched_by_name(draft, model, expected):
    found = matched_classes(classifier(draft), kind_of(classifier(model)))
    assert (None if found is None else found.tolist()) == expected
    assert matched_classes(classifier(draft, "labels"), kind_of(classifier(model))) is None


def watched(count, loss=0.01, passed_share=0.5, strange_share=0.02, seed=0, watch=None):
    """A watch after so many inputs, and the share of them on which its rung was trusted."""
    watch = watch or Watch({("exit", 0): Habits(0.5, 0.02)}, 0.02)
    rng = np.random.default_rng(seed)
    trusted = 0
    for number in range(count):
        if watch.resting(number):
            continue
        is_strange = rng.random() < strange_share
        watch.saw(Proposed(Step(Exit(1, "exit"), key=0), 0.0, rng.random() > passed_share, is_strange))
        is_wrong = rng.random() < loss
        if watch.doubted:
            watch.checked("exit", float(is_wrong), number)
        elif is_wrong and rng.random() < 0.02:
            watch.failed_audit("exit")
        trusted += not watch.doubted
    return watch, trusted / count


def test_a_sound_rung_is_trusted_nearly_always_even_after_a_harmless_change():
    assert np.mean([watched(5000, seed=seed)[1] for seed in range(10)]) > 0.9
    assert np.mean([watched(5000, passed_share=0.2, seed=seed)[1] for seed in range(10)]) > 0.8


@pytest.mark.parametrize("change", [{"passed_share": 0.75}, {"passed_share": 0.25}, {"strange_share": 0.15}])
def test_a_harmful_change_that_shows_is_stopped_within_500_inputs(change):
    for seed in range(10):
        assert watched(500, loss=0.08, seed=seed, **change)[0].doubted


def test_a_harmful_change_that_does_not_show_is_left_to_the_audits():
    assert np.mean([watched(5000, loss=0.2, seed=seed)[1] for seed in range(10)]) < 0.1


def test_the_time_left_follows_the_pace_so_far():
    times_s = iter([100.0, 105.0, 110.0, 111.0])
    estimate = pace.Pace(lambda: next(times_s)).left_s
    first, halfway, late = estimate(pace.TRUTH, 0, 10), estimate(pace.TRUTH, 5, 10), estimate(pace.WHOLE, 0, 1)
    assert first is None and estimate("Video", 0, 1) is None
    assert (halfway, late) == pytest.approx((105, 14))  # a pass takes 10 s, and 10.5 and then 1.4 are left
