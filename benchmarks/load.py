"""Many light clients against one edge on loopback: throughput, overload, batching, and what an idle device costs.

python benchmarks/load.py [--model alexnet] [--quick]

The edge and the bare loop take turns on one core, and the clients run on the others, so the generator's CPU is no part
of either figure. Each client has its own connection and one call at a time, as a device has. It needs Linux.
"""

import argparse
import itertools
import os
import random
import resource
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from queue import Empty, SimpleQueue

import grpc
import numpy as np
import psutil
from measuring import compared, interleaved, mark, print_table, spread

from splitwire.edge import Limits, Security
from splitwire.lab.edge_process import EdgeProcess
from splitwire.models import load_model
from splitwire.models.inputs import Input
from splitwire.payloads.ladders import Held, usual_rung_class
from splitwire.protos import edge_pb2 as pb
from splitwire.protos.channels import open_channel
from splitwire.protos.tensors import serialise
from splitwire.stages.engines import engine_named

CLIENTS = 200
BATCH = 16
MEAN_POLL_S = 3.75
DEADLINE_S = 60.0
CORES = sorted(os.sched_getaffinity(0))
EDGE_CORES, CLIENT_CORES = CORES[:1], CORES[1:] or CORES


@contextmanager
def on_edge_core() -> Iterator[None]:
    """Move this thread, and any process that it starts, to the edge's core, and then to the clients'."""
    os.sched_setaffinity(0, EDGE_CORES)
    try:
        yield
    finally:
        os.sched_setaffinity(0, CLIENT_CORES)


class Edge(EdgeProcess):
    """An edge on one core, with its accounts."""

    def __init__(self, model: str, *options: object) -> None:
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
        with on_edge_core():
            super().__init__("--model", model, "--weights", "random", "--threads", 1, *options)
        self._accounts = psutil.Process(self.process.pid)

    def cpu_s(self) -> float:
        """User and system time so far."""
        return sum(self._accounts.cpu_times()[:2])

    def memory_bytes(self) -> int:
        """Resident memory."""
        return self._accounts.memory_info().rss


class Client:
    """A device's connection and name, without the device."""

    _numbers = itertools.count()

    def __init__(self, edge: Edge, connections: ExitStack) -> None:
        self.channel = connections.enter_context(open_channel(edge.address, None, Security(), 32 << 20))
        self.caller = pb.Caller(device_id=f"client-{next(self._numbers)}")
        self.infer = self.channel.unary_unary("/splitwire.v1.Edge/Infer")
        self._probe = self.channel.unary_unary("/splitwire.v1.Edge/Probe")
        self.poll()

    def poll(self) -> None:
        """What an idle device sends."""
        self._probe(pb.ProbeRequest(caller=self.caller).SerializeToString(), timeout=DEADLINE_S)


class Work:
    """One picture's real payload at every cut but the last, and the stages that finish it."""

    def __init__(self, model: str) -> None:
        split = load_model(model, "random").split()
        manifest, self._runner = split.manifest, engine_named("torch", threads=1).serve(split)
        sample = Input.made_up(manifest, 0)
        self._arrays = [sample.model_input(manifest)]
        for stage in self._runner.stages:
            self._arrays.append(stage(self._arrays[-1]))
        self.cuts = manifest.stage_count
        self.output = b"".join(array.tobytes() for array in self._arrays[-1])
        self.requests = [
            serialise(
                pb.InferRequest(version=manifest.version, cut=cut),
                usual_rung_class(cut)(cut, "raw").pack(Held(manifest, sample, self._arrays[cut] if cut else ())),
            )
            for cut in range(self.cuts)
        ]

    def bare(self, count: int) -> tuple[float, float]:
        """The wall and CPU time of a plain loop over the cuts."""
        with on_edge_core():
            start, cpu_s = time.perf_counter(), time.thread_time()
            for number in range(count):
                self._runner.run(number % self.cuts, self._arrays[number % self.cuts])
            return time.perf_counter() - start, time.thread_time() - cpu_s


@dataclass(frozen=True)
class Call:
    """How one call went. `outcome` is a gRPC status, or ROUNDED or WRONG if the output is not the bare loop's."""

    sent_s: float
    latency_s: float
    outcome: str


