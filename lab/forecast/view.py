"""A forecast in the terminal, as JSON, and as a page."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

from rich import box
from rich.table import Table

from ...base.stored import write_atomic
from ...device.records import RungForecast
from ..show.plan_view import size_text
from .choices import (
    CHOICES,
    DEVICE_ONLY,
    EDGE_ONLY,
    FIXED_SPLIT,
    GRAPH_SCRIPT,
    PLAIN_REHEARSED_SHARE,
    SPLIT,
    Choice,
    choices_of,
    really_splits,
)
from .rehearsal import Rehearsed
from .verdict import verdict
from .video import Flow, video_verdict

_OURS = (SPLIT, FIXED_SPLIT, EDGE_ONLY, DEVICE_ONLY)


class NextStep(NamedTuple):
    """A command, and the words that lead to it."""

    lead: str
    command: str


class Sheet(NamedTuple):
    """A table of texts. Each row begins with its name."""

    title: str
    rows: dict[str, dict[str, str]]

    @property
    def headings(self) -> list[str]:
        """Those after the names."""
        return list(next(iter(self.rows.values())))

    def table(self) -> Table:
        """For the terminal."""
        table = Table(self.title, box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0), pad_edge=False)
        for heading in self.headings:
            table.add_column(heading, justify="right")
        for name, cells in self.rows.items():
            table.add_row(name, *cells.values())
        return table


class Forecast:
    """All that is said. `setting` names the device and the link.

    Attributes:
        shown: The choices and scripts. A split that is none gives way to the best fixed one.
        left_out: A sentence for each thing that it could not take into account.
        next_step: What to do next, and the command for it.
    """

    def __init__(self, rehearsed: Rehearsed, setting: str, round_trip_s: float) -> None:
        self.model = rehearsed.model
        self.setting = setting
        self._rehearsed = rehearsed
        self._round_trip_s = round_trip_s
        self._problem = rehearsed.rehearsals[SPLIT].problem
        self._choices = choices_of(rehearsed.rehearsals)

        self.splits = really_splits(rehearsed.rehearsals[SPLIT])
        hidden = FIXED_SPLIT if self.splits else SPLIT
        self.shown = {name: self._choices[name] for name in sorted(self._choices, key=_place) if name != hidden}
        self.verdict = verdict(self.shown, self._problem.objective.uses)
        self.video_verdict = video_verdict(rehearsed.flows) if rehearsed.flows else None
        self.next_step = NextStep("", "")
        self.left_out: list[str] = []
        if names := [name for name, one in self.shown.items() if not one.knows_p95 and name in CHOICES]:
            self.left_out.append(
                f"Too little of {' and '.join(names)} was rehearsed for a 95th percentile. "
                "A rehearsal with a longer --seconds gives one."
            )

    @property
    def is_calibrated(self) -> bool:
        """Whether the edge has a calibration."""
        return self._rehearsed.estimator.first.is_calibrated

    @property
    def lacks_picture_scripts(self) -> bool:
        """Whether the model takes pictures, and yet no script that codes them is compared."""
        return self._rehearsed.estimator.first.files is not None and not self._rehearsed.coding_s

    @property
    def rungs(self) -> dict[str, RungForecast]:
        """Where the inputs stop under splitwire's best choice, the quickest first."""
        rungs = self.shown[self.verdict.choice].rungs
        return dict(sorted(rungs.items(), key=lambda item: item[1].latency_s))

    def sheets(self) -> list[Sheet]:
        """The figures for one input at a time."""
        return [
            Sheet("one input", {name: _times(one) for name, one in self.shown.items()}),
            Sheet("its price", {name: _price(one) for name, one in self.shown.items()}),
        ]

    def rung_sheet(self) -> Sheet:
        """Those of each rung, if there are any `rungs`."""
        return Sheet("where inputs stop", {title: _rung(one) for title, one in self.rungs.items()})

    def video_sheet(self) -> Sheet:
        """Those for a stream, if there is a `video_verdict`."""
        return Sheet("the video", {name: _flow(one) for name, one in self._rehearsed.flows.items()})

    def document(self) -> dict[str, Any]:
        """For --json."""
        channel = self._problem.channel
        video = {name: asdict(one) for name, one in self._rehearsed.flows.items()}
        return {
            "model": self.model,
            "best": self.verdict.best,
            "is_clear": self.verdict.is_clear,
            "verdict": self.verdict.sentence,
            "gains": self.verdict.gains,
            "best_choice": self.verdict.choice,
            "best_script": self.verdict.script,
            "next": self.next_step.command,
            "left_out": self.left_out,
            "calibrated": self.is_calibrated,
            "splits": self.splits,
            "uses": self._problem.objective.uses,
            "uplink_bps": channel.median_rate_bps(),
            "downlink_bps": channel.downlink_bps,
            "choices": {name: asdict(one) for name, one in self._choices.items() if name in CHOICES},
            "scripts": {name: asdict(one) for name, one in self._choices.items() if name not in _OURS},
            "fixed_split": asdict(self._choices[FIXED_SPLIT]) if FIXED_SPLIT in self._choices else None,
            "video": {"verdict": self.video_verdict, "flows": video} if video else None,
        }

    def write_page(self, path: Path) -> None:
        """One self-contained page."""
        from ..show.pages import render_page
        from .charts import Charts

        device_only = self._choices[DEVICE_ONLY]
        graph_share = self._choices.get(GRAPH_SCRIPT, device_only).mean_s / device_only.mean_s
        # The split may have run no stage, and then knows only their profile.
        stage_s = self._rehearsed.rehearsals[DEVICE_ONLY].problem.profile.device_s
        model = replace(self._rehearsed.estimator.costs, stage_s=stage_s)
        charts = Charts(model, self._problem.channel, self._round_trip_s, graph_share, self._rehearsed.coding_s)
        write_atomic(path, render_page(__package__, forecast=self, charts=charts))


