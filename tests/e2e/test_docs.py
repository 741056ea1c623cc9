"""The manual's commands and programs work, and its references are current. `make docs` checks the links."""

import inspect
import os
import re
import runpy
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import ROOT
from PIL import Image
from video_cases import write_video

from splitwire.lab.edge_process import EdgeProcess

REFERENCE = runpy.run_path(str(ROOT / "docs/generate.py"))
# Each page, and what its reader is told to open afterwards.
PAGES = {
    "docs/api.md": [],
    "docs/architecture.md": [],
    "docs/planning.md": [],
    "docs/guides/first-run.md": ["runs/demo/report.html", "report.html"],
    "docs/guides/should-i-split.md": ["forecast/forecast.html", "forecast/calibration.json"],
    "docs/guides/own-model.md": ["stages.png"],
    "docs/guides/camera.md": ["answers/street.mp4"],
    "docs/guides/yolo.md": ["answers/street.mp4", "answers/street.jsonl"],
    "docs/guides/deploy.md": ["board-report.html"],
    "docs/guides/paper.md": ["paper-figures/claims.csv", "plan.png"],
}
SHORTER = {"demo": ["--count", "3"], "forecast": ["--seconds", "1"]}


def steps(page):
    """The `$` lines of a page's console blocks, and its Python programs, in order."""
    for kind, block in re.findall(r"```(console|python)\n(.*?)```", (ROOT / page).read_text(), re.S):
        if kind == "python":
            yield ["python", "-c", block]
        else:
            yield from map(shlex.split, re.findall(r"^\$ (.*)", block.replace("\\\n", ""), re.M))


@pytest.fixture
def desk(tmp_path, monkeypatch):
    """A folder with what the guides take a reader to have."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / "photos").mkdir()
    for number, pixels in enumerate(np.random.default_rng(0).integers(0, 255, (10, 6, 8, 3), np.uint8)):
        Image.fromarray(pixels).resize((320, 240)).save(tmp_path / f"photos/{number}.jpg")
    write_video(tmp_path / "street.mp4", 12)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return tmp_path


def save_checkpoint(folder):
    from transformers import ConvNextImageProcessor, ResNetConfig, ResNetForImageClassification

    config = ResNetConfig(embedding_size=8, hidden_sizes=[8, 16], depths=[1, 1], id2label={0: "glass", 1: "paper"})
    torch.manual_seed(0)
    ResNetForImageClassification(config).save_pretrained(folder)
    ConvNextImageProcessor(size={"shortest_edge": 64}).save_pretrained(folder)


def test_the_readmes_program_works(desk, hub):
    ((*python, program),) = steps("README.md")
    done = subprocess.run([*python, program], capture_output=True)
    assert done.returncode == 0 and float(done.stdout.split()[-1]) > 0, done.stderr


def test_every_guide_is_run():
    assert {str(path.relative_to(ROOT)) for path in ROOT.glob("docs/guides/*.md")} <= PAGES.keys()


@pytest.mark.parametrize("page", PAGES)
def test_a_page_works_as_written(page, desk, hub):
    """But for the edge's address, which becomes a free port on loopback, and for shorter runs."""
    if "hf:my-model" in (ROOT / page).read_text():
        save_checkpoint(desk / "my-model")
    with ExitStack() as edges:
        address, done = "", None
        for step in steps(page):
            if step[:2] == ["splitwire", "edge"]:
                edges.close()
                address = edges.enter_context(EdgeProcess(*step[2:], "--listen", "127.0.0.1:0")).address
                continue
            if step[:2] == ["splitwire", "device"] and "--edge" not in step:
                step += ["--edge", "127.0.0.1:50051"]
            step += SHORTER.get(step[1], [])
            step = [re.sub(r"(127\.0\.0\.1|edge\.local):50051", address, word) for word in step]
            step = [word.replace("DNS:edge.local", "IP:127.0.0.1") for word in step]
            done = subprocess.run(step, capture_output=True, text=True)
            assert done.returncode == 0 and "Traceback" not in done.stderr, (step, done.stderr)
            assert step[:2] != ["splitwire", "demo"] or "--model" in step or "The answer: suit" in done.stdout
            assert step[0] != "python" or (done.stdout and "False" not in done.stdout)
    assert done is not None and [name for name in PAGES[page] if not (desk / name).exists()] == []


@pytest.mark.parametrize("name", REFERENCE["PAGES"])
def test_the_references_are_current(name):
    assert (ROOT / "docs" / name).read_text() == REFERENCE["PAGES"][name](), "run `make docs`"


def test_every_public_argument_is_documented():
    silent = []
    for _, name, value in REFERENCE["public_names"]():
        for title, member in {"": value, **REFERENCE["members"](value)}.items():
            text = inspect.getdoc(member) or ""
            listed = {word for entry in re.findall(r"^ {4}([\w, ]+):", text, re.M) for word in entry.split(", ")}
            told = listed | set(re.findall(r"`(\w+)", text))
            silent += [(name, title, one.name) for one in REFERENCE["parameters"](member) if one.name not in told]
            silent += [] if text else [(name, title)]
    assert silent == []


def test_help_puts_the_usual_options_first_and_each_of_the_others_under_a_topic(splitwire):
    usual, _, rest = splitwire("device", "--help").stdout.partition("Usual options:")[2].partition("\n\n")
    assert "--link" in usual and "--tls-key" in rest.partition("Security:")[2]
    assert set(re.findall(r"\*\*Other\*\*\n\n- `(.*)`.*\n\n?(- )?", REFERENCE["PAGES"]["commands.md"]())) == {
        ("-h, --help", "")
    }
