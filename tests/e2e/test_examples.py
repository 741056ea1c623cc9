import re
import subprocess
import sys
from pathlib import Path

import pytest

from splitwire.models import load_model

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name, *arguments):
    return subprocess.check_output([sys.executable, EXAMPLES / name, *arguments], text=True, timeout=200)


def test_the_own_model_is_equal_at_every_cut():
    lines = run("own_model.py").splitlines()
    assert len(lines) >= 4 and all(line.endswith("equal") for line in lines)


def test_the_autoencoder_learns_and_its_weights_load(tmp_path):
    pytest.importorskip("mlxtend")
    printed = run("mnist_autoencoder.py", "--epochs", "4", "--save", tmp_path / "trained.pt")
    served, average = map(float, re.findall(r"\d\.\d{4}", printed))
    assert served < 0.7 * average
    assert not load_model("autoencoder", tmp_path / "trained.pt").untrained


def test_the_detector_learns_and_draws_its_boxes(tmp_path):
    pytest.importorskip("mlxtend")
    printed = run("mnist_detector.py", "--steps", "350", "--out", tmp_path)
    found, total = map(int, re.search(r"found (\d+) of (\d+)", printed).groups())
    assert found > 0.3 * total and (tmp_path / "boxes.png").exists()
