"""Whether `--slowdown X` takes X times the warm time, on ten short stages of MobileNetV2.

MALLOC_MMAP_THRESHOLD_=33000000 MALLOC_TRIM_THRESHOLD_=200000000 python benchmarks/slowdown.py

Without those settings glibc makes torch's loop pay for page faults, and the loop is then not warm.
"""

import argparse
import statistics
import tempfile
from contextlib import ExitStack

from measuring import interleaved, print_table, spread, timed

from splitwire.device import Device
from splitwire.lab.edge_process import EdgeProcess
from splitwire.models import load_model
from splitwire.payloads.delivery import stage_programs
from splitwire.stages.engines import engine_named

CUT = 10
SLOWDOWNS = (2, 3, 10, 30)


def rows(edge, engine, stack):
    """The warm time is that of the same stages, run back to back in a loop."""
    loaded = load_model("mobilenet_v2", "random")
    model, x, load = loaded.split(), loaded.example_input.numpy(), engine_named(engine, threads=1).load
    programs = stage_programs(model, engine)
    stages = [load(model.manifest, index, programs[index][1], model.weights(index)) for index in range(CUT)]

    def chain():
        arrays = [x]
        for stage in stages:
            arrays = stage(arrays)

    options = {"link": "fixed:mbps=1000", "placed": CUT, "engine": engine, "threads": 1, "follow_drift": False}
    cache = stack.enter_context(tempfile.TemporaryDirectory())
    for slowdown in SLOWDOWNS:
        with Device(edge, slowdown=slowdown, cache=cache, **options) as device:
            works = [
                lambda: device.infer(x, cut=CUT).measured.device_s,
                lambda: statistics.median(timed(chain) for _ in range(7)),
            ]
            slow_s, warm_s = interleaved(works, 25)
        ratios = [slow / warm for slow, warm in zip(slow_s, warm_s, strict=True)]
        yield engine, slowdown, spread(warm_s, 1e3), spread(slow_s, 1e3, 1), spread(ratios, 1, 1)


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter).parse_args()
    with ExitStack() as stack:
        edge = stack.enter_context(EdgeProcess("--model", "mobilenet_v2", "--weights", "random", "--threads", 1))
        every = (row for engine in ("onnx", "torch") for row in rows(edge.address, engine, stack))
        print_table(["engine", "--slowdown", "warm, ms", "slowed, ms", "ratio"], every)
