"""Lost edges, cut connections and damaged caches."""

import os
import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from runtime_cases import FAST, STAGES, Proxy, small_input, small_model, status, until

from splitwire.device import Device, EdgeUnavailable
from splitwire.edge import EdgeServer, Limits

X = small_input()
EXPECTED = small_model()(X)
WEIGHTS_BYTES = 4 * sum(parameter.numel() for parameter in small_model().parameters())


@pytest.fixture(scope="module")
def edge():
    with EdgeServer(small_model(), X) as server:
        yield server


def cached_files(cache):
    return sorted((cache / "v1" / "files").iterdir(), key=lambda path: -path.stat().st_size)


def test_a_device_rides_out_an_edge_restart():
    with EdgeServer(small_model(), X) as first, Device(first.address, link=FAST, placed=1) as device:
        first.close()
        with ThreadPoolExecutor() as pool:
            waiting = pool.submit(device.infer, X)
            with EdgeServer(small_model(1), X, listen=first.address) as second:
                result = waiting.result()
    assert (result.version, result.local) == (second.version, False)
    assert torch.equal(result.output, small_model(1)(X))


def test_with_every_stage_it_finishes_alone_meanwhile_and_says_so(tmp_path):
    options = {"link": FAST, "placed": STAGES, "cache": tmp_path, "policy": "edge-only"}
    with EdgeServer(small_model(), X) as first, Device(first.address, **options) as device:
        assert not device.infer(X).local
        first.close()
        with Device(first.address, **options) as started_offline:
            alone = [device.infer(X), device.infer(X), started_offline.infer(X)]
        assert all(result.local and result.cut == STAGES and torch.equal(result.output, EXPECTED) for result in alone)
        with EdgeServer(small_model(), X, listen=first.address):
            until(lambda: not device.infer(X).local)


def test_without_every_stage_it_gives_up_after_its_timeout():
    with EdgeServer(small_model(), X) as edge, Device(edge.address, link=FAST, placed=1, timeout_s=1) as device:
        edge.close()
        with pytest.raises(EdgeUnavailable, match="Check that it runs"):
            device.infer(X)


@pytest.mark.parametrize("fault", ["freeze", "cut"])
@pytest.mark.parametrize("placed", [1, STAGES])
def test_a_broken_or_half_open_connection_is_replaced(edge, fault, placed):
    with Proxy(edge.address) as proxy, Device(proxy.address, link=FAST, placed=placed, timeout_s=3) as device:
        getattr(proxy, fault)()
        assert torch.equal(device.infer(X, cut=1).output, EXPECTED)
        until(lambda: not device.infer(X, cut=1).local)


def test_a_download_goes_on_from_where_the_connection_was_cut(edge):
    with Proxy(edge.address) as proxy:
        proxy.cut_after_down_bytes = 100_000
        with Device(proxy.address, link=FAST, placed=STAGES) as device:
            assert proxy.cut_after_down_bytes is None
            assert device.downloaded_bytes < WEIGHTS_BYTES + 10_000
            assert torch.equal(device.infer(X, cut=STAGES).output, EXPECTED)


@pytest.mark.parametrize("damaged", [False, True])
def test_a_download_resumes_after_a_restart(edge, tmp_path, damaged):
    with Device(edge.address, link="fixed:mbps=9,down_mbps=0.6", placed=1, wait=False, cache=tmp_path) as device:
        until(lambda: device.downloaded_bytes > 60_000)
    (partial,) = tmp_path.rglob("*.part")
    held_bytes = partial.stat().st_size
    if damaged:
        partial.write_bytes(bytes(held_bytes))
    with Device(edge.address, link=FAST, placed=1, cache=tmp_path) as device:
        whole_bytes = cached_files(tmp_path)[0].stat().st_size
        assert device.downloaded_bytes == whole_bytes - held_bytes + damaged * whole_bytes
        assert torch.equal(device.infer(X, cut=1).output, EXPECTED)


def test_a_flipped_bit_costs_one_download_and_no_answer(edge, tmp_path):
    Device(edge.address, link=FAST, placed=STAGES, cache=tmp_path).close()
    victim = cached_files(tmp_path)[1]
    content = bytearray(victim.read_bytes())
    content[-9] ^= 1
    victim.write_bytes(content)
    with Device(edge.address, link=FAST, placed=STAGES, cache=tmp_path) as device:
        assert device.downloaded_bytes == len(content)
        assert torch.equal(device.infer(X, cut=STAGES).output, EXPECTED)


def test_devices_share_a_cache(edge, tmp_path):
    together = threading.Barrier(3)

    def run(_):
        together.wait()
        with Device(edge.address, link="fixed:mbps=9", placed=STAGES, cache=tmp_path) as device:
            return device.infer(X, cut=STAGES).output

    with ThreadPoolExecutor() as pool:
        assert all(torch.equal(output, EXPECTED) for output in pool.map(run, range(3)))
    with Device(edge.address, link=FAST, placed=STAGES, cache=tmp_path) as device:
        assert device.downloaded_bytes == 0


def test_the_cache_keeps_to_its_size_limit(tmp_path):
    limit_bytes = 300_000
    with EdgeServer(small_model(), X) as edge:
        for seed in range(3):
            edge.publish(small_model(seed))
            Device(edge.address, link=FAST, placed=STAGES, cache=tmp_path, cache_bytes=limit_bytes).close()
            assert sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file()) <= limit_bytes
        with Device(edge.address, link=FAST, placed=STAGES, cache=tmp_path, cache_bytes=limit_bytes) as device:
            assert device.downloaded_bytes < 10_000  # what was evicted was the oldest


def test_a_device_works_from_memory_when_its_disk_is_full(edge, tmp_path, caplog):
    mount = ["mount", "-t", "tmpfs", "-o", "size=64k", "tmpfs", tmp_path]
    if not shutil.which("mount") or os.geteuid() or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("cannot mount a small file system")
    try:
        for _ in range(2):
            with Device(edge.address, link=FAST, placed=STAGES, cache=tmp_path) as device:
                assert torch.equal(device.infer(X, cut=STAGES).output, EXPECTED)
        assert caplog.text.count("disk is full") == 2 and not list(tmp_path.rglob("*.part"))
    finally:
        subprocess.run(["umount", tmp_path], check=True)


def test_the_edge_forgets_dead_devices():
    with EdgeServer(small_model(), X, limits=Limits(device_idle_s=2)) as edge:
        Device(edge.address, link=FAST, placed=0).close()
        assert status(edge.address).devices == 1
        until(lambda: status(edge.address).devices == 0)


def test_a_placement_survives_the_loss_of_the_version_that_it_was_asked_of(monkeypatch):
    with (
        EdgeServer(small_model(), X, limits=Limits(old_version_s=0.01)) as edge,
        Device(edge.address, link=FAST, placed=0) as device,
    ):
        monkeypatch.setattr(device._runtime.updater, "_tend", lambda: None)
        version = edge.publish(small_model(1))
        until(lambda: list(status(edge.address).versions) == [version])
        device.place(2)
        assert (device.version, device.placed) == (version, 2)
