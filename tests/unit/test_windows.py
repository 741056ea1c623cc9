"""Pairs and clips hold only frames that were neighbours."""

from types import SimpleNamespace

import pytest

from splitwire.models import Preprocessing
from splitwire.models.inputs import Input
from splitwire.models.inputs.frames import as_frames


def windows(numbers, count, break_at=None):
    layout = {"layout": "pair"} if count == 2 else {"layout": "clip", "frames": count}
    model = SimpleNamespace(preprocessing=Preprocessing(8, 8, **layout))
    frames = [Input(load=lambda n=n: n, number=n, follows_break=n == break_at) for n in numbers]
    return [window.read() for window in as_frames(frames, lambda: model)]


def test_no_pair_spans_lost_frames_or_a_lost_connection():
    assert windows([0, 1, 2, 6, 7], 2) == [[0, 1], [1, 2], [6, 7]]
    assert windows(range(4), 2, break_at=2) == [[0, 1], [2, 3]]


def test_a_clip_before_a_gap_reaches_back_and_the_next_begins_after_it():
    assert windows([0, 1, 2, 3, 6, 7, 8], 3) == [[0, 1, 2], [1, 2, 3], [6, 7, 8]]


@pytest.mark.parametrize("numbers", [[0, 1, 5, 6, 7], [5, 6, 7, 10, 11]])
def test_too_few_frames_beside_a_gap_are_warned_of(numbers, caplog):
    assert windows(numbers, 3) == [[5, 6, 7]]
    assert "too few" in caplog.text
