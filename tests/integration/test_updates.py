"""Model updates: no pause, no mixed versions, no needless download."""

import gc
import json
import threading
import time
import weakref
from types import SimpleNamespace

import pytest
import torch
from runtime_cases import FAST, STAGES, infer_request, small_input, small_model, status, stub, until
from torch import nn

from splitwire.base import InputError
from splitwire.device import Device
from splitwire.device.emulation.link import EmulatedLink
from splitwire.edge import EdgeServer, Limits
from splitwire.edge.versions import Version

X = small_input()


def follows(device, version):
    return until(lambda: (result := device.infer(X)).version == version and result)


def test_a_version_is_named_by_its_content():
    with EdgeServer(small_model(0), X) as one, EdgeServer(small_model(0), small_input(5)) as two:
        first = one.version
        assert two.version == first == one.publish(small_model(0))
        assert one.publish(small_model(1)) == two.publish(small_model(1)) != first


def test_every_answer_during_updates_is_that_of_the_version_it_names():
    models, results, stop = [small_model(seed) for seed in range(6)], [], threading.Event()
    with EdgeServer(models[0], X, limits=Limits(old_versions=0)) as edge:
        by_version = {edge.version: models[0]}
        with Device(edge.address, link=FAST, placed=3) as device:

            def keep_inferring():
                while not stop.is_set():
                    results.append(device.infer(X, cut=len(results) % 4))

            thread = threading.Thread(target=keep_inferring)
            thread.start()
            for model in models[1:]:
                by_version[edge.publish(model)] = model
                until(lambda: not thread.is_alive() or (results and results[-1].version == edge.version))
            assert thread.is_alive()
            stop.set()
            thread.join()
    assert len({result.version for result in results}) >= 5
    assert all(torch.equal(result.output, by_version[result.version](X)) for result in results)


def test_retraining_the_last_layer_downloads_only_what_a_device_holds_of_it():
    model = small_model()
    with EdgeServer(model, X) as edge:
        few = Device(edge.address, link=FAST, placed=STAGES - 1, cache_bytes=0)
        every = Device(edge.address, link=FAST, placed=STAGES, cache_bytes=0)
        with few, every:
            before = few.downloaded_bytes, every.downloaded_bytes
            model[-1].weight += 1
            version = edge.publish(model)
            for device in (few, every):
                assert torch.equal(follows(device, version).output, model(X))
            assert few.downloaded_bytes == before[0]
            assert 4 * 330 <= every.downloaded_bytes - before[1] < 3000


def test_the_old_version_serves_until_the_new_one_has_arrived(monkeypatch):
    fetching = threading.Event()
    go_on = threading.Event()
    fetch = EmulatedLink.fetch

    def held_fetch(*arguments):
        fetching.set()
        go_on.wait(60)
        return fetch(*arguments)

    with EdgeServer(small_model(0), X) as edge, Device(edge.address, link=FAST, placed=2) as device:
        monkeypatch.setattr(EmulatedLink, "fetch", held_fetch)
        old, new = edge.version, edge.publish(small_model(1))
        assert fetching.wait(60)
        results = [device.infer(X) for _ in range(4)]
        go_on.set()
        while results[-1].version != new:
            results.append(device.infer(X))
    assert [result.version for result in results[:4]] == [old] * 4
    assert {result.placed for result in results} == {2}


def test_a_device_follows_to_another_architecture_and_an_idle_one_follows_too():
    other = nn.Sequential(nn.Linear(256, 8), nn.Tanh(), nn.Linear(8, 2)).eval()
    with EdgeServer(small_model(), X) as edge, Device(edge.address, link=FAST, placed=STAGES) as device:
        version = edge.publish(other)
        until(lambda: device.version == version)
        assert device.placed == device.stage_count == 2
        assert torch.equal(device.infer(X, cut=1).output, other(X))


