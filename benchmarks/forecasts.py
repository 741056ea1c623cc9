"""Forecasts against measurements, with nothing emulated: a real CPU quota, and a kernel-shaped link with a real delay.

    sudo python benchmarks/forecasts.py RESULTS.jsonl PHOTOS [--models ...] [--engines ...] [--case ...]...

For each model and engine, `splitwire forecast` runs first; then each choice runs on a device of its own, on other
photographs. Results are appended as they come, and a rerun resumes.

A --case is MODEL CALIBRATION PHOTOS UP,DOWN,MS,CPUS: a trained model on the ONNX engine, its calibration or "none",
photographs that it was not calibrated on, the two rates in Mbit/s, the round trip and the device's quota.
"""

import argparse
import json
import os
import random
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import redirect_stdout
from io import StringIO
from itertools import cycle, product
from pathlib import Path

import numpy as np
from limits import HOSTS, network, quota
from measuring import print_table, timed

EDGE = f"{HOSTS['edge']}:50051"
# As the forecast means them: edge-only may send the input by any way.
CHOICES = {"split": {}, "edge-only": {"placed": 0}, "device-only": {"policy": "device-only"}}
# Uplink and downlink in Mbit/s, round trip in ms, and the device's CPUs.
TUNING = {
    "alexnet": (10, 50, 5, 0.125),
    "mobilenet_v2": (5, 20, 10, 0.125),
    "resnet18": (20, 50, 40, 0.25),
    "timm:deit_tiny_patch16_224": (10, 10, 10, 0.5),
    "squeezenet1_1": (50, 50, 10, 0.25),
    "efficientnet-lite0": (5, 20, 5, 0.125),
    "googlenet": (10, 50, 60, 0.5),
    "shufflenet_v2_x1_0": (2, 20, 20, 0.125),
    "regnet_x_400mf": (50, 50, 10, 0.25),
    "timm:levit_128s": (20, 20, 10, 0.25),
    "ssdlite320_mobilenet_v3_large": (20, 50, 20, 0.5),
    "mnasnet1_0": (3, 10, 30, 0.25),
    "timm:ese_vovnet19b_slim": (10, 50, 60, 0.5),
    "timm:mobilevit_xxs": (5, 20, 20, 0.25),
    "timm:convnext_atto": (30, 30, 5, 0.125),
    "fasterrcnn_mobilenet_v3_large_320_fpn": (20, 50, 20, 0.5),
    "timm:lcnet_075": (2, 20, 20, 0.125),
    "timm:ghostnet_100": (50, 50, 10, 0.25),
    "timm:pit_ti_224": (20, 20, 10, 0.25),
    "timm:edgenext_xx_small": (5, 20, 20, 0.25),
    "timm:starnet_s1": (30, 30, 5, 0.125),
}
# Once a model's errors have led to a change of the forecast, it belongs above.
HELD_OUT = {
    "timm:mobilenetv4_conv_small": (2, 20, 20, 0.125),
    "timm:repghostnet_100": (50, 50, 10, 0.25),
    "timm:vit_tiny_r_s16_p8_224": (20, 20, 10, 0.25),
    "timm:fbnetc_100": (3, 10, 30, 0.25),
    "timm:resnet10t": (10, 50, 60, 0.5),
    "timm:hardcorenas_a": (5, 20, 20, 0.25),
    "timm:tinynet_c": (30, 30, 5, 0.125),
    "ssd300_vgg16": (20, 50, 20, 0.5),
}
REHEARSAL_S = 30
KEYS = ("model", "engine", "limits", "flags")
RUN_S, LEAST_RUNS = 10.0, 100  # a forecast's interval is for the mean of 100
LADDER_RUNS = 200  # where they stop is luck, which 100 leave at some 8% of the mean


