import json
from itertools import pairwise

import pytest
from runtime_cases import Proxy, small_input, small_model, status

from splitwire.base import InputError, machine
from splitwire.device import Device
from splitwire.edge import EdgeServer
from splitwire.lab.forecast.choices import choices_of, verdict
from splitwire.lab.forecast.rehearsal import rehearse
from splitwire.lab.report.accuracy import hindsight
from splitwire.lab.report.reading import read_run

X = small_input(width=4096)


@pytest.fixture(scope="module")
def served():
    """Its input takes 131 ms at 1 Mbit/s, and its first cut 4 ms."""
    recorded = []
    with EdgeServer(small_model(width=4096), X, on_result=recorded.append) as edge:
        yield edge, recorded


def write_trace(path, later_mbps):
    path.write_text("".join(f"{second} {8 if second < 10 else later_mbps}\n" for second in range(20)))
    return f"trace:{path},down_mbps=999"


def test_a_forecast_cannot_see_the_run(served, tmp_path):
    """The link turns eight times slower just where the run begins."""
    link, log = write_trace(tmp_path / "trace", 1), tmp_path / "run.jsonl"
    with Device(served[0].address, link=link, placed=0, log=log) as device:
        before_s = device.forecast_s
        results = [device.infer(X, start_s=11.0) for _ in range(6)]
        device.place(1)
        results.append(device.infer(X, start_s=11.0))
    assert {result.forecast_s for result in read_run(log).records} == {before_s}
    assert len({result.forecast for result in results}) == 1 and results[0].forecast.total_s == before_s
    assert results[0].forecast.upload_s == pytest.approx(8 * 16_384 / 8e6)
    assert results[5].predicted.upload_s == pytest.approx(8 * 16_384 / 1e6)

    for later_mbps in (1, 8):
        trials = rehearse(served[0].address, write_trace(tmp_path / "trace", later_mbps), 0.6, {}, print).trials
        edge_only = choices_of(trials)["edge-only"]
        assert 0.016 < edge_only.mean_s <= edge_only.high_s and edge_only.p95_s < 0.1


def test_a_forced_cut_has_its_own_forecast(served):
    with Device(served[0].address, link="fixed:mbps=8", placed=1) as device:
        assert [device.infer(X, cut=cut).forecast.upload_s for cut in (0, 1)] == pytest.approx([0.016384, 0.000512])


def test_a_rehearsal_measures_the_link_both_ways_fetches_no_weights_and_leaves_no_result(served):
    edge, recorded = served
    results, before = len(recorded), status(edge.address)
    with Proxy(edge.address, rate_bps=8e6) as proxy:
        trials = rehearse(proxy.address, "real", 1.5, {}, print).trials
    channel, choices, after = trials["split"].problem.channel, choices_of(trials), status(edge.address)
    assert 2e6 < channel.median_rate_bps() < 12e6 and 2e6 < channel.downlink_bps < 12e6
    assert all(one.rehearsals and one.low_s < one.mean_s < one.high_s for one in choices.values())
    assert (len(recorded), after.cut_counts) == (results, before.cut_counts)
    assert after.pushed_bytes - before.pushed_bytes < 20_000 < 2e6 < choices["device-only"].download_bytes


@pytest.mark.parametrize(
    ("link", "slowdown", "uses", "best", "words"),
    [
        ("fixed:mbps=1000", 300, 1e9, "edge-only", "Do not split: send"),
        ("fixed:mbps=0.002,down_mbps=99", 1, 1e9, "device-only", "Do not split: run"),
        ("fixed:mbps=1,down_mbps=0.1", 1, 100, "edge-only", "would not pay in 100 uses"),
    ],
)
def test_the_verdict(served, link, slowdown, uses, best, words):
    options = {"slowdown": slowdown, "result_at": "device"}
    trials = rehearse(served[0].address, link, 0.3, options, print).trials
    found, sentence = verdict(choices := choices_of(trials), trials["split"].plan, uses)
    assert found == best and words in sentence
    if paid := choices["device-only"].payback_uses:
        saved_s = choices["edge-only"].mean_s - choices["device-only"].mean_s
        assert (paid - 1) * saved_s < choices["device-only"].download_s <= paid * saved_s


