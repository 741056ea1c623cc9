"""Racing on a live device: uploads that are really sent, and really cancelled."""

import pytest
import torch
from runtime_cases import STAGES, Proxy, small_input, small_model, status

from splitwire.device import Device
from splitwire.edge import EdgeServer
from splitwire.policy import PaperScenario, Plan
from splitwire.policy.strategies import Policy, RacingRule

WIDTH = 50_000  # 200 kB at cut 0, and 512 bytes at cut 1
# The first stage takes 0.32 s, and the link carries the real bytes.
SLOW_CPU = PaperScenario(cycles_per_multiply_add=1, device_hz=2e7, edge_hz=1e12, value_bytes=4, parameter_bytes=1e-3)


class SwitchAt(RacingRule, Policy):
    name = "switch"

    def __init__(self, cut):
        self.cut = cut

    def plan(self, problem, placed=None):
        return Plan(self.name, placed, self, 1, (1,) * (STAGES + 1), (1,) + (0,) * placed, 1, 0, 0)

    def should_send(self, cut, readings):
        return True

    def should_continue(self, cut, readings, upload):
        return cut < self.cut

    def should_switch(self, cut, readings, upload):
        return cut == self.cut


@pytest.fixture(scope="module")
def case():
    model, x = small_model(width=WIDTH), small_input(width=WIDTH)
    with EdgeServer(model, x) as edge:
        yield edge, x, model(x)


def test_the_abandoned_upload_stops_and_its_bytes_are_counted(case):
    edge, x, expected = case
    options = {"link": "fixed:mbps=0.5,down_mbps=1000", "scenario": SLOW_CPU, "placed": STAGES}
    with Proxy(edge.address) as proxy, Device(proxy.address, policy=SwitchAt(2), **options) as device:
        before, counts = proxy.up_bytes, list(status(edge.address).cut_counts)
        result = device.infer(x)
        on_the_wire = proxy.up_bytes - before
    assert result.cut == 2 and torch.equal(result.output, expected)
    assert 20_000 <= result.abandoned_bytes < 4 * WIDTH
    assert 0 < on_the_wire - result.payload_bytes < result.abandoned_bytes + 4096
    counts[2] += 1
    assert list(status(edge.address).cut_counts) == counts


@pytest.mark.parametrize("link", ["fixed:mbps=1000", "real"])
def test_a_reply_does_not_wait_for_the_stage_in_progress(case, link):
    edge, x, expected = case
    endless = PaperScenario(device_hz=1e6, edge_hz=1e15, value_bytes=4, parameter_bytes=1e-3)  # 640 s a stage
    with Device(edge.address, link=link, scenario=endless, placed=STAGES, policy=SwitchAt(1)) as device:
        for _ in range(2):
            result = device.infer(x)
            assert (result.cut, result.abandoned_bytes) == (0, 0) and torch.equal(result.output, expected)
            assert result.modelled_energy_j > 0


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
