"""A bounded, seeded soak on loopback: devices infer through updates, kills and cut connections.

python tests/soak.py            # 2,000 inferences from 4 devices, 5 in flight on each, with 20 updates
"""

import argparse
import json
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import runtime_cases
import torch
from runtime_cases import STAGES, Proxy, free_address, small_input, small_model, status, until
from safetensors.torch import save_file

from splitwire.base import SplitwireError
from splitwire.device import Device, EdgeUnavailable
from splitwire.lab.edge_process import EdgeProcess

LINK = "rayleigh:snr_db=5,bandwidth_mhz=0.05,down_mbps=20"
# (stages placed, policy, link): the first can finish alone, the third streams its uploads, and the last abandons some.
KINDS = [(STAGES, "optimal", LINK), (2, "optimal", LINK), (1, "race", "real"), (3, "race", LINK)]
IN_FLIGHT = 5
KILLS = ["kill edge", "kill device"]


def device_main(address, cache, number):
    """Answer each line of input numbers on stdin, all in flight at once, with a line on stdout."""
    placed, policy, link = KINDS[number % len(KINDS)]
    options = {"link": link, "placed": placed, "policy": policy, "slowdown": 100, "seed": number, "threads": 1}

    def started():
        with suppress(EdgeUnavailable):  # a killed device may come back while the edge is down too
            return Device(address, cache=cache, timeout_s=60, in_flight=IN_FLIGHT, **options)

    with until(started, 120) as device:
        for line in sys.stdin:
            futures = [device.submit(small_input(number)) for number in json.loads(line)]
            print(json.dumps(list(map(_answer, futures))), flush=True)


def _answer(future):
    try:
        result = future.result()
    except SplitwireError as error:
        return {"failed": str(error)}
    return {"id": result.id, "version": result.version, "local": result.local, "output": result.output[0].tolist()}


class DeviceProcess:
    def __init__(self, *arguments):
        self._command = [sys.executable, __file__, "--device", *map(str, arguments)]
        self._start()

    def ask(self, numbers):
        """The answers, or failures if the device died on these inputs. A dead device is started again."""
        try:
            print(list(numbers), file=self.process.stdin, flush=True)
            return json.loads(self.process.stdout.readline())
        except (BrokenPipeError, ValueError):
            code = self.stop()
            self._start()
            return [{"failed": "killed" if code == -9 else f"exit status {code}"}] * len(numbers)

    def stop(self):
        self.process.kill()
        self.process.communicate()
        return self.process.returncode

    def _start(self):
        self.process = subprocess.Popen(self._command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def soak(folder, devices, updates, per_update, seed):
    """Run it, check every answer, and return the figures."""
    torch.set_num_threads(1)
    rng, address = random.Random(seed), free_address()
    weights, results = folder / "weights.safetensors", folder / "results.jsonl"
    models, answers, faults, memory_mb = {}, {}, Counter(), []

    with ExitStack() as stack:

        def start_edge():
            model = ("--model", f"{runtime_cases.__file__}:small_model", "--input-shape", "1x256", "--threads", 1)
            files = ("--weights", weights, "--watch", "--results", results)
            edge = stack.enter_context(EdgeProcess(*model, *files, "--listen", address))
            assert edge.address == address
            return edge

        def learn_version(model):
            version = until(lambda: (now := status(address).conditions.version) not in models and now, 60)
            models[version] = model

        save_file(small_model(0).state_dict(), weights)
        edge, proxy = start_edge(), stack.enter_context(Proxy(address))
        learn_version(small_model(0))
        fleet = [DeviceProcess(proxy.address, folder / "shared-cache", number) for number in range(devices)]
        stack.callback(lambda: [device.stop() for device in fleet])
        pool = stack.enter_context(ThreadPoolExecutor(devices))

        def feed(device, numbers):
            for start in range(0, len(numbers), IN_FLIGHT):
                together = numbers[start : start + IN_FLIGHT]
                answers.update(zip(together, device.ask(together), strict=True))

        for update in range(updates):
            first = update * devices * per_update
            batches = [range(first + n * per_update, first + (n + 1) * per_update) for n in range(devices)]
            running = [pool.submit(feed, *pair) for pair in zip(fleet, batches, strict=True)]
            until(lambda batches=batches: all(batch[0] in answers for batch in batches), 120)
            save_file((model := small_model(update + 1)).state_dict(), weights)
            time.sleep(rng.uniform(0, 0.4))
            # The second half kills nothing, so that the same processes can show whether their memory is flat.
            fault = KILLS[update % 2] if update < updates / 2 else "cut connections"
            faults[fault] += 1
            if fault == "kill edge":
                edge.process.kill()
                edge.process.wait()
                edge = start_edge()
            elif fault == "kill device":
                rng.choice(fleet).process.kill()
            else:
                proxy.cut()
            learn_version(model)
            for task in running:
                task.result()
            if update > updates / 2:
                processes = (edge.process, *(device.process for device in fleet))
                memory_mb.append([psutil.Process(one.pid).memory_info().rss / 1e6 for one in processes])

    answered = {number: answer for number, answer in answers.items() if "failed" not in answer}
    recorded = Counter(line["id"] for line in _whole_lines(results))
    return {
        "inputs": devices * updates * per_update,
        "answered": len(answered),
        "failed": dict(Counter(answer["failed"] for answer in answers.values() if "failed" in answer)),
        "wrong": sum(a["output"] != models[a["version"]](small_input(n))[0].tolist() for n, a in answered.items()),
        "finished_alone": sum(answer["local"] for answer in answered.values()),
        "not_recorded": sum(not answer["local"] and answer["id"] not in recorded for answer in answered.values()),
        "recorded_twice": sum(count > 1 for count in recorded.values()),
        "versions_answered": len({answer["version"] for answer in answered.values()}),
        "faults": dict(faults),
        "memory_growth_mb": [round(b - a, 1) for a, b in zip(memory_mb[0], memory_mb[-1], strict=True)],
    }


def check(figures):
    assert figures["wrong"] == figures["recorded_twice"] == figures["not_recorded"] == 0, figures
    assert figures["answered"] + sum(figures["failed"].values()) == figures["inputs"], figures
    assert figures["failed"].keys() <= {"killed"}, figures
    assert figures["failed"].get("killed", 0) <= IN_FLIGHT * figures["faults"]["kill device"], figures
    assert max(figures["memory_growth_mb"]) < 20, figures


def _whole_lines(path):
    for line in path.read_text().splitlines():
        if line.endswith("]}"):  # a kill may cut one short
            yield json.loads(line)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.device:
        device_main(*arguments.device[:2], int(arguments.device[2]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            outcome = soak(Path(scratch), devices=4, updates=20, per_update=25, seed=arguments.seed)
        print(json.dumps(outcome, indent=1))
        check(outcome)
