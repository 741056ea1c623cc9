"""`splitwire demo`, as a process."""

import json
import signal
import statistics
import subprocess
import sys

import psutil
import pytest
from rich.console import Console
from runtime_cases import until

from splitwire.base import progress
from splitwire.base.errors import SplitwireError
from splitwire.lab.demo import naming
from splitwire.lab.demo.draws import EvenDraws
from splitwire.lab.edge_process import EdgeProcess
from splitwire.lab.simulation import Simulator
from splitwire.link import parse_link
from splitwire.policy import Objective, Problem, Profile
from splitwire.policy.strategies import policy_named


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

    page = (tmp_path / "out" / "report.html").read_text()
    lead, _, rest = page.partition("Forecast, before the run")
    assert "The quickest was" in lead and "drawn evenly" in lead
    assert f"{1e3 * summary['edge_only']['measured_mean_s']:.1f}" in lead
    assert "afterwards" not in lead + rest.partition("<details>")[0]

    (tmp_path / "out" / "comparison.json").write_text("{")
    assert "comparison.json is not JSON" in splitwire("report", "out").stderr


@pytest.mark.parametrize("policy", ["optimal", "edge-only"])
def test_thirty_even_draws_give_a_plans_mean_whatever_the_seed(policy):
    spec = "rayleigh:snr_db=0,bandwidth_mhz=5"
    profile = Profile((0.02,) * 4, (0.004,) * 4, (0.0,) * 4, (0.0,) * 4, (15e4, 19e4, 13e4, 17e4, 4e4))
    problem = Problem(profile, parse_link(spec).channel(), Objective(1, 0))
    plan = policy_named(policy).plan(problem)

    def error(link):
        latencies_s = [Simulator(problem).run(plan, link.begin(index, 0.0)).latency_s for index in range(30)]
        return abs(statistics.fmean(latencies_s) / plan.latency_s - 1)

    even = [EvenDraws(parse_link(spec), seed) for seed in range(8)]
    for link in even:
        link.expect(30, plan.cut_probabilities)
    assert max(map(error, even)) < 0.06 < statistics.median(error(parse_link(spec, seed)) for seed in range(8))


def test_a_slow_step_says_what_it_is_doing_and_a_quick_one_nothing(monkeypatch, caplog):
    caplog.set_level("INFO", "splitwire")
    monkeypatch.setattr(progress, "_FIRST_S", 1e6)
    with progress.slow_step("idling"):
        pass
    monkeypatch.setattr(progress, "_FIRST_S", 0.0)
    with progress.slow_step("timing the stages"):
        until(lambda: caplog.messages)
    assert [message.partition(" (")[0] for message in caplog.messages] == ["Still timing the stages"]


def test_an_edge_of_ones_own_passes_on_its_progress(tmp_path):
    gate = tmp_path / "gate"
    (tmp_path / "slow.py").write_text(
        "import os, time, torch\n"
        "def build():\n"
        f"    while not os.path.exists({str(gate)!r}):\n"
        "        time.sleep(0.05)\n"
        "    return torch.nn.Sequential(torch.nn.Linear(4, 4), torch.nn.Linear(4, 2))\n"
    )
    with EdgeProcess("--model", f"{tmp_path}/slow.py:build", "--input-shape", "1x4", note=gate.write_text) as edge:
        assert edge.address.startswith("127.0.0.1:")
    assert gate.read_text().startswith("The edge is still ")


def test_an_edge_that_is_killed_says_so_and_not_its_last_words(tmp_path):
    (tmp_path / "dies.py").write_text(
        "import os, sys\ndef build():\n    print('Busy.', file=sys.stderr, flush=True)\n    os.kill(os.getpid(), 9)\n"
    )
    with EdgeProcess("--model", f"{tmp_path}/dies.py:build") as edge, pytest.raises(SplitwireError, match="status -9"):
        print(edge.address)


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


def test_without_the_hub_the_demo_says_so_and_finishes(splitwire, tmp_path, monkeypatch):
    monkeypatch.setenv("HF_HUB_CACHE", str(tmp_path / "empty"))
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    done = splitwire("demo", "--model", naming.MODEL, "--count", "2", "--slowdown", "1", "--link", "fixed:mbps=500")
    assert f"Cannot get {naming.MODEL}" in done.stdout and "goes on with an untrained alexnet" in done.stdout
    assert "This part is left out" in done.stdout and (tmp_path / "runs/demo/report.html").exists()

    console = Console(record=True)
    with EdgeProcess("--model", naming.MODEL, "--for-demo", "--no-check") as edge:  # as in a container
        naming.name_a_photograph(console, edge.address, "fixed:mbps=500", {})
        assert f"Cannot get {naming.MODEL}" in edge.errors()
    assert "This part is left out" in console.export_text()


def test_only_the_demos_own_models_are_done_without(monkeypatch):
    monkeypatch.setattr(naming, "why_unavailable", lambda model: f"Cannot get {model}.")
    said = []
    assert naming.obtainable(naming.PHOTOS_MODEL, "default", "small", said.append) == ("alexnet", "random", None)
    assert naming.obtainable("mine", "default", naming.PHOTOS_DRAFT, said.append) == ("mine", "default", None)
    assert naming.obtainable("mine", "default", "small", said.append) == ("mine", "default", "small")
    assert len(said) == 2 and said[1].endswith("goes on without a draft.")
