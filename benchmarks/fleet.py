"""How an edge grows with its devices, and what counting its load gains them.

python benchmarks/fleet.py [--quick]

It needs Linux. The devices' slower CPU and their link are emulated; the edge's load is real.
"""

import argparse
import random
import statistics
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import pairwise

from load import CLIENTS, DEADLINE_S, Client, Edge, Work, arrivals, replay
from measuring import mark, print_table

from splitwire.device import Device
from splitwire.policy import Problem
from splitwire.protos import edge_pb2 as pb
from splitwire.protos.documents import PROBLEM
from splitwire.protos.edge_pb2_grpc import EdgeStub

MODEL = "squeezenet1_1"
DEVICES = 12
SLOWDOWN = 15
BACKGROUND = 0.6  # the share of the edge that other clients take


def register(edge: Edge, connections: ExitStack, problem: Problem, speed: float) -> bytes:
    """Connect as a device does, with a CPU of this speed, and return its plan."""
    client = Client(edge, connections)
    stub = EdgeStub(client.channel)
    version = stub.Describe(pb.DescribeRequest(caller=client.caller), timeout=DEADLINE_S).conditions.version
    profile = replace(problem.profile, device_s=tuple(time_s / speed for time_s in problem.profile.device_s))
    document = PROBLEM.dumps(replace(problem, profile=profile))
    request = pb.PlanRequest(caller=client.caller, version=version, policy="optimal", problem=document)
    return stub.Plan(request, timeout=DEADLINE_S).plan


def growth(name: str, speeds: Iterator[float], counts: tuple[int, ...], cache: str) -> Iterator[list[object]]:
    """Totals on a fresh edge. Growth is linear while a device costs at most 1.25 times what the first ones did."""
    with Edge(MODEL) as edge, ExitStack() as connections:
        with Device(edge.address, link="rayleigh:snr_db=10", slowdown=SLOWDOWN, cache=cache, threads=1) as device:
            problem = device.problem
        for _ in range(50):  # or starting threads and libraries would flatter the later devices
            register(edge, connections, problem, next(speeds))
        memory_bytes, start_s, plans, first = edge.memory_bytes(), edge.cpu_s(), set(), None
        for before, count in pairwise((0, *counts)):
            plans.update(hash(register(edge, connections, problem, next(speeds))) for _ in range(before, count))
            size_mb, cpu_s = (edge.memory_bytes() - memory_bytes) / 1e6, edge.cpu_s() - start_s
            each = (size_mb / count, cpu_s / count)
            first = first or each
            marks = [mark(now <= 1.25 * then) if before else "" for now, then in zip(each, first, strict=True)]
            yield [
                *(name, count, len(plans)),
                *(f"{size_mb:.1f}", f"{each[0] * 1e3:.0f}", marks[0]),
                *(f"{cpu_s:.2f}", f"{each[1] * 1e3:.2f}", marks[1]),
            ]


@dataclass(frozen=True)
class Run:
    """One inference of a device. It is `queued` if it left the edge any stage to run."""

    at_s: float
    latency_s: float
    queued: bool


def crowd(edge: Edge, work: Work, cache: str, aware: bool, duration_s: float) -> list[list[Run]]:
    """The runs of devices that plan on an idle edge, and then all infer flat out while other clients load it."""
    options = {"link": "fixed:mbps=200", "slowdown": SLOWDOWN, "placed": work.cuts, "cache": cache, "threads": 1}
    with ExitStack() as stack:
        status = EdgeStub(Client(edge, stack).channel).Status
        while status(pb.StatusRequest(), timeout=DEADLINE_S).conditions.queue_delay_s > 1e-3:
            time.sleep(0.2)  # for the last crowd's delay to fade
        devices = [stack.enter_context(Device(edge.address, follow_drift=aware, **options)) for _ in range(DEVICES)]
        others = [Client(edge, stack) for _ in range(CLIENTS)]
        sample = devices[0].synthetic_input()
        capacity = 10 * work.cuts / work.bare(10 * work.cuts)[1]
        start = time.perf_counter()

        def infer(device: Device) -> list[Run]:
            runs = []
            while (at_s := time.perf_counter() - start) < duration_s:
                result = device.infer(sample)
                runs.append(Run(at_s, result.latency_s, result.cut < work.cuts))
            return runs

        with ThreadPoolExecutor(DEVICES) as pool:
            running = pool.map(infer, devices)
            replay(work, others, arrivals(BACKGROUND * capacity, duration_s))
            return list(running)


def under_load(duration_s: float, cache: str) -> None:
    """Load-blind against load-aware plans. Steadiness is judged on the second half of the run."""
    with Edge(MODEL) as edge:
        work, fleets = Work(MODEL), []
        for aware in (False, True):
            fleets.append(crowd(edge, work, f"{cache}/{aware}", aware, duration_s))

    def mean_s(fleet: list[list[Run]]) -> float:
        return statistics.fmean(run.latency_s for runs in fleet for run in runs)

    def row(name: str, fleet: list[list[Run]]) -> list[object]:
        moves = sum(b.queued != a.queued for runs in fleet for a, b in pairwise(runs) if b.at_s > duration_s / 2)
        per_minute = moves / DEVICES / (duration_s / 2 / 60)
        times_s = [duration_s * step / 15 for step in range(1, 16)]
        queued = [sum([run for run in runs if run.at_s <= at_s][-1].queued for runs in fleet) for at_s in times_s]
        judged = fleet is fleets[1]
        return [
            *(name, f"{mean_s(fleet) * 1e3:.0f}", mark(mean_s(fleet) < mean_s(fleets[0])) if judged else ""),
            *(" ".join(map(str, queued)), f"{per_minute:.1f}", mark(per_minute <= 3) if judged else ""),
        ]

    print_table(
        [
            *("plans", "mean latency, ms", "lower"),
            *(f"devices of {DEVICES} in the edge's queue, over time", "moves a device a minute", "3 at most"),
        ],
        map(row, ("load-blind", "load-aware"), fleets),
    )


def main() -> None:
    """Print both tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a smoke test, too short for figures")
    quick = parser.parse_args().quick
    counts, rng = (25, 50) if quick else (250, 500, 1000, 2000), random.Random(0)
    fleets = {
        "three kinds": iter(lambda: rng.choice((0.5, 1.0, 2.0)) * rng.gauss(1, 0.005), None),
        "all unlike": iter(lambda: 10 ** rng.uniform(-2, 2), None),
    }
    with tempfile.TemporaryDirectory() as cache:
        print_table(
            ["CPUs", "devices", "plans", "memory, MB", "kB each", "linear", "edge CPU, s", "ms each", "linear"],
            (row for name, speeds in fleets.items() for row in growth(name, speeds, counts, cache)),
        )
        under_load(3.0 if quick else 40.0, cache)


if __name__ == "__main__":
    main()
