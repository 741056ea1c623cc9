"""A calibrated split against what a user would run instead, on recorded traces and with an emulated processor.

python benchmarks/headline.py PHOTOS... [--traces FILE...] [--model M --weights W]

The photographs are shuffled. Two thirds calibrate, and choose the rivals' picture quality; the rest are run. Each goes
through every column in turn, and meets the link at the same moment of its trace. The device wants the best class, and
holds its stages beforehand. The ratio is splitwire's mean over that of the best rival, with its 95% interval.
"""

import argparse
import random
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import rivals
from measuring import print_table

from splitwire.lab.edge_process import EdgeProcess
from splitwire.lab.preload import preloaded_device
from splitwire.link import parse_link
from splitwire.models import load_model
from splitwire.models.inputs import find_inputs

BUDGET = 0.98
WARM_UP = 12  # inferences on calibration photographs, in which a device corrects its profile
HOPELESS = 2.5  # a column whose upload alone takes this many times the device's whole inference is not run


def add_model_options(parser):
    """The flags that `Bench` reads."""
    parser.add_argument("--model", default="efficientnet-lite0")
    parser.add_argument("--weights", default="default")
    parser.add_argument("--draft", help="a smaller model, as for `splitwire calibrate`")
    parser.add_argument("--calibration", type=Path, help="keep it here, and reuse it if it exists")


