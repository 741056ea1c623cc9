"""Whether the agreement budget holds: over random divisions of the photographs, and when the inputs drift.

python benchmarks/budget.py divisions PHOTOS... [--cut 14]
python benchmarks/budget.py drift PHOTOS... [--calibration FILE] [--cut 14 | --early]

divisions: The basis is fitted once, on photographs that take no further part. The others are the population, on all of
which the true agreement is known. Each division draws its choosing and its test inputs from it, with replacement.

drift: A calibrated device gets unseen photographs, live, and then the same ones blurred or dark, over and over. With
--early it holds every stage and is free to take exits and drafts, and otherwise it sends one cut.
"""

import argparse
import random
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from itertools import cycle, islice

import numpy as np
from headline import BUDGET, Bench, add_model_options, divided
from measuring import print_table, spread
from PIL import Image, ImageEnhance, ImageFilter

from splitwire.device import Observer
from splitwire.lab.calibration.certifying import Test, choosing_count, lost_share
from splitwire.lab.calibration.ladders import Ties
from splitwire.lab.calibration.search import Search
from splitwire.lab.calibration.trials import read_inputs
from splitwire.models import load_model
from splitwire.models.inputs import find_inputs
from splitwire.stages.engines import engine_named

DIVISIONS = 200
DRIFTS = {
    "none": lambda image: image,
    "blurred": lambda image: image.filter(ImageFilter.GaussianBlur(8)),
    "dark": lambda image: ImageEnhance.Brightness(image).enhance(0.1),
}


def divisions(given):
    """A row for each number of inputs."""
    model = load_model(given.model, given.weights).split()
    samples = read_inputs(find_inputs(given.photos), model.manifest, 10_000, 0, print)
    search = Search(model, engine_named("onnx", threads=1), samples, BUDGET)
    search.read_quickly()
    search.round_weights()
    whole, rng = search.chooser(search.fit_bases([given.cut])), np.random.default_rng(0)
    size_of = cache(partial(whole.trials.size_bytes, indices=whole.choosing))
    whole.trials.size_bytes = lambda rung, _: size_of(rung)
    for count in (200, 400, 600):
        test, agreements, sizes = Test(BUDGET, count - choosing_count(count), binary=True), [], []
        for _ in range(DIVISIONS):
            choosing, held_out = np.split(rng.choice(whole.held_out, count), [count - test.count])
            ties = Ties(search.leads[choosing], test.aim)
            chooser = replace(whole, test=test, choosing=choosing.tolist(), held_out=held_out.tolist(), ties=ties)
            variants = [ladder.steps for ladder in ties.variants(chooser.layered_designs(given.cut)[0])]
            if found := test.boldest(variants, chooser.losses):
                rounds, losses = zip(*whole.climbs(found[0]), strict=True)
                sizes_bytes = [size_of(step.rung) for step in found[0]]
                agreements.append(1 - lost_share(losses))
                sizes.append(np.mean([sizes_bytes[used - 1] for used in rounds]))
        missed = sum(agreement < BUDGET for agreement in agreements)
        low, high = np.quantile(sizes, [0.05, 0.95]) / 1e3
        yield count, len(sizes), missed, spread(agreements, 100, 1), spread(sizes, 1e-3), f"{low:.2f} to {high:.2f}"


class Audits(Observer):
    """Keeps each audit."""

    def __init__(self):
        self.seen = []

    def audited(self, audit):
        self.seen.append(audit)


def drift(given):
    """A row for each kind of drift."""
    calibrating, scored = divided(given.photos)
    with ExitStack() as stack:
        bench = Bench(given, calibrating, stack)
        cut = None if given.early else given.cut
        options = {"placed": "all", "policy": "quickest"} if given.early else {"placed": cut}
        for name, change in DRIFTS.items():
            pictures = [change(Image.open(photo).convert("RGB")) for photo in scored]
            pictures += [picture.transpose(Image.Transpose.FLIP_LEFT_RIGHT) for picture in pictures]
            pairs = [(picture, bench.model.classify(bench.model.prepare(picture))) for picture in pictures]
            random.Random(0).shuffle(pairs)
            with bench.device(given.link, audit_share=0, **options) as device:
                unaudited = np.mean([device.infer(picture, cut=cut).top1 == truth for picture, truth in pairs])
            with bench.device(given.link, observer=(audits := Audits()), **options) as device:
                runs = [(device.infer(one, cut=cut), truth) for one, truth in islice(cycle(pairs), given.count)]
            agreed = np.array([result.top1 == truth for result, truth in runs])
            laps = np.convolve(agreed, np.ones(len(pairs)) / len(pairs), "valid")
            back = int(np.argmax(laps >= BUDGET)) if laps.max() >= BUDGET else None
            after = "-" if back is None else f"{agreed[back:].mean():.1%}"
            sent_kb = np.mean([result.payload_bytes for result, _ in runs[len(runs) // 2 :]]) / 1e3
            audit_kb = sum(audit.payload_bytes for audit in audits.seen) / len(runs) / 1e3
            early = np.mean([result.way in ("exit", "draft") for result, _ in runs])
            figures = f"{sent_kb:.1f}", len(audits.seen), f"{audit_kb:.1f}", f"{early:.0%}"
            yield name, f"{unaudited:.1%}", back, after, *figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["divisions", "drift"])
    parser.add_argument("photos", nargs="+", help="folders of photographs")
    parser.add_argument("--cut", type=int, default=14)
    parser.add_argument("--early", action="store_true", help="for drift")
    parser.add_argument("--link", default="fixed:mbps=2", help="for drift; a fast one gets gentle codecs")
    parser.add_argument("--count", type=int, default=3000, help="inputs after each drift")
    add_model_options(parser)
    given = parser.parse_args()
    if given.what == "divisions":
        header = ["inputs", "certified", "missed", "true agreement, %", "kB", "kB, 5th to 95th percentile"]
        print_table(header, divisions(given))
    else:
        header = [
            "drift",
            "without audits",
            "back in budget after",
            "from then on",
            "kB then",
            "audits",
            "their kB each input",
            "answered early",
        ]
        print_table(header, drift(given))
