"""The engines against the plain eager model, and a light device against a torch device.

python benchmarks/engines.py [--quick] [--threads N]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import torch
from measuring import compared, interleaved, print_table, timed

from splitwire.lab.edge_process import EdgeProcess
from splitwire.models import load_model
from splitwire.stages.engines import engine_named
from splitwire.stages.engines.interface import Runner

CASES = [
    *(("torch", name) for name in ("alexnet", "resnet18", "mobilenet_v2")),
    *(("onnx", name) for name in ("mobilenet_v2", "efficientnet_b0")),
]


def runner_rows(engine: str, name: str, threads: int, rounds: int) -> list[list[str]]:
    """All stages one by one, as a device runs them, and for ONNX also as an edge does."""
    loaded = load_model(name, "random")
    model = loaded.split()
    edge = engine_named(engine, threads=threads).serve(model)
    arrays = model.manifest.flatten_input(loaded.example_input)
    eager = torch.inference_mode()(partial(loaded.module, loaded.example_input))
    works = [eager, partial(Runner(edge.stages).run, 0, arrays)]
    if engine == "onnx":
        works.append(partial(edge.run, 0, arrays))
    eager_s, stages_s, *joined = interleaved([partial(timed, work) for work in works], rounds)
    return [
        compared(f"{name}, {engine}, stage by stage", stages_s, eager_s, 1e3),
        *(compared(f"{name}, {engine}, joined on the edge", times_s, eager_s, 1e3) for times_s in joined),
    ]


def first_answer(arguments: list[str]) -> tuple[float, int]:
    """Seconds from a device's launch to its first answer, and its peak resident bytes until then (Linux)."""
    command = [sys.executable, "-P", "-m", "splitwire.cli", "device", "--json", "--count", "100000", *arguments]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as device:
        if not device.stdout.readline():
            raise SystemExit(device.stderr.read())
        elapsed_s = time.perf_counter() - start
        # Not getrusage, whose peak includes this process's size when it started the device.
        status = Path(f"/proc/{device.pid}/status").read_text()
        device.kill()
    return elapsed_s, 1024 * int(status.partition("VmHWM:")[2].split()[0])


def light_rows(threads: int, rounds: int) -> list[list[str]]:
    """MobileNetV2 with every stage placed and run. The warm-up round fills the cache."""
    count = str(load_model("mobilenet_v2", "random").split().manifest.stage_count)
    with (
        EdgeProcess("--model", "mobilenet_v2", "--weights", "random", "--threads", threads) as edge,
        tempfile.TemporaryDirectory() as cache,
    ):
        common = ["--edge", edge.address, "--cache", cache, "--link", "fixed:mbps=10000", "--cut", count]
        starts = [[*common, "--threads", str(threads), "--engine", engine] for engine in ("onnx", "torch")]
        light, heavy = interleaved([partial(first_answer, arguments) for arguments in starts], rounds)
    return [
        compared(what, [run[column] for run in light], [run[column] for run in heavy], scale)
        for column, (what, scale) in enumerate([("time to first answer, ms", 1e3), ("peak memory, MB", 1e-6)])
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true", help="few rounds, to see that it runs")
    parser.add_argument("--threads", type=int, default=1, help="for both sides of each ratio")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    rounds, starts = (3, 2) if options.quick else (60, 7)
    print(f"Medians, with quartiles in brackets, on {options.threads} thread(s).")
    rows = (row for case in CASES for row in runner_rows(*case, options.threads, rounds))
    print_table(["model and engine", "ms", "eager, ms", "ratio"], rows)
    print_table(["MobileNetV2", "onnx device", "torch device", "ratio"], light_rows(options.threads, starts))
