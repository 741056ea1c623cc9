"""A soak of cameras on loopback: streams go on through updates, kills and cut connections. Every answer is checked.

python tests/soak_cameras.py    # four cameras, two of them on a real RTSP server, through 40 faults
"""

import itertools
import json
import logging
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
from camera_cases import (
    EXAMPLE,
    REUSE,
    STILL_VIDEO,
    Blocks,
    allowing,
    answer_of,
    passing,
    prefer,
    share_some,
    slow_down_edges,
)
from PIL import Image
from runtime_cases import Proxy, free_address, until
from video_cases import PASSWORD, rtsp_server, write_video

from splitwire.base.tuning import Sequences
from splitwire.device import Device, Video
from splitwire.device.device import read_for
from splitwire.edge import EdgeServer, Limits
from splitwire.models.inputs import Input

FAULTS = ("update", "kill edge", "cut connections", "kill camera")
WAYS = ("packets", "video", "packets", "device", "video", "alone")
CODED_ERROR = 0.06  # of a block's mean
REUSED_ERROR = 0.25  # that, and the threshold in the brightness and in the colour


def model_of(number):
    return Blocks(1 - number / 100)


def edge_main(address, folder, number):
    """Serve a version, and then each whose number comes on stdin."""

    def version(number):
        model = model_of(int(number))
        path = Path(folder, f"{int(number)}.json")  # a restart must find the same revision
        return {"model": model, "calibration": path if path.exists() else allowing(path, model, REUSE, STILL_VIDEO)}

    slow_down_edges(pytest.MonkeyPatch(), *[0] * 9, 0.15)  # so that it has live frames to drop
    limits = Limits(old_version_s=0.2)
    with EdgeServer(example_input=EXAMPLE, listen=address, limits=limits, threads=1, **version(number)) as edge:
        print(edge.version, flush=True)
        for line in sys.stdin:
            print(edge.publish(**version(line)), flush=True)


class Camera:
    """Streams a source, and holds each answer against the model's own for the device's decoding of that frame."""

    def __init__(self, device, frames, live, models):
        self.ways = Counter()
        self.wrong = []
        self.missed = 0
        self._device = device
        self._frames = frames
        self._live = live
        self._models = models
        self._taken = {}

    def run(self, stop):
        frames = (replace(one, when_taken=partial(self._take, one)) for one in self._frames)
        last_run = None
        with closing(self._device.stream(frames, live=self._live)) as results:
            for count, result in enumerate(results):
                truth = answer_of(
                    until(partial(self._models.get, result.version)), self._taken.pop(result.frame).read()
                )
                for number in [number for number in list(self._taken) if number < result.frame]:  # the edge dropped it
                    del self._taken[number]
                allowed = {"video": CODED_ERROR, "reused": REUSED_ERROR}.get(result.way, 0)
                is_right = np.abs(result.output.numpy() - truth).max() <= allowed
                if result.way == "reused":
                    is_recent = result.frame - last_run.frame < Sequences.MOST_REUSED[0]
                    is_right &= is_recent and result.version == last_run.version
                    is_right &= torch.equal(result.output, last_run.output)
                else:
                    last_run = result

                self.wrong += [] if is_right else [(result.frame, result.way)]
                self.missed = result.frame - result.dropped - count
                self.ways[result.way] += 1
                if stop.is_set():
                    return

    def _take(self, frame):
        self._taken[frame.number] = frame


def raw_frames():
    for number, pixels in enumerate(itertools.cycle(passing(60))):
        time.sleep(0.02)
        yield replace(Input.of(Image.fromarray(pixels)), number=number, timestamp_s=number / 50)


def replayed(device, path):
    """A file's frames again and again, each read with a decoder of its own."""
    frames = itertools.chain.from_iterable(read_for(device, Video(path), None) for _ in itertools.count())
    for number, frame in enumerate(frames):
        time.sleep(0.02)
        yield replace(frame, number=number, timestamp_s=number / 50)


