"""splitwire on video against the scripts that a user would run instead, under a real CPU quota and on a shaped link.

    sudo python benchmarks/cameras.py FOLDER VIDEO... --model yolov5n.py:build --labels coco.names [--live|--forecast]

The model is a YOLOv5 at 384x640. Each video runs as a file, and as raw frames with a sensor's noise. Its first half
calibrates splitwire and chooses each script's quality, which is raised if it misses the budget on the second half. Up
to 240 frames of that half are timed and scored, from a new device's first frame to the end of its last audit. The
folder keeps everything, and a rerun resumes.
"""

import argparse
import json
import math
import statistics
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import av
import camera_rivals
import rivals
from camera_clips import prepared
from limits import End, network
from measuring import print_table

from splitwire.models import load_model

ENDS = "camera_ends.py"
RATES_MBPS = (0.1, 0.3, 1, 10)
DOWN_MBPS, TRIP_MS = 10, 10
HOPELESS = 1.15  # a script whose bytes alone take this many times the best one's time is not run
ROOMY_RATE = 100  # frames a second that a link carries, which is several times what the server can run
GRAPH_FRAMES = 12  # its time does not depend on the frame
LIVE_FRAMES = 120
FLOWS = {"splitwire": "splitwire", "graph": "graph script", "forward": "forwarding script", "x264": "x264 script"}


class Bench:
    """Both sides, ready to run. They take turns on one link."""

    def __init__(self, given, stack):
        graph = given.folder / "whole.onnx"
        self._network = link = stack.enter_context(network(1000, 1000, 0))
        self._parts = given.parts
        self._edge = End(stack, link.enter["edge"], ENDS, "edge", model=given.model, labels=given.labels)
        End(stack, link.enter["edge"], ENDS, "serve", graph=graph)
        self._script = End(stack, link.enter["device"], ENDS, "script", graph=graph)
        self._ours = End(stack, link.enter["device"], ENDS, "splitwire", cache=given.folder / "cache")
        self._clip = None

    def use(self, clip):
        """Serve a clip's calibration, and fill the device's cache as a first start does."""
        if clip is self._clip:
            return
        self._clip = clip
        self._network.shape(1000, 1000, 0)
        self._edge.ask("publish", calibration=clip["calibration"])
        for end in (self._ours, self._script):
            end.quota.allow(1 / self._parts)
        self._ours.ask("run", path=clip["path"], count=2, size=clip["size"])

    def cell(self, clip, mbps):
        """splitwire, and each script that could be the best."""
        self.use(clip)
        self._network.shape(mbps, DOWN_MBPS, TRIP_MS)
        count = len(clip["truths"])
        runs = {
            "graph": self._scored(clip, self._script.ask("run", name="graph", path=clip["path"], count=GRAPH_FRAMES))
        }
        for name in sorted(clip["qualities"], key=lambda name: clip["bytes"][name]):
            link_rate = count * mbps * 1e6 / 8 / clip["bytes"][name]
            if name == "x264" and count * mbps * 1e6 / 8 / clip["bytes"].get("forward", math.inf) > ROOMY_RATE:
                continue
            if HOPELESS * link_rate > max(run["rate"] for run in runs.values()):
                quality = clip["qualities"][name]
                runs[name] = self._scored(
                    clip, self._script.ask("run", name=name, path=clip["path"], count=count, quality=quality)
                )
                if link_rate > ROOMY_RATE:  # the server set its pace, and would set the others' too
                    break
        runs["splitwire"] = self._scored(clip, self._ours.ask("run", path=clip["path"], count=count, size=clip["size"]))
        return runs

    def live_cell(self, clip, mbps):
        """The mean age of an answer, where the file is played by its own clock."""
        self.use(clip)
        self._network.shape(mbps, DOWN_MBPS, TRIP_MS)
        with av.open(clip["path"]) as container:
            period_s = float(1 / container.streams.video[0].guessed_rate)
        runs = {
            "forward": self._script.ask("run", name="forward", path=clip["path"], count=LIVE_FRAMES, period_s=period_s),
            "splitwire": self._ours.ask("run", path=clip["path"], count=LIVE_FRAMES, size=clip["size"], live=True),
        }
        return {name: run | {"count": len(run["answers"]), "answers": None} for name, run in runs.items()}

    def forecast_cell(self, clip, mbps):
        """What `splitwire forecast` says of the file, and then the cell itself."""
        self.use(clip)
        self._network.shape(mbps, DOWN_MBPS, TRIP_MS)
        flows = self._ours.ask("forecast", path=clip["path"])
        return {name: run | {"forecast": flows.get(FLOWS.get(name))} for name, run in self.cell(clip, mbps).items()}

    def _scored(self, clip, run):
        answers = run.pop("answers")
        truths = clip["truths"][: len(answers)]
        agreement = camera_rivals.agreement(answers, truths) if len(answers) > GRAPH_FRAMES else None
        return run | {"count": len(answers), "rate": len(answers) / run["wall_s"], "agreement": agreement}


def ways_text(run):
    count = sum(run["ways"].values())
    ways = sorted(run["ways"].items(), key=lambda item: -item[1])
    return ", ".join(f"{way} {times / count:.0%}" for way, times in ways if times >= 0.03 * count)


