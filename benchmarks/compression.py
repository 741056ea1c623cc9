"""Bytes and top-1 agreement of each codec, on EfficientNet-Lite0's 80x14x14 feature and on its input.

    python benchmarks/compression.py PHOTOS [--cut 16] [--quick]

Sorted by name and counted from 0, the even-numbered photographs choose a codec and the odd-numbered ones judge it.
"""

import argparse
import statistics
import time
from collections.abc import Sequence
from dataclasses import dataclass

from measuring import mark, print_table

from splitwire.lab.calibration_agreement import Judge, essence
from splitwire.lab.calibration_trials import RISK_SHARE
from splitwire.lab.calibration_view import lower_bound
from splitwire.models import load_model
from splitwire.models.codecs import PICTURE_LADDERS, TENSOR_LADDERS
from splitwire.models.engines import engine_named
from splitwire.models.inputs import find_inputs, read_sample
from splitwire.models.payload import pack, pack_input, unpack

BUDGET = 0.98
TARGET_RATIO = 12


@dataclass(frozen=True)
class Row:
    """One codec's results. Size and time are those on the held-out photographs."""

    size_bytes: float
    coding_s: float
    risk: float
    choosing: float
    held_out: float


def main() -> None:
    """Print one table, and for the feature whether the target is met."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("photos", help="a folder of photographs")
    parser.add_argument("--cut", type=int, help="default: the last cut that is 80x14x14; 0 compares image formats")
    parser.add_argument("--quick", action="store_true", help="8 photographs, to see that it runs")
    options = parser.parse_args()

    model = load_model("efficientnet-lite0").split()
    manifest, runner = model.manifest, engine_named("torch", threads=1).serve(model)
    features = [cut for cut, specs in enumerate(manifest.cuts) if [spec.shape for spec in specs] == [(1, 80, 14, 14)]]
    cut = features[-1] if options.cut is None else options.cut
    samples = [read_sample(path, manifest) for path in find_inputs([options.photos])[: 8 if options.quick else None]]
    tensors = [sample.model_input(manifest) for sample in samples]
    for stage in runner.stages[:cut]:
        tensors = [stage(arrays) for arrays in tensors]
    order = [*range(0, len(samples), 2), *range(1, len(samples), 2)]
    half = (len(samples) + 1) // 2
    judge = Judge("top1", [essence("top1", runner.run(cut, tensors[index])) for index in order], half)

    def measure(codec: str) -> Row:
        sizes, times, same, risks = [], [], [], []
        for place, index in enumerate(order):
            sample, arrays = samples[index], tensors[index]
            start = time.perf_counter()
            payload = pack(manifest, cut, arrays, codec) if cut else pack_input(manifest, sample, codec)
            received = unpack(manifest, payload)
            times.append(time.perf_counter() - start)
            sizes.append(payload.size_bytes)
            outputs = runner.run(cut, received)
            same.append(judge.score(place, outputs))
            risks.append(judge.risk(place, outputs))
        mean = statistics.fmean
        shares = mean(risks[:half]), mean(same[:half]), mean(same[half:])
        return Row(mean(sizes[half:]), statistics.median(times[half:]), *shares)

    ladders = [[codec.name for codec in ladder] for ladder in (TENSOR_LADDERS if cut else PICTURE_LADDERS)]
    exact = ["raw", "lossless"] if cut else ["raw", "lossless", "png"]
    rows = {codec: measure(codec) for names in (exact, *ladders) for codec in names}
    ratios = {codec: rows["raw"].size_bytes / row.size_bytes for codec, row in rows.items()}
    held_out_count = len(samples) // 2
    print(f"Cut {cut}: {len(samples) - held_out_count} photographs to choose on, {held_out_count} held out")
    print_table(
        ["codec", "bytes", "ratio", "coding, ms", "agreement, choosing", "agreement, held out"],
        (
            [f"`{codec}`", f"{row.size_bytes:,.0f}", f"{ratios[codec]:.1f}", f"{row.coding_s * 1e3:.2f}", *shares]
            for codec, row in rows.items()
            for shares in [(f"{row.choosing:.1%}", f"{row.held_out:.1%}")]
        ),
    )
    chosen = max((choose(names, rows) for names in ladders), key=ratios.__getitem__)
    agreement = rows[chosen].held_out
    print(
        f"\nChosen without the held-out photographs: {chosen}, {ratios[chosen]:.1f}x smaller, {agreement:.1%} "
        f"agreement on them (at least {lower_bound(agreement, held_out_count):.1%} at 95% confidence)."
    )
    if cut in features:
        print(
            f"Target, {TARGET_RATIO}x at {BUDGET:.0%}: {mark(ratios[chosen] >= TARGET_RATIO and agreement >= BUDGET)}"
        )


def choose(ladder: Sequence[str], rows: dict[str, Row]) -> str:
    """The last codec before the first that `splitwire calibrate` would refuse on the choosing photographs."""
    chosen = "lossless"
    for codec in ladder:
        if rows[codec].choosing < BUDGET or rows[codec].risk > RISK_SHARE * (1 - BUDGET):
            break
        chosen = codec
    return chosen


if __name__ == "__main__":
    main()