def soak(folder, fault_count, frames_between):
    """Run it, and return the figures."""
    torch.set_num_threads(1)
    address, camera_address = free_address(), free_address()
    models = {}
    memory_mb = []
    number = 0

    with ExitStack() as stack:

        def start_edge():
            command = [sys.executable, __file__, address, folder, str(number)]
            process = stack.enter_context(subprocess.Popen(command, stdin=-1, stdout=-1, text=True))
            stack.callback(process.kill)
            models[process.stdout.readline().strip()] = model_of(number)
            return process

        patch = stack.enter_context(pytest.MonkeyPatch.context())
        prefer(patch, lambda: WAYS[int(time.monotonic() * 3) % len(WAYS)])
        share_some(patch)
        edge = start_edge()
        server = stack.enter_context(rtsp_server(camera_address))
        proxy = stack.enter_context(Proxy(address))
        whole, bare = (
            stack.enter_context(Device(proxy.address, placed=placed, timeout_s=60, threads=1, cache=folder / "cache"))
            for placed in ("all", 0)
        )
        url = f"rtsp://viewer:{PASSWORD}@{camera_address}/camera"
        videos = [stack.enter_context(closing(Video(url, timeout_s=60))) for _ in range(2)]
        cameras = [
            Camera(whole, read_for(whole, videos[0], None), True, models),
            Camera(bare, read_for(bare, videos[1], None), True, models),
            Camera(whole, raw_frames(), False, models),
            Camera(bare, replayed(bare, write_video(folder / "clip.mp4", passing(60), g="25")), False, models),
        ]
        stop = threading.Event()
        pool = stack.enter_context(ThreadPoolExecutor(len(cameras)))
        stack.callback(stop.set)
        running = [pool.submit(camera.run, stop) for camera in cameras]

        def await_frames():
            goals = [camera.ways.total() + frames_between for camera in cameras]
            for camera, task, goal in zip(cameras, running, goals, strict=True):
                until(lambda: camera.ways.total() >= goal or (task.done() and task.result()), 120)  # noqa: B023

        for fault in itertools.islice(itertools.cycle(FAULTS), fault_count):
            await_frames()
            if fault == "update":
                number += 1
                print(number, file=edge.stdin, flush=True)
                models[edge.stdout.readline().strip()] = model_of(number)
            elif fault == "kill edge":
                edge.kill()
                edge.wait()
                edge = start_edge()
            elif fault == "kill camera":
                server.kill()
                server.wait()
                server = stack.enter_context(rtsp_server(camera_address))
            else:
                proxy.cut()
            memory_mb.append(psutil.Process().memory_info().rss / 1e6)
        await_frames()
        stop.set()
        for task in running:
            task.result()

    # Coders come and go with the ways, by 20 MB together. So each end is the median of a quarter of the run.
    _, halfway_mb, _, last_mb = map(np.median, np.array_split(np.repeat(memory_mb, 4), 4))
    return {
        "ways": sum((camera.ways for camera in cameras), Counter()),
        "wrong": [camera.wrong for camera in cameras],
        "missed": [camera.missed for camera in cameras],
        "damaged": [*(video.damaged for video in videos), 0, 0],
        "camera_kills": fault_count // len(FAULTS),
        "versions": len(models),
        "memory_growth_mb": round(last_mb - halfway_mb, 1),
    }


def check(figures):
    assert not any(figures["wrong"]) and figures["missed"] == figures["damaged"], figures
    assert max(figures["damaged"]) <= figures["camera_kills"], figures  # each may cut a frame short
    assert figures["ways"].keys() >= {"packets", "video", "reused", "device", "picture"}, figures
    assert figures["memory_growth_mb"] < 20, figures


if __name__ == "__main__":
    logging.getLogger("splitwire.device").setLevel(logging.ERROR)
    if sys.argv[1:]:
        edge_main(*sys.argv[1:])
    else:
        with tempfile.TemporaryDirectory() as scratch:
            outcome = soak(Path(scratch), fault_count=40, frames_between=60)
        print(json.dumps(outcome))
        check(outcome)
