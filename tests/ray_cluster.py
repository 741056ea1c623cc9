"""Starts a Ray cluster of two nodes as its owner would, serves another application, and kills a busy replica of ours.

    sudo python tests/ray_cluster.py
    sudo python tests/ray_cluster.py shelf    # kills the actor that holds the model, and then every replica

Each node has a network namespace, with no route but to the other. Ray's usage reporting is off, and so is its API
server, which would probe cloud metadata addresses.
"""

import os
import secrets
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from unittest import mock

HEAD, WORKER = "10.231.1.1", "10.231.1.2"
ADDRESS = f"{HEAD}:6379"


def start_node(*arguments):
    from ray._private import node
    from ray.scripts import scripts

    with mock.patch.object(node.Node, "start_api_server"):
        scripts.start.main([*arguments, "--num-cpus=1", "--object-store-memory=100000000", "--disable-usage-stats"])


def drive():
    import grpc
    import numpy as np
    import psutil
    import pytest
    import ray
    import torch
    from detector_cases import detector, picture
    from grpc_health.v1 import health_pb2, health_pb2_grpc
    from ray import serve
    from runtime_cases import FAST, small_input, small_model, until

    from splitwire.base import InputError
    from splitwire.device import Device
    from splitwire.edge import RayEdge

    ray.init(log_to_driver=False)

    @serve.deployment(ray_actor_options={"num_cpus": 0})
    def other():
        return "hello"

    theirs = serve.run(other.bind(), name="theirs")
    with (
        RayEdge(small_model(), small_input()) as edge,
        Device(edge.address, link=FAST, placed=0, in_flight=8) as device,
    ):
        replicas = [one for one in psutil.process_iter() if "ServeReplica:splitwire" in " ".join(one.cmdline()[:1])]
        nodes = {os.readlink(f"/proc/{one.pid}/ns/net") for one in replicas}
        replicas[0].suspend()  # so that calls are surely in its hands when it dies
        futures = [device.submit(small_input(number)) for number in range(200)]
        time.sleep(0.5)
        replicas[0].kill()
        until(lambda: all(future.done() for future in futures), 90)
        model = small_model()
        lost = sum(
            bool(one.exception()) or not torch.equal(one.result().output, model(small_input(n)))
            for n, one in enumerate(futures)
        )
        with grpc.insecure_channel(edge.address) as channel:
            health = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest()).status

        loaded = detector()
        version = edge.publish(loaded)
        until(lambda: device.version == version, 90)
        pixels = torch.from_numpy(np.array(picture())).permute(2, 0, 1) / 255
        (expected,) = loaded.module([pixels])
        assert len(expected["boxes"]) and torch.allclose(device.infer(picture()).output[0]["boxes"], expected["boxes"])
        loaded.module.roi_heads.score_thresh = 0.9  # which no replica could load
        with pytest.raises(InputError, match="as load_model returns it"):
            edge.publish(loaded)
        follow_a_camera(edge, device)
    health = health_pb2.HealthCheckResponse.ServingStatus.Name(health)
    assert list(serve.status().applications) == ["theirs"]
    print(f"{lost} lost, {len(nodes)} nodes, health {health}, the other application says {theirs.remote().result()}")


def follow_a_camera(edge, device):
    """Its decoder is in the edge's own process, so its frames may go to either replica."""
    import numpy as np
    import pytest
    from camera_cases import EXAMPLE, Blocks, answer_of, passing, prefer
    from runtime_cases import status, until
    from video_cases import write_video

    from splitwire.device import Device, Video

    version = edge.publish(model := Blocks(), EXAMPLE)
    until(lambda: {status(edge.address).conditions.version for _ in range(20)} == {version} == {device.version}, 90)
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        prefer(patch, lambda: "packets")
        path = write_video(f"{folder}/clip.mp4", passing(30))
        with Device(edge.address, placed=0) as camera:
            results = list(camera.stream(path))
        for result, frame in zip(results, Video(path), strict=True):
            assert result.way == "packets" and np.array_equal(result.output, answer_of(model, frame.read()))


