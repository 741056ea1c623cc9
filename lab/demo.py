"""The demo: one device against one edge, shown as it happens, then beside edge-only and device-only."""

import json
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle, islice
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..base.stored import write_atomic
from ..device import Device, Result
from ..link import Link, parse_link
from ..policy import Plan, Problem, Reading
from .live_view import DownloadBar
from .plan_view import printable, show_plan, size_text
from .preload import preloaded_device
from .report.reading import LOG_NAME

# The rivals are slow, and the latency of device-only hardly depends on the channel.
_RIVAL_COUNTS = {"edge-only": 20, "device-only": 8}
_MADE_UP_INPUTS = 32
_READINGS_SHOWN = 6


@dataclass(frozen=True)
class Demo:
    """What to run. `options` go to each Device."""

    link: str
    seed: int
    count: int
    inputs: Sequence[Path]
    policy: str | None
    cache: Path
    out: Path
    options: dict[str, Any]

    def run(self, console: Console, edge: str) -> None:
        """Run it, and write the log and summary.json into `out`."""
        link = parse_link(self.link, self.seed)
        options = {**self.options, "example": self.inputs[0] if self.inputs else None}
        log = self.out / LOG_NAME
        _set_aside(log)
        with _Show(console, link) as show:
            device = Device(
                edge, link=link, cache=self.cache, policy=self.policy, wait=True, log=log, observer=show, **options
            )
        with device:
            console.print(
                f"Downloaded {size_text(device.downloaded_bytes)}."
                if device.downloaded_bytes
                else "Nothing to download."
            )
            if device.untrained:
                console.print(f"{device.model_name} has random weights: its times are real, its answers mean nothing.")
            results = show.follow(device, self._sources(device, self.count))
            summary = self._summary(device, results)

        console.print("\nNow edge-only and device-only, on the same channel (stages preloaded)...")
        runs = {f"split ({device.plan.policy})": results}
        for policy, count in _RIVAL_COUNTS.items():
            link = parse_link(self.link, self.seed)
            with preloaded_device(edge, link, cache=self.cache / "baselines", policy=policy, **options) as rival:
                pairs = zip(self._sources(rival, count), results, strict=False)
                runs[policy] = [rival.infer(source, start_s=ours.start_s) for source, ours in pairs]
            summary[policy.replace("-", "_")] = _means(runs[policy])
        write_atomic(self.out / "summary.json", json.dumps(summary, indent=1).encode() + b"\n")
        console.print(_comparison(runs))
        console.print(
            "predicted: for the cut and channel that each inference met. expected: the\n"
            "plan's mean over all channels, with rare deep fades that a short run may miss.\n"
            "emulated: waiting for the link and the slow CPU."
        )

    def _sources(self, device: Device, count: int) -> list[Any]:
        made_up = (device.synthetic_input(self.seed + index) for index in range(_MADE_UP_INPUTS))
        return list(islice(cycle(self.inputs or made_up), count))

    def _summary(self, device: Device, results: Sequence[Result]) -> dict[str, Any]:
        return {
            "format": "splitwire.demo-summary",
            "format_version": 1,
            "model": device.model_name,
            "untrained": device.untrained,
            "link": self.link,
            "policy": device.plan.policy,
            "placed": device.placed,
            "downloaded_bytes": device.downloaded_bytes,
            **_means(results),
            "cut_counts": [sum(result.cut == cut for result in results) for cut in range(device.stage_count + 1)],
        }


class _Show(DownloadBar):
    """Prints the first plan, the download, and then a line for each inference, reading by reading."""

    def __init__(self, console: Console, link: Link) -> None:
        super().__init__(console)
        self._in_db = link.reports_snr
        self._plan_shown = False

    def planned(self, problem: Problem, plan: Plan) -> None:
        if not self._plan_shown:
            self._plan_shown = True
            show_plan(self._console, problem, plan, rates=not self._in_db)
            self._console.print()

    def read(self, cut: int, reading: Reading) -> None:
        # Straight to the file: this runs inside the measured latency, and rich takes a fifth of a millisecond.
        if cut < _READINGS_SHOWN:
            value = 10 * math.log10(max(reading.snr, 1e-30)) if self._in_db else reading.rate_bps / 1e6
            self._write(f"{value:+6.1f}" if self._in_db else f"{value:6.{1 if value < 1000 else 0}f}")

    def follow(self, device: Device, sources: Sequence[Any]) -> list[Result]:
        """Run the inputs."""
        heading = "SNR in dB at each cut" if self._in_db else "Mbit/s at each cut"
        columns = f"\n{'':>4}  {heading:<{6 * _READINGS_SHOWN}}{'cut':>4}{'sent':>9}{'measured':>12}{'predicted':>12}"
        self._console.print(Text(columns, style="bold"), soft_wrap=True)
        results = []
        for number, source in enumerate(sources, 1):
            self._write(f"{number:>4}")
            result = device.infer(source)
            unused = 6 * (_READINGS_SHOWN - len(result.rates_bps))
            self._write(
                f"{' ' * (unused + 2) if unused >= 0 else '..'}{result.cut:>4}{size_text(result.payload_bytes):>9}"
                f"{_ms(result.latency_s):>12}{_ms(result.predicted_s):>12}"
                f"{'' if device.untrained or not isinstance(result.label, str) else '  ' + printable(result.label)}\n"
            )
            results.append(result)
        return results

    def _write(self, text: str) -> None:
        self._console.file.write(text)
        self._console.file.flush()


def _set_aside(log: Path) -> None:
    """Keep an earlier run's log under another name, so that this run's report shows this run alone."""
    if log.exists():
        log.rename(next(old for n in range(1, 10**9) if not (old := log.with_suffix(f".{n}.jsonl")).exists()))


def _means(results: Sequence[Result]) -> dict[str, float]:
    return {
        "count": len(results),
        "measured_mean_s": statistics.fmean(result.latency_s for result in results),
        "predicted_mean_s": statistics.fmean(result.predicted_s for result in results),
        "expected_mean_s": statistics.fmean(result.expected_s for result in results),
        "emulated_mean_s": statistics.fmean(result.emulated_s for result in results),
    }


def _comparison(runs: dict[str, list[Result]]) -> Table:
    table = Table("mean latency", box=box.SIMPLE_HEAD)
    for heading in ("runs", "measured", "predicted", "expected", "emulated"):
        table.add_column(heading, justify="right")
    for name, results in runs.items():
        means = _means(results)
        times = (_ms(means[f"{kind}_mean_s"]) for kind in ("measured", "predicted", "expected"))
        table.add_row(
            Text(name), str(len(results)), *times, f"{means['emulated_mean_s'] / means['measured_mean_s']:.0%}"
        )
    return table


def _ms(time_s: float) -> str:
    return f"{time_s * 1e3:.{2 if time_s < 0.01 else 1}f} ms"