def joined(passes):
    """Each side's runs of a cell as one. A script that some pass found hopeless is left out."""
    names = [name for name in passes[0] if all(name in runs for runs in passes)]
    return {name: _joined([runs[name] for runs in passes]) for name in names}


def _joined(runs):
    sums = ("count", "wall_s", "bytes", "edge_runs", "audits")
    run = {key: sum(one.get(key, 0) for one in runs) for key in sums}
    run["rate"] = run["count"] / run["wall_s"]
    run["age_s"] = statistics.fmean(one["age_s"] for one in runs)
    run["agreement"] = min((one["agreement"] for one in runs if one.get("agreement") is not None), default=1)
    run["ways"] = sum((Counter(one.get("ways")) for one in runs), Counter())
    return run


def row(key, clip, passes):
    """A cell's line of the table."""
    runs = joined(passes)
    ours = runs["splitwire"]
    best = max(runs.keys() - {"splitwire"}, key=lambda name: runs[name]["rate"])
    theirs = runs[best]
    ratios = [one["splitwire"]["rate"] / one[best]["rate"] for one in passes]
    count = ours["count"]
    frame_count = len(clip["truths"])
    return [
        *key,
        f"{ours['rate']:.1f}",
        f"{best} {theirs['rate']:.1f}",
        f"{ours['rate'] / theirs['rate']:.2f} ({min(ratios):.2f} to {max(ratios):.2f})",
        ways_text(ours),
        f"{ours['agreement']:.1%}, {theirs['agreement']:.1%}",
        f"{ours['bytes'] / count:,.0f}",
        *(f"{clip['bytes'][name] / frame_count:,.0f} ({clip['qualities'][name]})" for name in ("JPEG", "x264")),
        f"{ours['edge_runs'] / count:.2f}",
        ours["audits"],
    ]


def live_row(key, _, passes):
    runs = joined(passes)
    ours, theirs = runs["splitwire"], runs["forward"]
    ages = (f"{1e3 * run['age_s']:.0f} ({run['count']})" for run in (ours, theirs))
    return [*key, *ages, f"{ours['age_s'] / theirs['age_s']:.2f}", ways_text(ours)]


def forecast_row(key, _, passes):
    def text(name):
        runs = [runs[name] for runs in passes if runs.get(name, {}).get("forecast")]
        return ", ".join(f"{run['forecast']['frame_rate']:.1f} / {run['rate']:.1f}" for run in runs)

    return [*key, *map(text, FLOWS)]


HEADER = ["frames a second", "best script", "ratio", "ways", "agreement: ours, theirs", "bytes a frame"]
HEADER += ["JPEG's (quality)", "x264's (CRF)", "run on the edge", "audits"]
# What each mode measures, how it makes a row of that, and the rows' header.
MODES = {
    "cells": (Bench.cell, row, HEADER),
    "live": (Bench.live_cell, live_row, ["age, ms (answers)", "forwarding's", "ratio", "ways"]),
    "forecast": (Bench.forecast_cell, forecast_row, [f"{name}: forecast / measured" for name in FLOWS]),
}


def main():
    """Measure the cells that are missing, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("videos", nargs="+", type=Path)
    parser.add_argument("--model", required=True)
    parser.add_argument("--labels", required=True)
    parser.add_argument("--parts", type=float, default=4, help="the device gets one of so many parts of a CPU")
    parser.add_argument("--forms", nargs="+", default=["file", "raw"])
    parser.add_argument("--rates", nargs="*", type=float, default=RATES_MBPS, help="of the uplink, in Mbit/s")
    parser.add_argument("--passes", type=int, default=3, help="how often each cell is run")
    for mode, text in (("live", "the age of answers with forwarding's"), ("forecast", "frame rates with forecasts")):
        parser.add_argument(f"--{mode}", dest="mode", action="store_const", const=mode, help=f"compare {text}")
    parser.set_defaults(mode="cells")
    given = parser.parse_args()
    measure, make_row, header = MODES[given.mode]

    given.folder.mkdir(exist_ok=True)
    if not (graph := given.folder / "whole.onnx").exists():
        rivals.export(load_model(given.model, input_shape=(1, 3, camera_rivals.HEIGHT, camera_rivals.WIDTH)), graph)
    names = list(product(given.videos, given.forms if given.mode == "cells" else ["file"]))
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        prepare = partial(prepared, folder=given.folder, model=given.model, labels=given.labels)
        clips = list(pool.map(prepare, *zip(*names, strict=True)))

    path = given.folder / f"{given.mode}-{given.parts:g}.json"
    results = json.loads(path.read_text()) if path.exists() else {}
    with ExitStack() as stack:
        bench = cache(partial(Bench, given, stack))

        def rows():
            for ((video, form), clip), mbps in product(zip(names, clips, strict=True), given.rates):
                key = (video.stem, form, f"{mbps:g}")
                passes = results.setdefault(" ".join(key), [])
                while len(passes) < given.passes:
                    passes.append(measure(bench(), clip, mbps))
                    path.write_text(json.dumps(results))
                yield make_row(key, clip, passes)

        print_table(["video", "as", "Mbit/s", *header], rows())


if __name__ == "__main__":
    main()
