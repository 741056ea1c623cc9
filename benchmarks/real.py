"""splitwire against the plain scripts that a user would run instead, under a real CPU quota and on a shaped link.

    sudo python benchmarks/real.py RESULTS.jsonl PHOTOS... [--cells 12,2,5 ...] [--map FILE.png] [--model M ...]

The model is any that takes one picture and is one graph, with any of the flags that `splitwire edge` has for it.

A cell is PARTS,MBPS,MS: one of so many parts of a CPU, the link's rate, and its round trip. A rate of "steps" changes
between 0.2 and 50 Mbit/s every three seconds. The default is the whole grid. Results are appended, and a rerun resumes.

Two thirds of the photographs calibrate, and choose the rivals' qualities: the lowest that reach the budget on them,
with no margin for chance. The others, or those of --score, are run in blocks that go through every column in turn,
until the ratio is known to 3%. Each cell goes on where the last one stopped. Each column is a process with a quota of
its own. Time is wall time from a device's first inference on. The work of audits that outlast a block is added.
"""

import argparse
import json
import statistics
import subprocess
import tempfile
import threading
import time
from contextlib import ExitStack
from itertools import count, cycle, islice, product
from pathlib import Path

import click
import numpy as np
import rivals
from headline import BUDGET, add_model_options, calibration_of, divided
from limits import End, network
from measuring import print_table
from real_ends import EDGE
from scipy.special import stdtrit

from splitwire.cli.model_options import input_shape_option, loading_options
from splitwire.lab.show.plots import figure, render
from splitwire.lab.show.ratio_map import Cell, draw_ratios
from splitwire.models import load_model
from splitwire.payloads.calibration import CALIBRATION
from splitwire.stages.manifest import MANIFEST

ENDS = "real_ends.py"
PARTS, RATES_MBPS, TRIP_MS = (4, 12), (0.05, 0.2, 1, 10), 5
STEPS_MBPS, STEP_S, STEPPED_S = (0.2, 50), 3.0, 24.0
BLOCK_S, LEAST_BLOCKS = 0.6, 20
KNOWN_TO = 0.03
HOPELESS = 1.5  # a rival that takes this many times the best one's time is not run further
RIVALS = ("graph", "file", *rivals.FORMATS)
OPTIMISED_BELOW_MBPS = 10  # on a quicker link, smaller JPEG tables save less time than they take


@click.command()
@input_shape_option
@loading_options
def parsed_flags(input_shape, loading):
    """The arguments of `load_model`, from the edge's flags."""
    return {"input_shape": input_shape, **loading}


class Bench:
    """Every column, ready to run. splitwire has a link of its own, so that its audits never slow a rival."""

    def __init__(self, given, stack):
        scratch = stack.enter_context(tempfile.TemporaryDirectory())
        calibrating, self.photos = divided(given.photos, given.score)
        self.examples = calibrating[:5]
        self.coming = cycle(self.photos)
        self.networks = ours, theirs = [stack.enter_context(network(1000, 1000, 0)) for _ in range(2)]

        serving, calibration = calibration_of(given, calibrating, scratch, given.flags)
        command = ["-P", "-m", "splitwire.cli", "edge", *serving, "--calibration", calibration, "--uses", "inf"]
        command = [*ours.enter["edge"], *command, "--listen", EDGE, "--insecure"]
        edge = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
        stack.callback(edge.terminate)

        loaded = load_model(given.model, given.weights, **parsed_flags.main(given.flags, standalone_mode=False))
        rivals.export(loaded, graph := f"{scratch}/whole.onnx")
        self.model = rivals.Model(graph, loaded.split().manifest)
        MANIFEST.save(manifest := f"{scratch}/manifest.json", self.model.manifest)
        self.spreads = CALIBRATION.load(calibration).spreads
        self.truths, pictures = self._reference(self.model, calibrating, calibration.with_suffix(".rivals"))
        print(f"The scripts' options and mean bytes: {pictures}")
        self.sent_bytes = {name: size_bytes for name, (_, size_bytes) in pictures.items()}
        self.sent_bytes["file"] = statistics.fmean(photo.stat().st_size for photo in self.photos)

        options = {name: found for name, (found, _) in pictures.items()}
        self.columns = {}
        for port, name in enumerate(("graph", "file", *pictures), 5000):
            common = {"graph": graph, "manifest": manifest, "port": port}
            if name != "graph":
                End(stack, theirs.enter["edge"], ENDS, "serve", **common)
            self.columns[name] = End(
                stack, theirs.enter["device"], ENDS, "script", kind=name, options=options.get(name), **common
            )
            self.columns[name].ask("run", photos=self.examples)

        stages = int(edge.stdout.readline().split(b"(")[1].split()[0])
        own = {"cache": scratch, "reply": self.model.reply}
        self.columns["splitwire"] = End(stack, ours.enter["device"], ENDS, "splitwire", **own)
        self.columns["splitwire"].ask("open", examples=[], placed=stages)  # as a user's cache is after the first start
        self.columns["splitwire"].ask("close")
        if given.emulate:
            self.columns["emulated"] = End(stack, ours.enter["edge"], ENDS, "splitwire", **own)

    def _reference(self, model, calibrating, path):
        """The unsplit model's answers, and the options and mean size of each picture format that reaches the budget."""
        if not path.exists():
            truths = [model.answer(model.prepare(photo)) for photo in calibrating]
            crops = list(map(model.prepare_quickly, calibrating))
            pictures = {
                name: (options, statistics.fmean(len(rivals.encode(crop, name, options)) for crop in crops))
                for name, options in rivals.least_qualities(model, crops, truths, BUDGET, spreads=self.spreads).items()
            }
            scored = [model.in_source(model.answer(model.prepare(photo)), photo) for photo in self.photos]
            path.write_text(json.dumps([scored, pictures], default=np.ndarray.tolist))
        truths, pictures = json.loads(path.read_text())
        return dict(zip(self.photos, truths, strict=True)), pictures

    def shape(self, mbps, trip_ms):
        for one in self.networks:
            one.shape(mbps, mbps, trip_ms)

    def open(self, parts, mbps, trip_ms):
        """Set a cell's limits, and start a new device under them."""
        self.shape(mbps, trip_ms)
        for name, column in self.columns.items():
            column.quota.allow(None if name == "emulated" else 1 / parts)
            options = {"optimize": mbps < OPTIMISED_BELOW_MBPS} if name in RIVALS else {"examples": self.examples}
            if name == "emulated":
                options |= {"slowdown": parts, "link": f"fixed:mbps={mbps},rtt_ms={trip_ms}"}
            column.ask("open", **options)

    def block(self, name, photos, parts, seconds=None):
        """The time, the number of photographs, the weight of what agreed, and the whole weight."""
        ran = self.columns[name].ask("run", photos=photos, seconds=seconds)
        pairs = zip(ran["answers"], map(self.truths.get, photos), strict=False)
        shares, weights = np.array([self.model.agreement(*pair, self.spreads) for pair in pairs]).T
        later_s = 0.0 if name == "emulated" else parts * ran["later_cpu_s"]
        return ran["wall_s"] + later_s, len(shares), float(shares @ weights), float(weights.sum())


