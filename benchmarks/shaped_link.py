"""A device on `real` between two network namespaces, whose `tc tbf` limit steps from 50 to 2 Mbit/s and back.

    sudo python benchmarks/shaped_link.py

Nothing is emulated but the device's slower CPU. All traffic stays inside the two namespaces that this script makes.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from measuring import mark, print_table

EDGE_HOST, DEVICE_HOST = "10.231.0.1", "10.231.0.2"
STEPS_MBPS = (50, 2, 50)
PER_STEP = 12


def run(command: str) -> None:
    """Run an `ip` or `tc` command."""
    subprocess.run(command.split(), check=True)


@contextmanager
def namespaces() -> Iterator[tuple[str, str]]:
    """The names of the edge's and the device's namespaces, joined by a veth pair called `air`."""
    edge, device = (f"splitwire-{end}-{os.getpid()}" for end in ("edge", "device"))
    try:
        for name in (edge, device):
            run(f"ip netns add {name}")
        run(f"ip -n {edge} link add air type veth peer name air netns {device}")
        for name, host in ((edge, EDGE_HOST), (device, DEVICE_HOST)):
            run(f"ip -n {name} address add {host}/30 dev air")
            run(f"ip -n {name} link set air up")
        yield edge, device
    finally:
        for name in (edge, device):
            subprocess.run(["ip", "netns", "delete", name])


def device_main(policy: str, burst: str, cache: str) -> None:
    """Inside the device's namespace: print a line for each step, with its inferences."""
    from splitwire.device import Device

    def limit(mbps: int) -> None:
        run(f"tc qdisc replace dev air root tbf rate {mbps}mbit burst {burst} latency 400ms")

    limit(STEPS_MBPS[0])
    options = {"policy": policy, "slowdown": 10, "threads": 1, "cache": cache, "wait": True}
    with Device(f"{EDGE_HOST}:50051", **options) as device:
        picture = device.synthetic_input()
        for mbps in STEPS_MBPS:
            limit(mbps)
            results = [device.infer(picture) for _ in range(PER_STEP)]
            print(json.dumps([(one.cut, one.latency_s, one.rates_bps[0] / 1e6) for one in results]), flush=True)


def rows(device_namespace: str, policies: list[str], bursts: list[str], cache: str) -> Iterator[list[object]]:
    """For each change of rate, the first inference from which the cut stays on its new side."""
    for policy in policies:
        for burst in bursts:
            command = [
                "ip",
                "netns",
                "exec",
                device_namespace,
                sys.executable,
                __file__,
                "--device",
                policy,
                burst,
                cache,
            ]
            steps = [json.loads(line) for line in subprocess.check_output(command, text=True).splitlines()]
            settled = [statistics.median(cut for cut, _, _ in step[-5:]) for step in steps]
            for index in range(1, len(steps)):
                cuts, latencies_s, rates_mbps = zip(*steps[index], strict=True)
                old, new = settled[index - 1 : index + 1]
                moved = 1 + max((n + 1 for n, cut in enumerate(cuts) if abs(cut - old) <= abs(cut - new)), default=0)
                yield [
                    policy,
                    burst,
                    f"{STEPS_MBPS[index - 1]} to {STEPS_MBPS[index]}",
                    " ".join(map(str, cuts)),
                    f"{moved}, {mark(moved <= 5)}",
                    f"{statistics.median(rates_mbps[-5:]):.1f}",
                    f"{statistics.fmean(latencies_s[-5:]) * 1e3:.0f}",
                ]


def main() -> None:
    """Start the edge in its namespace, and run each case."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--policies", nargs="+", default=["markov", "race"])
    parser.add_argument("--bursts", nargs="+", default=["16kb", "64kb"])
    parser.add_argument("--device", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.device:
        return device_main(*options.device)
    serve = f"edge --model alexnet --weights random --uses inf --threads 1 --listen {EDGE_HOST}:50051 --insecure"
    with namespaces() as (edge_namespace, device_namespace), tempfile.TemporaryDirectory() as cache:
        command = ["ip", "netns", "exec", edge_namespace, sys.executable, "-m", "splitwire.cli", *serve.split()]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as edge:
            try:
                edge.stdout.readline()
                header = ["policy", "burst", "Mbit/s", "cuts", "moved at inference", "estimate, Mbit/s", "then, ms"]
                print_table(header, rows(device_namespace, options.policies, options.bursts, cache))
            finally:
                edge.terminate()
    return None


if __name__ == "__main__":
    main()
