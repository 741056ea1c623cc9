"""Predicted against measured latency, live, with one thread at each end. Run it on an idle machine.

python benchmarks/predictions.py
python benchmarks/predictions.py --log compose-report   # the row of a logged run, such as a container's
"""

import argparse
import tempfile
import time
from collections.abc import Iterator

from measuring import mark, print_table

from splitwire.lab.edge_process import EdgeProcess
from splitwire.lab.preload import preloaded_device
from splitwire.lab.report.accuracy import accuracy
from splitwire.lab.report.reading import read_run
from splitwire.link import parse_link

MODELS = ["autoencoder", "alexnet", "resnet18", "mobilenet_v2"]
LINKS = {"fixed": "fixed:mbps=20", "rayleigh": "rayleigh:snr_db=10,bandwidth_mhz=5", "real": "real"}
CASES = [("fixed", 1), ("fixed", 10), ("rayleigh", 1), ("rayleigh", 10), ("real", 1)]
HEADER = "model,link,device,runs,measured ms,emulated,mean error,median error,targets,expected ms,in the interval"
LEAST_RUNS, MOST_RUNS = 30, 500


def row(model: str, link: str, device: str, records: list) -> list[object]:
    """The targets: the means within 5%, and the median error under 10% or 1 ms."""
    found = accuracy(records)
    low, high = found.measured_mean_s_ci
    return [
        *(model, link, device, found.count),
        f"{found.measured_mean_s * 1e3:.2f} ± {(high - low) * 500:.2f}",
        f"{found.emulated_share:.0%}",
        f"{found.mean_error:+.1%}",
        f"{found.median_error:.1%}",
        mark(abs(found.mean_error) < 0.05 and (found.median_error < 0.1 or found.median_error_s < 1e-3)),
        f"{found.expected_mean_s * 1e3:.2f}",
        mark(found.expectation_holds),
    ]


def live_rows(models: list[str], seconds: float) -> Iterator[list[object]]:
    """Every inference counts, the first included."""
    for model in models:
        with EdgeProcess("--model", model, "--weights", "random", "--threads", 1) as edge:
            cache = tempfile.TemporaryDirectory()
            for link, slowdown in CASES:
                options = {"slowdown": slowdown, "threads": 1, "cache": cache.name}
                with preloaded_device(edge.address, parse_link(LINKS[link]), **options) as device:
                    picture, results, start = device.synthetic_input(), [], time.monotonic()
                    while len(results) < (MOST_RUNS if time.monotonic() < start + seconds else LEAST_RUNS):
                        results.append(device.infer(picture))
                yield row(model, link, f"slowdown {slowdown}", results)
            cache.cleanup()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--models", nargs="+", default=MODELS)
    parser.add_argument("--seconds", type=float, default=6, help="for each row")
    parser.add_argument("--log", nargs="+")
    arguments = parser.parse_args()
    runs = map(read_run, arguments.log or ())
    logged = [row(run.plan.model, run.plan.link.partition(":")[0], run.plan.machine, run.records) for run in runs]
    print_table(HEADER.split(","), logged or live_rows(arguments.models, arguments.seconds))
