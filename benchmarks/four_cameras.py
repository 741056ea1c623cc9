"""Four cameras of different sizes and rates on one `splitwire device`, while one is killed and started again.

python benchmarks/four_cameras.py [MINUTES]

The device runs MobileNetV2 on an emulated link that cannot carry them all. A row is a fifth of the run.
"""

import http.server
import io
import itertools
import json
import multiprocessing
import signal
import socket
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import ExitStack, suppress

import av
import numpy as np
import psutil
from measuring import print_table
from streams import SMALL

from splitwire.lab.edge_process import EdgeProcess

CAMERAS = [("h264", 1280, 720, 25), ("h264", 640, 360, 30), ("mjpeg", 640, 480, 10), ("mjpeg", 320, 240, 2)]
LINK = "fixed:mbps=3,down_mbps=100"
OUTAGE_S = 10


def serve(port, codec, width, height, rate):
    """A second of a bar that moves, again and again: as raw H.264, or as MJPEG with boundaries."""
    with av.open(io.BytesIO(), "w", format="nut") as container:
        options = {"tune": "zerolatency", "g": str(rate)} if codec == "h264" else {}
        stream = container.add_stream(codec, rate, width=width, height=height, options=options)
        stream.pix_fmt = "yuv420p" if codec == "h264" else "yuvj420p"
        stream.codec_context.flags &= ~av.codec.context.Flags.global_header
        ground = np.random.default_rng(0).integers(0, 255, (height // 8, width // 8, 3), np.uint8)
        ground = ground.repeat(8, 0).repeat(8, 1)
        frames = (av.VideoFrame.from_ndarray(np.roll(ground, 8 * number, 1)) for number in range(rate))
        pieces = [bytes(packet) for frame in (*frames, None) for packet in stream.encode(frame)]
    if codec == "mjpeg":
        pieces = [
            b"--f\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n%s\r\n" % (len(one), one) for one in pieces
        ]

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            began_at = time.monotonic()
            with suppress(OSError):
                for number, piece in enumerate(itertools.cycle(pieces)):
                    time.sleep(max(began_at + number / rate - time.monotonic(), 0))
                    self.wfile.write(piece)

        def log_message(self, *_):
            pass

    http.server.ThreadingHTTPServer(("127.0.0.1", port), Handler).serve_forever()


def rows(duration_s, stack):
    """For each camera, its answers a second and the 99th percentile of their age. Then the device's memory."""

    def start(port, camera):
        process = multiprocessing.get_context("fork").Process(target=serve, args=(port, *camera))
        process.start()
        stack.callback(process.kill)
        return process

    ports = []
    for _ in CAMERAS:
        with socket.create_server(("127.0.0.1", 0)) as free:
            ports.append(free.getsockname()[1])
    victim, *_ = map(start, ports, CAMERAS)
    urls = [f"http://127.0.0.1:{port}/camera" for port in ports]
    edge = stack.enter_context(EdgeProcess(*SMALL))
    options = ["--edge", edge.address, "--engine", "onnx", "--threads", "1", "--link", LINK, "--reply", "classes:1"]
    command = [sys.executable, "-P", "-m", "splitwire.cli", "device", *urls, *options, "--json"]
    device = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
    stack.callback(device.stdout.read)
    stack.callback(device.send_signal, signal.SIGINT)

    results = map(json.loads, device.stdout)
    next(results)
    began_at = time.monotonic()
    events = [(duration_s / 2, victim.kill), (duration_s / 2 + OUTAGE_S, lambda: start(ports[0], CAMERAS[0]))]
    for fifth in range(1, 6):
        ages_s = defaultdict(list)
        while (now_s := time.monotonic() - began_at) < fifth * duration_s / 5:
            result = next(results)
            ages_s[result["input"]].append(result["age_s"])
            if events and now_s > events[0][0]:
                events.pop(0)[1]()
        cells = (
            f"{5 * len(ages_s[url]) / duration_s:.1f}, {1e3 * np.percentile(ages_s[url], 99):.0f} ms" for url in urls
        )
        yield f"{now_s / 60:.0f}", *cells, f"{psutil.Process(device.pid).memory_info().rss / 1e6:.0f}"


if __name__ == "__main__":
    names = [f"{codec} {width}x{height} at {rate}" for codec, width, height, rate in CAMERAS]
    with ExitStack() as outer:
        print_table(["minute", *names, "memory, MB"], rows(60 * float(sys.argv[1] if sys.argv[1:] else 10), outer))
