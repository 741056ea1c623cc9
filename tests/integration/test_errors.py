"""Each kind of failure has its own type, and costs no more than it must."""

import os
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
import torch
from runtime_cases import FAST, STAGES, SwitchAt, small_input, small_model, stub, until
from torch import nn

from splitwire.base import BadInput, InputError, StorageError
from splitwire.device import Device, DeviceClosed, EdgeError, EdgeRefused, EdgeUnavailable, Security
from splitwire.edge import EdgeServer
from splitwire.edge.servicer import Servicer
from splitwire.protos import edge_pb2 as pb

X = small_input()
KINDS = (BadInput, StorageError, DeviceClosed, EdgeRefused, EdgeUnavailable)


def raised(work, *arguments, **options):
    with pytest.raises(Exception) as caught:
        work(*arguments, **options)
    return caught.value


def test_the_kinds_can_be_told_apart_and_are_caught_as_before(tmp_path):
    (tmp_path / "file").touch()
    with EdgeServer(small_model(), X, security=Security(token="secret")) as edge:
        options = {"link": FAST, "placed": 0, "security": Security(token="secret")}
        device = Device(edge.address, **options)
        errors = [
            (raised(device.infer, torch.zeros(3)), BadInput, InputError),
            (raised(device.infer, tmp_path / "absent.png"), BadInput, InputError),
            (device.submit(torch.zeros(3)).exception(), BadInput, InputError),
            (raised(Device, edge.address, log=tmp_path / "file" / "log", **options), StorageError, InputError),
            (raised(Device, edge.address, cache=tmp_path / "file", **options), StorageError, InputError),
            (raised(Device, edge.address), EdgeRefused, EdgeError),
        ]
    device._runtime.client.timeout_s = 0.5  # only now, when no call is meant to get through
    errors.append((raised(device.infer, X), EdgeUnavailable, EdgeError))
    device.close()
    errors += [(raised(call, X), DeviceClosed, InputError) for call in (device.infer, device.submit)]
    errors.append((raised(device.place, 1), DeviceClosed, InputError))
    for error, kind, as_before in errors[:-1]:
        assert [one for one in KINDS if isinstance(error, one)] == [kind] and isinstance(error, as_before), error
    assert isinstance(errors[-1][0], DeviceClosed)


@pytest.mark.parametrize(("engine", "link"), [("torch", FAST), ("onnx", "real")])
def test_the_same_bad_input_raises_the_same_type_at_every_cut(engine, link):
    model, tokens = nn.Sequential(nn.Embedding(10, 8), nn.Linear(8, 8), nn.Linear(8, 2)), torch.tensor([[1, 2]])
    with (
        EdgeServer(model, tokens, engine=engine) as edge,
        Device(edge.address, link=link, placed=3, engine=engine) as device,
    ):
        errors = [raised(device.infer, tokens + 99, cut=cut) for cut in range(4)]
        assert device.infer(tokens).output.shape == (1, 2, 2)
    assert len(set(map(type, errors))) == 1
    assert isinstance(errors[0], BadInput) and isinstance(errors[0], EdgeError) and "Check its values" in str(errors[0])


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a disk that is always full")
def test_a_full_disk_costs_the_log_and_not_the_answer(caplog):
    with EdgeServer(small_model(), X) as edge, Device(edge.address, link=FAST, log="/dev/full") as device:
        assert all(torch.equal(device.infer(X).output, small_model()(X)) for _ in range(3))
    assert caplog.text.count("No space left") == 1


@pytest.mark.parametrize("policy", ["edge-only", "race"])
def test_closing_during_a_retry_says_that_the_device_is_closed(policy):
    with EdgeServer(small_model(), X) as edge:
        device = Device(edge.address, link=FAST, placed=1, policy=policy, timeout_s=600)
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(device.infer, X)
        until(lambda: not device._runtime.client.reachable)
        device.close()
        assert isinstance(waiting.exception(60), DeviceClosed)


def test_a_failed_conversion_is_remembered(monkeypatch):
    attempts = []

    def fail(model):
        attempts.append(model)
        raise InputError("No ONNX form. Use --engine torch.")

    monkeypatch.setattr("splitwire.stages.engines.onnx.conversion.convert", fail)
    request = pb.DescribeRequest(caller=pb.Caller(device_id="test"), variant=pb.Variant(engine="onnx"))
    with EdgeServer(small_model(), X) as edge:
        for _ in range(3):
            with pytest.raises(grpc.RpcError, match="No ONNX form"):
                stub(edge.address).Describe(request)
        assert len(attempts) == 1
        edge.publish(small_model(1))
        assert isinstance(raised(Device, edge.address, engine="onnx"), EdgeRefused) and len(attempts) == 2


def test_a_race_says_once_that_it_cannot_stream_and_goes_on_with_plain_calls(monkeypatch, caplog):
    streams = []

    def refuse(_, pieces, context):
        streams.append(context)
        context.abort(grpc.StatusCode.INTERNAL, "no streams here")
        yield

    monkeypatch.setattr(Servicer, "Upload", refuse)
    with (
        EdgeServer(small_model(), X) as edge,
        Device(edge.address, policy=SwitchAt(STAGES + 1), placed=STAGES) as device,
    ):
        assert all(torch.equal(device.infer(X).output, small_model()(X)) for _ in range(3))
    assert (caplog.text.count("no streams here"), len(streams)) == (1, 2)
