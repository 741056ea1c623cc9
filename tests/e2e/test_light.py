"""The light distribution, and a machine for which constriction has no build."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from dataclasses import replace

import calibration_cases
import pytest
from conftest import ROOT
from runtime_cases import stub

from splitwire.edge import EdgeServer
from splitwire.lab.calibration.search import calibrate
from splitwire.models import split
from splitwire.payloads.calibration import CALIBRATION, CodecChoice
from splitwire.protos import edge_pb2 as pb
from splitwire.protos.offer import OFFER
from splitwire.stages.engines import engine_named
from splitwire.stages.samples import synthetic_sample

ABSENT = [
    "torch",
    "torchvision",
    "matplotlib",
    "jinja2",
    "prometheus_client",
    "safetensors",
    "grpc_health",
]


@pytest.fixture(scope="module")
def light(tmp_path_factory):
    """Runs the wheel's command, with every library that it does not ask for made unimportable."""
    folder = tmp_path_factory.mktemp("light")
    for package in [path.parent for path in ROOT.glob("*/py.typed")] + [ROOT / "light"]:
        shutil.copytree(package, folder / package.name, ignore=shutil.ignore_patterns("build", "*.egg-info"))
    build = "from setuptools import build_meta; build_meta.build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=folder / "light", check=True, capture_output=True)
    (wheel,) = folder.glob("splitwire_light-*.whl")
    zipfile.ZipFile(wheel).extractall(site := folder / "site-packages")
    assert list(site.glob("splitwire/lab/*.css"))
    for name in ABSENT:  # a package that cannot be imported stands before the real one
        (site / f"{name}.py").write_text(f"raise ModuleNotFoundError(name={name!r})")
    program = "import sys; sys.modules['constriction'] = None; import splitwire.cli.main as cli; "
    program += f"assert cli.__file__.startswith({str(site)!r}); cli.main()"

    def run(*arguments):
        environment = {**os.environ, "PYTHONPATH": str(site)}
        done = subprocess.run(
            [sys.executable, "-c", program, *map(str, arguments)],
            capture_output=True,
            text=True,
            env=environment,
            cwd=site,
        )
        assert "Traceback" not in done.stderr, done.stderr
        return done

    return run


@pytest.fixture(scope="module")
def calibration(tmp_path_factory):
    """The smallest choice at cut 1 needs constriction, and the next does not."""
    model = split(calibration_cases.classifier(), calibration_cases.EXAMPLE)
    found = calibrate(model, engine_named("torch"), [synthetic_sample(model.manifest, n) for n in range(10)], 1.0)
    choices = (*found.cuts[1], CodecChoice("q8", 1000, 0, 0), CodecChoice("dct20", 10, 0, 0))
    CALIBRATION.save(
        path := tmp_path_factory.mktemp("dct") / "file", replace(found, cuts=(found.cuts[0], choices, *found.cuts[2:]))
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
    assert "0.1" in light("--version").stdout and "calibrate" in light("--help").stdout


def test_an_edge_without_constriction_says_so_and_offers_the_rest(calibration, monkeypatch, caplog):
    monkeypatch.setattr("splitwire.payloads.codecs.ans.is_available", lambda: False)
    with EdgeServer(calibration_cases.classifier(), calibration_cases.EXAMPLE, calibration=calibration) as edge:
        offer = OFFER.loads(stub(edge.address).Describe(pb.DescribeRequest(caller={"device_id": "a"})).offer)
    assert "lacks constriction" in caplog.text and [one.codec for one in offer.choices[1]][-1] == "q8"
