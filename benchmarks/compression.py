"""Bytes and top-1 agreement of each codec, on EfficientNet-Lite0's 80x14x14 feature or on its input.

python benchmarks/compression.py PHOTOS [--cut 0]

The photographs are sorted by name and dealt into two halves. Each half is scored with the basis fitted on the other,
so every photograph is held out once.
"""

import argparse
import statistics
import time

from measuring import mark, print_table

from splitwire.lab.calibration.fitting import fit_cut, worth_fitting
from splitwire.lab.calibration.view import lower_bound
from splitwire.models import load_model
from splitwire.models.inputs import find_inputs, read_sample
from splitwire.payloads.codecs import FITTED, PICTURE_FAMILIES, QUANTISERS, TRANSFORMS
from splitwire.payloads.codecs.basis import Basis
from splitwire.payloads.packing import pack, pack_input, unpack
from splitwire.stages.engines import engine_named

AGREEMENT = 0.98
RATIOS = (12, 20)


class Trial:
    """The photographs at one cut."""

    def __init__(self, photos, cut):
        model = load_model("efficientnet-lite0").split()
        self.manifest = manifest = model.manifest
        shapes = [specs[0].shape for specs in manifest.cuts]
        self.cut = max(index for index, shape in enumerate(shapes) if shape == (1, 80, 14, 14)) if cut is None else cut
        self.runner = engine_named("torch", threads=1).serve(model)
        self.samples = [read_sample(path, manifest) for path in photos]
        self.tensors = []
        for sample in self.samples:
            arrays = sample.model_input(manifest)
            for stage in self.runner.stages[: self.cut]:
                arrays = stage(arrays)
            self.tensors.append(arrays)
        self.truths = [self.runner.run(self.cut, arrays)[0].argmax() for arrays in self.tensors]
        self.bases = [None, None]
        if self.cut and worth_fitting(specs := manifest.cuts[self.cut]):
            others = ([arrays[0] for arrays in self.tensors[half::2]] for half in (1, 0))
            self.bases = [Basis(fit_cut(self.runner, self.cut, other, "top1"), specs) for other in others]

    def measure(self, codec):
        """The mean size, the median time to encode and decode, and whether each photograph kept its class."""
        manifest, cut, sizes_bytes, times_s, same = self.manifest, self.cut, [], [], []
        for index, (sample, arrays) in enumerate(zip(self.samples, self.tensors, strict=True)):
            basis, start = self.bases[index % 2], time.perf_counter()
            payload = pack(manifest, cut, arrays, codec, basis) if cut else pack_input(manifest, sample, codec)
            received = unpack(manifest, payload, basis)
            times_s.append(time.perf_counter() - start)
            sizes_bytes.append(payload.size_bytes)
            same.append(self.runner.run(cut, received)[0].argmax() == self.truths[index])
        return statistics.fmean(sizes_bytes), statistics.median(times_s), same


def rows(trial, codecs, found):
    """A row for each codec. `found` gets its ratio and agreement."""
    raw_bytes = None
    for codec in codecs:
        size_bytes, coding_s, same = trial.measure(codec)
        raw_bytes = raw_bytes or size_bytes
        ratio, agreement = found[codec] = raw_bytes / size_bytes, statistics.fmean(same)
        changed = " + ".join(str(same[half::2].count(False)) for half in (0, 1))
        yield [f"`{codec}`", f"{size_bytes:,.0f}", f"{ratio:.1f}", f"{coding_s * 1e3:.2f}", f"{agreement:.1%}", changed]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("photos", help="a folder of photographs")
    parser.add_argument("--cut", type=int, help="default: the last cut that is 80x14x14; 0 compares image formats")
    parser.add_argument("--codecs", nargs="+", help="default: all that suit the cut")
    parser.add_argument("--quick", action="store_true", help="8 photographs, to see that it runs")
    given = parser.parse_args()
    trial, found = Trial(find_inputs([given.photos])[: 8 if given.quick else None], given.cut), {}
    ladders = (QUANTISERS, TRANSFORMS, FITTED if trial.bases[0] else ()) if trial.cut else PICTURE_FAMILIES
    codecs = given.codecs or ["lossless", *(codec.name for ladder in ladders for codec in ladder)]
    print(f"Cut {trial.cut}, {len(trial.samples)} photographs")
    header = ["codec", "bytes", "ratio", "coding, ms", "agreement", "changed, in each half"]
    print_table(header, rows(trial, ["raw", *codecs], found))

    # The size alone picks the codec, so agreement is never chosen on.
    for target in RATIOS:
        if enough := [(*pair, codec) for codec, pair in found.items() if codec.startswith("fit") and pair[0] >= target]:
            ratio, agreement, codec = min(enough)
            print(
                f"\n{target}x at {AGREEMENT:.0%}: {mark(agreement >= AGREEMENT)}. {codec} is {ratio:.1f}x smaller at "
                f"{agreement:.1%} (at least {lower_bound(agreement, len(trial.samples)):.1%} at 95% confidence)."
            )
