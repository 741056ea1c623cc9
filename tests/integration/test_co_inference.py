"""A real edge and a real device, over gRPC on loopback."""

import json
import math
import threading
import time
from collections import Counter

import numpy as np
import pytest
import torch
from grpc import insecure_channel
from grpc_health.v1 import health_pb2, health_pb2_grpc
from PIL import Image
from runtime_cases import FAST, STAGES, Proxy, free_address, small_input, small_model, status, until
from scipy import stats
from torch import nn

from splitwire.base import InputError
from splitwire.device import Device, EdgeUnavailable
from splitwire.device.emulation.link import EmulatedLink
from splitwire.edge import EdgeServer
from splitwire.edge.versions import Version
from splitwire.link import parse_link
from splitwire.models import load_model
from splitwire.models.inputs import Input
from splitwire.policy import Objective, PaperScenario, Plan, Problem, Rule, solve
from splitwire.policy.architectures import builtin_table
from splitwire.policy.strategies import Policy


@pytest.fixture(scope="module")
def edge():
    with EdgeServer(small_model(), small_input()) as server:
        yield server


@pytest.fixture(scope="module")
def autoencoder_edge():
    with EdgeServer(load_model("autoencoder", "random"), uses=50) as server:
        yield server


@pytest.mark.parametrize("name", ["autoencoder", "alexnet", "alexnet-paper"])
def test_every_cut_is_bit_equal_to_the_unsplit_model(name):
    loaded = load_model(name, "random")
    torch.manual_seed(1)
    x, other = torch.rand_like(loaded.example_input), torch.rand_like(loaded.example_input) * 2 - 1
    with torch.no_grad():
        expected = loaded.module(x)
        assert (expected - loaded.module(other)).abs().max() > 0.01 * expected.abs().max()
    with EdgeServer(loaded) as edge, Device(edge.address, link="fixed:mbps=20000", placed=8, cache_bytes=0) as device:
        assert device.stage_count == 8
        for cut in range(9):
            result = device.infer(x, cut=cut)
            assert (result.cut, result.version) == (cut, edge.version)
            assert torch.equal(result.output, expected), cut
        assert list(status(edge.address).cut_counts) == [1] * 9


