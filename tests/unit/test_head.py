"""Reading a detector's raw output."""

import numpy as np
import pytest
import torch
from yolo_cases import plain_table

from splitwire.base import InputError
from splitwire.stages.head import MOST_BOXES, Head
from splitwire.stages.specs import TensorSpec


def head_for(form, raw, min_score=0.25):
    return Head(form, min_score, (TensorSpec.of(raw),))


def random_output(form, seed, count=250):
    rng = np.random.default_rng(seed)
    boxes = np.column_stack([rng.uniform(0, 100, (count, 2)), rng.uniform(20, 60, (count, 2))])
    if form == "rows":
        corners = np.column_stack([boxes[:, :2], boxes[:, :2] + boxes[:, 2:]])
        return np.column_stack([corners, rng.random(count) ** 3, rng.integers(0, 3, count)]).astype(np.float32)
    rows = np.column_stack([boxes, rng.random((count, 4)) ** 3]).astype(np.float32)
    return rows.T[None] if form == "yolov8" else rows[None]


@pytest.mark.parametrize("form", ["yolov5", "yolov8", "rows"])
@pytest.mark.parametrize("seed", range(5))
def test_it_keeps_the_boxes_that_torchvision_keeps(form, seed):
    raw = random_output(form, seed)
    expected = plain_table(torch.from_numpy(raw), form)
    table = head_for(form, raw).read(raw)
    assert 10 < len(expected) < MOST_BOXES
    assert np.allclose(table[: len(expected)], expected, atol=1e-4) and not table[len(expected) :].any()


def test_of_too_many_boxes_the_surest_stay_and_broken_ones_never_do():
    apart = np.arange(1000.0)[:, None] * 10 + [0, 0, 5, 5]
    raw = np.column_stack([apart, np.linspace(0.3, 1, 1000), np.zeros(1000)]).astype(np.float32)
    raw[-1, 0] = np.nan
    table = head_for("rows", raw).read(raw)
    assert np.array_equal(table, raw[-2 : -2 - MOST_BOXES : -1])


@pytest.mark.parametrize(("form", "given"), [("yolov5", "yolov8"), ("yolov8", "yolov5"), ("rows", "yolov5")])
def test_another_familys_output_is_refused(form, given):
    with pytest.raises(InputError, match=f"--boxes {form} reads"):
        head_for(form, random_output(given, 0))


def test_logits_and_a_column_that_holds_no_classes_are_refused():
    logits = random_output("yolov8", 0) - 0.5
    one_class_yolov5 = random_output("yolov5", 0)[..., :6]
    for form, raw in (("yolov8", logits), ("rows", one_class_yolov5)):
        with pytest.raises(InputError, match="scores from 0 to 1 and whole class numbers"):
            head_for(form, raw).check_values(raw)
