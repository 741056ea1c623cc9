"""Real limits for a benchmark's device: a kernel-shaped link with a real delay, and a CPU quota. Both need root.

Edge and device have a network namespace each. Every packet between them passes a `tc tbf` limit, and is then held back
by a delay line between two TUN devices.
"""

import fcntl
import itertools
import json
import os
import select
import struct
import subprocess
import sys
import threading
import time
from collections import deque
from contextlib import ExitStack, contextmanager
from pathlib import Path

HOSTS = {"edge": "10.231.2.1", "device": "10.231.2.2"}
TUNSETIFF, TUN_WITHOUT_HEADERS = 0x400454CA, 0x1001
SLICE_US = 2000
_numbers = itertools.count()


def run(command):
    subprocess.run(command.split(), check=True)


class Network:
    """Two namespaces and the link between them. `enter` has the command that starts Python in each."""

    def __init__(self, names):
        self._names = names
        self.delay_s = 0.0
        self.drops_all = False
        # Not `ip netns exec`, which hides the control groups.
        self.enter = {side: ["nsenter", f"--net=/run/netns/{name}", sys.executable] for side, name in names.items()}

    def shape(self, up_mbps, down_mbps, round_trip_ms):
        """The bucket holds one packet or a millisecond, so that a small upload is as slow as the rate says."""
        self.delay_s = round_trip_ms / 2e3
        for name, mbps in ((self._names["edge"], down_mbps), (self._names["device"], up_mbps)):
            burst_bytes = max(1600, round(125 * mbps))
            run(f"tc -n {name} qdisc replace dev {name} root tbf rate {mbps}mbit burst {burst_bytes} latency 300ms")

    def delay_line(self, ends, stop):
        """Hands each packet from one TUN device to the other, that much later."""
        held = deque()
        while not stop.is_set():
            wait_s = max(held[0][0] - time.perf_counter(), 0) if held else 0.1
            for end in select.select(ends, [], [], wait_s)[0]:
                held.append((time.perf_counter() + self.delay_s, ends[end is ends[0]], end.read(2048)))
            while held and held[0][0] <= time.perf_counter():
                _, end, packet = held.popleft()
                if not self.drops_all:
                    end.write(packet)


@contextmanager
def network(up_mbps, down_mbps, round_trip_ms):
    """A `Network`, for as long as the block."""
    with ExitStack() as stack:
        number = next(_numbers)
        names = {side: f"sw{side[0]}{number}-{os.getpid()}" for side in HOSTS}
        ends = []
        for side, name in names.items():
            ends.append(stack.enter_context(open("/dev/net/tun", "r+b", buffering=0)))
            fcntl.ioctl(ends[-1], TUNSETIFF, struct.pack("16sH", name.encode(), TUN_WITHOUT_HEADERS))
            run(f"ip netns add {name}")
            stack.callback(run, f"ip netns delete {name}")
            run(f"ip link set {name} netns {name}")
            for command in (f"address add {HOSTS[side]}/30 dev {name}", f"link set {name} up", "link set lo up"):
                run(f"ip -n {name} {command}")

        made = Network(names)
        made.shape(up_mbps, down_mbps, round_trip_ms)
        stop = threading.Event()
        thread = threading.Thread(target=made.delay_line, args=(ends, stop))
        thread.start()
        stack.callback(thread.join)
        stack.callback(stop.set)
        yield made


class Quota:
    """A control group. A process joins it by writing its id to `procs`."""

    def __init__(self, group):
        self._group = group
        self.procs = group / "cgroup.procs"

    def allow(self, cpus):
        """Give it 2 ms in each period, or with None all that it wants."""
        period_us = round(SLICE_US / (cpus or 1))
        if (self._group / "cpu.max").exists():
            (self._group / "cpu.max").write_text(f"{SLICE_US if cpus else 'max'} {period_us}")
        else:
            (self._group / "cpu.cfs_period_us").write_text(str(period_us))
            (self._group / "cpu.cfs_quota_us").write_text(str(SLICE_US if cpus else -1))


@contextmanager
def quota(cpus):
    """A `Quota`, for as long as the block."""
    version_one = Path("/sys/fs/cgroup/cpu")
    group = (version_one if version_one.is_dir() else version_one.parent) / f"splitwire-{os.getpid()}-{next(_numbers)}"
    group.mkdir()
    try:
        made = Quota(group)
        made.allow(cpus)
        yield made
    finally:
        group.rmdir()


def obey(roles):
    """An `End`'s script: make the object for its role, and answer each order with what that method returns."""
    orders = map(json.loads, sys.stdin)
    role, arguments = next(orders)
    made = roles[role](**arguments)
    print("null", flush=True)
    for order, arguments in orders:
        print(json.dumps(getattr(made, order)(**arguments)), flush=True)


class End:
    """A process with a `quota` of its own. Its script reads orders as lines of JSON, and `obey`s them."""

    def __init__(self, stack, enter, script, role, **arguments):
        self.quota = stack.enter_context(quota(None))
        command = [*enter, Path(__file__).with_name(script)]
        self._process = stack.enter_context(subprocess.Popen(command, stdin=-1, stdout=-1, text=True))
        stack.callback(self._process.kill)
        self.quota.procs.write_text(str(self._process.pid))
        self.ask(role, **arguments)

    def ask(self, order, **arguments):
        print(json.dumps([order, arguments], default=str), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())
