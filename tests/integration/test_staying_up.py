"""Passing errors, a start without the edge, forks, and closing in mid-stream."""

import itertools
import subprocess
import sys
import threading
from pathlib import Path

import grpc
import numpy as np
import pytest
import torch
from runtime_cases import FAST, STAGES, SwitchAt, free_address, small_input, small_model, until
from video_cases import reader, write_video

from splitwire.device import Device, DeviceClosed, EdgeError, EdgeUnavailable, Video
from splitwire.edge import EdgeServer
from splitwire.edge.service import Service
from splitwire.edge.servicer import Servicer

X = small_input()
EXPECTED = small_model()(X)


@pytest.fixture
def uploads(monkeypatch):
    """Whether each streamed upload got through. While `refusals` holds any, one is refused as by a proxy."""
    upload, seen, refusals = Servicer.Upload, [], []

    def counted(self, pieces, context):
        seen.append(not refusals)
        if refusals:
            context.abort(refusals.pop(), "a proxy")
        yield from upload(self, pieces, context)

    monkeypatch.setattr(Servicer, "Upload", counted)
    return seen, refusals


def streamed(device, count):
    return [torch.equal(result.output, EXPECTED) for result in device.stream([X] * count, cut=1, in_flight=1)]


def test_passing_errors_leave_uploads_streamed(uploads, monkeypatch, caplog):
    seen, refusals = uploads
    infer, calls = Service.infer, itertools.count()

    def failing(*arguments):
        if next(calls) in (0, 2, 4):
            raise MemoryError
        return infer(*arguments)

    monkeypatch.setattr(Service, "infer", failing)
    with EdgeServer(small_model(), X) as edge, Device(edge.address, placed=1) as device:
        assert all(streamed(device, 6))
        refusals.append(grpc.StatusCode.INTERNAL)
        assert all(streamed(device, 6))
    assert len(seen) == 12 and "proxy" not in caplog.text


def test_a_path_that_cannot_stream_gets_plain_calls_until_it_can(uploads, monkeypatch, caplog):
    seen, refusals = uploads
    refusals += [grpc.StatusCode.UNIMPLEMENTED] * 2
    monkeypatch.setattr("splitwire.base.tuning.Calls.PLAIN_S", 1.0)
    with EdgeServer(small_model(), X) as edge, Device(edge.address, placed=1) as device:
        answers = []
        until(lambda: answers.extend(streamed(device, 1)) or seen[-1])
    assert seen == [False, False, True] and len(answers) > 3 and all(answers)
    assert caplog.text.count("Check any proxy") == 1


@pytest.mark.parametrize(
    ("first", "then"),
    [
        ({"optimize": "throughput"}, {"optimize": "throughput"}),
        ({"policy": SwitchAt(2)}, {"policy": SwitchAt(2)}),
        ({}, {"optimize": "throughput", "placed": None}),
    ],
)
def test_a_device_that_holds_every_stage_starts_without_its_edge_whatever_it_plans_for(first, then):
    address, options = free_address(), {"placed": STAGES}
    with EdgeServer(small_model(), X, listen=address):
        Device(address, **options | first).close()
    with Device(address, **options | then) as device:
        assert all(result.local and torch.equal(result.output, EXPECTED) for result in device.stream([X] * 3))
        with EdgeServer(small_model(), X, listen=address):
            until(lambda: not device.infer(X).local)


def test_a_device_that_is_told_to_hold_fewer_does_not():
    with EdgeServer(small_model(), X) as edge:
        Device(edge.address, placed=STAGES).close()
    with pytest.raises(EdgeUnavailable):
        Device(edge.address, placed=1)


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.parametrize("parent", ["quiet", "busy"])
def test_a_forked_child_answers_or_names_the_fork(parent):
    model, recorded = small_model(width=4096), []
    with EdgeServer(model, torch.ones(1, 4096), on_result=recorded.append) as edge:
        command = [sys.executable, Path(__file__).with_name("fork_program.py"), edge.address, parent]
        done = subprocess.run(command, capture_output=True, text=True, timeout=280)
    lines = dict(line.split(" ", 1) for line in done.stdout.splitlines())
    assert lines.keys() == {"infer", "submit", "stream", "new", "parent"}, done.stderr
    answers = [text.split() for text in lines.values() if "forked" not in text]
    assert len(answers) > (parent == "quiet")
    assert {int(top1) for _, top1 in answers} == {int(model(torch.ones(1, 4096)).argmax())}
    ids = {inference_id for inference_id, _ in answers}
    assert len(ids) == len(answers) and ids <= {one.id for one in recorded}


def test_a_child_whose_grpc_hangs_names_the_fork(monkeypatch):
    monkeypatch.setattr("splitwire.base.forks._first_used_in", {"grpc": 0})
    monkeypatch.setattr("splitwire.base.tuning.Calls.CONNECT_S", 0.1)
    monkeypatch.setattr(grpc, "insecure_channel", lambda *_: threading.Event().wait())
    with pytest.raises(EdgeError, match="forked while gRPC was busy"):
        Device(free_address())


@pytest.fixture
def device():
    with EdgeServer(reader(), torch.zeros(1, 3, 16, 16)) as edge, Device(edge.address, link=FAST, placed=1) as device:
        yield device


def reading_threads():
    return [one for one in threading.enumerate() if one.name in ("splitwire-stream", "splitwire-video")]


@pytest.mark.parametrize("source", ["iterable", "video"])
def test_closing_the_device_stops_reading_a_live_stream(device, tmp_path, source):
    def camera():
        while not threading.Event().wait(0.01):
            yield np.zeros((20, 30, 3), np.uint8)

    slow_video = write_video(tmp_path / "slow.mp4", 60, rate=1)
    before = reading_threads()
    results = device.stream(camera() if source == "iterable" else slow_video, live=True)
    next(results)
    device.close()
    until(lambda: set(reading_threads()) <= set(before))
    with pytest.raises(DeviceClosed):
        list(results)
    with pytest.raises(DeviceClosed):
        next(device.stream(camera(), live=True))


def test_a_video_can_be_peeked_at_and_streamed_again(device, tmp_path):
    video = Video(write_video(tmp_path / "ten.mp4", 10))
    assert next(iter(video)).number == 0
    broken_off = device.stream(video)
    assert next(broken_off).top1 == 0
    broken_off.close()
    for _ in range(2):
        assert [result.top1 for result in device.stream(video)] == list(range(10))
