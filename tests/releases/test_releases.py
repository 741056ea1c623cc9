"""Today's code against each release, which is taken from git and run as it was.

The programs and models beside this file run against every release, so they use public names only.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import cached_property
from pathlib import Path

import early_cases
import numpy as np
import pytest
import release_models
import torch
from calibration_cases import picture_file
from conftest import ROOT, STARTUP
from PIL import Image
from runtime_cases import Proxy, small_input

FIRST = "52a131b"  # it has no rounds, audits, small replies, tails, streams or forecasts
RELEASES = [FIRST, "27c81d2", "93cd423"]
HERE = Path(__file__).parent
DENSE = ("--model", f"{release_models.__file__}:dense", "--input-shape", "1x256")
CLASSIFIER = f"{release_models.__file__}:classifier"
DETECTOR = f"{release_models.__file__}:detector"
LARGE, DRAFT = (f"{early_cases.__file__}:{name}" for name in ("large", "draft"))
FAST = "fixed:mbps=500"
LADDER = ("layer6", "layer14", "layer40")

both_directions = pytest.mark.parametrize("direction", ["old device", "old edge"])


class Code:
    """One release, or today's code. Its commands share one process, and the tests share its edges and files."""

    def __init__(self, name, scratch, photos, folder=None):
        self.name = name
        self.scratch = scratch
        self.photos = photos
        self.folder = folder
        self._environment = os.environ | {"SPLITWIRE_CACHE": str(scratch / "cache")}
        if folder:
            self._environment["PYTHONPATH"] = os.pathsep.join([str(folder), STARTUP])
        self._processes = ExitStack()
        self._runner = self._start(HERE / "runner.py")
        self._edges = {}
        self._printed = {}

    def close(self):
        self._processes.close()

    def run(self, *arguments):
        """The lines of JSON that Python prints with these arguments."""
        print(json.dumps(list(map(str, arguments))), file=self._runner.stdin, flush=True)
        reply = json.loads(self._runner.stdout.readline())
        assert reply["error"] is None, reply["error"]
        return [json.loads(line) for line in reply["output"].splitlines() if line.startswith(("{", "["))]

    def run_once(self, program):
        if program not in self._printed:
            (self._printed[program],) = self.run(HERE / program)
        return self._printed[program]

    def command(self, *arguments):
        return self.run("-m", "splitwire.cli", *arguments)

    def answers(self, how, edge, photos, **options):
        return self.run(HERE / "pictures_program.py", how, edge, json.dumps({"link": FAST} | options), *photos)

    def edge(self, model, *calibration):
        key = (model, *calibration)
        if key not in self._edges:
            (started,) = self.run(HERE / "edge_program.py", *key)
            self._edges[key] = started["address"]
        return self._edges[key]

    @cached_property
    def dense_edge(self):
        """The address of an edge that runs as a command, in a process of its own."""
        options = ("--listen", "127.0.0.1:0", "--stop-with-stdin", "--results", self.scratch / "results.jsonl")
        process = self._start("-m", "splitwire.cli", "edge", *DENSE, *options)
        return process.stdout.readline().split()[-1]

    @cached_property
    def calibration(self):
        path = self.scratch / "calibration.json"
        seed = 3 if self.name == "today" else 0  # a division of so few inputs under which cut 1 earns a quantiser too
        options = ("--agreement", 0.5, "--seed", seed, "--out", path, "--json")
        options += ("--every-cut",) * (self.name == "today")  # since that cut is no better than the picture
        self.command("calibrate", "--model", CLASSIFIER, *self.photos, *options)
        return path

    @cached_property
    def early_calibration(self):
        photos = early_cases.write_pictures(self.scratch / "colours", range(60))
        options = ("--agreement", 0.8, "--exits", "--draft", DRAFT, "--out", path := self.scratch / "early.json")
        self.command("calibrate", "--model", LARGE, *photos, *options, "--json")
        return path

    @cached_property
    def printed_keys(self):
        return printed_keys(self)

    def _start(self, *arguments):
        command = [sys.executable, "-P", *map(str, arguments)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        process = self._processes.enter_context(subprocess.Popen(command, env=self._environment, **pipes))
        self._processes.callback(process.kill)
        return process


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    folder = tmp_path_factory.mktemp("photos")
    for seed in range(12):
        (folder / f"{seed}.png").write_bytes(picture_file(seed))
    return sorted(folder.iterdir())


@pytest.fixture(scope="module")
def today(tmp_path_factory, photos):
    with closing(Code("today", tmp_path_factory.mktemp("today"), photos)) as code:
        yield code


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory, photos):
    archive = subprocess.run(["git", "archive", request.param], cwd=ROOT, capture_output=True)
    if archive.returncode and not os.environ.get("CI"):
        pytest.skip("this checkout lacks the release's commit; fetch the whole history")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / "splitwire", filter="data")
    (folder / "splitwire" / "__init__.py").touch()
    with closing(Code(request.param, tmp_path_factory.mktemp("then"), photos, folder)) as code:
        yield code


