"""The light distribution, and a machine for which constriction has no build."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
from dataclasses import replace
from pathlib import Path

import calibration_cases
import early_cases
import numpy as np
import pytest
from conftest import ROOT
from PIL import Image
from runtime_cases import free_address, stub
from yolo_cases import SIDE, plain_boxes, scene, yolo

from splitwire.edge import EdgeServer
from splitwire.lab.calibration.search import calibrate
from splitwire.lab.calibration.trials import read_inputs
from splitwire.lab.calibration.wishes import Wishes
from splitwire.models import split
from splitwire.models.inputs import Input
from splitwire.payloads.calibration import CALIBRATION
from splitwire.protos import edge_pb2 as pb
from splitwire.protos.offer import OFFER
from splitwire.stages.engines import engine_named

ABSENT = (
    "torch",
    "torchvision",
    "matplotlib",
    "jinja2",
    "prometheus_client",
    "safetensors",
    "grpc_health",
    "grpc_reflection",
    "constriction",
    "aiohttp",
)
LIBRARIES = Path(sysconfig.get_path("purelib"))
PIP_INSTALL = ("pip", "install", "--no-build-isolation", "--no-deps", "--no-index", "--no-compile", "--no-cache-dir")


def tool(*arguments):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    done = subprocess.run([sys.executable, "-m", *map(str, arguments)], capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stdout + done.stderr


def checkout(folder):
    """A copy of the code and of light/, with a package that no list names."""
    for package in [path.parent for path in ROOT.glob("*/py.typed")] + [ROOT / "light"]:
        litter = shutil.ignore_patterns("__pycache__", "build", "dist", "*.egg-info")
        shutil.copytree(package, folder / package.name, ignore=litter)
    (folder / "device" / "added").mkdir()
    (folder / "device" / "added" / "__init__.py").write_text("VALUE = 7\n")
    return folder


def files(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


def code(folder):
    return {name for name in files(folder) if not name.startswith("light/")}


def new_environment(folder):
    """The Python and site-packages of an environment with our libraries, less the absent ones and splitwire."""
    venv.create(folder, symlinks=True)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": str(folder)}))
    for path in LIBRARIES.iterdir():
        if path.name not in ABSENT and "splitwire" not in path.name:
            (site / path.name).symlink_to(path)
    return folder / "bin" / "python", site


@pytest.fixture(scope="module")
def light(tmp_path_factory):
    """Runs the command of an installed light distribution. `also` names libraries that the user has added."""
    folder = tmp_path_factory.mktemp("light")
    python, site = new_environment(folder / "environment")
    tool(*PIP_INSTALL, "--target", folder / "installed", checkout(folder / "checkout") / "light")
    for path in (folder / "installed").glob("splitwire*"):
        path.rename(site / path.name)

    def run(*arguments, also=()):
        added = tmp_path_factory.mktemp("added")
        for name in also:
            (added / name).symlink_to(LIBRARIES / name)
        done = subprocess.run(
            [python, "-m", "splitwire.cli", *map(str, arguments)],
            capture_output=True,
            text=True,
            env={**os.environ, "PYTHONPATH": str(added)},
            cwd=added,
        )
        assert "Traceback" not in done.stderr, done.stderr
        return done

    return run


@pytest.fixture(scope="module")
def calibration(tmp_path_factory):
    """The smallest choice at cut 1 needs constriction, and the next does not."""
    model = split(calibration_cases.classifier(), calibration_cases.EXAMPLE)
    found = calibrate(model, engine_named("torch"), [Input.made_up(model.manifest, n) for n in range(10)], 1.0)
    more = (calibration_cases.single(1, "q8", 1000), calibration_cases.single(1, "dct20", 10))
    CALIBRATION.save(
        path := tmp_path_factory.mktemp("dct") / "file", replace(found, flat_ladders=found.flat_ladders + more)
    )
    return path


def test_a_light_device_runs_on_onnx_and_passes_over_codecs_that_it_lacks(light, calibration, tmp_path):
    with EdgeServer(calibration_cases.classifier(), calibration_cases.EXAMPLE, calibration=calibration) as edge:
        at = ("--edge", edge.address, "--link", "fixed:mbps=1,down_mbps=99")
        done = light("device", *at, "--cut", 1, "--count", 1, "--json", "--log", log := tmp_path / "run.jsonl")
        assert json.loads(done.stdout)["codec"] == "q8" and '"engine":"onnx"' in log.read_text()
        assert light("forecast", *at, "--seconds", 0.3).returncode == 0
        assert "Choose from q8" in light("device", *at, "--codec", "dct20").stderr
    assert "pip install matplotlib jinja2" in light("report", log).stderr
    assert "install the whole of splitwire" in light("edge", "--model", "alexnet").stderr
    assert "0.4.0" in light("--version").stdout


def test_a_light_device_answers_early_by_a_calibration_that_was_made_with_torch(light, tmp_path):
    model = split(early_cases.large(), early_cases.EXAMPLE)
    photos = early_cases.write_pictures(tmp_path / "photos", range(100))
    inputs = read_inputs(photos[:90], model.manifest, 90, 0, print)
    found = calibrate(model, engine_named("torch"), inputs, 0.9, exact_weights=True, wishes=Wishes(exits=True))
    CALIBRATION.save(tmp_path / "exits.json", found)
    with EdgeServer(early_cases.large(), early_cases.EXAMPLE, calibration=tmp_path / "exits.json") as edge:
        flags = ("--link", "fixed:mbps=0.05,down_mbps=9999", "--placed", 1, "--cache", tmp_path)
        done = light("device", *photos[90:], "--edge", edge.address, *flags, "--json")
    answers = list(map(json.loads, done.stdout.splitlines()))
    assert [one["top1"] for one in answers] == early_cases.true_classes(photos[90:])
    assert sum(one["way"] == "exit" for one in answers) >= 5


def test_a_light_device_reads_a_raw_head_by_itself(light, tmp_path):
    loaded = yolo()
    Image.fromarray(scene()).save(photo := tmp_path / "scene.png")
    with EdgeServer(loaded) as edge:
        flags = ("--cut", edge.stage_count, "--result-at", "device", "--cache", tmp_path, "--json")
        answer = json.loads(light("device", photo, "--edge", edge.address, *flags).stdout)
    expected = plain_boxes(loaded.module, scene(), "yolov5", (SIDE, SIDE))
    assert answer["way"] == "device" and answer["payload_bytes"] == 0
    assert np.array([one["box"] for one in answer["detections"]]) == pytest.approx(expected[:, :4], abs=0.01)
    assert "pip install aiohttp" in light("gateway").stderr


def test_the_sdist_holds_the_code_and_installs_without_the_checkout(tmp_path):
    source = checkout(tmp_path / "checkout")
    before, expected = set(source.rglob("*")), code(source)
    options = ("--sdist", "--no-build-isolation", "--offline", "--no-cache", "--python", sys.executable)
    tool("uv", "build", *options, "--out-dir", tmp_path / "dist", source / "light")
    assert set(source.rglob("*")) == before
    shutil.rmtree(source)
    (sdist,) = (tmp_path / "dist").glob("splitwire_light-*.tar.gz")
    tool(*PIP_INSTALL, "--target", tmp_path / "site", sdist)
    assert files(tmp_path / "site" / "splitwire") == expected
    assert {"lab/show/page.css", "cli/main.py", "device/added/__init__.py"} < expected


def test_installing_from_the_checkout_leaves_nothing_in_it(tmp_path):
    source = checkout(tmp_path / "checkout")
    before = set(source.rglob("*"))
    tool(*PIP_INSTALL, "--target", tmp_path / "site", source / "light")
    assert set(source.rglob("*")) == before
    assert files(tmp_path / "site" / "splitwire") == code(source)


def test_an_editable_install_follows_the_checkout(tmp_path):
    source = checkout(tmp_path / "checkout")
    before = set(source.rglob("*"))
    python, _ = new_environment(tmp_path / "environment")
    subprocess.run([python, "-m", *PIP_INSTALL, "--editable", source / "light"], check=True, capture_output=True)
    assert set(source.rglob("*")) == before
    (source / "device" / "added" / "__init__.py").write_text("VALUE = 8\n")
    program = "from splitwire.device.added import VALUE; print(VALUE)"
    assert subprocess.check_output([python, "-c", program], text=True, cwd=tmp_path) == "8\n"


@pytest.mark.parametrize(("also", "lacked"), [((), "matplotlib"), (["matplotlib"], "jinja2")])
@pytest.mark.parametrize("command", [("forecast", "--seconds", 0.3), ("demo", "--count", 2)])
def test_a_page_is_refused_before_the_edge_is_asked_for_anything(light, tmp_path, command, also, lacked):
    """No edge listens, so a command that asked it first would fail with another error."""
    done = light(*command, "--edge", free_address(), "--link", "fixed:mbps=50", "--out", tmp_path / "out", also=also)
    advice = f"Plots and pages need {lacked}, which is not installed. Install both: pip install matplotlib jinja2"
    assert (done.returncode, done.stdout, done.stderr) == (1, "", f"Error: {advice}\n")
    assert not (tmp_path / "out").exists()


def test_the_advice_is_enough_to_write_the_page(light, tmp_path):
    with EdgeServer(calibration_cases.classifier(), calibration_cases.EXAMPLE) as edge:
        at = ("--edge", edge.address, "--link", "fixed:mbps=50")
        done = light("forecast", *at, "--seconds", 0.3, "--out", tmp_path, also=["matplotlib", "jinja2"])
    assert done.returncode == 0, done.stderr
    assert "<img" in (tmp_path / "forecast.html").read_text()


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("trace absent.txt --plot out.png", "need matplotlib"),
        ("plan --table absent.csv --plot out.png", "need matplotlib"),
        ("compare --edge 127.0.0.1:1 --link trace:absent.txt --plot out.png", "need matplotlib"),
        ("report absent.jsonl", "need matplotlib"),
        ("paper", "need matplotlib"),
        ("forecast --model alexnet", "needs torch"),
        ("profile --model alexnet", "needs torch"),
        ("demo", "needs torch"),
    ],
)
def test_a_missing_library_is_the_first_and_only_thing_said(light, line, advice):
    done = light(*line.split())
    (said,) = done.stderr.splitlines()
    assert (done.returncode, done.stdout) == (1, "")
    assert advice in said


def listed(text):
    commands = text.partition("Commands:\n")[2].partition("\n\n")[0]
    return re.findall(r"^  (\w+)", commands, re.M)


def test_help_offers_only_the_commands_that_can_run(light, splitwire):
    text = light("--help").stdout
    words = " ".join(text.split())
    assert listed(text) == ["forecast", "device", "status", "plan", "profile", "trace", "compare"]
    assert "Start with `splitwire forecast --edge HOST:PORT`." in words
    assert "edge, inspect, calibrate With the whole of splitwire." in words
    assert "demo, report With `pip install matplotlib jinja2`." in words
    with_pages = light("--help", also=["matplotlib", "jinja2"]).stdout
    assert set(listed(with_pages)) - set(listed(text)) == {"demo", "report", "paper"}
    whole = splitwire("--help").stdout
    assert set(listed(whole)) - set(listed(with_pages)) == {"edge", "gateway", "inspect", "calibrate"}
    assert "Start with `splitwire demo`." in " ".join(whole.split())
    assert "Not available" not in whole


def test_a_commands_help_drops_the_examples_and_marks_the_options_that_cannot_run(light, splitwire):
    words = " ".join(light("forecast", "--help").stdout.split())
    assert "splitwire forecast photos/ --edge" in words
    assert "splitwire forecast photos/ --model" not in words
    assert "calibration there. [needs `pip install matplotlib jinja2`]" in words
    assert "can serve. [needs the whole of splitwire]" in words
    assert "so give --edge" in light("compare", "--help").stdout
    assert "This command cannot run here." in light("edge", "--help").stdout
    whole = splitwire("forecast", "--help").stdout
    assert "splitwire forecast photos/ --model" in whole
    assert "[needs" not in whole


def test_an_edge_without_constriction_says_so_and_offers_the_rest(calibration, monkeypatch, caplog):
    monkeypatch.setattr("splitwire.payloads.codecs.ans.is_available", lambda: False)
    with EdgeServer(calibration_cases.classifier(), calibration_cases.EXAMPLE, calibration=calibration) as edge:
        offer = OFFER.loads(stub(edge.address).Describe(pb.DescribeRequest(caller={"device_id": "a"})).offer)
    codecs = [ladder.first.codec for ladder in offer.ladders if ladder.first.cut == 1]
    assert "lacks constriction" in caplog.text and codecs[-1] == "q8"
