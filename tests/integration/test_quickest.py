"""The default on a real link: it is quiet while the link is steady, and follows it when it is not."""

import threading
import time
from dataclasses import replace

import pytest
import torch
from rig_cases import inject
from runtime_cases import STAGES, Proxy, small_input, small_model, until
from torch import nn

from splitwire.base.ration import Ration
from splitwire.base.throttle import Throttle, cpu_throttle
from splitwire.device import Device
from splitwire.device.costs.formula import Costs, LinkState
from splitwire.device.device import deployment_of
from splitwire.device.model.processor import Processor, Work
from splitwire.device.rig import Rig
from splitwire.device.transport.client import EdgeClient
from splitwire.edge import EdgeServer
from splitwire.edge.service import Service
from splitwire.link import RealLink
from splitwire.models.timing import time_in_turn
from splitwire.payloads.ladders import Cost, Ladder, Local, Picture
from splitwire.policy import Objective
from splitwire.policy.latency import Parts

X = torch.rand(1, 25_000)
STAGE_S = 0.15


@pytest.fixture(scope="module")
def model():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(25_000, 8), nn.ReLU(), nn.Linear(8, 4)).eval().requires_grad_(False)


@pytest.fixture
def slow_stages(monkeypatch):
    """The device takes STAGE_S for the model, and knows it."""

    class Slow(Processor):
        def run(self, work, cancel):
            time.sleep(STAGE_S * (work.part == "device_s" and 0 in work.stages))
            return super().run(work, cancel)

    estimator = Rig.estimator

    def knowing(rig, first, *others):
        return estimator(rig, replace(first, stage_s=[STAGE_S, *first.stage_s[1:]]), *others)

    inject(monkeypatch, processor=lambda _: Slow(), estimator=knowing)


def test_a_steady_link_keeps_one_plan_and_asks_the_edge_for_none(model, slow_stages, monkeypatch):
    monkeypatch.setitem(globals(), "STAGE_S", 5.0)  # so that no stall of this machine makes the link the slower
    monkeypatch.setattr(Service, "plan", None)
    with EdgeServer(model, X) as edge, Device(edge.address, placed=2) as device:
        results = [device.infer(X) for _ in range(500)]
        assert device.plan.policy == "quickest"
    assert len({result.plan_id for result in results[20:]}) == 1
    assert {result.cut for result in results} == {0}
    assert all(torch.equal(result.output, model(X)) for result in results)


def test_a_link_that_falls_is_given_up_and_taken_again_once_it_is_back(model, slow_stages):
    recorded = []
    with (
        EdgeServer(model, X, on_result=recorded.append) as edge,
        Proxy(edge.address) as proxy,
        Device(proxy.address, placed=2, result_at="device") as device,
    ):
        until(lambda: device.infer(X).cut == 0)
        proxy.rate_bps = 1e5  # the upload would take eight seconds
        rescued = device.infer(X)
        after = [device.infer(X) for _ in range(3)]
        proxy.rate_bps = None
        back = until(lambda: (result := device.infer(X)).cut == 0 and result)
    assert (rescued.way, rescued.local) == ("device", False) and rescued.abandoned_bytes > 0
    assert [(result.way, result.abandoned_bytes) for result in after] == [("device", 0)] * 3
    assert all(torch.equal(result.output, model(X)) for result in (rescued, *after, back))
    assert recorded and all(result.provisional for result in recorded)


def test_no_inference_waits_for_a_probe(model, monkeypatch):
    probing, answered = threading.Event(), threading.Event()
    probe = EdgeClient.probe

    def held(client, size_bytes):
        if size_bytes:
            probing.set()
            answered.wait(60)
        return probe(client, size_bytes)

    link = RealLink()
    with EdgeServer(model, X) as edge, Device(edge.address, link=link, placed=0) as device:
        monkeypatch.setattr(EdgeClient, "probe", held)
        monkeypatch.setattr(link, "probe_bytes", lambda *_, **__: 0 if answered.is_set() else 20_000)
        until(lambda: device.infer(X) and probing.is_set())
        try:
            result = device.submit(X).result(30)
        finally:
            answered.set()
    assert torch.equal(result.output, model(X))


def test_a_ration_waits_for_other_work_or_for_time(monkeypatch):
    clocks = {"thread_time": 0.0, "process_time": 0.0, "monotonic": 0.0}
    fake = type("Time", (), {name: staticmethod(lambda name=name: clocks[name]) for name in clocks})
    monkeypatch.setattr("splitwire.base.ration.time", fake)
    ration = Ration(share=0.01, longest_wait_s=10)
    for later in ({"process_time": 0.21, "monotonic": 0.02}, {"monotonic": 10.02}):
        assert ration.is_due()
        with ration.spending():
            clocks["thread_time"] += 0.002
        clocks["process_time"] += 0.19
        assert not ration.is_due()
        clocks |= later
    assert ration.is_due()


