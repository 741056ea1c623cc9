"""Where boxes' labels are written."""

from itertools import combinations

import numpy as np
import pytest

from splitwire.lab.show.labels import Rectangle, label_places

SIZE = (90, 16)


@pytest.mark.parametrize("seed", range(5))
def test_in_a_crowd_none_covers_another_or_leaves_the_picture(seed):
    corners = np.random.default_rng(seed).uniform(-10, 300, (25, 2))
    places = label_places([Rectangle(x, y, x + 30, y + 80) for x, y in corners], [SIZE] * 25, (320, 340))
    found = list(filter(None, places))
    assert len(found) >= 20 and not any(one.overlaps(other) for one, other in combinations(found, 2))
    assert all(one.left >= 0 and one.top >= 0 and one.right <= 320 and one.bottom <= 340 for one in found)


def test_the_surest_keeps_its_corner_and_the_next_goes_under_its_box():
    box = Rectangle(40, 50, 100, 120)
    assert label_places([box, box], [SIZE] * 2, (320, 240)) == [(40, 34, 130, 50), (40, 120, 130, 136)]


def test_boxes_that_fill_the_picture_have_their_labels_inside():
    assert all(label_places([Rectangle(0, 0, 320, 240)] * 4, [SIZE] * 4, (320, 240)))
