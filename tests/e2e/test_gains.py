"""From a folder of pictures to what splitwire would gain, by `forecast` and by `demo --scripts`."""

import json
import shlex

import early_cases
import pytest

from splitwire.lab.demo.pictures import divided
from splitwire.lab.edge_process import EdgeProcess
from splitwire.payloads.calibration import CALIBRATION

MODEL = ("--model", f"{early_cases.__file__}:large", "--engine", "onnx")
DRAFT = ("--draft", f"{early_cases.__file__}:draft")
SLOW = ("--link", "fixed:mbps=0.05,down_mbps=999", "--slowdown", 20)


def test_a_forecast_calibrates_and_its_next_command_serves_the_result(splitwire, tmp_path):
    early_cases.write_pictures(tmp_path / "my photos", range(100))
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "calibration.json").write_text("mine")
    done = splitwire("forecast", "my photos", *MODEL, *DRAFT, *SLOW, "--seconds", 1, "--out", "out", "--json")
    found = json.loads(done.stdout)
    assert done.stderr.index("Calibrating takes about") < done.stderr.index("Choosing codecs")
    assert found["calibrated"] and {name[:4] for name in found["scripts"]} == {"file", "grap", "JPEG", "WebP"}
    assert any(
        "With 100 inputs the agreement is not certified" in one and "89 more" in one for one in found["left_out"]
    )

    assert (tmp_path / "out" / "calibration.json").read_text() == "mine"
    program, command, *flags, calibration = shlex.split(found["next"])
    assert (program, command, calibration) == ("splitwire", "edge", "out/calibration-2.json")
    with EdgeProcess(*flags, tmp_path / calibration) as edge:
        asking = ("--edge", edge.address, "--result-at", "device", "--insecure")
        again = json.loads(splitwire("forecast", *asking, *SLOW, "--seconds", 0, "--json").stdout)
    assert again["next"].endswith("--result-at device --insecure")
    assert again["scripts"].keys() == found["scripts"].keys() and again["next"].startswith("splitwire device")
    assert not again["choices"]["device-only"]["knows_p95"] and "95th percentile" in again["left_out"][0]


def test_with_too_few_pictures_it_says_how_many_more_and_what_is_left_out(splitwire, tmp_path):
    early_cases.write_pictures(tmp_path / "photos", range(4))
    lines = splitwire("forecast", "photos", *MODEL, *SLOW, "--seconds", 0).stdout.splitlines()
    assert "Left out: early answers" in lines[-4] and "Give 185 more" in lines[-4]
    assert lines[-1].startswith("  splitwire calibrate photos --model")
    assert "--draft would have no effect" in splitwire("forecast", "photos", *MODEL, *DRAFT, ok=False).stderr


def test_it_says_so_if_the_calibration_has_no_early_answers(splitwire, tmp_path):
    early_cases.write_pictures(tmp_path / "photos", range(60))
    done = splitwire("forecast", "photos", *MODEL, *SLOW, "--agreement", 0.8, "--seconds", 0, "--json")
    assert any("The calibration found none" in one for one in json.loads(done.stdout)["left_out"])


def test_a_calibration_that_fails_ends_the_forecast_with_its_own_error(splitwire, tmp_path):
    early_cases.write_pictures(tmp_path / "photos", range(12))
    assert splitwire("forecast", "photos", *MODEL, "--draft", "absent", ok=False).stderr.count("Error:") == 1


def test_the_demo_runs_other_pictures_than_it_calibrated_on_and_ends_with_the_savings(splitwire, tmp_path):
    calibrating, run = divided(early_cases.write_pictures(tmp_path / "photos", range(72)))
    done = splitwire("demo", "photos", "--scripts", *MODEL, *DRAFT, "--link", "fixed:mbps=0.2", "--out", "out")
    logged = [json.loads(line) for line in (tmp_path / "out" / "run.jsonl").read_text().splitlines()]
    assert [line["input"] for line in logged if "latency_s" in line] == [f"photos/{path.name}" for path in run]
    assert CALIBRATION.load(tmp_path / "out" / "calibration.json").input_count == len(calibrating) == 60

    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    scripts = summary["scripts"]
    files = scripts["file script"]
    assert files["payload_bytes"] == pytest.approx(
        sum(one.stat().st_size for one in run[: files["count"]]) / files["count"]
    )
    assert files["agreement"] == scripts["graph script"]["agreement"] == 1 and len(scripts) == 4
    best = min(scripts.values(), key=lambda one: one["measured_s"])
    saving = f"splitwire took {abs(summary['measured_mean_s'] / best['measured_s'] - 1):.0%} "
    page = (tmp_path / "out" / "report.html").read_text()
    assert saving in done.stdout and saving in page and "data:image/jpeg" in page
    assert "Give --policy" not in done.stderr
    assert "--scripts needs pictures" in splitwire("demo", "--scripts", ok=False).stderr
