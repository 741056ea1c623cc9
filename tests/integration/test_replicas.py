"""Any replica can serve any request: through Ray Serve, and through nginx."""

import ipaddress
import os
import shutil
import socket
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import numpy as np
import psutil
import pytest
import runtime_cases
import torch
from camera_cases import EXAMPLE, Blocks, answer_of, passing, prefer
from conftest import ROOT
from runtime_cases import STAGES, free_address, small_input, small_model, status, until
from safetensors.torch import save_file
from video_cases import write_video

from splitwire.device import Device, EdgeError, Security, Video
from splitwire.edge import EdgeServer
from splitwire.lab.edge_process import EdgeProcess

MODEL = ("--model", f"{runtime_cases.__file__}:small_model", "--input-shape", "1x256", "--threads", 1)
# With a stage missing, a device cannot hide a lost call by finishing alone.
DEVICE = {"link": "fixed:mbps=1,down_mbps=1000", "placed": STAGES - 1, "slowdown": 20}


def exercise(address, weights, kill_one, security=None):
    """Infer through an update and the death of a replica, with one plain device and one that races."""

    def check(device, model, count=12):
        for number in range(count):
            x = small_input(number)
            result = device.infer(x, cut=None if device is racer else number % STAGES)
            assert torch.equal(result.output, model(x)) and not result.local

    def versions():
        return {status(address, security).conditions.version for _ in range(12)}

    options = {**DEVICE, "security": security}
    with Device(address, **options) as plain, Device(address, policy="race", **options) as racer:
        for device in (plain, racer):
            check(device, small_model(0))
        old, models = plain.version, (small_model(0), small_model(1))
        save_file(models[1].state_dict(), weights)

        def both_have_switched():
            results = [device.infer(small_input()) for device in (plain, racer)]
            assert all(torch.equal(one.output, models[one.version != old](small_input())) for one in results)
            return old not in {one.version for one in results} | versions()

        until(both_have_switched, 60)
        with ThreadPoolExecutor() as pool:
            running = [pool.submit(check, device, models[1], 150) for device in (plain, racer)]
            served = sum(status(address, security).cut_counts)
            until(lambda: sum(status(address, security).cut_counts) > served + 5)
            kill_one()
            assert not all(task.done() for task in running)
            for task in running:
                task.result()
        return plain.version


@pytest.fixture
def weights(tmp_path):
    save_file(small_model(0).state_dict(), tmp_path / "weights.safetensors")
    return tmp_path / "weights.safetensors"


def test_through_ray_serve(weights, monkeypatch):
    pytest.importorskip("ray")
    monkeypatch.setenv("SPLITWIRE_TOKEN", "secret")
    security = Security(token="secret")
    with EdgeProcess(*MODEL, "--weights", weights, "--watch", "--replicas", 2) as edge:
        address, parent = edge.address, psutil.Process(edge.process.pid)

        def replicas():
            return [one for one in parent.children(recursive=True) if "ServeReplica" in " ".join(one.cmdline()[:1])]

        assert len(replicas()) == 2
        sockets = [one for process in (parent, *parent.children(recursive=True)) for one in process.net_connections()]
        hosts = {ipaddress.ip_address(one.laddr.ip.removeprefix("::ffff:")) for one in sockets}
        assert hosts and all(host.is_loopback for host in hosts)
        with pytest.raises(EdgeError, match="needs a token"):
            status(address)

        version = exercise(address, weights, lambda: replicas()[0].kill(), security)
        # The replica that Ray starts in its place has never held the first version.
        until(lambda: list(status(address, security).versions) == [version], 90)
        family = parent.children(recursive=True)
    assert edge.process.returncode == 0
    until(lambda: not any(one.is_running() and one.status() != psutil.STATUS_ZOMBIE for one in family))


@contextmanager
def nginx(folder, edges):
    """The address of the example's proxy in front of these edges."""
    address, conf = free_address(), (ROOT / "examples" / "nginx.conf").read_text()
    for port, actual in zip((50051, 50061, 50062), (address, *(edge.address for edge in edges)), strict=True):
        conf = conf.replace(f"127.0.0.1:{port}", actual)
    (folder / "nginx.conf").write_text(conf)

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", int(address.split(":")[1]))) == 0

    with subprocess.Popen(["nginx", "-p", folder, "-c", "nginx.conf", "-e", "errors"]) as process:
        try:
            until(listening)
            yield address
        finally:
            process.terminate()