@pytest.fixture(scope="module")
def ladder(release, today):
    """A calibration whose only lossy choice is a ladder at cut 1, with margins that no answer has.

    It is the release's own, or today's where the release makes no ladders.
    """
    maker = today if release.name == FIRST else release
    calibration = json.loads(maker.calibration.read_text())
    (found, *_), *_ = calibration["ladders"]["1"]
    rungs = [found | {"codec": codec, "min_margin": 1e9, "more_share": 1, "size_bytes": 100} for codec in LADDER]
    rungs[-1] |= {"min_margin": 0, "more_share": 0}
    calibration["ladders"] = {"1": [rungs]}
    calibration["bases"] = {"1": calibration["bases"]["1"]}
    calibration["cuts"] = [[one for one in cut if one["codec"] == "raw"] for cut in calibration["cuts"]]
    calibration["cuts"][1][0]["size_bytes"] = 1e9  # so that no device prefers it, however slowly it encodes
    path = release.scratch / "ladder.json"
    path.write_text(json.dumps(calibration))
    return path


def ends(direction, release, today):
    """The code of the device, and that of the edge."""
    return (release, today) if direction == "old device" else (today, release)


def both(work, *codes):
    with ThreadPoolExecutor() as pool:
        return list(pool.map(work, codes))


def true_scores(photo):
    model = release_models.classifier()
    pixels = model.preprocessing.pixels(Image.open(photo))
    return model(torch.from_numpy(model.preprocessing.normalise(pixels))).numpy()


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