def divided(folders, scored_folders=()):
    """The photographs that calibrate, and those that are scored: a third of them, unless those have own folders."""
    photos, scored = find_inputs(folders), find_inputs(scored_folders) if scored_folders else []
    random.Random(0).shuffle(photos)
    random.Random(0).shuffle(scored)
    if scored:
        return photos, scored
    return photos[: 2 * len(photos) // 3], photos[2 * len(photos) // 3 :]


def calibration_of(given, calibrating, scratch, flags=()):
    """The flags that name the model to an edge, and its calibration's file, which is made if need be."""
    common = ["--model", given.model, "--weights", given.weights, *flags, "--engine", "onnx", "--threads", "1"]
    calibration = given.calibration or Path(scratch, "calibration.json")
    if not calibration.exists():
        command = [sys.executable, "-P", "-m", "splitwire.cli", "calibrate", *common, "--out", calibration]
        command += ["--draft", given.draft] if given.draft else []
        subprocess.run([*command, *calibrating], check=True, stdout=sys.stderr)
    return common, calibration


class Bench:
    """A calibrated edge, and the same model as one graph."""

    def __init__(self, given, calibrating, stack):
        self.scratch = stack.enter_context(tempfile.TemporaryDirectory())
        common, calibration = calibration_of(given, calibrating, self.scratch)
        self.edge = stack.enter_context(EdgeProcess(*common, "--calibration", calibration, "--uses", "inf"))
        loaded = load_model(given.model, given.weights)
        rivals.export(loaded, graph := f"{self.scratch}/whole.onnx")
        self.model, self.warming = rivals.Model(graph, loaded.split().manifest), calibrating[:WARM_UP]

    def device(self, spec, **options):
        """A device that holds its stages."""
        options |= {"engine": "onnx", "threads": 1, "result_at": "device", "reply": "classes:1", "cache": self.scratch}
        return preloaded_device(self.edge.address, parse_link(spec), **{"example": self.warming[0], **options})


def measure(bench, ask, qualities, spec, slowdown, photos):
    """For each column, every photograph's class and seconds; and splitwire's results."""
    link, slow, model, ours = parse_link(spec), rivals.slowed(slowdown), bench.model, []
    columns = {"device": lambda photo, _: rivals.on_device(model, slow, photo)}
    worth_bytes = HOPELESS * rivals.on_device(model, slow, photos[0])[1] * link.channel().median_rate_bps() / 8
    sizes = {name: len(rivals.encode(model.prepare(photos[0]), name, one)) for name, one in qualities.items()}

    def through(device, kept, photo, start_s):
        kept.append(result := device.infer(photo, start_s=start_s))
        return result.top1, result.latency_s

    with ExitStack() as stack:
        columns["splitwire"] = partial(through, stack.enter_context(bench.device(spec, slowdown=slowdown)), ours)
        if link.has_memory or min(sizes.values()) < 2 * worth_bytes:
            sender = stack.enter_context(bench.device(spec, slowdown=slowdown, policy="edge-only"))
            columns["edge-only"] = partial(through, sender, [])
            for name, options in qualities.items():
                columns[name] = lambda photo, start_s, name=name, options=options: rivals.on_edge(
                    model, slow, photo, ask, name, options, link, start_s
                )
        if np.mean([photo.stat().st_size for photo in photos]) < worth_bytes:
            columns["file"] = lambda photo, start_s: rivals.as_file(photo, ask, link, start_s)
        for photo in bench.warming:
            columns["splitwire"](photo, 0.0)
        runs = {name: [] for name in columns}
        for photo, start_s in zip(photos, link.start_times(len(photos)), strict=True):
            for name, column in columns.items():
                runs[name].append(column(photo, start_s))
    return {name: np.array(run) for name, run in runs.items()}, ours[len(bench.warming) :]


def row(runs, ours, truths, names):
    """The cells of one setting."""
    best = min(runs.keys() - {"splitwire", "edge-only"}, key=lambda name: runs[name][:, 1].mean())
    own_s, best_s = runs["splitwire"][:, 1], runs[best][:, 1]
    ratio = own_s.mean() / best_s.mean()
    doubt = 1.96 * np.std(own_s - ratio * best_s, ddof=1) / len(own_s) ** 0.5 / best_s.mean()
    cells = [
        f"{1e3 * runs[name][:, 1].mean():.0f} ({np.mean(runs[name][:, 0] == truths):.1%})" if name in runs else "-"
        for name in names
    ]
    cut, count = Counter(result.cut for result in ours).most_common(1)[0]
    sent = f"{np.mean([one.payload_bytes for one in ours]) / 1e3:.1f} kB, {np.mean([one.rounds for one in ours]):.2f}"
    return [*cells, f"{ratio:.2f} ± {doubt:.2f}", f"{cut} ({count / len(ours):.0%})", sent]


def main():
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("photos", nargs="+", help="folders of photographs")
    parser.add_argument("--traces", nargs="*", default=[], help="uplink traces")
    parser.add_argument("--slowdown", type=float, nargs="+", default=[10], help="of the device's CPU")
    parser.add_argument("--count", type=int, help="run only this many photographs")
    add_model_options(parser)
    given = parser.parse_args()
    calibrating, scored = divided(given.photos)
    scored = scored[: given.count]
    links = {"1 Mbit/s": "fixed:mbps=1", **{Path(trace).name[:12]: f"trace:{trace}" for trace in given.traces}}

    with ExitStack() as stack:
        bench = Bench(given, calibrating, stack)
        pictures = list(map(bench.model.prepare, calibrating))
        qualities = rivals.least_qualities(bench.model, pictures, list(map(bench.model.answer, pictures)), BUDGET)
        truths = [bench.model.classify(bench.model.prepare(photo)) for photo in scored]
        ask = stack.enter_context(rivals.picture_server(bench.model))
        names = ["splitwire", "device", *qualities, "file", "edge-only"]

        def rows():
            for slowdown, (title, spec) in product(given.slowdown, links.items()):
                runs, ours = measure(bench, ask, qualities, spec, slowdown, scored)
                cells = row(runs, ours, truths, names)
                yield [title, f"{slowdown:g}", *cells]

        print(f"Mean ms (agreement) over {len(scored)} photographs. Rivals' qualities: {qualities}")
        print_table(["link", "slowdown", *names, "ratio", "usual cut", "sent, rounds"], rows())


if __name__ == "__main__":
    main()