def replay(
    work: Work, clients: list[Client], times_s: list[float], each: Callable[[], object] = int, cuts: Sequence[int] = ()
) -> list[Call]:
    """Send a call at each of these times, or as soon after as a client is free, and wait for them all."""
    calls: list[Call] = []
    requests = [work.requests[cut] for cut in cuts] or work.requests
    free: SimpleQueue[Client] = SimpleQueue()
    for client in clients:
        free.put(client)
    start = time.perf_counter()

    def send(number: int, client: Client) -> None:
        def done(call: grpc.Future) -> None:
            latency_s, outcome = time.perf_counter() - start - sent_s, call.code().name
            if outcome == "OK" and (output := pb.InferReply.FromString(call.result()).data) != work.output:
                got, expected = (np.frombuffer(data, np.float32) for data in (output, work.output))
                outcome = "ROUNDED" if np.abs(got - expected).max() < 1e-4 * np.abs(expected).max() else "WRONG"
            calls.append(Call(sent_s, latency_s, outcome))
            free.put(client)

        # Serialised messages merge when they are joined.
        name = pb.InferRequest(caller=client.caller, inference_id=str(number)).SerializeToString()
        sent_s = time.perf_counter() - start
        client.infer.future(name + requests[number % len(requests)], timeout=DEADLINE_S).add_done_callback(done)

    try:
        for number, time_s in enumerate(times_s):
            time.sleep(max(start + time_s - time.perf_counter(), 0.0))
            send(number, free.get(timeout=2 * DEADLINE_S))
            each()
        for _ in clients:
            free.get(timeout=2 * DEADLINE_S)
    except Empty:
        raise SystemExit("Calls outlived their deadline.") from None
    return calls


def arrivals(per_s: float, duration_s: float) -> list[float]:
    """Poisson arrival times."""
    rng = random.Random(0)
    return sorted(rng.uniform(0, duration_s) for _ in range(round(per_s * duration_s)))


def p99(calls: list[Call]) -> float:
    """The 99th percentile of latency, or NaN without calls."""
    return float(np.percentile([call.latency_s for call in calls] or [np.nan], 99))