def _place(name: str) -> int:
    return _OURS.index(name) if name in _OURS else len(_OURS)


def _rung(one: RungForecast) -> dict[str, str]:
    return {"share": f"{one.share:.0%}", "mean, ms": _thousandths(one.latency_s), "sends": size_text(one.payload_bytes)}


def _times(one: Choice) -> dict[str, str]:
    usual = [way for way, share in one.ways.items() if share >= 1 - PLAIN_REHEARSED_SHARE]
    return {
        "usual way": " or ".join(usual[:2] or [*one.ways][:1]),
        "mean, ms": _thousandths(one.mean_s),
        "95% interval": f"{_thousandths(one.low_s)} to {_thousandths(one.high_s)}",
        "p95, ms": _thousandths(one.p95_s) if one.knows_p95 else "",
        "a second": f"{one.frame_rate:,.1f}",
    }


def _price(one: Choice) -> dict[str, str]:
    pays_after = f"{one.payback_uses:,} uses" if one.payback_uses else "never"
    return {
        "sends": size_text(one.size_bytes),
        "agreement": "" if one.agreement is None else f"{one.agreement:.1%}",
        "mJ, modelled": _thousandths(one.energy_j),
        "download": f"{size_text(one.download_bytes)}, {one.download_s:,.0f} s" if one.download_s else "none",
        "pays after": pays_after if one.download_s else "",
    }


def _flow(one: Flow) -> dict[str, str]:
    ways = [way if share == 1 else f"{way} {share:.0%}" for way, share in one.ways.items() if share >= 0.05]
    return {
        "ways": ", ".join(ways),
        "a second": f"{one.frame_rate:,.1f}",
        "95% interval": f"{one.low_rate:,.1f} to {one.high_rate:,.1f}",
        "age, ms": "grows" if one.age_s is None else _thousandths(one.age_s),
        "sends": size_text(one.size_bytes),
    }


def _thousandths(value: float) -> str:
    return f"{value * 1e3:,.{2 if value < 0.01 else 1 if value < 0.1 else 0}f}"
