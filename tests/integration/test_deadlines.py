"""Deadlines, cancelling, and an edge that hangs. `test_early_answers.py` has the provisional answers."""

import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from rig_cases import inject
from runtime_cases import Proxy, SwitchAt, until
from torch import nn

from splitwire.base import BadInput, InputError
from splitwire.device import DeadlineExceeded, Device, DeviceClosed
from splitwire.edge import EdgeServer

X = torch.rand(1, 250_000)  # a megabyte, and 32 bytes at the later cuts


@pytest.fixture(scope="module")
def model():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(250_000, 8), nn.ReLU(), nn.Linear(8, 4)).eval().requires_grad_(False)


@pytest.fixture(scope="module")
def served(model):
    """The edge, what it recorded, and a gate that holds its answers while it is clear."""
    recorded, gate = [], threading.Event()
    with EdgeServer(model, X, on_result=lambda result: (recorded.append(result), gate.wait(60))) as edge:
        yield edge, recorded, gate


@pytest.fixture
def edge(served):
    served[1].clear()
    served[2].set()
    yield served[0]
    served[2].set()


@pytest.fixture
def sending(monkeypatch):
    inject(monkeypatch, narrow=lambda _, ladders: [one for one in ladders if one.cut == 0] or ladders)


def test_an_answer_in_time_is_the_same_by_every_call(model, edge, served):
    with Device(edge.address, placed=0) as device:
        results = [
            device.infer(X, deadline_s=60),
            device.submit(X, deadline_s=60).result(),
            asyncio.run(device.infer_async(X, deadline_s=60)),
            *device.stream([X], deadline_s=60),
            asyncio.run(device.infer_async(X)),
        ]
        with pytest.raises(BadInput):
            device.infer(X[:, :5], deadline_s=60)
        with pytest.raises(BadInput):
            asyncio.run(device.infer_async(X[:, :5]))
        for wrong in (0, -1, float("nan"), "soon"):
            with pytest.raises(InputError, match="deadline_s is"):
                device.infer(X, deadline_s=wrong)
    assert all(torch.equal(one.output, model(X)) and not one.provisional for one in results)
    assert [one.provisional for one in served[1]] == [True] * 4 + [False]  # the edge cannot know what came in time


def test_without_any_answer_the_deadline_raises_and_a_stream_drops_the_frame(model, edge, served, caplog):
    def frames():
        yield X
        until(lambda: "Such frames are dropped" in caplog.text)
        served[2].set()
        yield X

    with Device(edge.address, placed=0, deadline_s=0.2) as device:
        served[2].clear()
        with pytest.raises(DeadlineExceeded, match=r"within 0.2 s: the link or the edge .* Allow more time"):
            device.infer(X)
        futures = [device.submit(X) for _ in range(12)]  # three times the places
        assert all(isinstance(future.exception(30), TimeoutError) for future in futures)
        (result,) = device.stream(frames(), deadline_s=1.5)
    assert (result.frame, result.dropped) == (1, 1) and torch.equal(result.output, model(X))


@pytest.mark.parametrize("by", ["deadline", "wait_for"])
@pytest.mark.parametrize("link", ["real", "emulated", "raced"])
def test_an_abandoned_upload_does_not_hold_up_the_next_call(model, edge, served, by, link, sending):
    """The upload would take 40 s."""
    options = {"link": "fixed:mbps=0.2,down_mbps=9999"} if link != "real" else {}
    options |= {"policy": SwitchAt(9)} if link == "raced" else {}
    with Proxy(edge.address) as proxy, Device(proxy.address, in_flight=1, placed=1, **options) as device:
        proxy.rate_bps = 2e5 if link == "real" else None
        cut = None if link == "raced" else 0
        with pytest.raises(TimeoutError):
            if by == "deadline":
                device.infer(X, cut=cut, deadline_s=0.3)
            else:
                asyncio.run(asyncio.wait_for(device.infer_async(X, cut=cut), 0.3))
        after = device.infer(X, cut=1, deadline_s=10)
    assert torch.equal(after.output, model(X)) and [one.cut for one in served[1]] == [1]


def test_uploads_that_are_cut_off_still_show_that_the_link_has_slowed(model, edge):
    with Proxy(edge.address) as proxy, Device(proxy.address, placed=0) as device:
        link = device._runtime.resources.gauge.link
        proxy.rate_bps = 2e6

        def is_found_out():
            with pytest.raises(DeadlineExceeded):
                device.infer(X, deadline_s=0.3)
            return link.measured_rate_bps < 2e7

        until(is_found_out)


@pytest.mark.parametrize("cut", [None, 2])
def test_a_device_with_the_whole_model_gives_the_exact_answer_by_the_deadline(model, edge, served, cut, sending):
    with Device(edge.address, placed="all") as device:
        served[2].clear()
        result = device.infer(X, cut=cut and device.stage_count, deadline_s=1)
    assert (result.way, result.provisional, result.local) == ("device", False, True)
    assert torch.equal(result.output, model(X))


@pytest.mark.parametrize("callers", [1, 3])
def test_with_the_result_at_both_ends_a_hung_edge_is_not_awaited(model, edge, served, callers, sending):
    with (
        Device(edge.address, placed="all", result_at="both", timeout_s=600) as device,
        ThreadPoolExecutor(callers) as threads,
    ):
        assert not device.infer(X, cut=device.stage_count).local and len(served[1]) == 1
        served[2].clear()
        results = list(threads.map(device.infer, [X] * 2 * callers))
    assert all(one.local and one.way == "device" and torch.equal(one.output, model(X)) for one in results)
    assert device._runtime.client.reachable  # so no call ran into its own time limit


def test_closing_ends_the_calls_that_wait_for_a_deadline(edge):
    async def closed_midway(device):
        calls = [asyncio.ensure_future(device.infer_async(X, deadline_s=one)) for one in (600, None, 600)]
        await asyncio.to_thread(lambda: (time.sleep(0.2), device.close()))
        return await asyncio.gather(*calls, return_exceptions=True)

    device = Device(edge.address, link="fixed:mbps=0.001,down_mbps=9999", placed=0, in_flight=2)
    assert all(isinstance(error, DeviceClosed) for error in asyncio.run(closed_midway(device)))
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("splitwire-deadline")]
