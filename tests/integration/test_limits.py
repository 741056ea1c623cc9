"""What the edge refuses, with which status, and that it refuses before any compute."""

import threading
import time

import grpc
import pytest
from runtime_cases import infer_request, small_input, small_model, status, stub, until

from splitwire.edge import EdgeServer, Limits
from splitwire.edge.versions import Version
from splitwire.link import parse_link
from splitwire.policy import Objective, Problem, Profile
from splitwire.protos import edge_pb2 as pb
from splitwire.protos.documents import PROBLEM

X = small_input()
Code = grpc.StatusCode


@pytest.fixture(scope="module")
def edge():
    with EdgeServer(small_model(), X) as server:
        yield server


@pytest.fixture
def computed(monkeypatch):
    """The first value of each input that reaches compute. Compute waits for `go_on`."""

    class Computed(list):
        go_on = threading.Event()

    seen, finish = Computed(), Version.finish

    def held(version, cut, arrays, made_up):
        seen.append(round(float(arrays[0][0].flat[0])))
        seen.go_on.wait(60)
        return finish(version, cut, arrays, made_up)

    monkeypatch.setattr(Version, "finish", held)
    yield seen
    seen.go_on.set()


def refusal(call, request):
    with pytest.raises(grpc.RpcError) as caught:
        list(call(request, timeout=30)) if hasattr(request, "__next__") else call(request, timeout=30)
    return caught.value.code(), caught.value.details()


def header(**changes):
    return [pb.TensorHeader(**{"dtype": "float32", "shape": (1, 256), "size_bytes": 1024} | changes)]


@pytest.mark.parametrize(
    ("changes", "code", "cause"),
    [
        ({"cut": 5}, Code.INVALID_ARGUMENT, "no cut 5"),
        ({"cut": 1}, Code.INVALID_ARGUMENT, "carries 1x128 float32"),
        ({"tensors": header(dtype="int32")}, Code.INVALID_ARGUMENT, "not 1x256 int32"),
        ({"tensors": header(dtype="object")}, Code.INVALID_ARGUMENT, "cannot travel"),
        ({"tensors": header(shape=(2**40, 2**40))}, Code.INVALID_ARGUMENT, "GiB"),
        ({"tensors": header(shape=(1,) * 99)}, Code.INVALID_ARGUMENT, "dimensions"),
        ({"tensors": header() * 999}, Code.INVALID_ARGUMENT, "at most 128 tensors"),
        ({"tensors": header(size_bytes=8)}, Code.INVALID_ARGUMENT, "add up"),
        ({"tensors": header(size_bytes=8), "data": bytes(8)}, Code.INVALID_ARGUMENT, "1024"),
        ({"codec": "pickle"}, Code.INVALID_ARGUMENT, "codec"),
        ({"form": "pixels"}, Code.INVALID_ARGUMENT, "cannot be sent as"),
        ({"inference_id": ""}, Code.INVALID_ARGUMENT, "inference id"),
        ({"device_id": "x" * 999}, Code.INVALID_ARGUMENT, "device id"),
        ({"data": bytes(17 << 20)}, Code.RESOURCE_EXHAUSTED, "larger than max"),
    ],
)
def test_a_bad_inference_is_refused_before_any_compute(edge, computed, changes, code, cause):
    got, details = refusal(stub(edge.address).Infer, infer_request(edge.version, X, **changes))
    assert (got, computed) == (code, []) and cause in details


def test_other_bad_calls_get_their_status(edge):
    calls, caller = stub(edge.address), pb.Caller(device_id="test")
    assert refusal(calls.Infer, infer_request("0" * 16, X))[0] == Code.FAILED_PRECONDITION
    assert refusal(calls.Fetch, pb.FetchRequest(version=edge.version, digest="../x"))[0] == Code.NOT_FOUND
    assert refusal(calls.Describe, pb.DescribeRequest())[0] == Code.INVALID_ARGUMENT
    assert refusal(calls.Upload, (pb.UploadPiece(data=bytes(4 << 20)) for _ in range(5)))[0] == Code.RESOURCE_EXHAUSTED
    assert refusal(calls.Upload, iter([pb.UploadPiece(data=b"\xff", last=True)]))[0] == Code.INVALID_ARGUMENT

    ones = (1.0,) * 900
    deep = Problem(Profile(ones, ones, ones, ones, (1.0, *ones)), parse_link("fixed:mbps=1").channel(), Objective())
    for problem, code in ((PROBLEM.dumps(deep), Code.INVALID_ARGUMENT), (bytes(5 << 20), Code.RESOURCE_EXHAUSTED)):
        request = pb.PlanRequest(caller=caller, version=edge.version, policy="optimal", problem=problem)
        assert refusal(calls.Plan, request)[0] == code


def test_devices_past_the_limit_are_refused_and_the_others_still_served():
    with EdgeServer(small_model(), X, limits=Limits(devices=2)) as edge:
        infer = stub(edge.address).Infer
        first, second, third = (infer_request(edge.version, X, device_id=name) for name in "abc")
        assert infer(first).data == infer(second).data
        assert refusal(infer, third)[0] == Code.RESOURCE_EXHAUSTED
        assert infer(first).data


def test_the_queue_is_bounded_and_fair_and_drops_what_nobody_waits_for(computed):
    with EdgeServer(small_model(), X, limits=Limits(queue_length=5)) as edge:
        infer = stub(edge.address).Infer

        def send(device_id, mark, queued, **options):
            call = infer.future(infer_request(edge.version, X * 0 + mark, device_id=device_id), **options)
            until(lambda: computed and status(edge.address).queue_length == queued)
            return call

        greedy = [send("greedy", 10 + number, number) for number in range(4)]
        cancelled, expired = send("gone", 20, 4), send("late", 30, 5, timeout=1)
        assert send("greedy", 14, 5).code() == Code.RESOURCE_EXHAUSTED
        modest = send("modest", 40, 5)
        assert greedy.pop().code() == Code.RESOURCE_EXHAUSTED  # it gave way to a device with nothing queued
        cancelled.cancel()
        assert expired.code() == Code.DEADLINE_EXCEEDED
        time.sleep(0.3)  # for the edge to hear of both
        computed.go_on.set()
        assert modest.result().queue_s > 0.3 and all(call.code() == Code.OK for call in greedy)
        assert computed == [10, 11, 40, 12]
        assert status(edge.address).conditions.queue_delay_s > 0


def test_a_stalled_upload_holds_no_compute_thread(edge):
    release = threading.Event()

    def stalled():
        yield pb.UploadPiece(data=b"\n")
        release.wait(60)

    calls = stub(edge.address)
    uploads = [calls.Upload(stalled()) for _ in range(20)]
    assert all(next(upload).received_bytes == 1 for upload in uploads)
    assert calls.Infer(infer_request(edge.version, X), timeout=30).data == small_model()(X).numpy().tobytes()
    release.set()


def test_no_more_than_the_workers_compute_at_once_and_few_threads_ever_do(monkeypatch):
    finish, running, seen = Version.finish, set(), []

    def watched(*arguments):
        running.add(thread := threading.current_thread())
        seen.append((len(running), thread))
        time.sleep(0.002)
        running.remove(thread)
        return finish(*arguments)

    monkeypatch.setattr(Version, "finish", watched)
    with EdgeServer(small_model(), X, workers=2) as edge:
        infer, request = stub(edge.address).Infer, infer_request(edge.version, X)
        for count in (1, 40, 3, 1, 40):
            assert all(call.result().data for call in [infer.future(request, timeout=30) for _ in range(count)])
    assert max(count for count, _ in seen) == 2 and len({thread for _, thread in seen}) <= 4
