"""The processes that `real.py` starts inside its namespaces. Each reads orders as lines of JSON, and answers alike."""

import socket
import threading
import time
from collections import Counter
from pathlib import Path

import rivals
from limits import HOSTS, obey

from splitwire.device import Device
from splitwire.device.costs.estimator import Estimator
from splitwire.device.observer import Observer
from splitwire.models.inputs import Input
from splitwire.stages.manifest import MANIFEST
from splitwire.stages.structure import Structure

EDGE = f"{HOSTS['edge']}:50051"
SETTLED = 20  # inferences, after which changes of plan and background work are counted


class Column:
    """One way to get from a file to its answer."""

    def open(self):
        """Begin a cell."""

    def run(self, photos, seconds=None):
        """Each photograph's answer, the wall time, and the processor time of what was left unfinished."""
        began_at = time.perf_counter()
        answers = []
        for photo in photos:
            answers.append(self.answer(photo))
            if seconds is not None and time.perf_counter() - began_at > seconds:
                break
        wall_s = time.perf_counter() - began_at
        later_cpu_s = self.finish()
        answers = [
            [array.tolist() for array in self.arrays(one, photo)] for one, photo in zip(answers, photos, strict=False)
        ]
        return {"answers": answers, "wall_s": wall_s, "later_cpu_s": later_cpu_s}

    def finish(self):
        """Do what a block has left, and say how much of the processor that took."""
        return 0.0

    def close(self):
        """End a cell, and say what else there is to know of it."""
        return {}


class Script(Column):
    """A plain script. `kind` is "graph", "file", or the format of the picture that it sends with these `options`."""

    def __init__(self, kind, graph, manifest, port, options):
        self._kind = kind
        self._options = options
        self._model = rivals.Model(graph, MANIFEST.load(manifest))
        if kind != "graph":
            self._ask = rivals.asker(socket.create_connection((HOSTS["edge"], port)), self._model)

    def open(self, optimize):
        """Optimising a JPEG file's tables saves bytes and costs time."""
        self._options = self._options and {**self._options, "optimize": optimize}

    def arrays(self, answer, photo):
        return self._model.in_source(answer, photo)

    def answer(self, photo):
        if self._kind == "file":
            return self._ask(Path(photo).read_bytes(), is_crop=False)
        picture = self._model.prepare_quickly(photo)
        if self._kind == "graph":
            return self._model.answer(picture)
        return self._ask(rivals.encode(picture, self._kind, self._options))


class Splitwire(Column, Observer):
    """A device with its defaults, which wants the shortest reply."""

    def __init__(self, cache, reply):
        self._reply = reply
        self._cache = cache
        self._learning_s = 0.0
        learn = Estimator.learn

        def timed_learn(estimator):
            began_s = time.thread_time()
            learn(estimator)
            if threading.current_thread() is threading.main_thread():
                self._learning_s += time.thread_time() - began_s

        Estimator.learn = timed_learn

    def open(self, examples, **options):
        options |= {"engine": "onnx", "threads": 1, "result_at": "device", "reply": self._reply, "wait": True}
        self._results = []
        self._audit_bytes = []
        self._device = Device(EDGE, cache=self._cache, example=list(map(Input.of, examples)), observer=self, **options)

    def audited(self, audit):
        self._audit_bytes.append(audit.payload_bytes)

    def arrays(self, answer, photo):
        Structure.of(answer.output, arrays := [])
        return arrays

    def answer(self, photo):
        self._results.append(self._device.infer(photo))
        if len(self._results) == SETTLED:
            self._settled = self._processor_s()
        return self._results[-1]

    def finish(self):
        auditor = self._device._runtime.loop.auditor
        began_cpu_s = time.process_time() - time.thread_time()
        while auditor.is_busy:
            time.sleep(0.05)
        return max(time.process_time() - time.thread_time() - began_cpu_s, 0.0)

    def close(self):
        results = self._results
        later = results[SETTLED:]
        found = {}
        if later:
            background_s, all_s = (now - then for now, then in zip(self._processor_s(), self._settled, strict=True))
            found = {
                "background": background_s / all_s,
                "cpu_s": all_s / len(later),
                "plan_changes": len({one.plan_id for one in results[SETTLED - 1 :]}) - 1,
                "ways": Counter(f"cut {one.cut}" if one.way == "features" else one.way for one in results),
                "parts": {
                    part: sum(vars(one.measured)[part] for one in later) / len(later)
                    for part in vars(later[0].measured)
                },
                "forecast_s": results[0].forecast_s,
                "predicted_s": sum(one.predicted_s for one in later) / len(later),
                "payload_bytes": (sum(one.payload_bytes for one in results) + sum(self._audit_bytes)) / len(results),
                "audits": len(self._audit_bytes),
                "rates_bps": [one.rates_bps[0] for one in results[:: max(len(results) // 12, 1)]],
            }
        self._device.close()
        return found

    def _processor_s(self):
        """That of planning, learning, probing and joining, and that of the whole process."""
        (updater,) = (one.native_id for one in threading.enumerate() if one.name == "splitwire-updater")
        updater_s = int(Path(f"/proc/self/task/{updater}/schedstat").read_text().split()[0]) / 1e9
        return updater_s + self._learning_s, time.process_time()


def serve(graph, manifest, port):
    """A rival's server."""
    with socket.create_server((HOSTS["edge"], port)) as listener:
        print("null", flush=True)
        rivals.serve(listener, graph, MANIFEST.load(manifest))


if __name__ == "__main__":
    obey({"serve": serve, "script": Script, "splitwire": Splitwire})
