"""The demo in the terminal."""

import math
import statistics
from collections.abc import Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ...base.text import number_text, printable
from ...device import Device, Result
from ...link import Link
from ...policy import Plan, Problem, Reading
from ..report.comparison import Comparison
from ..report.reading import PARTS
from ..show.live_view import DownloadBar
from ..show.plan_view import show_plan, size_text

_READINGS_SHOWN = 6


class Show(DownloadBar):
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
                f"{ms_text(result.latency_s):>12}"
                f"{'' if device.untrained or not isinstance(result.label, str) else '  ' + printable(result.label)}\n"
            )
            results.append(result)
        return results

    def _write(self, text: str) -> None:
        self._console.file.write(text)
        self._console.file.flush()


def comparison_table(comparison: Comparison) -> Table:
    """A row for each choice."""
    table = figures_table("mean latency", "runs", "forecast", "measured", "emulated", "download first", "in all")
    for one in comparison.choices:
        times = map(ms_text, (one.forecast_s, one.measured_s))
        download = f"{size_text(one.download_bytes)}, {number_text(one.download_s)} s" if one.download_bytes else "none"
        emulated = f"{one.emulated_s / one.measured_s:.0%}"
        table.add_row(Text(one.name), str(one.count), *times, emulated, download, ms_text(one.whole_s))
    return table


def parts_table(results: Sequence[Result]) -> Table:
    """The forecast and the measurement of each part that takes any time."""
    table = figures_table("the split, part by part", "forecast", "measured")
    for part, name in PARTS.items():
        means_s = [
            statistics.fmean(getattr(getattr(one, side), part) for one in results) for side in ("forecast", "measured")
        ]
        if max(means_s) >= 5e-5:
            table.add_row(name, *map(ms_text, means_s))
    return table


def figures_table(first: str, *headings: str) -> Table:
    """An empty one, with a column of names and some of figures."""
    table = Table(first, box=box.SIMPLE_HEAD, padding=(0, 0, 0, 0))
    for heading in headings:
        table.add_column(heading, justify="right", no_wrap=True)
    return table


def ms_text(time_s: float) -> str:
    """A time with its unit."""
    return f"{time_s * 1e3:.{2 if time_s < 0.01 else 1}f} ms"