def test_several_inputs_and_a_nested_output_keep_their_structure():
    class Two(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.second, self.head = nn.Linear(8, 16), nn.Linear(16, 16), nn.Linear(16, 3)

        def forward(self, x, gain):
            hidden = self.first(x).relu_()
            hidden = hidden + self.second(hidden) * gain
            return {"scores": self.head(hidden), "extra": (hidden.t(), hidden.argmax(1))}

    model, inputs = Two().eval(), (torch.randn(2, 8), torch.randn(2, 16))
    expected = model(*inputs)
    with EdgeServer(model, inputs) as edge, Device(edge.address, link=FAST) as device:
        device.place(device.stage_count)
        for cut in range(device.stage_count + 1):
            output = device.infer(inputs, cut=cut).output
            assert isinstance(output["extra"], tuple)
            torch.testing.assert_close(output, expected, rtol=0, atol=0)


def test_live_cuts_follow_the_planned_probabilities(autoencoder_edge):
    # A fast device on a wide, weak channel spreads the cuts, and keeps 400 inferences short.
    paper = PaperScenario(device_hz=2e10, edge_hz=1e12, capacitance=1e-32)
    link = "rayleigh:snr_db=-5,bandwidth_mhz=100,down_mbps=100000"
    with Device(autoencoder_edge.address, link=link, scenario=paper, placed=5, seed=7) as device:
        x = device.synthetic_input()
        results = [device.infer(x) for _ in range(400)]
        planned = np.array(device.plan.cut_probabilities)
    counts = Counter(result.cut for result in results)
    observed = np.array([counts[cut] for cut in range(6)])
    common = planned * 400 >= 5
    assert common.sum() >= 3
    pooled = [np.append(row[common][:-1], 400 - row[common][:-1].sum()) for row in (observed, 400 * planned)]
    assert stats.chisquare(*pooled).pvalue > 0.01
    for result in results:
        sends = [10 ** (db / 10) >= at for db, at in zip(result.snr_db, (*result.thresholds, 0), strict=False)]
        assert sends == [False] * result.cut + [True]


@pytest.mark.parametrize("algorithm", ["optimal", "one-step", "hybrid"])
def test_a_live_device_gets_the_papers_plan_and_takes_the_papers_time(autoencoder_edge, algorithm):
    link = "rayleigh:distance=50"
    profile = PaperScenario().profile(builtin_table("autoencoder"))
    expected = solve(Problem(profile, parse_link(link).channel(), Objective(uses=50)), algorithm)
    options = {"link": link, "scenario": PaperScenario(), "policy": algorithm, "wait": True}
    with Device(autoencoder_edge.address, **options) as device:
        assert device.plan == expected
        start = time.perf_counter()
        result = device.infer(device.synthetic_input(), cut=1)
        took_s = time.perf_counter() - start
    assert result.measured.device_s >= profile.device_s[0] > 0.1
    upload_s = 8 * 8 * 128 / result.rates_bps[1]
    assert took_s >= result.latency_s >= profile.device_s[0] + upload_s + sum(profile.edge_s[1:])


def test_the_same_seed_gives_the_same_channel(edge):
    def readings(seed):
        with Device(edge.address, link="rayleigh:snr_db=20", seed=seed, placed=2) as device:
            return [device.infer(small_input(), cut=2).snr_db for _ in range(3)]

    assert readings(1) == readings(1) != readings(2)


def test_an_emulated_link_holds_uploads_and_downloads_back(edge):
    start = time.perf_counter()
    with Device(edge.address, link="fixed:mbps=0.1,down_mbps=4", placed=1) as device:
        assert time.perf_counter() - start >= 8 * device.downloaded_bytes / 4e6 > 0.25
        start = time.perf_counter()
        result = device.infer(small_input(), cut=0)
        assert time.perf_counter() - start >= result.latency_s >= 8 * 1024 / 1e5
    assert result.payload_bytes == 1024


def test_slowdown_multiplies_processor_time_and_not_interruptions(clock, monkeypatch):
    work_s, interrupted_s, slowdown = 0.002, 0.01, 100
    model_input = Input.model_input

    def laborious(*arguments):
        clock.sleep(interrupted_s)
        clock.work(work_s)
        return model_input(*arguments)

    with (
        EdgeServer(small_model(), small_input()) as edge,
        Device(edge.address, link=FAST, slowdown=slowdown, placed=STAGES, result_at="device") as device,
    ):
        monkeypatch.setattr(Input, "model_input", laborious)  # part of the first stage
        result = device.infer(small_input(), cut=STAGES)
    assert result.measured.device_s == pytest.approx(slowdown * work_s, rel=0.02)
    assert result.emulated_s == pytest.approx(slowdown * work_s - work_s - interrupted_s, rel=0.02)


def test_a_restart_downloads_nothing_and_keeps_its_thresholds(edge, tmp_path):
    options = {"link": "rayleigh:snr_db=-5,down_mbps=1000", "cache": tmp_path, "follow_drift": False}
    with Device(edge.address, **options) as first:
        assert first.placed > 0 and first.downloaded_bytes > 100_000
    pushed = status(edge.address).pushed_bytes
    with Device(edge.address, **options) as second:
        assert second.plan == first.plan
        assert torch.equal(second.infer(small_input()).output, small_model()(small_input()))
    assert status(edge.address).pushed_bytes == pushed


def test_only_the_placed_weights_cross_the_wire(edge):
    first_stage_bytes = 4 * 257 * 128
    with Proxy(edge.address) as proxy, Device(proxy.address, link=FAST, placed=0) as device:
        assert len(device.problem.profile.device_s) == STAGES and min(device.problem.profile.device_s) > 0
        assert proxy.down_bytes < 20_000
        device.place(1)
        assert first_stage_bytes < proxy.down_bytes < first_stage_bytes + 30_000
        with pytest.raises(InputError, match=r"holds 1\. Place more"):
            device.infer(small_input(), cut=2)


def test_a_device_starts_at_once_and_uses_stages_as_they_arrive(edge, monkeypatch, tmp_path):
    cuts = []
    fetch = EmulatedLink.fetch

    def fetch_after_a_whole_inference(*arguments):
        if threading.current_thread() is not threading.main_thread():
            begun = len(cuts) + 1
            until(lambda: len(cuts) > begun)
        return fetch(*arguments)

    Device(edge.address, link=FAST, placed=0, cache=tmp_path).close()  # fetches all but the weights
    monkeypatch.setattr("splitwire.base.tuning.Downloads.INTERIM_S", 0)  # every stage is worth a plan
    monkeypatch.setattr(EmulatedLink, "fetch", fetch_after_a_whole_inference)
    options = {"link": FAST, "placed": STAGES, "wait": False, "policy": "device-only", "cache": tmp_path}
    with Device(edge.address, **options) as device:
        while not cuts or cuts[-1] < STAGES:
            result = device.infer(small_input())
            assert torch.equal(result.output, small_model()(small_input()))
            cuts.append(result.cut)
    assert cuts == sorted(cuts) and set(cuts) == set(range(STAGES + 1))


def test_with_the_result_at_the_device_the_last_cut_sends_nothing(edge):
    for result_at, sent in (("edge", 40), ("device", 0)):
        with Device(edge.address, link=FAST, placed=STAGES, result_at=result_at) as device:
            before = status(edge.address).cut_counts[STAGES]
            assert device.infer(small_input(), cut=STAGES).payload_bytes == sent
            assert device.problem.profile.payload_bytes[-1] == sent
            assert status(edge.address).cut_counts[STAGES] - before == bool(sent)


def test_a_picture_crosses_cut_0_as_8_bit_pixels(autoencoder_edge):
    picture = Image.fromarray(np.random.default_rng(0).integers(0, 256, (60, 40, 3), np.uint8))
    with Device(autoencoder_edge.address, link=FAST, placed=1) as device:
        sent, computed = (device.infer(picture, cut=cut) for cut in (0, 1))
    assert sent.payload_bytes == 784
    assert torch.equal(sent.output, computed.output)


def test_a_users_own_policy_runs_live(edge):
    class AfterTwo(Rule):
        def should_send(self, cut, readings):
            return len(readings) == 3

    class Mine(Policy):
        name = "mine"

        def plan(self, problem, placed=None):
            assert min(problem.profile.edge_s) >= 0 < sum(problem.profile.edge_s) and problem.objective.uses == 1000
            placed = 3 if placed is None else placed
            return Plan("mine", placed, AfterTwo(), 1, (1,) * 5, (1,) + (0,) * placed, 1, 0, 0)

    with Device(edge.address, link=FAST, policy=Mine()) as device:
        assert (device.placed, device.infer(small_input()).cut) == (3, 2)


def test_the_prediction_owes_nothing_to_its_own_measurement_and_drift_replans(clock):
    with (
        EdgeServer(small_model(), small_input()) as edge,
        Device(edge.address, link=FAST, placed=STAGES, policy="edge-only") as device,
    ):
        first = device.infer(small_input())
        first_plan = first.plan_id
        clock.delay(Version, "finish", 0.2)
        surprised = device.infer(small_input())
        assert surprised.measured.edge_s == pytest.approx(0.2, abs=0.001)
        assert surprised.predicted.edge_s == pytest.approx(first.measured.edge_s, abs=0.001)
        assert until(lambda: device.infer(small_input()).predicted.edge_s > 0.15)
        assert until(lambda: device.infer(small_input()).plan_id != first_plan)


def test_the_log_has_the_plan_and_each_inference_and_survives_a_torn_line(edge, tmp_path):
    log = tmp_path / "run.jsonl"
    log.write_text('{"format": "splitwire.run-inf')
    with Device(edge.address, link="rayleigh:snr_db=20", log=log, placed=2, follow_drift=False) as device:
        results = [device.infer(small_input()) for _ in range(3)]
    _, plan, *lines = log.read_text().splitlines()
    assert json.loads(plan)["plan_id"] == results[0].plan_id
    assert [json.loads(line)["latency_s"] for line in lines] == [result.latency_s for result in results]
    assert all(json.loads(line)["format_version"] == 1 and "output" not in json.loads(line) for line in lines)


def test_the_edge_has_the_standard_health_service(edge):
    with insecure_channel(edge.address) as channel:
        for service in ("", "splitwire.v1.Edge"):
            reply = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=service), timeout=9)
            assert reply.status == reply.SERVING