def test_the_command_with_an_edge_and_with_profiles(served, splitwire, tmp_path):
    at, link = ("--edge", served[0].address, "--engine", "onnx"), ("--link", "fixed:mbps=1,down_mbps=99")
    done = splitwire("forecast", *at, *link, "--seconds", 1, "--out", "page")
    assert done.stdout.splitlines()[-1].startswith(("Split: ", "Do not split: "))
    assert (tmp_path / "page" / "forecast.html").read_text().count("data:image/svg") == 3
    splitwire("profile", *at, "--repeats", 2, "--out", "profile.json")
    stored = ("--device-profile", "profile.json", "--edge-profile", "profile.json")
    found = json.loads(splitwire("forecast", *stored, *link, "--json").stdout)
    assert found["choices"]["edge-only"]["mean_s"] == pytest.approx(0.135, rel=0.1) and found["best"] != "edge-only"
    assert set(found["choices"]["split"]) >= {"mean_s", "low_s", "high_s", "p95_s"}
    assert "Say what to forecast" in splitwire("forecast", ok=False).stderr
    assert "--link such as" in splitwire("forecast", *stored, ok=False).stderr


def test_estimates_made_afterwards_get_no_credit_for_emulated_time(served, tmp_path):
    with Device(served[0].address, link="fixed:mbps=2", placed=0, log=tmp_path / "run.jsonl") as device:
        results = [device.infer(X) for _ in range(5)]
    run = read_run(tmp_path / "run.jsonl")
    real_s = [one.latency_s - one.measured.upload_s for one in results]
    found = hindsight(run.records, run.plan)
    assert found.real_mean_s == pytest.approx(sum(real_s[1:]) / 4, abs=1e-3)
    assert found.naive_error * found.real_mean_s == pytest.approx(
        sum(abs(b - a) for a, b in pairwise(real_s)) / 4, abs=1e-3
    )


@pytest.fixture
def system(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_ROOT", tmp_path / "root")

    def write(files):
        for name, text in files.items():
            (tmp_path / "root" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "root" / name).write_text(text)

    return write


CAP = {
    f"sys/devices/system/cpu/cpufreq/policy0/{name}_max_freq": khz
    for name, khz in (("scaling", "600000"), ("cpuinfo", "1800000"))
}


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/a/b\n",
            "sys/fs/cgroup/a/b/cpu.max": "max 100000",
            "sys/fs/cgroup/a/cpu.max": "2000 8000",
        },
        {"proc/self/cgroup": "0::/a/b\n", "sys/fs/cgroup/a/b/cpu.max": "2000 8000", "sys/fs/cgroup/cpu.max": "9 10"},
        {
            "proc/self/cgroup": "3:cpu,cpuacct:/docker/x\n",
            "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "2000",
            "sys/fs/cgroup/cpu/cpu.cfs_period_us": "8000",
        },
    ],
)
def test_the_tightest_quota_on_the_way_up_is_found(system, files):
    system(files)
    assert machine.cpu_quota() == (0.25, 0.008)


def test_real_limits_are_logged_and_key_the_profile_and_a_clock_rate_is_emulated(served, system, tmp_path):
    options = {"link": "fixed:mbps=99", "placed": 0, "cache": tmp_path / "cache"}
    Device(served[0].address, slowdown=2, **options).close()
    system(CAP)
    with Device(served[0].address, cpu_mhz=150, log=tmp_path / "run.jsonl", **options) as device:
        device.infer(X)
    plan = read_run(tmp_path / "run.jsonl").plan
    assert (plan.slowdown, plan.cpu_mhz) == (4, 150) and plan.machine.endswith("capped at 600 MHz")
    assert len(list((tmp_path / "cache").glob("v1/records/profile-*"))) == 2
    with pytest.raises(InputError, match="up to 600 MHz"):
        Device(served[0].address, cpu_mhz=700)