def device_main(engine, procs, cache, folder):
    """Inside the device's namespace. The quota starts after the imports, which only saves time."""
    from splitwire.cli.main import main
    from splitwire.device import Device
    from splitwire.device.device import deployment_of
    from splitwire.device.emulation.rig import EmulatedRig
    from splitwire.lab.forecast import rehearsal  # noqa: F401
    from splitwire.lab.forecast.sizes import in_even_order
    from splitwire.models.inputs import Input, find_inputs
    from splitwire.stages.engines import engine_named

    class EndRig(EmulatedRig):
        answers_early = False

    class OneEnd(Device):
        _rig_class = EndRig

    engine_named(engine, threads=1)
    photos = find_inputs([folder])
    random.Random(0).shuffle(photos)
    examples, others = photos[::2], photos[1::2]
    others = [one.path for one in in_even_order(list(map(Input.of, others)))]  # so that any run has the usual sizes
    Path(procs).write_text(str(os.getpid()))
    flags = ["--edge", EDGE, "--engine", engine, "--threads", "1", "--result-at", "device", "--json"]
    flags += ["--seconds", str(REHEARSAL_S)]
    with redirect_stdout(printed := StringIO()):
        took_s = timed(lambda: main(["forecast", *map(str, examples), *flags], standalone_mode=False))
    found = {"forecast": json.loads(printed.getvalue()), "forecast_took_s": took_s, "runs": {}}
    options = {"engine": engine, "threads": 1, "result_at": "device", "cache": cache, "wait": True}
    for name in reversed(CHOICES):
        if name == "split":  # the forecast is for a new device. One that holds every stage already has more ways
            shutil.rmtree(Path(cache, "v1", "files"))
        least_runs = LADDER_RUNS if len(found["forecast"]["choices"][name]["rungs"]) > 1 else LEAST_RUNS
        with (Device if name == "split" else OneEnd)(
            EDGE, example=list(map(Input.of, examples)), **CHOICES[name], **options
        ) as device:
            results, sources, end_at = [], cycle(others), time.perf_counter() + RUN_S
            while len(results) < least_runs or time.perf_counter() < end_at:
                results.append(device.infer(next(sources)))
            work = np.cumsum([0, *(stage.multiply_adds for stage in deployment_of(device).offer.manifest.stages)])
        parts = {
            part: statistics.fmean(vars(one.measured)[part] for one in results) for part in vars(results[0].measured)
        }
        done = statistics.fmean(work[one.cut] for one in results)
        found["runs"][name] = {
            "mean_s": statistics.fmean(one.latency_s for one in results),
            "logged_s": results[0].forecast_s,
            "parts": parts,
            "logged_parts": vars(results[0].forecast),
            "multiply_adds": [done, float(work[-1] - done)],
            "payload_bytes": statistics.fmean(one.payload_bytes for one in results),
            "cuts": [one.cut for one in results],
        }
    print(json.dumps(found))


def reference_kernel(times_s, stop):
    """The same small matrix product, five times a second, by this thread's own clock."""
    matrix = np.ones((160, 160), np.float32)
    while not stop.wait(0.2):
        matrix @ matrix
        began_s = time.thread_time()
        for _ in range(8):
            matrix @ matrix
        times_s.append(time.thread_time() - began_s)