def test_mistakes_name_the_cause_and_the_cure(edge):
    with pytest.raises(InputError, match=r"already in use.*--listen"):
        EdgeServer(small_model(), small_input(), listen=edge.address)
    with pytest.raises(InputError, match=r"plain text.*--insecure"):
        EdgeServer(small_model(), small_input(), listen="0.0.0.0:0")
    with pytest.raises(InputError, match="example input"):
        EdgeServer(small_model())
    with pytest.raises(EdgeUnavailable, match=r"refused.*splitwire edge"):
        Device(free_address())
    with pytest.raises(InputError, match="HOST:PORT"):
        Device("localhost")
    with pytest.raises(InputError, match="slowdown"):
        Device(edge.address, slowdown=math.nan)
    with pytest.raises(InputError, match="Give 0 to 4"):
        Device(edge.address, placed=5)
    with Device(edge.address, link=FAST) as device:
        with pytest.raises(InputError, match="takes 1x256 float32, not 1x3 float32"):
            device.infer(torch.zeros(1, 3))
        with pytest.raises(InputError, match="cuts 0 to 4"):
            device.infer(small_input(), cut=9)
        assert device.infer(small_input()).output.shape == (1, 10)
    with pytest.raises(InputError, match="closed"):
        device.infer(small_input())