needs_nginx = pytest.mark.skipif(not shutil.which("nginx"), reason="nginx is not installed")


@needs_nginx
def test_through_nginx(weights, tmp_path):
    with ExitStack() as stack:
        edges = [stack.enter_context(EdgeProcess(*MODEL, "--weights", weights, "--watch")) for _ in range(2)]

        def kill_one():
            assert all(sum(status(edge.address).cut_counts) > 0 for edge in edges)
            assert len({status(edge.address).conditions.version for edge in edges}) == 1
            edges[0].process.kill()

        exercise(stack.enter_context(nginx(tmp_path, edges)), weights, kill_one)


@needs_nginx
def test_nginx_lets_a_whole_upload_be_on_its_way(tmp_path):
    """HTTP/2's window is what one round trip can carry."""
    with EdgeServer(small_model(), small_input()) as edge, nginx(tmp_path, [edge, edge]) as address:
        connection = socket.create_connection(address.split(":"))
        with connection, connection.makefile("rb") as frames:
            connection.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes([0, 0, 0, 4, 0, 0, 0, 0, 0]))
            settings = dict(struct.iter_unpack(">HI", frames.read(int.from_bytes(frames.read(9)[:3]))))
    assert settings[4] == 4 << 20


needs_namespaces = pytest.mark.skipif(
    not (shutil.which("ip") and os.geteuid() == 0), reason="network namespaces need root and iproute2"
)


@needs_namespaces
def test_replicas_restart_and_are_updated_after_the_actor_with_the_model_dies():
    pytest.importorskip("ray")
    command = [sys.executable, ROOT / "tests" / "ray_cluster.py", "shelf"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=280)

    expected = ["restarted with the latest version", "published to the same 2 replicas", "no shelf is left"]
    reached = [line for line in expected if line in done.stdout]  # Ray reports the deaths there too
    assert reached == expected, done.stderr[-3000:]


@needs_namespaces
def test_on_a_ray_cluster_of_two_nodes_that_serves_another_application():
    pytest.importorskip("ray")
    done = subprocess.run(
        [sys.executable, ROOT / "tests" / "ray_cluster.py"], capture_output=True, text=True, timeout=280
    )
    assert done.stdout.splitlines()[-1:] == ["0 lost, 2 nodes, health SERVING, the other application says hello"], (
        done.stderr[-3000:]
    )


@needs_nginx
def test_replicas_on_different_versions_lose_and_mix_nothing(tmp_path):
    with ExitStack() as stack:
        edges = [stack.enter_context(EdgeServer(small_model(0), small_input())) for _ in range(2)]
        device = stack.enter_context(Device(stack.enter_context(nginx(tmp_path, edges)), **DEVICE))
        old, new = edges[0].version, edges[0].publish(small_model(1))
        models = {old: small_model(0), new: small_model(1)}

        def version_of(number):
            result = device.infer(small_input(number), cut=number % STAGES)
            assert torch.equal(result.output, models[result.version](small_input(number)))
            return result.version

        for number in range(40):
            version_of(number)
        assert all(sum(status(edge.address).cut_counts) > 0 for edge in edges)
        edges[1].publish(models[new])
        until(lambda: version_of(0) == new)


@needs_nginx
def test_a_camera_stays_with_one_edge_behind_nginx_until_that_stops(tmp_path, monkeypatch):
    prefer(monkeypatch, lambda: "packets")
    model = Blocks()
    path = write_video(tmp_path / "clip.mp4", passing(60))
    pictures = [frame.read() for frame in Video(path)]
    with ExitStack() as stack:
        edges = [stack.enter_context(EdgeServer(model, EXAMPLE)) for _ in range(2)]
        device = stack.enter_context(Device(stack.enter_context(nginx(tmp_path, edges)), placed=0))
        for result, picture in zip(device.stream(path), pictures, strict=True):
            assert result.way == "packets" and np.array_equal(result.output, answer_of(model, picture))
            if result.frame == 30:
                (used,) = (edge for edge in edges if sum(status(edge.address).cut_counts))
                used.close()