def measure(model, engine, folder, limits, flags):
    """One model and engine. `flags` are the edge's."""
    *link, cpus = limits
    serve = f"-m splitwire.cli edge --model {model} --uses inf --engine {engine} --threads 1"
    with network(*link) as shaped, quota(cpus) as group, tempfile.TemporaryDirectory() as cache:
        enter = shaped.enter
        command = [*enter["edge"], *serve.split(), *flags, "--listen", EDGE, "--insecure"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as edge:
            try:
                stages = edge.stdout.readline().split(b"(")[1].split()[0].decode()
                # The weights are fetched on the edge's side, to save the wait. The profile's key holds the quota.
                fetch = f"-m splitwire.cli device --edge {EDGE} --engine {engine} --placed {stages} --count 0"
                subprocess.run(
                    [*enter["edge"], *fetch.split(), "--cache", cache], check=True, stderr=subprocess.DEVNULL
                )
                threading.Thread(target=reference_kernel, args=(times_s := [], stop := threading.Event())).start()
                try:
                    command = [*enter["device"], __file__, "--device", engine, group.procs, cache, folder]
                    found = json.loads(subprocess.check_output(command))
                finally:
                    stop.set()
            finally:
                edge.terminate()
    before, during = np.array_split(times_s, 2)
    drift = float(np.median(during) / np.median(before) - 1)
    return {"model": model, "engine": engine, "limits": limits, "flags": flags, "drift": drift, **found}


def cycle_counts_s(result, name, speeds):
    """The paper's model: multiply-adds over a speed at each end, and the bytes over the link's rate.

    It is NaN for an engine on which no tuning model has run.
    """
    if result["engine"] not in speeds:
        return np.nan
    up_mbps, *_, cpus = result["limits"]
    one = result["runs"][name]
    return float(
        np.dot(one["multiply_adds"], speeds[result["engine"]] * [1 / cpus, 1]) + 8e-6 * one["payload_bytes"] / up_mbps
    )


def fitted_speeds(results):
    """Seconds for each multiply-add on a whole CPU of the device and on the edge, from the tuning models alone."""
    speeds = {}
    for engine in {result["engine"] for result in results if result["model"] in TUNING}:
        runs = [
            (run, TUNING[one["model"]][-1])
            for one in results
            if one["engine"] == engine and one["model"] in TUNING
            for run in one["runs"].values()
        ]
        work = np.array([run["multiply_adds"] for run, _ in runs])
        times_s = np.array([(run["parts"]["device_s"] * cpus, run["parts"]["edge_s"]) for run, cpus in runs])
        speeds[engine] = (work * times_s).sum(0) / np.square(work).sum(0)
    return speeds


def report(results):
    """Each setting, and then the totals."""
    speeds, rows, totals = fitted_speeds(results), [], {"tuning": [], "held out": []}
    for result in results:
        means_s, cells = {name: result["runs"][name]["mean_s"] for name in CHOICES}, []
        well_chosen = means_s[result["forecast"]["best"]] <= 1.05 * min(means_s.values())
        for name, mean_s in means_s.items():
            said = result["forecast"]["choices"][name]
            guesses_s = said["mean_s"], result["runs"][name]["logged_s"], cycle_counts_s(result, name, speeds)
            errors, holds = [guess_s / mean_s - 1 for guess_s in guesses_s], said["low_s"] <= mean_s <= said["high_s"]
            width = (said["high_s"] - said["low_s"]) / 2 / said["mean_s"]
            totals["tuning" if result["model"] in TUNING else "held out"].append(
                [*errors, holds, width, well_chosen, result["drift"]]
            )
            cells.append(f"{1e3 * mean_s:.0f} ({errors[0]:+.0%}{'' if holds else '*'}, {errors[1]:+.0%})")
        rows.append(
            [
                result["model"],
                result["engine"] + ", calibrated" * ("--calibration" in result["flags"]),
                ",".join(f"{one:g}" for one in result["limits"]),
                *cells,
                result["forecast"]["best"],
                f"{result['drift']:+.0%}",
                f"{result['forecast_took_s']:.0f}",
            ]
        )
    print("Measured ms (error of the command, * if outside its interval; error of the logged forecast_s)")
    print_table(["model", "engine", "limits", *CHOICES, "advice", "drift", "forecast took, s"], rows)

    def score(errors):
        known = errors[~np.isnan(errors)]
        return f"{np.median(known):.1%}, {np.count_nonzero(known <= 0.1)}" if known.size else "-"

    def summary(name, values):
        *errors, holds, width, well_chosen, drift = np.abs(values).T
        advice = f"{well_chosen.sum() / 3:.0f} of {len(holds) // 3}"
        return [
            name,
            len(holds),
            *map(score, errors),
            f"{holds.sum():.0f}, ±{np.median(width):.0%}",
            advice,
            f"{np.median(drift):.1%}, {drift.max():.1%}",
        ]

    print("\nErrors: the median, and how many are within 10%")
    header = [
        "models",
        "settings",
        "forecast",
        "forecast_s",
        "cycle counts",
        "interval holds, usual width",
        "advice right",
        "drift: median, most",
    ]
    print_table(header, (summary(name, values) for name, values in totals.items() if values))


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    if sys.argv[1:2] == ["--device"]:
        raise SystemExit(device_main(*sys.argv[2:]))
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("results", type=Path)
    parser.add_argument("photos", help="a folder of at least 80 photographs")
    parser.add_argument("--case", nargs=4, action="append", default=[], help="a trained model, as described above")
    parser.add_argument("--models", nargs="*", default=[*TUNING, *HELD_OUT])
    parser.add_argument("--engines", nargs="+", default=["onnx", "torch"])
    given = parser.parse_args()
    results = list(map(json.loads, given.results.read_text().splitlines())) if given.results.exists() else []
    wanted = [
        (model, "onnx", photos, list(map(float, limits.split(","))), [] if file == "none" else ["--calibration", file])
        for model, file, photos, limits in given.case
    ]
    for model, engine in product(given.models, given.engines):
        wanted.append((model, engine, given.photos, list((TUNING | HELD_OUT)[model]), ["--weights", "random"]))
    for model, engine, photos, *setting in wanted:
        if not any([one[key] for key in KEYS] == [model, engine, *setting] for one in results):
            results.append(measure(model, engine, photos, *setting))
            with given.results.open("a") as file:
                print(json.dumps(results[-1]), file=file)
    report(results)
