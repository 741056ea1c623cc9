"""Trained EfficientNet-Lite0 on photographs, live: a calibrated split against its rivals, all on the same engine.

python benchmarks/headline.py PHOTOS [TRACE...] [--slowdown 10] [--calibration FILE]

The photographs are sorted by name and dealt into two halves. One calibrates, and the other is run. Each photograph goes
through every rival in turn, and meets the link at the same moment of its trace. The device needs the answer, and holds
its stages beforehand. After ± stands the 95% interval of a rival's paired difference from splitwire.
"""

import argparse
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from measuring import print_table

from splitwire.lab.edge_process import EdgeProcess
from splitwire.lab.preload import preloaded_device
from splitwire.link import parse_link
from splitwire.models import load_model
from splitwire.models.inputs import find_inputs, read_sample
from splitwire.stages.engines import engine_named

MODEL = "efficientnet-lite0"
FIXED_MBPS = (1, 10, 100)
RIVALS = {
    "splitwire": {},  # the link's default policy, and the calibration's codecs
    "edge-only, JPEG 95": {"policy": "edge-only", "codec": "jpeg95"},
    "edge-only, JPEG 75": {"policy": "edge-only", "codec": "jpeg75"},
    "device-only": {"policy": "device-only", "codec": "raw"},
    "decide once, float32": {"policy": "once", "codec": "raw"},
}


def true_classes(photos):
    """The unsplit model's answers, in torch."""
    model = load_model(MODEL).split()
    manifest, runner = model.manifest, engine_named("torch", threads=1).serve(model)
    return [runner.run(0, read_sample(photo, manifest).model_input(manifest))[0].argmax() for photo in photos]


def row(address, title, spec, photos, truths, options):
    """Each rival's mean latency and agreement on one link, and what splitwire mostly did."""
    results = {name: [] for name in RIVALS}
    with ExitStack() as stack:
        devices = {
            name: stack.enter_context(preloaded_device(address, parse_link(spec), **options, **own))
            for name, own in RIVALS.items()
        }
        for photo, start_s in zip(photos, parse_link(spec).start_times(len(photos)), strict=True):
            for name, device in devices.items():
                results[name].append(device.infer(photo, start_s=start_s))
    cells, ours_ms = [], np.array([run.latency_s * 1e3 for run in results["splitwire"]])
    for name, runs in results.items():
        times_ms = np.array([run.latency_s * 1e3 for run in runs])
        agreement = np.mean([run.top1 == truth for run, truth in zip(runs, truths, strict=True)])
        doubt = "" if name == "splitwire" else f" ± {1.96 * np.std(times_ms - ours_ms, ddof=1) / len(runs) ** 0.5:.0f}"
        cells.append(f"{times_ms.mean():.0f}{doubt} ({agreement:.1%})")
    ways = Counter(f"cut {run.cut}, {run.codec}" if run.payload_bytes else "all local" for run in results["splitwire"])
    usual = "; ".join(f"{way} {count / len(photos):.0%}" for way, count in ways.most_common(2))
    return [title, f"{options['slowdown']:g}", *cells, usual]


def main():
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("photos", help="a folder of photographs")
    parser.add_argument("traces", nargs="*", help="uplink traces")
    parser.add_argument("--slowdown", type=float, nargs="+", default=[10], help="of the device's CPU")
    parser.add_argument("--engine", default="onnx")
    parser.add_argument("--calibration", type=Path, help="keep it here, and reuse it if it exists")
    parser.add_argument("--count", type=int, help="run only this many photographs")
    given = parser.parse_args()
    photos = find_inputs([given.photos])
    calibrating, scored = photos[::2], photos[1::2][: given.count]
    links = {Path(trace).name[:24]: f"trace:{trace}" for trace in given.traces}
    links |= {f"{mbps} Mbit/s": f"fixed:mbps={mbps}" for mbps in FIXED_MBPS}
    common = ["--model", MODEL, "--engine", given.engine, "--threads", "1"]

    with tempfile.TemporaryDirectory() as scratch:
        calibration = given.calibration or Path(scratch, "calibration.json")
        if not calibration.exists():
            command = [sys.executable, "-P", "-m", "splitwire.cli", "calibrate", *common, "--out", calibration]
            subprocess.run([*command, *calibrating], check=True, stdout=sys.stderr)
        truths = true_classes(scored)
        options = {"engine": given.engine, "threads": 1, "result_at": "device", "cache": scratch, "example": photos[0]}
        with EdgeProcess(*common, "--calibration", calibration, "--uses", "inf") as edge:
            print(f"Mean ms (agreement with the unsplit model) over {len(scored)} photographs")
            print_table(
                ["link", "slowdown", *RIVALS, "what splitwire sent most"],
                (
                    row(edge.address, title, spec, scored, truths, options | {"slowdown": slowdown})
                    for slowdown in given.slowdown
                    for title, spec in links.items()
                ),
            )


if __name__ == "__main__":
    main()