def lose_the_shelf():
    import psutil
    import ray
    import torch
    from ray import serve
    from runtime_cases import FAST, small_input, small_model, status, until

    from splitwire.device import Device
    from splitwire.edge import RayEdge

    def pids(kind):
        """The processes of this cluster's living actors of a kind."""
        actors = ray._private.state.actors().values()
        return {one["Pid"] for one in actors if kind in one["ActorClassName"] and one["State"] == "ALIVE"}

    def kill(victims):
        for pid in victims:
            psutil.Process(pid).kill()

    def running_replicas():
        (application,) = serve.status().applications.values()
        return application.deployments["RayReplica"].replica_states.get("RUNNING", 0)

    def held():
        """The versions that each replica holds, from so many calls that each gets some."""
        return {frozenset(status(edge.address).versions) for _ in range(40)}

    ray.init(log_to_driver=False)
    with RayEdge(small_model(0), small_input()) as edge:
        second = edge.publish(small_model(1))
        shelves = pids("Shelf")
        replicas = pids("ServeReplica")
        assert (len(shelves), len(replicas)) == (1, 2)

        kill(shelves | replicas)
        until(lambda: len(pids("ServeReplica") - replicas) == 2 and running_replicas() == 2, 90)
        until(lambda: held() == {frozenset([second])})
        print("restarted with the latest version")

        replicas = pids("ServeReplica")
        kill(pids("Shelf"))
        third = edge.publish(small_model(2))
        published = edge._published  # the same weights must not replace a release, which may have a calibration
        assert (edge.publish(small_model(2)), edge._published) == (third, published)
        until(lambda: held() == {frozenset([second, third])})
        with Device(edge.address, link=FAST, placed=0) as device:
            assert torch.equal(device.infer(small_input()).output, small_model(2)(small_input()))
        print(f"published to the same {len(pids('ServeReplica') & replicas)} replicas")

    until(lambda: not pids("Shelf"))
    print("no shelf is left")


def remove(namespace):
    for pid in subprocess.check_output(["ip", "netns", "pids", namespace]).split():
        with suppress(ProcessLookupError):
            os.kill(int(pid), 9)
    subprocess.run(["ip", "netns", "delete", namespace], check=True)


def main(scenario):
    names = {host: f"splitwire-ray-{number}-{os.getpid()}" for number, host in enumerate((HEAD, WORKER))}
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp"))  # a socket's path must be short
        for name in names.values():
            subprocess.run(["ip", "netns", "add", name], check=True)
            stack.callback(remove, name)
        commands = [f"{names[HEAD]} link add wire type veth peer name wire netns {names[WORKER]}"]
        for host, name in names.items():
            commands += [f"{name} address add {host}/30 dev wire", f"{name} link set wire up", f"{name} link set lo up"]
        for command in commands:
            subprocess.run(["ip", "-n", *command.split()], check=True)
        environment = {**os.environ, "RAY_USAGE_STATS_ENABLED": "0", "RAY_TMPDIR": folder}
        environment["RAY_AUTH_TOKEN"] = secrets.token_hex(32)  # Ray starts no cluster without one

        def on(host, *arguments, output=subprocess.DEVNULL, **more):
            command = ["ip", "netns", "exec", names[host], sys.executable, __file__, *arguments]
            subprocess.run(command, check=True, env=environment | more, stdout=output, stderr=output, timeout=200)

        on(HEAD, "node", "--head", "--include-dashboard=false", f"--node-ip-address={HEAD}")
        on(WORKER, "node", f"--address={ADDRESS}", f"--node-ip-address={WORKER}")
        on(HEAD, scenario, output=None, RAY_ADDRESS=ADDRESS)


if __name__ == "__main__":
    match sys.argv[1:]:
        case []:
            main("drive")
        case ["shelf"]:
            main("lose-the-shelf")
        case [role, *arguments]:
            {"node": start_node, "drive": drive, "lose-the-shelf": lose_the_shelf}[role](*arguments)
