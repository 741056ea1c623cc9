"""Several inferences in flight on one device."""

import threading
import time
from concurrent.futures import wait

import pytest
import torch
from rig_cases import WatchedClock
from runtime_cases import FAST, STAGES, Proxy, SwitchAt, small_input, small_model, until

from splitwire.device import Device, DeviceClosed, Observer
from splitwire.edge import EdgeServer, Limits
from splitwire.edge.versions import Version
from splitwire.lab.report.reading import read_run

MODEL, X = small_model(), small_input()


@pytest.fixture(scope="module")
def edge():
    with EdgeServer(MODEL, X) as server:
        yield server


@pytest.fixture
def edge_held(monkeypatch):
    """The edge finishes nothing until this is set."""
    go_on, finish = threading.Event(), Version.finish
    monkeypatch.setattr(Version, "finish", lambda *args: go_on.wait(60) and finish(*args))
    yield go_on
    go_on.set()


class Reached(Observer):
    def __init__(self):
        self.cuts = []

    def read(self, cut, reading):
        self.cuts.append(cut)


@pytest.mark.parametrize("link", [FAST, "real"])
@pytest.mark.parametrize("policy", [None, "race", SwitchAt(2)], ids=["default", "race", "switch"])
def test_each_future_gets_the_answer_to_its_own_input(edge, link, policy, tmp_path):
    memory, futures = torch.empty_like(X), []
    with Device(edge.address, link=link, policy=policy, placed=STAGES, log=tmp_path / "run.jsonl") as device:
        for seed in range(60):
            futures.append(device.submit(memory.copy_(small_input(seed)), cut=seed % 5 if seed % 2 else None))
        results = [future.result(60) for future in futures]
    assert all(torch.equal(result.output, MODEL(small_input(seed))) for seed, result in enumerate(results))
    run = read_run(tmp_path / "run.jsonl")
    assert not run.skipped and len({record.id for record in run.records}) == 60


@pytest.mark.parametrize("link", [FAST, "real"])
def test_the_device_and_the_link_go_on_while_the_edge_works_up_to_the_limit(edge, edge_held, link):
    seen = Reached()
    with Device(edge.address, link=link, placed=1, in_flight=3, observer=seen) as device:
        futures = [device.submit(X, cut=1) for _ in range(5)]
        until(lambda: seen.cuts.count(1) == 3 and len(edge._service._queue) == 2)
        assert not wait(futures, 0.2).done and seen.cuts.count(1) == 3
        assert futures[-1].cancel()
        edge_held.set()
        assert futures[3].result(60).measured.wait_s > 0.2


def test_the_device_computes_during_an_upload_and_uploads_share_the_link(edge, monkeypatch):
    seen = Reached()
    go_on = threading.Event()
    clock = WatchedClock(monkeypatch)
    upload_s = 8 * 512 / 16e3
    with Device(edge.address, link="fixed:mbps=0.016,down_mbps=1000", placed=1, observer=seen) as device:
        clock.before_wait = lambda: go_on.wait(60)
        futures = [device.submit(X, cut=1) for _ in range(3)]
        # The first upload lasts until the others are computed, and wait for the link.
        until(lambda: len(device._runtime.resources.transport.uplink._waiting) == 2)
        assert seen.cuts.count(1) == 3
        freed_at = time.perf_counter()
        go_on.set()
        results = [future.result(60) for future in futures]
        assert time.perf_counter() - freed_at >= 2 * upload_s
    assert max(result.measured.wait_s for result in results) >= upload_s
    # A wait that also counted as upload would make the parts exceed the whole.
    assert all(result.measured.total_s == pytest.approx(result.latency_s) for result in results)


def test_inferences_in_flight_come_through_an_update_and_a_cut_connection():
    models = [small_model(0), small_model(1)]
    with (
        EdgeServer(models[0], X, limits=Limits(old_versions=0)) as edge,
        Proxy(edge.address) as proxy,
        Device(proxy.address, placed=2) as device,
    ):
        by_version, futures, stop = {edge.version: models[0]}, [], threading.Event()

        def keep_submitting():
            while not stop.is_set():
                futures.append(device.submit(small_input(len(futures)), cut=len(futures) % 3))
                wait(futures[-6:-5])

        thread = threading.Thread(target=keep_submitting)
        thread.start()
        by_version[edge.publish(models[1])] = models[1]
        proxy.cut()
        until(lambda: device.version == edge.version)
        count = len(futures)
        until(lambda: len(futures) > count + 10)
        stop.set()
        thread.join()
        results = [future.result(60) for future in futures]
    assert {result.version for result in results} == by_version.keys()
    assert all(torch.equal(one.output, by_version[one.version](small_input(n))) for n, one in enumerate(results))


@pytest.mark.parametrize("options", [{"link": "fixed:mbps=0.0001,down_mbps=99"}, {"slowdown": 1e6}, {"link": "real"}])
@pytest.mark.parametrize("policy", ["edge-only", SwitchAt(1)], ids=["plain", "racing"])
def test_closing_ends_whatever_is_in_flight(edge, edge_held, options, policy):
    with Device(edge.address, placed=1, policy=policy, **options) as device:
        futures = [device.submit(X) for _ in range(6)]
        assert not wait(futures, 0.2).done
    assert all(isinstance(future.exception(0), DeviceClosed) for future in futures)


def test_a_callback_may_close_the_device(edge):
    closed = threading.Event()
    device = Device(edge.address, link="fixed:mbps=0.1,down_mbps=99", placed=0)
    device.submit(X).add_done_callback(lambda _: (device.close(), closed.set()))
    assert closed.wait(60)