def ratio_of(blocks):
    """splitwire's mean over the best rival's, half its 95% interval, and that rival."""
    ours = np.array([time_s / photos for time_s, photos, *_ in blocks["splitwire"]])
    lasting = [name for name in RIVALS if len(blocks.get(name, ())) == len(ours)]
    best = min(lasting, key=lambda name: mean_s(blocks[name]))
    theirs = np.array([time_s / photos for time_s, photos, *_ in blocks[best]])
    ratio = mean_s(blocks["splitwire"]) / mean_s(blocks[best])
    if len(ours) < 2:
        return ratio, np.inf, best
    error = np.std(ours - ratio * theirs, ddof=1) / len(ours) ** 0.5 / theirs.mean()
    return ratio, stdtrit(len(ours) - 1, 0.975) * error, best


def mean_s(blocks):
    return sum(block[0] for block in blocks) / sum(block[1] for block in blocks)


def steady_blocks(bench, parts, mbps, trip_ms, longest_s):
    """Each column's blocks on a steady link."""
    bench.open(parts, mbps, trip_ms)
    graph_s = mean_s([bench.block("graph", bench.photos[:6], parts)])
    running = [name for name in bench.columns if 8e-6 * bench.sent_bytes.get(name, 0) / mbps < HOPELESS * graph_s]
    blocks = {name: [] for name in running}
    size = max(round(BLOCK_S / graph_s), 4)
    end_at = time.monotonic() + longest_s
    for number in count(1):
        chosen = list(islice(bench.coming, size))
        for name in running[:: 1 if number % 2 else -1]:
            blocks[name].append(bench.block(name, chosen, parts))

        _, doubt, best = ratio_of(blocks)
        if number >= LEAST_BLOCKS and (doubt <= KNOWN_TO or time.monotonic() > end_at):
            break
        most_s = (1 + (HOPELESS - 1) / number**0.5) * mean_s(blocks[best])
        running = [name for name in running if name not in RIVALS or mean_s(blocks[name]) <= most_s]
        size = max(round(BLOCK_S / mean_s(blocks[best])), 4)
    return blocks


def stepped_blocks(bench, parts, trip_ms):
    """Each column runs without a break, in one block for each pair of steps."""
    bench.open(parts, STEPS_MBPS[0], trip_ms)
    blocks = {}
    for name in ("splitwire", *(name for name in RIVALS if name in bench.columns)):
        stop = threading.Event()

        def step(stop=stop):
            for mbps in cycle(STEPS_MBPS):
                bench.shape(mbps, trip_ms)
                if stop.wait(STEP_S):
                    return

        stepper = threading.Thread(target=step)
        stepper.start()
        blocks[name] = [bench.block(name, list(islice(cycle(bench.photos), 5000)), parts, STEPPED_S)]
        stop.set()
        stepper.join()
        if name == "splitwire":
            facts = bench.columns[name].ask("close")
    return blocks, facts


