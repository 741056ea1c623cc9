"""`splitwire demo`, as a process."""

import json
import signal
import subprocess
import sys

import psutil
import pytest
from runtime_cases import until


def test_the_demo_runs_and_summarises(splitwire, tmp_path, plain_processes):
    done = splitwire("demo", "--model", "autoencoder", "--link", "rayleigh:snr_db=-5,bandwidth_mhz=1", "--out", "out")
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    logged = [json.loads(line) for line in (tmp_path / "out" / "run.jsonl").read_text().splitlines()]
    latencies_s = [line["latency_s"] for line in logged if "latency_s" in line]
    assert sum(summary["cut_counts"]) == len(latencies_s) == 30 and len(summary["cut_counts"]) == 9
    assert summary["measured_mean_s"] == pytest.approx(sum(latencies_s) / 30)
    assert summary["predicted_mean_s"] > 0 and summary["edge_only"]["count"] > 0
    assert {line["forecast_s"] for line in logged if "latency_s" in line} == {summary["forecast_s"]}
    whole = summary["device_only"]
    assert (
        whole["whole_s"] == pytest.approx(whole["measured_mean_s"] + whole["download_s"] / 200) and whole["download_s"]
    )
    for words in ("Place ", "random weights", "SNR in dB", "fixed cut", "edge-only", "device-only", "in all"):
        assert words in done.stdout


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_no_process_is_left_behind(tmp_path, number, plain_processes):
    command = [sys.executable, "-m", "splitwire.cli", "demo", "--model", "autoencoder", "--count", "100000"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*command, "--cache", "cache"], cwd=tmp_path, **pipes) as demo:
        next(line for line in demo.stdout if "measured" in line)
        children = psutil.Process(demo.pid).children(recursive=True)
        demo.send_signal(number)
        _, errors = demo.communicate(timeout=60)
    assert children and demo.returncode in (130, -signal.SIGKILL) and "Traceback" not in errors
    until(lambda: not any(child.is_running() and child.status() != psutil.STATUS_ZOMBIE for child in children))