def test_an_inference_finishes_on_the_version_that_it_began_on(monkeypatch):
    begun, go_on, finish = threading.Event(), threading.Event(), Version.finish
    monkeypatch.setattr(Version, "finish", lambda *args: (begun.set(), go_on.wait(), finish(*args))[-1])
    with EdgeServer(small_model(0), X, limits=Limits(old_versions=0)) as edge:
        call = stub(edge.address).Infer.future(infer_request(edge.version, X))
        begun.wait()
        edge.publish(small_model(1))
        go_on.set()
        assert call.result().data == small_model(0)(X).numpy().tobytes()


def test_a_model_that_cannot_be_served_leaves_the_old_one_serving():
    class Branching(nn.Module):
        def forward(self, x):
            return x + 1 if x.sum() > 0 else x

    with EdgeServer(small_model(), X) as edge, Device(edge.address, link=FAST) as device:
        with pytest.raises(InputError):
            edge.publish(Branching())
        with pytest.raises(InputError, match="message limit"):
            edge.publish(nn.Conv1d(1, 1, 1), torch.zeros(1, 1, 5_000_000))
        assert device.infer(X).version == edge.version
        assert edge.publish(small_model(1)) == edge.version


def test_old_versions_are_freed(monkeypatch):
    now_s = [0.0]
    stopped = SimpleNamespace(monotonic=lambda: now_s[0], perf_counter=time.perf_counter)
    monkeypatch.setattr("splitwire.edge.versions.time", stopped)
    with EdgeServer(small_model(0), X, limits=Limits(old_versions=1, old_version_s=2)) as edge:
        stub(edge.address).Infer(infer_request(edge.version, X))
        first = weakref.ref(edge._service.versions.current)
        second, third = edge.publish(small_model(1)), edge.publish(small_model(2))
        assert list(status(edge.address).versions) == [second, third]
        until(lambda: gc.collect() is None or first() is None)
        now_s[0] += 2
        until(lambda: list(status(edge.address).versions) == [third])


def test_uses_auto_learns_from_updates_and_devices_plan_again():
    link = "fixed:mbps=1,down_mbps=5"
    with EdgeServer(small_model(0), X, uses="auto") as edge, Device(edge.address, link=link) as device:
        assert (device.problem.objective.uses, device.placed > 0) == (1000, True)
        for _ in range(5):
            device.infer(X)
        follows(device, edge.publish(small_model(1)))
        assert device.problem.objective.uses < 20 and device.placed == 0


def test_results_reach_the_edge_once_however_often_they_are_sent(tmp_path):
    seen, path, expected = [], tmp_path / "results.jsonl", small_model()(X)
    with EdgeServer(small_model(), X, results=path, on_result=seen.append) as edge:
        with Device(edge.address, link=FAST, placed=STAGES) as device:
            ids = [device.infer(X, cut=cut).id for cut in (0, STAGES)]
        for _ in range(2):
            stub(edge.address).Infer(infer_request(edge.version, X, inference_id="again"))
    with EdgeServer(small_model(), X, results=path, on_result=seen.append) as edge:
        stub(edge.address).Infer(infer_request(edge.version, X, inference_id="again"))
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    assert [line["id"] for line in lines] == [result.id for result in seen] == [*ids, "again"]
    assert all(torch.equal(result.output, expected) for result in seen)
    assert all(line["outputs"][0]["values"] == expected[0].tolist() for line in lines)
    assert lines[0]["top1"] == expected.argmax()


def test_a_failing_callback_costs_the_device_nothing(caplog):
    with EdgeServer(small_model(), X, on_result=lambda _: 1 / 0) as edge, Device(edge.address, link=FAST) as device:
        assert torch.equal(device.infer(X).output, small_model()(X))
    assert "callback failed" in caplog.text


def test_an_update_frees_the_modules_that_were_published_before():
    class Marked(nn.Sequential):
        pass

    gc.disable()
    try:
        with EdgeServer(Marked(*small_model()), X) as edge:
            for seed in range(1, 6):
                edge.publish(Marked(*small_model(seed)), X)
            left = sum(type(one) is Marked for one in gc.get_objects())
    finally:
        gc.enable()
    assert left <= 2  # the last one, and the edge's copy of it
