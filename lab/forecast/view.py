"""A forecast in the terminal, and as a page with the map of where each choice wins."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rich import box
from rich.table import Table

from ...base.stored import write_atomic
from ...device.planning.estimator import Estimator
from ...policy import Problem
from ...policy.checks import Floats
from ...policy.strategies.throughput import Loads
from ..show.plan_view import size_text
from .choices import CHOICES, Choice

_RATES_BPS = np.geomspace(1e5, 1e9, 81)
_SPEEDS = np.geomspace(1 / 30, 30, 61)
_LEAST_GAIN = 1.01  # or a cut that only equals an end would colour the map


@dataclass(frozen=True)
class Forecast:
    """All that is said. `setting` names the device and the link, and `problem` and `estimator` are the split's."""

    model: str
    setting: str
    choices: Mapping[str, Choice]
    best: str
    sentence: str
    problem: Problem
    estimator: Estimator
    round_trip_s: float

    def rows(self) -> list[list[str]]:
        """A row of texts for each figure, with a column for each choice."""

        def ms(time_s: float) -> str:
            return f"{time_s * 1e3:,.{2 if time_s < 0.01 else 1 if time_s < 0.1 else 0}f}"

        cells = [
            {
                "mean latency, ms": ms(one.mean_s),
                "95% interval of the mean": f"{ms(one.low_s)} to {ms(one.high_s)}",
                "95th percentile, ms": ms(one.p95_s),
                "frames a second": f"{one.frame_rate:,.1f}",
                "modelled energy, mJ": ms(one.energy_j),
                "stages placed, usual cut": f"{one.placed}, {one.cut}",
                "download": f"{size_text(one.download_bytes)}, {one.download_s:,.1f} s" if one.placed else "none",
                "it pays after": f"{one.payback_uses:,} uses" if one.payback_uses else "never" if one.placed else "",
            }
            for one in self.choices.values()
        ]
        return [[name, *(column[name] for column in cells)] for name in cells[0]]

    def table(self) -> Table:
        """For the terminal."""
        table = Table("", box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0))
        for name in self.choices:
            table.add_column(name, justify="right", style="bold" if name == self.best else None)
        for row in self.rows():
            table.add_row(*row)
        return table

    def write_page(self, path: Path) -> None:
        """One self-contained page."""
        from ..show.pages import render_page

        page = render_page(__package__, forecast=self, charts=self._charts())
        write_atomic(path, page)

    def _latencies_s(self, rate_bps: float, speeds: Floats) -> Floats:
        """A row for each choice, on a steady link. Here the split is the best cut strictly inside the model."""
        problem, ratio = self.problem, self.problem.channel.downlink_bps / self.problem.channel.median_rate_bps()

        def with_codecs_for(other_bps: float) -> Floats:
            profile = self.estimator.profile(
                problem.profile.weights_bytes, other_bps, lambda size: self.round_trip_s + 8 * size / (ratio * rate_bps)
            )
            loads = Loads(Problem(profile, problem.channel, problem.objective))
            return np.asarray(loads.latency_s(rate_bps)[:, None] + loads.device_s[:, None] * (1 / speeds - 1))

        # A quicker device takes the codecs that this one would on a slower link.
        by_cut = np.min([with_codecs_for(rate_bps / speed) for speed in speeds[:: len(speeds) // 4]], axis=0)
        return np.array([by_cut[1:-1].min(0, initial=np.inf), by_cut[0], by_cut[-1]])

    def _charts(self) -> list[bytes]:
        from matplotlib.colors import ListedColormap
        from matplotlib.patches import Patch

        from ..show.plots import COLOURS, figure, log_scale, render

        here_bps, charts = self.problem.channel.median_rate_bps(), []
        grid_s = np.array([self._latencies_s(rate_bps, _SPEEDS) for rate_bps in _RATES_BPS])
        link, device = "uplink (Mbit/s)", "the device's speed, against this one's"
        with figure(5.4, 3.9) as drawing:
            axes, winners = drawing.subplots(), (grid_s * np.array([_LEAST_GAIN, 1, 1])[:, None]).argmin(1).T
            axes.pcolormesh(
                _RATES_BPS / 1e6, _SPEEDS, winners, cmap=ListedColormap(COLOURS[:3]), vmin=0, vmax=2, rasterized=True
            )
            here = axes.plot(here_bps / 1e6, 1, "*", ms=15, color="white", mec="black", label="your setting")
            axes.set(xlabel=link, ylabel=device, xlim=_RATES_BPS[[0, -1]] / 1e6, ylim=_SPEEDS[[0, -1]])
            log_scale(axes.xaxis)
            log_scale(axes.yaxis)
            patches = [Patch(color=colour, label=name) for name, colour in zip(CHOICES, COLOURS, strict=False)]
            drawing.legend(handles=[*patches, *here], loc="outside upper left", ncols=4, columnspacing=1.0)
            charts.append(render(drawing, "svg"))
        for values, lines_s, label, here_value in (
            (_RATES_BPS / 1e6, grid_s[..., len(_SPEEDS) // 2].T, link, here_bps / 1e6),
            (_SPEEDS, self._latencies_s(here_bps, _SPEEDS), device, 1),
        ):
            with figure(5.4, 3.9) as drawing:
                axes = drawing.subplots()
                for name, line_s in zip(CHOICES, lines_s, strict=True):
                    axes.plot(values, 1e3 * line_s, label=name)
                axes.axvline(here_value, color=COLOURS[6], lw=1, ls=":", label="your setting")
                axes.set(xlabel=label, ylabel="latency (ms)", xlim=values[[0, -1]])
                axes.set_ylim(700 * lines_s.min(), 1400 * lines_s[np.isfinite(lines_s)].max())
                log_scale(axes.xaxis)
                log_scale(axes.yaxis)
                drawing.legend(loc="outside upper left", ncols=4, columnspacing=1.0)
                charts.append(render(drawing, "svg"))
        return charts
