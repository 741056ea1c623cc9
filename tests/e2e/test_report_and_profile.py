"""`splitwire report` and `splitwire profile`, on a real run."""

import csv
import json
import os
import shutil
import subprocess
from dataclasses import replace
from urllib.parse import unquote

import numpy as np
import pytest
from runtime_cases import small_input, small_model

from splitwire.device import Device
from splitwire.edge import EdgeServer
from splitwire.lab.report.accuracy import accuracy
from splitwire.lab.report.page import write_report
from splitwire.lab.report.reading import read_run
from splitwire.models.inputs import Input

NAME = '=1+1 <img src=x onerror="document.title=1"><script>document.title=1</script> $x^$' + "long" * 30


@pytest.fixture(scope="module")
def edge():
    with EdgeServer(small_model(), small_input()) as server:
        yield server


@pytest.fixture(scope="module")
def log(edge, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    for link in ("fixed:mbps=50", "rayleigh:snr_db=10"):
        with Device(edge.address, link=link, cache=folder, log=folder / "run.jsonl") as device:
            for _ in range(12):
                device.infer(Input(NAME, arrays=[small_input().numpy()]))
    return folder / "run.jsonl"


def test_a_cut_off_log_opens_and_says_what_it_skipped(splitwire, log, tmp_path):
    (tmp_path / "cut.jsonl").write_bytes(log.read_bytes()[:-200])
    found = json.loads(splitwire("report", "cut.jsonl", "--json").stdout)
    logged = [json.loads(line) for line in log.read_text().splitlines() if '"latency_s"' in line][12:-1]
    assert found["count"] == 11 and "is cut off" in found["skipped"][0] and "12 inferences" in found["skipped"][1]
    assert found["measured_mean_s"] == pytest.approx(np.mean([line["latency_s"] for line in logged]))
    assert found["mean_error_ci"] == pytest.approx(accuracy(read_run(tmp_path / "cut.jsonl").records).mean_error_ci)
    assert "is cut off" in (tmp_path / found["page"]).read_text()
    with (tmp_path / found["csv"]).open() as file:
        assert [row["input"] for row in csv.DictReader(file)] == ["'" + NAME] * 11
    (tmp_path / "empty.jsonl").touch()
    assert "holds no inference" in splitwire("report", "empty.jsonl", ok=False).stderr
    assert "would replace the log" in splitwire("report", "cut.jsonl", "--out", "cut.jsonl", ok=False).stderr


@pytest.mark.parametrize(
    ("latencies_s", "half_s"),
    # Student's t at 97.5%, for 39 and for 9 degrees of freedom, times the standard error of 40 values or of 10 batches.
    [([1.0, 3.0] * 20, 2.0227 / 39**0.5), ([1.0] * 20 + [3.0] * 20, 2.2622 / 9**0.5)],
    ids=["alternating", "in stretches"],
)
def test_the_intervals_are_students_and_widen_where_neighbours_are_alike(log, latencies_s, half_s):
    record = read_run(log).records[0]
    found = accuracy([replace(record, latency_s=latency_s, predicted_s=2.5) for latency_s in latencies_s])
    assert found.measured_mean_s_ci == pytest.approx((2 - half_s, 2 + half_s), abs=1e-4)
    assert found.mean_error_ci == pytest.approx((0.25 - half_s / 2, 0.25 + half_s / 2), abs=1e-4)


def test_a_log_joined_to_itself_counts_each_inference_once(log, tmp_path):
    (tmp_path / "twice.jsonl").write_bytes(log.read_text().encode("utf-8-sig") * 2)
    run = read_run(tmp_path / "twice.jsonl")
    assert run.records == read_run(log).records
    assert run.skipped == ["24 inferences are copies of earlier lines.", *read_run(log).skipped]


@pytest.mark.parametrize("damage", [{"placed": 99}, {"cost_by_placed": []}])
def test_an_impossible_plan_is_skipped_with_its_inferences(log, tmp_path, damage):
    plan, inference = map(json.loads, log.read_text().splitlines()[:2])
    added = [plan | damage | {"plan_id": "damaged"}, inference | {"plan_id": "damaged"}]
    (tmp_path / "bad.jsonl").write_text(log.read_text() + "\n".join(map(json.dumps, added)))
    run = read_run(tmp_path / "bad.jsonl")
    assert run.records == read_run(log).records and "impossible plan" in run.skipped[0]


def test_one_inference_on_a_link_without_snr_makes_a_report(log, tmp_path):
    (tmp_path / "one.jsonl").write_text("\r\n".join(log.read_text().splitlines()[:2]), encoding="utf-16")
    run = read_run(tmp_path / "one.jsonl")
    report = write_report(run)
    assert (run.skipped, report.profile_model.count, report.profile_model.mean_error_ci) == ([], 1, None)


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
@pytest.mark.parametrize("width", [360, 1400])
def test_the_page_fits_and_names_stay_text(log, tmp_path, width):
    write_report(read_run(log), tmp_path / "page.html")
    look = """const page = this.contentDocument; document.body.textContent = JSON.stringify({
        overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth, scripts: page.scripts.length,
        drawn: [...page.images].map(image => image.naturalWidth > 0 && image.src.startsWith('data:')),
        name: encodeURIComponent(page.querySelector('.name').textContent)})"""
    (tmp_path / "frame.html").write_text(f'<iframe src="page.html" width="{width}" onload="{look}"></iframe>')
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync allow-file-access-from-files dump-dom" + " no-sandbox" * (os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'browser'}"]
    dom = subprocess.run([*command, (tmp_path / "frame.html").as_uri()], capture_output=True, text=True).stdout
    seen = json.loads(dom.partition("<body>")[2].partition("</body>")[0])
    assert unquote(seen.pop("name")) == NAME
    assert seen == {"overflow": 0, "scripts": 0, "drawn": [True] * 7}


def test_a_profile_serves_the_planner_the_device_and_the_edge(splitwire, edge, tmp_path):
    measured = json.loads(splitwire("profile", "--edge", edge.address, "--out", "p.json", "--json").stdout)
    stage_s = [stage["mean_s"] for stage in measured["stages"]]
    assert len(stage_s) == 4 and min(stage_s) > 0 and measured["call"]["fixed_s"] > 0
    arguments = ("--device-profile", "p.json", "--slowdown", 3, "--link", "fixed:mbps=1", "--placed", 0, "--json")
    planned = json.loads(splitwire("plan", *arguments).stdout)
    profile = tmp_path / "p.json"
    with (
        EdgeServer(small_model(), small_input(), profile=profile) as server,
        Device(server.address, link="fixed:mbps=1", slowdown=3, placed=0, profile=profile) as device,
    ):
        assert device.problem.profile.device_s == pytest.approx([3 * time_s for time_s in stage_s])
        assert device.plan.latency_s == pytest.approx(planned["latency_s"])
    assert "needs --device-profile" in splitwire("plan", "--scenario", "measured", ok=False).stderr
