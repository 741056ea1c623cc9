"""Streams of frames: how well the pipeline fills, and whether it stays level.

python benchmarks/streams.py pipeline
python benchmarks/streams.py endurance
"""

import argparse
import itertools
import time
from dataclasses import replace

import numpy as np
import psutil
from measuring import print_table
from PIL import Image

from splitwire.device import Device
from splitwire.lab.edge_process import EdgeProcess
from splitwire.models.inputs import Input

SMALL = ("--model", "mobilenet_v2", "--weights", "random", "--engine", "onnx", "--threads", 1, "--uses", "inf")


def camera(pictures, count, rate):
    """Pictures in turn, each at its time."""
    began_at = time.perf_counter()
    for number, picture in zip(range(count), itertools.cycle(pictures)):
        time.sleep(max(began_at + number / rate - time.perf_counter(), 0))
        yield replace(Input.of(picture), number=number, timestamp_s=number / rate, arrived_at=began_at + number / rate)


def pipeline():
    """ResNet-18 at cut 2. The slowdown and the link are set to make the three parts about equal."""
    edge_options = ("--model", "resnet18", *SMALL[2:])
    with EdgeProcess(*edge_options) as edge:
        options, rng = {"engine": "onnx", "threads": 1, "placed": 2, "reply": "output"}, np.random.default_rng(0)
        frames = [rng.standard_normal((1, 3, 224, 224), np.float32) for _ in range(8)] * 40

        def parts_s(results):
            every = [
                (one.preprocess_s + one.device_s + one.encode_s, one.upload_s, one.decode_s + one.edge_s)
                for one in (result.measured for result in results)
            ]
            return np.median(every, axis=0)

        with Device(edge.address, link="fixed:mbps=10000", **options) as device:
            device_s, _, edge_s = parts_s(plain := [device.infer(frame, cut=2) for frame in frames[:30]])
        link = f"fixed:mbps={8e-6 * plain[0].payload_bytes / edge_s},down_mbps=10000"
        with Device(edge.address, link=link, slowdown=max(edge_s / device_s, 1), **options) as device:
            for _ in range(3):
                alone, began_at = [device.infer(frame, cut=2) for frame in frames[:32]], time.perf_counter()
                results = list(device.stream(frames, cut=2))
                rate, times_s = len(frames) / (time.perf_counter() - began_at), parts_s(alone)
                equal = all(np.array_equal(one.output, alone[one.frame % 8].output) for one in results)
                cells = (f"{1e3 * time_s:.1f}" for time_s in times_s)
                yield *cells, f"{1 / times_s.max():.1f}", f"{rate:.1f}", f"{rate * times_s.max():.2f}", equal


def endurance(count=10_000):
    """A small device on a link that serves a third of the frames."""
    with EdgeProcess(*SMALL) as edge:
        pictures = [Image.fromarray(np.full((240, 320, 3), shade, np.uint8)) for shade in range(0, 250, 10)]
        options = {"engine": "onnx", "threads": 1, "placed": 0, "link": "fixed:mbps=100,down_mbps=1000"}
        with Device(edge.address, optimize="throughput", **options) as device:
            began_at = time.perf_counter()
            rate = sum(1 for _ in device.stream(pictures * 4)) / (time.perf_counter() - began_at)
            results = device.stream(camera(pictures, count, 3 * rate), live=True)
            for fifth, part in itertools.groupby(results, lambda result: 5 * result.frame // count):
                ages_s = [result.age_s for result in part]
                memory_mb, p99_ms = psutil.Process().memory_info().rss / 1e6, 1e3 * np.percentile(ages_s, 99)
                yield f"to {(fifth + 1) * count // 5}", len(ages_s), f"{p99_ms:.1f}", f"{memory_mb:.1f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["pipeline", "endurance"])
    if parser.parse_args().what == "pipeline":
        print_table(["device, ms", "link", "edge", "allowed, a second", "reached", "ratio", "bit-equal"], pipeline())
    else:
        print_table(["frames", "answered", "p99 age, ms", "memory, MB"], endurance())