@pytest.mark.parametrize(
    ("quota", "expected"), [((1 / 12, 0.024), (1 / 12, 0.024)), ((0.25, 0.1), None), ((2, 0.002), None), (None, None)]
)
def test_only_a_quota_of_short_slices_is_a_throttle(monkeypatch, quota, expected):
    monkeypatch.setattr("splitwire.base.throttle.cpu_quota", lambda: quota)
    assert cpu_throttle() == expected


def test_under_a_throttle_work_costs_its_processor_time_wherever_the_stalls_fall(monkeypatch):
    used_s = [0.0]

    def work():
        used_s[0] += 0.001

    monkeypatch.setattr(time, "process_time", lambda: used_s[0])
    monkeypatch.setattr("splitwire.base.throttle.cpu_quota", lambda: (0.1, 0.02))
    _, span = Processor(cpu_throttle()).do(Work("encode_s", None, 0, work), 0, threading.Event(), is_timed=True)
    assert [span.cost_s, time_in_turn([work], 3)[0].mean_s] == pytest.approx([0.01, 0.01])


def test_a_stall_that_falls_while_the_edge_works_is_free():
    sending = Ladder.of(Picture(0, "raw"), Cost(size_bytes=10_000, read_s=0.05))
    alone = Ladder.of(Local(1), Cost(read_s=0.05))
    costs = Costs(
        stage_s=(0.1,),
        power_w=0.0,
        finish_s=(0.01, 0.0),
        other_s=(0.0, 0.0),
        ladders=((sending,), (alone,)),
        objective=Objective(),
        throttle=Throttle(0.1, 0.02),
    )
    assert costs.route(sending, LinkState(2e6)).parts.total_s == pytest.approx(0.05 + 0.04 + 0.01 - 0.018)
    assert costs.route(alone, LinkState(2e6)).parts.total_s == pytest.approx(0.15)
    assert costs.overlapped(Parts(preprocess_s=0.05, upload_s=0.005)).total_s == pytest.approx(0.05)


def test_a_model_too_heavy_to_join_whole_is_timed_and_run_at_both_ends(monkeypatch):
    monkeypatch.setattr("splitwire.stages.engines.interface._MOST_JOINED_BYTES", 150_000)
    x = small_input()
    with (
        EdgeServer(small_model(), x, engine="onnx") as edge,
        Device(edge.address, engine="onnx", placed=STAGES) as device,
    ):
        outputs = [device.infer(x, cut=cut).output for cut in (0, STAGES)]
    assert all(output == pytest.approx(small_model()(x).numpy(), abs=1e-5) for output in outputs)


def test_under_a_throttle_few_inferences_read_the_processors_clock_and_the_estimates_still_follow(model, monkeypatch):
    monkeypatch.setattr("splitwire.device.emulation.rig.cpu_throttle", lambda: Throttle(0.1, 0.02))
    readings = []

    class Costly(Processor):
        spent_s = 0.0

        def run(self, work, cancel):
            self.spent_s += 1.0 if work.part == "device_s" else 0.0
            return super().run(work, cancel)

        def worked_s(self):
            readings.append(None)
            return self.spent_s

    inject(monkeypatch, processor=lambda rig: Costly(rig.settings.throttle))
    with EdgeServer(model, X) as edge, Device(edge.address, placed=1) as device:
        timed = []
        for _ in range(60):
            before = len(readings)
            device.infer(X, cut=1)
            timed.append(len(readings) > before)
        estimator = deployment_of(device).estimator
        estimator.learn()
    assert all(timed[:8]) and sum(timed[8:]) == 5
    assert estimator.costs.stage_s[0] == pytest.approx(1.0, rel=0.1)


def test_a_connection_that_stays_jammed_is_replaced(model, slow_stages):
    with (
        EdgeServer(model, X) as edge,
        Proxy(edge.address) as proxy,
        Device(proxy.address, placed=2, result_at="device", timeout_s=600) as device,
    ):
        until(lambda: device.infer(X).cut == 0)
        proxy.freeze()  # as TCP leaves it after losing many packets
        assert device.infer(X).way == "device"
        back = until(lambda: (result := device.infer(X)).cut == 0 and result)
    assert torch.equal(back.output, model(X))
