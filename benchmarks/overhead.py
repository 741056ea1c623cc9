"""What a split inference costs beyond its compute, against a bare gRPC call of the same size, on loopback.

python benchmarks/overhead.py [--quick]

The bare call goes from a generated stub to a server with default options in a process of its own, as the edge is. It
carries the tensor as a message's bytes, and gets an empty answer.
"""

import argparse
import multiprocessing
import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import grpc
import torch
from measuring import compared, interleaved, print_table, timed

from splitwire.device import Device
from splitwire.lab.edge_process import EdgeProcess
from splitwire.protos import edge_pb2 as pb
from splitwire.protos.edge_pb2_grpc import EdgeServicer, EdgeStub, add_EdgeServicer_to_server

SIZES_BYTES = (190_000, 600_000, 3_000_000)
CALLS_A_ROUND = 20


class Glance(torch.nn.Module):
    """Takes any number of values, and computes next to nothing."""

    def forward(self, x):
        return x[:, :1000] * 2


class Bare(EdgeServicer):
    """Takes the bytes out of a request, and does nothing with them."""

    def Probe(self, request, context):
        assert request.padding
        return pb.ProbeReply()


def serve_bare(ports):
    """Serve until terminated."""
    server = grpc.server(ThreadPoolExecutor(4))
    add_EdgeServicer_to_server(Bare(), server)
    ports.put(server.add_insecure_port("127.0.0.1:0"))
    server.start()
    server.wait_for_termination()


def row(size_bytes, stub, rounds):
    """Each round's median of both. All of `Device.infer` counts, also the accounts that follow the output."""
    x = torch.rand(1, size_bytes // 4)
    data = x.numpy().tobytes()

    def bare():
        return statistics.median(timed(lambda: stub.Probe(pb.ProbeRequest(padding=data))) for _ in range(CALLS_A_ROUND))

    def ours(device):
        results = []
        times_s = [timed(lambda: results.append(device.infer(x, cut=0))) for _ in range(CALLS_A_ROUND)]
        assert all(result.payload_bytes == size_bytes for result in results)
        return statistics.median(
            time_s - result.measured.edge_s for time_s, result in zip(times_s, results, strict=True)
        )

    serve = ("--model", f"{__file__}:Glance", "--input-shape", f"1x{x.numel()}", "--threads", 1)
    with (
        EdgeProcess(*serve) as edge,
        tempfile.TemporaryDirectory() as cache,
        Device(edge.address, link="real", placed=0, codec="raw", threads=1, cache=cache) as device,
    ):
        ours_s, bare_s = interleaved([partial(ours, device), bare], rounds)
    return compared(f"{size_bytes / 1e3:,.0f} kB", ours_s, bare_s, 1e3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="one size and few rounds, to see that it runs")
    quick = parser.parse_args().quick
    spawn = multiprocessing.get_context("spawn")
    ports = spawn.Queue()
    spawn.Process(target=serve_bare, args=(ports,), daemon=True).start()
    with grpc.insecure_channel(f"127.0.0.1:{ports.get(timeout=120)}") as channel:
        rows = (row(size, EdgeStub(channel), 2 if quick else 60) for size in SIZES_BYTES[: 1 if quick else None])
        print_table(["tensor", "splitwire less its compute, ms", "bare gRPC, ms", "ratio"], rows)
