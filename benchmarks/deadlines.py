"""How well deadlines hold while the edge stops or the link drops to nothing, on a shaped link and under a CPU quota.

    sudo python benchmarks/deadlines.py PHOTOS... --model M --calibration FILE [--deadline 0.2] [--calls 1000]

Calls follow each other without a pause. Of every hundred, the fault begins at the 10th and ends at the 80th.
"""

import argparse
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from itertools import cycle, islice

import numpy as np
from headline import add_model_options, calibration_of, divided
from limits import End, network, obey
from measuring import print_table
from real_ends import EDGE

from splitwire.device import DeadlineExceeded, Device, Security

GRACE_S = 0.02
SPELLS = ((False, 10), (True, 70), (False, 20))


class Caller:
    """The device's process."""

    def __init__(self, cache):
        self._cache = cache

    def open(self, deadline_s, placed):
        options = {"engine": "onnx", "threads": 1, "security": Security(insecure=True), "wait": True}
        self._device = Device(EDGE, cache=self._cache, deadline_s=deadline_s, placed=placed, **options)

    def run(self, photos):
        """Each call's time, as its caller sees it, and how it ended."""
        calls = []
        for photo in photos:
            began_at = time.perf_counter()
            try:
                outcome = "provisional" if self._device.infer(photo).provisional else "certified"
            except DeadlineExceeded:
                outcome = "none"
            calls.append((time.perf_counter() - began_at, outcome))
        return calls

    def close(self):
        self._device.close()


def main():
    """Print a row for each fault."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("photos", nargs="+")
    parser.add_argument("--deadline", type=float, default=0.2)
    parser.add_argument("--calls", type=int, default=1000)
    parser.add_argument("--parts", type=float, default=4, help="the device has one of so many parts of a CPU")
    parser.add_argument("--mbps", type=float, default=10)
    parser.add_argument("--placed", type=int)
    add_model_options(parser)
    given = parser.parse_args()
    calibrating, scored = divided(given.photos)
    coming = cycle(scored)

    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory())
        link = stack.enter_context(network(1000, 1000, 0))
        serving, calibration = calibration_of(given, calibrating, scratch)
        command = ["-P", "-m", "splitwire.cli", "edge", *serving, "--calibration", calibration, "--insecure"]
        edge = stack.enter_context(subprocess.Popen([*link.enter["edge"], *command, "--listen", EDGE], stdout=-1))
        stack.callback(edge.kill)
        edge.stdout.readline()
        caller = End(stack, link.enter["device"], "deadlines.py", "caller", cache=scratch)
        faults = {
            "the edge stops": lambda is_on: edge.send_signal(signal.SIGSTOP if is_on else signal.SIGCONT),
            "the link drops": lambda is_on: setattr(link, "drops_all", is_on),
        }

        def row(name):
            link.shape(1000, 1000, 0)
            caller.quota.allow(None)
            caller.ask("open", deadline_s=given.deadline, placed=given.placed)
            link.shape(given.mbps, given.mbps, 5)
            caller.quota.allow(1 / given.parts)
            calls = []
            for is_on, count in islice(cycle(SPELLS), len(SPELLS) * given.calls // 100):
                faults[name](is_on)
                calls += caller.ask("run", photos=list(islice(coming, count)))
            caller.ask("close")

            over_s = np.array([time_s for time_s, _ in calls]) - given.deadline
            outcomes = Counter(outcome for _, outcome in calls)
            late_ms = (f"{1e3 * one:.1f}" for one in np.quantile(over_s, [0.99, 1]))
            ends = (outcomes[one] for one in ("certified", "provisional", "none"))
            return [name, len(calls), f"{np.mean(over_s <= GRACE_S):.1%}", *late_ms, *ends]

        header = [
            "fault",
            "calls",
            "within 20 ms",
            "99th percentile, ms over",
            "worst",
            "certified",
            "provisional",
            "none",
        ]
        print_table(header, map(row, faults))


if __name__ == "__main__":
    if sys.argv[1:]:
        main()
    else:
        obey({"caller": Caller})
