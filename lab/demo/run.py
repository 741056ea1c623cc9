"""The demo: one device against one edge, shown as it happens, then beside the other choices."""

import json
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle, islice
from pathlib import Path
from typing import Any

from rich.console import Console

from ...base.stored import write_atomic
from ...device import Device, Result
from ...link import Link, parse_link
from ...link.fading import FadingLink
from ...models.inputs import Input
from ..preload import preloaded_device
from ..report.comparison import COMPARISON, COMPARISON_NAME, Compared, Comparison
from ..report.reading import LOG_NAME
from ..show.plan_view import size_text
from .draws import EvenDraws
from .view import Show, comparison_table, ms_text, parts_table

# The latency of device-only hardly depends on the channel, so a few runs will do.
_RIVALS = {"fixed cut {cut}": ("fixed", 30), "edge-only": ("edge-only", 30), "device-only": ("device-only", 8)}
_MADE_UP_INPUTS = 32


class Run:
    """One choice's results, and what it had to download first."""

    def __init__(self, results: Sequence[Result], device: Device) -> None:
        self.results = results
        self._download_s = device.plan.download_s
        self._download_bytes = sum(device.problem.profile.weights_bytes[: device.plan.placed])
        self._whole_s = self._mean_s("latency_s") + self._download_s / device.problem.objective.uses

    def summary(self) -> dict[str, float]:
        means = {f"{kind}_mean_s": self._mean_s(f"{kind}_s") for kind in ("predicted", "expected", "emulated")}
        own = {"count": len(self.results), "measured_mean_s": self._mean_s("latency_s"), **means}
        return own | {
            "forecast_s": self._mean_s("forecast_s"),
            "download_s": self._download_s,
            "whole_s": self._whole_s,
        }

    def compared(self, name: str) -> Compared:
        return Compared(
            name=name,
            count=len(self.results),
            forecast_s=self._mean_s("forecast_s"),
            measured_s=self._mean_s("latency_s"),
            emulated_s=self._mean_s("emulated_s"),
            download_bytes=self._download_bytes,
            download_s=self._download_s,
            whole_s=self._whole_s,
        )

    def _mean_s(self, name: str) -> float:
        return statistics.fmean(getattr(result, name) for result in self.results)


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

    def run(self, console: Console, edge: str) -> dict[str, Any]:
        """Run it, and write the log, the comparison and the summary into `out`. It returns the summary."""
        link = self._link()
        device, split = self._split(console, edge, link)
        summary = self._summary(device, split)
        choices = [split.compared(f"split ({device.plan.policy})")]

        console.print("\nNow the other choices, on the same link. Their downloads are counted, but not awaited...")
        for name, (policy, count) in _RIVALS.items():
            run = self._rival(edge, policy, split.results[:count])
            choices.append(run.compared(name.format(cut=run.results[-1].cut)))
            summary[policy.replace("-", "_")] = run.summary()

        uses = device.problem.objective.uses
        comparison = Comparison(split.results[-1].id, uses, isinstance(link, EvenDraws), tuple(choices))
        self._write(comparison, summary)

        console.print(comparison_table(comparison), parts_table(split.results))
        console.print(
            f"The forecasts were made before the run. 'In all' spreads each download over the {uses:g} inferences "
            "between two updates of the model."
        )
        if comparison.draws_are_even:
            console.print(
                "The fades were drawn evenly from the link's distribution, so that a short run represents it."
            )
        console.print(f"The least in all was {comparison.ranked[0].name}.", style="bold")
        return summary

    def _split(self, console: Console, edge: str, link: Link) -> tuple[Device, Run]:
        log = self.out / LOG_NAME
        set_aside(log)
        policy = self.policy or link.default_policy  # by name, so that all three choices send the same raw values
        with Show(console, link) as show:
            device = Device(
                edge, link=link, cache=self.cache, policy=policy, wait=True, log=log, observer=show, **self._options()
            )
        with device:
            downloaded = device.downloaded_bytes
            console.print(f"Downloaded {size_text(downloaded)}." if downloaded else "Nothing to download.")
            if device.untrained:
                console.print(f"{device.model_name} has random weights, so only its times count.")
            console.print(f"The forecast, before any inference: {ms_text(device.forecast_s)} on average.", style="bold")
            return device, Run(show.follow(device, self._sources(device, link, self.count)), device)

    def _rival(self, edge: str, policy: str, ours: Sequence[Result]) -> Run:
        """It meets a link with a memory at the same moments as the split did."""
        link = self._link()
        with preloaded_device(edge, link, cache=self.cache / "baselines", policy=policy, **self._options()) as rival:
            pairs = zip(self._sources(rival, link, len(ours)), ours, strict=True)
            return Run([rival.infer(source, start_s=result.start_s) for source, result in pairs], rival)

    def _write(self, comparison: Comparison, summary: dict[str, Any]) -> None:
        COMPARISON.save(self.out / COMPARISON_NAME, comparison)
        write_atomic(self.out / "summary.json", json.dumps(summary, indent=1).encode() + b"\n")

    def _expect(self, link: Link, count: int, device: Device) -> None:
        """Tell the link of a run that begins now."""
        if isinstance(link, EvenDraws):
            link.expect(count, device.plan.cut_probabilities)

    def _link(self) -> Link:
        link = parse_link(self.link, self.seed)
        return EvenDraws(link, self.seed) if isinstance(link, FadingLink) else link

    def _options(self) -> dict[str, Any]:
        return {**self.options, "example": list(map(Input.of, self.inputs))}

    def _sources(self, device: Device, link: Link, count: int) -> list[Any]:
        """The inputs of a run that begins now."""
        self._expect(link, count, device)
        made_up = (device.synthetic_input(self.seed + index) for index in range(_MADE_UP_INPUTS))
        return list(islice(cycle(self.inputs or made_up), count))

    def _summary(self, device: Device, run: Run) -> dict[str, Any]:
        return {
            "format": "splitwire.demo-summary",
            "format_version": 1,
            "model": device.model_name,
            "untrained": device.untrained,
            "link": self.link,
            "policy": device.plan.policy,
            "placed": device.placed,
            "downloaded_bytes": device.downloaded_bytes,
            **run.summary(),
            "cut_counts": [sum(one.cut == cut for one in run.results) for cut in range(device.stage_count + 1)],
        }


def set_aside(log: Path) -> None:
    """Keep an earlier run's log under another name, so that this run's report shows this run alone."""
    if log.exists():
        log.rename(next(old for n in range(1, 10**9) if not (old := log.with_suffix(f".{n}.jsonl")).exists()))