def throughput(edge: Edge, work: Work, clients: list[Client], rounds: int, round_s: float) -> float:
    """Compare the edge with the bare loop, which runs before and after each round. Returns the edge's rate."""
    pass_s = work.bare(2 * work.cuts)[0] / 2
    count = 2 * work.cuts * max(round(round_s / pass_s / 2), -(-len(clients) // (2 * work.cuts)))
    replay(work, clients, [0.0] * len(clients))  # starts the edge's threads
    rates, by_wall, by_cpu, extra_s, generator, errors = [], [], [], [], [], 0
    after = work.bare(count // 2)
    for _ in range(rounds):
        start, edge_cpu_s, own_cpu_s = time.perf_counter(), edge.cpu_s(), time.process_time()
        errors += sum(call.outcome != "OK" for call in replay(work, clients, [0.0] * count))
        wall_s, edge_cpu_s = time.perf_counter() - start, edge.cpu_s() - edge_cpu_s
        generator.append((time.process_time() - own_cpu_s) / wall_s)
        before, after = after, work.bare(count // 2)
        rates.append(count / wall_s)
        by_wall.append((before[0] + after[0]) / wall_s)
        by_cpu.append((before[1] + after[1]) / edge_cpu_s)
        extra_s.append((edge_cpu_s - before[1] - after[1]) / count)
    print_table(
        [f"{len(clients)} clients, flat out", "median (quartiles)", "target", ""],
        [
            ["inferences a second", spread(rates, digits=1), "", ""],
            ["against the bare loop", spread(by_wall), "0.85", mark(statistics.median(by_wall) >= 0.85)],
            ["the same in CPU time", spread(by_cpu), "0.85", mark(statistics.median(by_cpu) >= 0.85)],
            ["edge CPU beyond the stages, ms a call", spread(extra_s, 1e3), "", ""],
            ["cores used by the generator", spread(generator), "", ""],
            ["errors and wrong outputs", errors, "0", mark(errors == 0)],
        ],
    )
    return statistics.median(rates)


def overload(edge: Edge, work: Work, clients: list[Client], capacity: float, queue: int, steady_s: float) -> None:
    """Offer 0.7 and then 2 times the capacity. The queue fills in `drain_s`; two equal spells follow."""
    below = replay(work, clients[:CLIENTS], arrivals(0.7 * capacity, steady_s))
    errors = sum(call.outcome != "OK" for call in below)

    drain_s, memory = queue / capacity, []
    full_s, duration_s = 1.5 * drain_s, 1.5 * drain_s + 2 * steady_s
    times_s = arrivals(2 * capacity, duration_s)
    start, cpu_s = time.perf_counter(), edge.cpu_s()
    calls = replay(work, clients, times_s, lambda: memory.append(edge.memory_bytes()))
    wall_s, cpu_s = time.perf_counter() - start, edge.cpu_s() - cpu_s
    served = [call for call in calls if call.outcome == "OK"]
    refused = [call for call in calls if call.outcome == "RESOURCE_EXHAUSTED"]
    others = len(calls) - len(served) - len(refused)
    offered = len(calls) / max(call.sent_s for call in calls) / capacity
    spells = [(full_s, full_s + steady_s), (full_s + steady_s, duration_s)]
    early_s, late_s = (p99([call for call in served if low <= call.sent_s < high]) for low, high in spells)
    early_mb, late_mb = (max(memory[: np.searchsorted(times_s, high)]) / 1e6 for _, high in spells)
    print_table(
        ["load", "what", "measured", "target", ""],
        [
            ["0.7x", "errors", f"{errors} of {len(below)}", "0", mark(errors == 0)],
            ["0.7x", "p99, ms", f"{p99(below) * 1e3:.0f}", "", ""],
            ["2x", "load really offered", f"{offered:.2f}x", "1.9x or more", mark(offered >= 1.9)],
            ["2x", "served, against capacity", f"{len(served) / wall_s / capacity:.2f}x", "", ""],
            ["2x", "the edge's share of its core (low on a busy machine)", f"{cpu_s / wall_s:.2f}", "", ""],
            ["2x", "served, refused, other", f"{len(served)}, {len(refused)}, {others}", "no other", mark(not others)],
            ["2x", "p99 of a refusal, ms", f"{p99(refused) * 1e3:.1f}", "100", mark(p99(refused) <= 0.1)],
            [
                "2x",
                "p99 when served, early and late, s",
                f"{early_s:.2f}, {late_s:.2f}",
                f"{1.5 * drain_s:.2f} (1.5 full queues)",
                mark(early_s <= 1.5 * drain_s and late_s <= 1.5 * drain_s),
            ],
            [
                "2x",
                "peak memory, early and late, MB",
                f"{early_mb:.0f}, {late_mb:.0f}",
                "2% growth",
                mark(late_mb <= 1.02 * early_mb),
            ],
        ],
    )


def idle(edge: Edge, count: int, duration_s: float) -> None:
    """Connect devices that only poll. Their cost includes the keepalive pings that fall in the time."""
    with ExitStack() as connections:
        Client(edge, connections)
        memory_bytes = edge.memory_bytes()
        clients = [Client(edge, connections) for _ in range(count)]
        times_s, start, cpu_s = arrivals(count / MEAN_POLL_S, duration_s), time.perf_counter(), edge.cpu_s()
        for client, time_s in zip(itertools.cycle(clients), times_s):
            time.sleep(max(start + time_s - time.perf_counter(), 0.0))
            client.poll()
        poll_s = (edge.cpu_s() - cpu_s) / len(times_s)
        connection_kb = (edge.memory_bytes() - memory_bytes) / count / 1e3
    print_table(
        ["idle devices", "edge CPU a poll, ms", "cores for 1,000 devices", "edge memory a connection, kB"],
        [[count, f"{poll_s * 1e3:.2f}", f"{1000 * poll_s / MEAN_POLL_S:.3f}", f"{connection_kb:.0f}"]],
    )


def batching(model: str, work: Work, count: int, calls: int, rounds: int) -> None:
    """Throughput with --batch against without, flat out. The two edges take turns on the core."""
    with Edge(model) as plain, Edge(model, "--batch", BATCH) as batched, ExitStack() as connections:
        fleets = [[Client(edge, connections) for _ in range(count)] for edge in (batched, plain)]

        def rate(clients: list[Client], cuts: list[int]) -> float:
            start = time.perf_counter()
            replayed = replay(work, clients, [0.0] * calls, cuts=cuts)
            assert all(call.outcome in ("OK", "ROUNDED") for call in replayed)
            return calls / (time.perf_counter() - start)

        def row(name: str, cuts: list[int]) -> list[str]:
            return compared(name, *interleaved([partial(rate, fleet, cuts) for fleet in fleets], rounds), 1)

        mixes = {"every cut in turn": list(range(work.cuts)), "cut 0": [0], f"cut {work.cuts - 3}": [work.cuts - 3]}
        header = [f"{count} clients", f"with --batch {BATCH}, a second", "without", "ratio"]
        print_table(header, itertools.starmap(row, mixes.items()))


def main() -> None:
    """Print every table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", default="alexnet")
    parser.add_argument("--quick", action="store_true", help="a smoke test, too short for figures")
    options = parser.parse_args()
    quick = options.quick
    count, queue = (16, 24) if quick else (CLIENTS, Limits().queue_length)
    with Edge(options.model, "--max-queue", queue) as edge, ExitStack() as connections:
        work = Work(options.model)
        idle(edge, *((100, 1.0) if quick else (1000, 10.0)))  # first, while the edge has no freed memory to reuse
        clients = [Client(edge, connections) for _ in range(2 * queue)]
        capacity = throughput(edge, work, clients[:count], *((2, 0.3) if quick else (4, 4.0)))
        overload(edge, work, clients, capacity, queue, 1.0 if quick else 5.0)
    batching(options.model, work, count, *((16, 2) if quick else (200, 4)))


if __name__ == "__main__":
    main()
