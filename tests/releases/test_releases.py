"""Today's code against each release, which is taken from git and run as it was."""

import io
import json
import os
import subprocess
import sys
import tarfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import calibration_cases
import pytest
import runtime_cases
from conftest import ROOT
from runtime_cases import small_input, small_model

RELEASES = ["52a131b"]
HERE = Path(__file__).parent
MODEL = ("--model", f"{runtime_cases.__file__}:small_model", "--input-shape", "1x256")


class Code:
    """Runs programs with one release on the path, or with none for today's code."""

    def __init__(self, folder=None):
        self.folder = folder
        self._environment = os.environ | ({"PYTHONPATH": str(folder)} if folder else {})

    def run(self, *arguments):
        command = [sys.executable, "-P", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, env=self._environment, timeout=240)
        assert done.returncode == 0, done.stderr
        return [json.loads(line) for line in done.stdout.splitlines() if line.startswith(("{", "["))]

    def command(self, *arguments):
        return self.run("-m", "splitwire.cli", *arguments)

    @contextmanager
    def edge(self, *arguments):
        command = [sys.executable, "-P", "-m", "splitwire.cli", "edge", "--listen", "127.0.0.1:0", "--stop-with-stdin"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen([*command, *map(str, arguments)], env=self._environment, **pipes) as process:
            yield process.stdout.readline().split()[-1]


TODAY = Code()


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    archive = subprocess.run(["git", "archive", request.param], cwd=ROOT, capture_output=True)
    if archive.returncode and not os.environ.get("CI"):
        pytest.skip("this checkout lacks the release's commit; fetch the whole history")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / "splitwire", filter="data")
    (folder / "splitwire" / "__init__.py").touch()
    return Code(folder)


def both(release, work):
    with ThreadPoolExecutor() as pool:
        return list(pool.map(work, (release, TODAY)))


def broken(then, now, path=""):
    """What a program could rely on `then`, and cannot `now`."""
    if not isinstance(then, dict):
        return [] if then == now else [f"{path} was {then} and is {now}"]
    found = [f"{path}/{key} is gone" for key in then.keys() - now.keys()]
    if path.endswith("/arguments"):
        added = (key for key in now.keys() - then.keys() if "VAR" not in str(now[key]["position"]))
        found += [f"{path}/{key} is new and required" for key in added if now[key]["default"] == "required"]
    return found + [one for key in then.keys() & now.keys() for one in broken(then[key], now[key], f"{path}/{key}")]


def keys(value):
    """A JSON value's nested keys, without the values."""
    if isinstance(value, list):
        return keys(value[0]) if value else {}
    return {key: keys(item) for key, item in value.items()} if isinstance(value, dict) else {}


def test_the_comparison_sees_each_kind_of_break():
    optional, required = ({"position": 0, "default": default} for default in ("1", "required"))
    then = {"f": {"arguments": {"x": optional}}}
    assert not broken(then, {"f": {"arguments": {"x": optional, "y": optional}}, "g": {}})
    for arguments in ({}, {"x": required}, {"x": optional | {"position": 1}}, {"x": optional, "y": required}):
        assert broken(then, {"f": {"arguments": arguments}})


def test_names_arguments_flags_and_calls_remain(release):
    (then,), (now,) = both(release, lambda code: code.run(HERE / "surface.py"))
    assert Path(then.pop("folder")).is_relative_to(release.folder) and Path(now["folder"]).is_relative_to(ROOT)
    assert broken(then, now) == []


def test_models_keep_their_versions_and_cuts(release):
    then, now = both(release, lambda code: code.run(HERE / "versions_program.py"))
    assert then and then == now


def test_json_keys_remain(release, tmp_path):
    def outputs(code):
        folder = tmp_path / ("then" if code is release else "now")
        results, log, profile = folder / "results.jsonl", folder / "run.jsonl", folder / "profile.json"
        with code.edge(*MODEL, "--results", results) as edge:
            at = ("--edge", edge, "--engine", "onnx")
            printed = {
                "device": code.command("device", *at, "--count", 3, "--json", "--log", log, "--cache", folder),
                "profile": code.command("profile", *at, "--repeats", 2, "--json", "--out", profile),
                "status": code.command("status", "--edge", edge, "--json"),
                "compare": code.command(
                    "compare", *at, "--link", "fixed:mbps=500", "--simulate", "--count", 5, "--json"
                ),
            }
            code.command("demo", *at, "--link", "fixed:mbps=500", "--count", 2, "--out", folder / "demo")
        (folder / "trace.txt").write_text("".join(f"{second} {1 + second % 3}\n" for second in range(60)))
        printed["trace"] = code.command("trace", folder / "trace.txt", "--json")
        printed["plan"] = code.command("plan", "--device-profile", profile, "--link", "fixed:mbps=5", "--json")
        printed["inspect"] = code.command("inspect", *MODEL[1:], "--json")
        assert all(printed.values())
        plan, inference = map(json.loads, log.read_text().splitlines()[:2])
        return keys(
            printed
            | {"plan line": plan, "inference line": inference}
            | {"result": json.loads(results.read_text().splitlines()[0])}
            | {"summary": json.loads((folder / "demo" / "summary.json").read_text())}
            | {
                "table": dict.fromkeys(
                    (folder / "demo" / "report.csv").read_text("utf-8-sig").split("\n")[0].split(",")
                )
            }
        )

    assert broken(*both(release, outputs)) == []


def test_devices_and_edges_work_across_releases_and_keep_their_cache(release, tmp_path):
    expected = pytest.approx(small_model()(small_input())[0].tolist(), abs=1e-6)

    def against(code):
        other = TODAY if code is release else release
        with code.edge(*MODEL) as edge:
            return other.run(HERE / "device_program.py", edge, tmp_path / str(code is release))

    new_device, old_device = both(release, against)
    assert len(new_device) == len(old_device) == 24
    assert len({answer["version"] for answer in new_device + old_device}) == 1
    assert all(answer["output"] == expected and not answer["local"] for answer in new_device + old_device)


def test_calibrations_work_across_releases(release, tmp_path):
    model = ("--model", f"{calibration_cases.__file__}:classifier")
    for seed in range(12):
        (tmp_path / f"{seed}.png").write_bytes(calibration_cases.picture_file(seed))
    photos = sorted(tmp_path.glob("*.png"))

    def codecs(code):
        """Those that each release's device sends to today's edge, under this code's calibration."""
        out = tmp_path / f"{code is release}.json"
        code.command("calibrate", *model, *photos, "--agreement", 0.5, "--out", out, "--json")
        with TODAY.edge(*model, "--calibration", out) as edge:
            options = ("--edge", edge, "--cut", 1, "--link", "fixed:mbps=0.1,down_mbps=99", "--json", "--cache")
            lines = [one.command("device", photos[0], *options, tmp_path / out.stem) for one in (release, TODAY)]
        return [line["codec"].rstrip("0123456789") for (line,) in lines]

    assert both(release, codecs) == [["fit", "fit"], ["q", "layer"]]


def test_a_device_starts_without_its_edge_from_the_cache_of_a_release(release, tmp_path):
    options = (
        "--engine",
        "onnx",
        "--placed",
        4,
        "--link",
        "fixed:mbps=500",
        "--cache",
        tmp_path,
        "--count",
        1,
        "--json",
    )
    with release.edge(*MODEL) as edge:
        (then,) = release.command("device", "--edge", edge, *options)
    (now,) = TODAY.command("device", "--edge", edge, *options)
    assert (now["local"], now["downloaded_bytes"], now["top1"]) == (True, 0, then["top1"])
