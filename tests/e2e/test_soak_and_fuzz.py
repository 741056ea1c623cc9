from soak import check, soak


def test_a_short_soak(tmp_path):
    figures = soak(tmp_path, devices=4, updates=4, per_update=20, seed=1)
    check(figures)
    assert figures["versions_answered"] >= 3 and len(figures["faults"]) == 3
