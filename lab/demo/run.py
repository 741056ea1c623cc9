"""The demo: one device against one edge, shown as it happens, then beside the other choices."""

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

from ...base.stored import write_atomic
from ...base.text import printable
from ...device import Device, Result
from ...link import Link, parse_link
from ...models.inputs import Input
from ...policy import Plan, Problem, Reading
from ..preload import preloaded_device
from ..report.reading import LOG_NAME, PARTS
from ..show.live_view import DownloadBar
from ..show.plan_view import show_plan, size_text

# The latency of device-only hardly depends on the channel, so a few runs will do.
_RIVALS = {"fixed cut {cut}": ("fixed", 30), "edge-only": ("edge-only", 30), "device-only": ("device-only", 8)}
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
        options = {**self.options, "example": list(map(Input.of, self.inputs))}
        log = self.out / LOG_NAME
        _set_aside(log)
        policy = self.policy or link.default_policy  # by name, so that all three choices send the same raw values
        with _Show(console, link) as show:
            device = Device(
                edge, link=link, cache=self.cache, policy=policy, wait=True, log=log, observer=show, **options
            )
        with device:
            console.print(
                f"Downloaded {size_text(device.downloaded_bytes)}."
                if device.downloaded_bytes
                else "Nothing to download."
            )
            if device.untrained:
                console.print(f"{device.model_name} has random weights: its times are real, its answers mean nothing.")
            console.print(f"The forecast, before any inference: {_ms(device.forecast_s)} on average.", style="bold")
            results = show.follow(device, self._sources(device, self.count))
            summary = self._summary(device, results)

        console.print("\nNow the other choices, on the same channel. Their downloads are counted, but not awaited...")
        runs = {f"split ({device.plan.policy})": _Run(results, device)}
        for name, (policy, count) in _RIVALS.items():
            link = parse_link(self.link, self.seed)
            with preloaded_device(edge, link, cache=self.cache / "baselines", policy=policy, **options) as rival:
                pairs = zip(self._sources(rival, count), results, strict=False)
                run = _Run([rival.infer(source, start_s=ours.start_s) for source, ours in pairs], rival)
            runs[name.format(cut=run.results[-1].cut)] = run
            summary[policy.replace("-", "_")] = run.summary()
        write_atomic(self.out / "summary.json", json.dumps(summary, indent=1).encode() + b"\n")
        uses = device.problem.objective.uses
        console.print(_comparison(runs), _parts(results))
        best = min(runs, key=lambda name: runs[name].whole_s)
        console.print(
            "forecast: said before the run, as a mean over all channels; a short run may miss the rare deep fades. "
            f"in all: measured, with the download spread over the {uses:g} uses between two updates of the model."
        )
        console.print(f"The least in all was {best}.", style="bold")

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
            **_Run(results, device).summary(),
            "cut_counts": [sum(result.cut == cut for result in results) for cut in range(device.stage_count + 1)],
        }


class _Show(DownloadBar):
    """Prints the first plan, the download, and then a line for each inference, reading by reading."""

    def __init__(self, console: Console, link: Link) -> None:
        super().__init__(console)
        self._in_db = link.reports_snr
        self._plan_shown, self._readings = False, 0

    def planned(self, problem: Problem, plan: Plan) -> None:
        if not self._plan_shown:
            self._plan_shown = True
            show_plan(self._console, problem, plan, rates=not self._in_db)
            self._console.print()

    def read(self, cut: int, reading: Reading) -> None:
        # Straight to the file: this runs inside the measured latency, and rich takes a fifth of a millisecond.
        self._readings += 1
        if self._readings <= _READINGS_SHOWN:
            value = 10 * math.log10(max(reading.snr, 1e-30)) if self._in_db else reading.rate_bps / 1e6
            self._write(f"{value:+6.1f}" if self._in_db else f"{value:6.{1 if value < 1000 else 0}f}")

    def follow(self, device: Device, sources: Sequence[Any]) -> list[Result]:
        """Run the inputs."""
        heading = "SNR in dB at each stop" if self._in_db else "Mbit/s at each stop"
        columns = f"\n{'':>4}  {heading:<{6 * _READINGS_SHOWN}}{'cut':>4}{'sent':>9}{'measured':>12}"
        self._console.print(Text(columns, style="bold"), soft_wrap=True)
        results = []
        for number, source in enumerate(sources, 1):
            self._write(f"{number:>4}")
            self._readings = 0
            result = device.infer(source)
            unused = 6 * (_READINGS_SHOWN - self._readings)
            self._write(
                f"{' ' * (unused + 2) if unused >= 0 else '..'}{result.cut:>4}{size_text(result.payload_bytes):>9}"
                f"{_ms(result.latency_s):>12}"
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


class _Run:
    """One choice's results, and what it had to download first."""

    def __init__(self, results: Sequence[Result], device: Device) -> None:
        self.results, self.download_s = results, device.plan.download_s
        self.download_bytes = sum(device.problem.profile.weights_bytes[: device.plan.placed])
        self.whole_s = self.mean_s("latency_s") + self.download_s / device.problem.objective.uses

    def mean_s(self, name: str) -> float:
        return statistics.fmean(getattr(result, name) for result in self.results)

    def summary(self) -> dict[str, float]:
        means = {f"{kind}_mean_s": self.mean_s(f"{kind}_s") for kind in ("predicted", "expected", "emulated")}
        own = {"count": len(self.results), "measured_mean_s": self.mean_s("latency_s"), **means}
        return own | {"forecast_s": self.mean_s("forecast_s"), "download_s": self.download_s, "whole_s": self.whole_s}


def _comparison(runs: dict[str, _Run]) -> Table:
    table = _table("mean latency", "runs", "forecast", "measured", "emulated", "download first", "in all")
    for name, run in runs.items():
        times = (_ms(run.mean_s(kind)) for kind in ("forecast_s", "latency_s"))
        download = f"{size_text(run.download_bytes)}, {run.download_s:.3g} s" if run.download_bytes else "none"
        emulated = f"{run.mean_s('emulated_s') / run.mean_s('latency_s'):.0%}"
        table.add_row(Text(name), str(len(run.results)), *times, emulated, download, _ms(run.whole_s))
    return table


def _parts(results: Sequence[Result]) -> Table:
    table = _table("the split, part by part", "forecast", "measured")
    for part, name in PARTS.items():
        means_s = [
            statistics.fmean(getattr(getattr(one, side), part) for one in results) for side in ("forecast", "measured")
        ]
        if max(means_s) >= 5e-5:
            table.add_row(name, *map(_ms, means_s))
    return table


def _table(first: str, *headings: str) -> Table:
    table = Table(first, box=box.SIMPLE_HEAD, padding=(0, 0, 0, 0))
    for heading in headings:
        table.add_column(heading, justify="right", no_wrap=True)
    return table


def _ms(time_s: float) -> str:
    return f"{time_s * 1e3:.{2 if time_s < 0.01 else 1}f} ms"
