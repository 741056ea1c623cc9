"""Waiting inferences are finished together only when asked for, and each still gets its own answer."""

import math
import threading
import time

import grpc
import numpy as np
import pytest
import torch
from runtime_cases import STAGES, infer_request, small_input, small_model, status, stub, until
from torch import nn

from splitwire.base import InputError
from splitwire.edge import EdgeServer
from splitwire.edge.batching import Batching, measure_batching
from splitwire.edge.versions import Version
from splitwire.models import load_model, split
from splitwire.models.inputs import Input
from splitwire.protos import edge_pb2 as pb
from splitwire.stages.engines import engine_named
from splitwire.stages.engines.interface import Runner


@pytest.fixture
def rush(monkeypatch):
    """Send requests while compute is held, so that they all wait. Gives their calls, and each batch's cut and size."""
    monkeypatch.setattr(
        "splitwire.edge.versions.measure_batching",
        lambda manifest, *_: Batching((2,) * manifest.stage_count, (9, *[1] * (manifest.stage_count - 1))),
    )
    finish, go_on, batches = Version.finish, threading.Event(), []

    def held(version, cut, batch, made_up):
        batches.append((cut, len(batch)))
        go_on.wait(60)
        return finish(version, cut, batch, made_up)

    def send(edge, requests):
        infer, calls = stub(edge.address).Infer, []
        for request in requests:
            calls.append(infer.future(request, timeout=60))
            until(lambda: batches and status(edge.address).queue_length == len(calls) - 1)
        go_on.set()
        for call in calls:
            call.exception()
        return calls, batches[1:]

    monkeypatch.setattr(Version, "finish", held)
    yield send
    go_on.set()


def output(call):
    return np.frombuffer(call.result().data, np.float32)


@pytest.mark.parametrize(
    ("batch", "expected"), [(1, [(0, 1), (1, 1), (1, 1), *[(0, 1)] * 5]), (4, [(0, 4), (1, 1), (1, 1), (0, 2)])]
)
def test_only_requests_at_a_cut_that_gains_share_a_batch(rush, batch, expected):
    model, cuts = small_model(), [0, 0, 1, 1, 0, 0, 0, 0, 0]
    with EdgeServer(model, small_input(), batch=batch) as edge:
        requests = [
            infer_request(edge.version, model[: 2 * cut](small_input(seed)), cut=cut, device_id=str(seed))
            for seed, cut in enumerate(cuts)
        ]
        calls, batches = rush(edge, requests)
    assert batches == expected
    for seed, call in enumerate(calls):
        assert np.allclose(output(call), model(small_input(seed)), rtol=0, atol=1e-6 if batch > 1 else 0)


def test_a_bad_request_takes_no_other_with_it(rush):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Embedding(5, 8), nn.Linear(8, 3)).requires_grad_(False)
    with EdgeServer(model, torch.tensor([0]), batch=8) as edge:

        def request(index, size_bytes=8):
            header = pb.TensorHeader(dtype="int64", shape=(1,), size_bytes=size_bytes)
            data = np.array([index]).tobytes()[:size_bytes]
            return infer_request(edge.version, torch.zeros(1), tensors=[header], data=data, device_id=str(index))

        calls, batches = rush(edge, [request(0), request(1), request(99), request(2, size_bytes=4), request(3)])
    good, bad = grpc.StatusCode.OK, grpc.StatusCode.INVALID_ARGUMENT
    assert [call.code() for call in calls] == [good, good, bad, bad, good] and batches[0] == (0, 3)
    assert np.array_equal(output(calls[4]), model(torch.tensor([3]))[0])


@pytest.mark.parametrize("name", ["alexnet", "shufflenet_v2_x0_5", "timm:vit_tiny_patch16_224"])
def test_batched_stages_agree_with_single_ones(name):
    model = load_model(name, "random").split()
    manifest, runner = model.manifest, engine_named("torch").serve(model)
    batch = [Input.made_up(manifest, seed).model_input(manifest) for seed in range(2)]
    together = np.array(Batching((2,) * manifest.stage_count, ()).run(runner, 0, batch))
    alone = np.array([runner.run(0, arrays) for arrays in batch])
    assert np.abs(together - alone).max() < 1e-3 * np.abs(alone[0] - alone[1]).max()


def test_the_benchmark_picks_the_stages_and_cuts_that_gain(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def spend(time_s):
        clock[0] += time_s

    class Timed(Runner):
        def run_together(self, index, batch):
            if index == 1:
                raise InputError("No batching rule.")
            spend({0: 20 * len(batch), 2: 3 + 0.1 * len(batch), 3: 1}[index] / 1e3)

    runner = Timed([lambda _, time_s=time_s: spend(time_s / 1e3) for time_s in (20, 1, 1, 1)])
    found = measure_batching(split(small_model(), small_input()).manifest, runner, 8)
    assert found.least_sizes == (math.inf, math.inf, 4, 2) and found.cuts == list(range(1, STAGES))


@pytest.mark.parametrize(("options", "cure"), [({"batch": 0}, "1 to 64"), ({"batch": 2, "engine": "onnx"}, "torch")])
def test_mistakes(options, cure):
    with pytest.raises(InputError, match=cure):
        EdgeServer(small_model(), small_input(), **options)
