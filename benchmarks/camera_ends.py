"""The processes that `cameras.py` starts inside its namespaces."""

import itertools
import json
import socket
import sys
import time
from collections import Counter
from contextlib import redirect_stdout
from io import StringIO

import camera_rivals as rivals
import numpy as np
from limits import HOSTS

from splitwire.device import Device, Observer, Video
from splitwire.models.inputs import Input

EDGE = f"{HOSTS['edge']}:50051"
SERVER = (HOSTS["edge"], 5000)


class Edge:
    """splitwire's, which is given each clip's calibration in turn."""

    def __init__(self, model, labels):
        from splitwire.edge import EdgeServer, Security
        from splitwire.models import load_model

        self._model = load_model(model, input_shape=(1, 3, rivals.HEIGHT, rivals.WIDTH), boxes="yolov5", labels=labels)
        options = {"engine": "onnx", "threads": 1, "uses": float("inf"), "check": False}
        self._edge = EdgeServer(self._model, listen=EDGE, security=Security(insecure=True), **options)

    def publish(self, calibration):
        self._edge.publish(self._model, calibration=calibration)


class Splitwire(Observer):
    """A device that holds every stage, as the script with one graph does."""

    def __init__(self, cache):
        self._cache = cache

    def audited(self, audit):
        self._audits.append(audit)

    def forecast(self, path):
        from splitwire.cli.main import main

        flags = ["--edge", EDGE, "--engine", "onnx", "--threads", "1", "--result-at", "device", "--reply", "boxes:0.3"]
        with redirect_stdout(printed := StringIO()):
            main(["forecast", path, *flags, "--json"], standalone_mode=False)
        return json.loads(printed.getvalue())["video"]["flows"]

    def run(self, path, count, size, live=False):
        self._audits = []
        is_raw = path.endswith(".npy")
        example = np.load(path, mmap_mode="r")[0] if is_raw else next(iter(Video(path)))
        options = {"engine": "onnx", "threads": 1, "result_at": "device", "reply": "boxes:0.3", "placed": "all"}
        with Device(EDGE, cache=self._cache, example=Input.of(example), observer=self, **options) as device:
            began_at = time.perf_counter()
            frames = iter(np.load(path, mmap_mode="r")) if is_raw else Video(path, live=live)
            results = list(itertools.takewhile(lambda one: one.frame < count, device.stream(frames)))
            while device._runtime.loop.auditor.is_busy:
                time.sleep(0.005)
            wall_s = time.perf_counter() - began_at

        ways = Counter(one.way for one in results)
        sent_audits = sum(audit.payload_bytes > 0 for audit in self._audits)
        return {
            "wall_s": wall_s,
            "answers": [
                [[*np.divide(one.box, size * 2), one.score, one.index] for one in r.detections] for r in results
            ],
            "bytes": sum(one.payload_bytes + getattr(one, "abandoned_bytes", 0) for one in (*results, *self._audits)),
            "edge_runs": len(results) - ways["reused"] - ways["device"] + sent_audits,
            "age_s": float(np.mean([one.age_s for one in results])),
            "ways": ways,
            "audits": len(self._audits),
        }


class Script:
    """Any of the plain scripts."""

    def __init__(self, graph):
        self._detector = rivals.Detector(graph)

    def run(self, name, path, count, quality=None, period_s=0.0):
        began_at = time.perf_counter()
        if name == "graph":
            frames = itertools.islice(rivals.frames_of(path), count)
            found = [self._detector.boxes(rivals.fitted(frame)).tolist() for frame in frames], 0.0, 0
        else:
            found = rivals.offload(SERVER, itertools.islice(rivals.SENDERS[name](path, quality), count + 1), period_s)
        return {"wall_s": time.perf_counter() - began_at} | dict(zip(("answers", "age_s", "bytes"), found, strict=True))


if __name__ == "__main__":
    role, arguments = json.loads(sys.stdin.readline())
    if role == "serve":
        with socket.create_server(SERVER) as listener:
            print("null", flush=True)
            rivals.serve(listener, **arguments)
    end = {"edge": Edge, "script": Script, "splitwire": Splitwire}[role](**arguments)
    print("null", flush=True)
    for line in sys.stdin:
        order, arguments = json.loads(line)
        print(json.dumps(getattr(end, order)(**arguments)), flush=True)