def lines_of(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def printed_keys(code):
    """The keys of the JSON that each command prints or writes."""
    folder = code.scratch
    log = folder / "run.jsonl"
    profile = folder / "profile.json"
    trace = folder / "trace.txt"
    trace.write_text("".join(f"{second} {1 + second % 3}\n" for second in range(60)))
    at = ("--edge", code.dense_edge, "--engine", "onnx")
    printed = {
        "device": code.command("device", *at, "--count", 3, "--placed", 0, "--json", "--log", log),
        "profile": code.command("profile", *at, "--repeats", 2, "--json", "--out", profile),
        "status": code.command("status", "--edge", code.dense_edge, "--json"),
        "compare": code.command("compare", *at, "--link", FAST, "--simulate", "--count", 5, "--json"),
        "trace": code.command("trace", trace, "--json"),
        "plan": code.command("plan", "--device-profile", profile, "--link", "fixed:mbps=5", "--json"),
        "inspect": code.command("inspect", *DENSE[1:], "--json"),
        "report": code.command("report", log, "--json"),
    }
    if code.name != FIRST:
        printed["forecast"] = code.command("forecast", *at, "--link", FAST, "--seconds", 0, "--json")
    assert all(printed.values())
    printed["status"][0]["refusals"].clear()  # its keys depend on the tests that came before
    code.command("demo", *at, "--link", FAST, "--count", 2, "--out", folder / "demo")
    header = (folder / "demo" / "report.csv").read_text("utf-8-sig").split("\n")[0]
    plan, inference, *_ = lines_of(log)
    written = {
        "plan line": plan,
        "inference line": inference,
        "result": next(one for one in lines_of(folder / "results.jsonl") if one["id"] == inference["id"]),
        "summary": json.loads((folder / "demo" / "summary.json").read_text()),
        "table": dict.fromkeys(header.split(",")),
    }
    return keys(printed | written)


def test_the_comparison_sees_each_kind_of_break():
    optional, required = ({"position": 0, "default": default} for default in ("1", "required"))
    then = {"f": {"arguments": {"x": optional}}}
    assert not broken(then, {"f": {"arguments": {"x": optional, "y": optional}}, "g": {}})
    for arguments in ({}, {"x": required}, {"x": optional | {"position": 1}}, {"x": optional, "y": required}):
        assert broken(then, {"f": {"arguments": arguments}})


def test_names_arguments_flags_and_calls_remain(release, today):
    then, now = both(lambda code: dict(code.run_once("surface.py")), release, today)
    assert Path(then.pop("folder")).is_relative_to(release.folder)
    assert Path(now["folder"]).is_relative_to(ROOT)
    assert broken(then, now) == []


def test_models_keep_their_versions_and_cuts(release, today):
    then, now = both(lambda code: code.run_once("versions_program.py"), release, today)
    assert then and then == now


def test_json_keys_remain(release, today):
    assert broken(*both(lambda code: code.printed_keys, release, today)) == []


def test_devices_and_edges_work_across_releases(release, today, tmp_path):
    expected = pytest.approx(release_models.dense()(small_input())[0].tolist(), abs=1e-6)

    def answers(code):
        other = today if code is release else release
        return code.run(HERE / "device_program.py", other.dense_edge, tmp_path / code.name)

    old_device, new_device = both(answers, release, today)
    assert len(new_device) == len(old_device) == 24
    assert len({answer["version"] for answer in new_device + old_device}) == 1
    assert all(answer["output"] == expected and not answer["local"] for answer in new_device + old_device)


def test_calibrations_work_across_releases(release, today, photos, tmp_path):
    def codecs(calibration):
        """Those that the release's device and today's send to today's edge."""
        edge = today.edge(CLASSIFIER, calibration)
        options = {"link": "fixed:mbps=0.1,down_mbps=99", "cache": str(tmp_path / calibration.parent.name)}
        answers = [code.answers("infer", edge, photos[:1], **options) for code in (release, today)]
        return [answer["codec"].rstrip("0123456789") for (answer,) in answers]

    then, now = both(lambda code: code.calibration, release, today)
    assert codecs(then) == (["fit", "fit"] if release.name == FIRST else ["layer", "layer"])
    assert codecs(now) == (["q", "layer"] if release.name == FIRST else ["layer", "layer"])


@both_directions
def test_a_release_passes_over_exits_and_drafts(release, today, direction, photos):
    device, edge = ends(direction, release, today)
    if release.name == FIRST and edge is release:
        pytest.skip("That edge reads no calibration with rounds.")
    found = json.loads(today.early_calibration.read_text())
    assert {one["way"] for one in found["proposers"]} == {"exit", "draft"}
    answers = device.answers("infer", edge.edge(LARGE, today.early_calibration), photos[:1], link="fixed:mbps=99")
    assert [(one["cut"], one["payload_bytes"] > 0) for one in answers] == [(1, True)]


def test_a_device_starts_without_its_edge_from_the_cache_of_a_release(release, today, tmp_path):
    options = ("--engine", "onnx", "--placed", 4, "--link", FAST, "--cache", tmp_path, "--count", 1, "--json")
    with Proxy(release.dense_edge) as proxy:
        (then,) = release.command("device", "--edge", proxy.address, *options)
    (now,) = today.command("device", "--edge", proxy.address, *options)
    assert (now["local"], now["downloaded_bytes"], now["top1"]) == (True, 0, then["top1"])


@both_directions
@pytest.mark.parametrize("link", [FAST, "real"])
def test_a_ladder_is_climbed_or_passed_over(release, today, direction, link, ladder, photos):
    device, edge = ends(direction, release, today)
    if edge.name == FIRST:
        with pytest.raises(AssertionError, match=r"calibration format \d.*Upgrade splitwire"):
            edge.edge(CLASSIFIER, ladder)
        return
    answers = device.answers("infer", edge.edge(CLASSIFIER, ladder), photos[:2], link=link)
    # A fourth round would show that the edge could not add a layer to the earlier ones.
    expected = ("raw", 1) if device.name == FIRST else (LADDER[-1], 3)
    assert [(one["codec"], one.get("rounds", 1)) for one in answers] == [expected] * 2
    for answer, photo in zip(answers, photos, strict=False):
        truth = true_scores(photo)
        assert np.array(answer["output"]) == pytest.approx(truth, abs=0.02 * float(np.ptp(truth)))


@both_directions
def test_audits_are_answered_counted_and_reported(release, today, direction, ladder, photos, tmp_path):
    device, edge = ends(direction, release, today)
    if release.name == FIRST:
        pytest.skip("the first release has no audits")
    address = edge.edge(CLASSIFIER, ladder)
    log = tmp_path / "run.jsonl"
    (answer,) = device.answers("audit", address, photos[:1], audit_share=1, log=str(log))
    assert answer["top1"] == true_scores(photos[0]).argmax()
    assert (answer["audit"]["id"], answer["audit"]["agreement"]) == (answer["id"], 1)
    (status,) = device.command("status", "--edge", address, "--json")
    assert status["audits"] >= 1
    assert status["audit_bytes"] >= answer["audit"]["payload_bytes"] > 0

    (then,), (now,) = both(
        lambda code: code.command("report", log, "--out", tmp_path / f"{code.name}.html", "--json"), release, today
    )
    for report in (then, now):
        assert (report["audited"]["count"], report["audited"]["agreement"], report["stream"]["answered"]) == (1, 1, 1)
    assert now["skipped"] == []
    assert broken(keys(then), keys(now)) == []


@both_directions
def test_a_small_reply_is_the_best_of_the_whole_answer(release, today, direction, photos):
    device, edge = ends(direction, release, today)
    if device.name == FIRST:
        pytest.skip("a device of the first release asks for no small reply")
    (answer,) = device.answers("infer", edge.edge(CLASSIFIER), photos[:1], reply="classes:3")
    best = torch.from_numpy(true_scores(photos[0])).topk(3)
    assert answer["output"]["classes"] == best.indices.tolist()
    assert np.array(answer["output"]["scores"]) == pytest.approx(best.values.numpy(), abs=1e-6)


@both_directions
@pytest.mark.parametrize("link", [FAST, "real"])
def test_a_stream_gets_each_frames_answer_in_order(release, today, direction, link, photos):
    device, edge = ends(direction, release, today)
    if device.name == FIRST:
        pytest.skip("a device of the first release has no streams")
    answers = device.answers("stream", edge.edge(CLASSIFIER), photos, link=link, optimize="throughput")
    assert [(one["frame"], one["local"]) for one in answers] == [(frame, False) for frame in range(len(photos))]
    outputs = np.array([one["output"] for one in answers])
    assert outputs == pytest.approx(np.array(list(map(true_scores, photos))), abs=1e-6)


@both_directions
def test_a_detector_with_a_tail_gives_its_boxes_or_is_refused(release, today, direction, tmp_path):
    device, edge = ends(direction, release, today)
    if edge.name == FIRST:
        pytest.skip("an edge of the first release serves no tail")
    photo = tmp_path / "photo.png"
    photo.write_bytes(picture_file(0, size=(96, 64)))
    (whole,) = device.answers("infer", edge.edge(DETECTOR), [photo])
    if device.name == FIRST:
        assert "Upgrade splitwire" in whole["refused"]
        return
    pixels = torch.from_numpy(np.array(Image.open(photo))).permute(2, 0, 1)
    (expected,) = release_models.detector()([pixels / 255])
    assert len(whole["detections"]) == len(expected["boxes"]) == 4
    for name, values in expected.items():
        assert np.array(whole["output"][0][name]) == pytest.approx(values.numpy(), abs=1e-4), name
    second, third = (one["score"] for one in whole["detections"][1:3])
    (part,) = device.answers("infer", edge.edge(DETECTOR), [photo], reply=f"boxes:{(second + third) / 2}")
    assert part["detections"] == whole["detections"][:2]


@both_directions
def test_a_forecast_rehearses_with_each_edge_that_can(release, today, direction):
    device, edge = ends(direction, release, today)
    if device.name == FIRST:
        pytest.skip("the first release makes no forecast")
    # Given so long, a rehearsal ends when it has its count of inferences, however slow the machine.
    options = ("--engine", "onnx", "--link", FAST, "--seconds", 100, "--json")
    (before,) = edge.command("status", "--edge", edge.dense_edge, "--json")
    (forecast,) = device.command("forecast", "--edge", edge.dense_edge, *options)
    (after,) = edge.command("status", "--edge", edge.dense_edge, "--json")
    assert any(choice["rehearsals"] for choice in forecast["choices"].values()) == (edge.name != FIRST)
    assert after["inferences"] == before["inferences"]


def test_an_older_device_refuses_a_model_with_a_head_only_if_it_cannot_read_that(release, today, tmp_path):
    photo = tmp_path / "photo.png"
    photo.write_bytes(picture_file(0, size=(96, 64)))
    (answer,) = release.answers("infer", today.edge(f"{release_models.__file__}:RawRows"), [photo])
    assert ("Upgrade splitwire" in answer.get("refused", "")) == (release.name in RELEASES[:2])
