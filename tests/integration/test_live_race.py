"""Racing on a live device: uploads that are really sent, and really cancelled."""

import math
import random
from collections import Counter
from dataclasses import replace

import pytest
import torch
from runtime_cases import STAGES, Proxy, SwitchAt, small_input, small_model, status

from splitwire.device import Device
from splitwire.edge import EdgeServer
from splitwire.lab.simulation import Simulator
from splitwire.link import Passage, parse_link
from splitwire.policy import PaperScenario, Profile, Reading

WIDTH = 50_000  # 200 kB at cut 0, and 512 bytes at cut 1
# The first stage takes 0.32 s, and the link carries the real bytes.
SLOW_CPU = PaperScenario(cycles_per_multiply_add=1, device_hz=2e7, edge_hz=1e12, value_bytes=4, parameter_bytes=1e-3)


@pytest.fixture(scope="module")
def case():
    model, x = small_model(width=WIDTH), small_input(width=WIDTH)
    with EdgeServer(model, x) as edge:
        yield edge, x, model(x)


@pytest.mark.parametrize("link", ["fixed:mbps=0.5,down_mbps=1000", "real"])
def test_the_abandoned_upload_stops_and_its_bytes_are_counted(case, link, tmp_path):
    edge, x, expected = case
    options = {"link": link, "scenario": SLOW_CPU, "placed": STAGES, "cache": tmp_path}
    Device(edge.address, **options).close()  # fills the cache, and times the calls, at full speed
    with (
        Proxy(edge.address, rate_bps=0.5e6 if link == "real" else None) as proxy,
        Device(proxy.address, policy=SwitchAt(2), **options) as device,
    ):
        before, counts = proxy.up_bytes, list(status(edge.address).cut_counts)
        result = device.infer(x)
        on_the_wire = proxy.up_bytes - before
    assert result.cut == 2 and torch.equal(result.output, expected)
    assert 10_000 <= result.abandoned_bytes < 4 * WIDTH  # less than the whole upload
    assert on_the_wire - result.payload_bytes < result.abandoned_bytes + 4096
    assert link != "real" or on_the_wire > result.abandoned_bytes / 2
    counts[2] += 1
    assert list(status(edge.address).cut_counts) == counts


@pytest.mark.parametrize("link", ["fixed:mbps=1000", "real"])
def test_a_reply_does_not_wait_for_the_stage_in_progress(case, link):
    edge, x, expected = case
    endless = PaperScenario(
        device_hz=1e6, edge_hz=1e15, capacitance=1e-18, value_bytes=4, parameter_bytes=1e-3
    )  # 640 s a stage
    with Device(edge.address, link=link, scenario=endless, placed=STAGES, policy=SwitchAt(1)) as device:
        for _ in range(2):
            result = device.infer(x)
            assert (result.cut, result.abandoned_bytes) == (0, 0) and torch.equal(result.output, expected)
            simulated = Simulator(device.problem).run(device.plan, parse_link("fixed:mbps=1000").begin(0, 0))
            assert result.modelled_energy_j == pytest.approx(simulated.energy_j, rel=0.01)  # the whole stage's


def test_a_race_to_the_last_cut_sends_nothing_more_when_the_device_wants_the_result(case):
    edge, x, expected = case
    options = {"link": "fixed:mbps=0.01,down_mbps=1000", "placed": STAGES, "result_at": "device"}
    with Device(edge.address, policy=SwitchAt(STAGES), **options) as device:
        result = device.infer(x)
    assert (result.cut, result.payload_bytes, result.local) == (STAGES, 0, False)
    assert torch.equal(result.output, expected)


def test_the_built_in_race_escapes_an_outage(case, tmp_path):
    edge, x, expected = case
    trace = tmp_path / "trace.txt"
    # Fast, but for an outage of a minute that begins just after the inference does.
    trace.write_text("".join(f"{second} {0 if 300 <= second < 360 else 40}\n" for second in range(400)))
    options = {"scenario": SLOW_CPU, "placed": STAGES, "result_at": "device", "energy_weight": 0}
    with Device(edge.address, link=f"trace:{trace}", **options) as device:
        assert device.plan.policy == "race"
        assert device.infer(x, start_s=250).cut == 0
        result = device.infer(x, start_s=299.97)
    assert (result.cut, torch.equal(result.output, expected)) == (STAGES, True)
    assert result.abandoned_bytes < 4 * WIDTH


class Whimsical(SwitchAt):
    """Answers each question by a seeded coin that also depends on the reading, and notes it."""

    def __init__(self):
        self.seed, self.asked = 0, []

    def _toss(self, question, chance, cut, readings, upload=None):
        self.asked.append((question, cut, readings[cut].rate_bps, upload and upload.cut))
        return random.Random(repr((self.seed, self.asked[-1]))).random() < chance

    def should_send(self, cut, readings):
        return self._toss("send", 0.6, cut, readings)

    def should_continue(self, cut, readings, upload):
        return self._toss("continue", 0.8, cut, readings, upload)

    def should_switch(self, cut, readings, upload):
        return self._toss("switch", 0.4, cut, readings, upload)


class Replay(Passage):
    """The events of a live inference, with a second for each stage: its readings, and where the reply fell."""

    def __init__(self, result, asked):
        self._result = result
        self._could_switch = {cut for question, cut, *_ in asked if question == "switch"}

    def read(self, cut, elapsed_s):
        return Reading(1.0, self._result.rates_bps[cut], elapsed_s)

    def upload_s(self, cut, elapsed_s, size_bytes):
        return len(self._result.rates_bps) - 0.5 - cut if cut == self._result.cut else 1e9

    def carried_bytes(self, cut, elapsed_s, duration_s):
        return 0.0 if round(elapsed_s + duration_s) in self._could_switch else math.inf


@pytest.mark.parametrize("result_at", ["edge", "device"])
def test_given_the_same_events_the_device_and_the_simulator_decide_alike(result_at):
    model, x, rule, endings = small_model(), small_input(), Whimsical(), Counter()
    options = {"link": "rayleigh:snr_db=0,bandwidth_mhz=0.3,down_mbps=999", "slowdown": 50, "result_at": result_at}
    with EdgeServer(model, x) as edge, Device(edge.address, policy=rule, placed=STAGES, **options) as device:
        ones, zeros = (1.0,) * STAGES, (0.0,) * STAGES
        simulator = Simulator(replace(device.problem, profile=Profile(ones, zeros, ones, zeros, (*ones, 1.0))))
        for rule.seed in range(80):
            rule.asked = live = []
            result = device.infer(x)
            rule.asked = simulated = []
            assert (simulator.run(device.plan, Replay(result, live)).cut, simulated) == (result.cut, live)
            assert torch.equal(result.output, model(x))
            endings["switched" if result.abandoned_bytes else live[-1][0]] += 1
    assert endings["switched"] and endings["continue"]