def measure(bench, cell, longest_s):
    """One cell's result."""
    parts, mbps, trip_ms = cell.split(",")
    if mbps == "steps":
        blocks, facts = stepped_blocks(bench, float(parts), float(trip_ms))
    else:
        blocks = steady_blocks(bench, float(parts), float(mbps), float(trip_ms), longest_s)
        facts = bench.columns["splitwire"].ask("close")
    if "emulated" in bench.columns:
        bench.columns["emulated"].ask("close")
    return {"cell": cell, "blocks": blocks, "least_bytes": min(bench.sent_bytes.values()), **facts}


def row(result):
    """A cell's line of the table."""
    blocks = result["blocks"]
    ratio, doubt, best = ratio_of(blocks)
    photos = sum(block[1] for block in blocks["splitwire"])

    def time_text(name):
        return f"{1e3 * mean_s(blocks[name]):.0f}" if name in blocks else ""

    def agreement(name):
        return f"{sum(block[2] for block in blocks[name]) / (sum(block[3] for block in blocks[name]) or 1):.1%}"

    ways = sorted(result["ways"].items(), key=lambda item: -item[1])
    return [
        *result["cell"].split(","),
        time_text("splitwire"),
        *map(time_text, RIVALS),
        f"{ratio:.2f} ± {doubt:.2f}" if np.isfinite(doubt) else f"{ratio:.2f}",
        ", ".join(f"{way} {times / photos:.0%}" for way, times in ways if times >= 0.05 * photos),
        f"{agreement('splitwire')}, {agreement(best)}",
        f"{result['payload_bytes'] / 1e3:.1f}",
        photos,
        result["plan_changes"],
        f"{result['background']:.1%}",
        time_text("emulated"),
    ]


def summary(results):
    """The figures over all cells."""
    ratio = statistics.geometric_mean(ratio_of(one["blocks"])[0] for one in results)
    _, photos, agreed, weight = np.sum([block for one in results for block in one["blocks"]["splitwire"]], 0)
    bytes_share = statistics.fmean(one["payload_bytes"] / one["least_bytes"] for one in results)
    return (
        f"The ratio's geometric mean is {ratio:.2f}. splitwire sent {bytes_share:.0%} of the smallest uploading "
        f"script's bytes, audits included, and agreed on {agreed / (weight or 1):.1%} of {photos:.0f} photographs."
    )


def map_cell(result):
    ratio, _, script = ratio_of(result["blocks"])
    return Cell(ratio, ", ".join(sorted(result["ways"], key=result["ways"].get, reverse=True)[:2]), script)


def draw_map(results, title, path):
    """The ratio at each rate and quota of the grid, and what splitwire did most there."""
    with figure(7, 3.0) as drawing:
        cells = [[map_cell(results[f"{parts},{mbps},{TRIP_MS}"]) for mbps in RATES_MBPS] for parts in PARTS]
        draw_ratios(drawing.subplots(), cells, RATES_MBPS, [f"1/{parts}" for parts in PARTS])
        drawing.supylabel("share of a CPU", size=10)
        drawing.suptitle(f"{title}: time over the best plain script's. Blue is a gain.", size=11)
        path.write_bytes(render(drawing, "png"))


def main():
    """Measure the cells that are missing, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("results", type=Path)
    parser.add_argument("photos", nargs="+", help="folders of photographs")
    parser.add_argument(
        "--cells", nargs="+", default=[",".join(map(str, one)) for one in product(PARTS, RATES_MBPS, [TRIP_MS])]
    )
    parser.add_argument("--seconds", type=float, default=120, help="the most for a cell that stays in doubt")
    parser.add_argument("--emulate", action="store_true", help="run --slowdown on an emulated link beside each cell")
    parser.add_argument("--map", type=Path, help="draw the grid here")
    parser.add_argument("--title", help="of that map")
    parser.add_argument("--score", nargs="+", default=[], help="folders to run, so that PHOTOS only calibrate")
    add_model_options(parser)
    given, flags = parser.parse_known_args()
    given.flags = flags
    lines = given.results.read_text().splitlines() if given.results.exists() else []
    results = {result["cell"]: result for result in map(json.loads, lines)}

    with ExitStack() as stack:
        bench = Bench(given, stack) if set(given.cells) - results.keys() else None

        def rows():
            for cell in given.cells:
                if cell not in results:
                    results[cell] = measure(bench, cell, given.seconds)
                    with given.results.open("a") as file:
                        print(json.dumps(results[cell]), file=file)
                yield row(results[cell])

        header = ["1/CPU", "Mbit/s", "ms", "splitwire", *RIVALS, "ratio", "ways", "agreement: ours, theirs", "kB"]
        print_table([*header, "photographs", "new plans", "background", "emulated"], rows())
    print(summary([results[cell] for cell in given.cells]))
    if given.map:
        draw_map(results, given.title or given.model, given.map)


if __name__ == "__main__":
    main()
