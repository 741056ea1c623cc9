"""The demo on a user's pictures: a calibrated device against the plain scripts that would be run instead."""

import statistics
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import track
from rich.table import Table
from rich.text import Text

from ...base.errors import InputError
from ...base.text import printable
from ...device import Device, Result
from ...device.costs.estimator import Estimator, FirstEstimates
from ...device.device import deployment_of
from ...device.emulation.rig import EmulatedRig
from ...device.planning.quickest import QUICKEST
from ...device.transport.gauge import Gauge
from ...models.inputs import Input
from ...payloads.codecs import CODECS
from ...payloads.ladders import Cost, Ladder, Picture
from ...protos.offer import Offer
from ..forecast.choices import FILE_SCRIPT, GRAPH_SCRIPT
from ..forecast.scripts import script_name
from ..preload import preloaded_device
from ..report.comparison import Compared, Comparison
from ..report.reading import LOG_NAME, read_run
from ..report.stops import stops_of
from ..show.plan_view import size_text
from .run import Demo, Run, set_aside
from .view import figures_table, ms_text

OURS = "splitwire"

_TRIED = 4  # pictures, after which a script that is so many times slower than the best is not run further
_HOPELESS = 1.5
_NEVER_BYTES = 1e9


class _FileRig(EmulatedRig):
    """It sends every file that the edge takes as it is."""

    def estimator(self, first: FirstEstimates, offer: Offer, gauge: Gauge) -> Estimator:
        ladders = [one for one in first.ladders if one.first.cut]
        ladders.append(Ladder.of(Picture(0, "lossless"), Cost(_NEVER_BYTES)))
        files = first.files and first.files._replace(limits=offer.file_limits)
        return super().estimator(replace(first, ladders=ladders, files=files), offer, gauge)


class _FileSender(Device):
    _rig_class = _FileRig


class ScriptDemo(Demo):
    """Every choice holds its stages beforehand, wants the answer at the device, and meets the same link."""

    def run(self, console: Console, edge: str) -> dict[str, Any]:
        pictures = self.inputs[: self.count]
        offer, reply, truths = self._truths(edge, pictures)
        common: dict[str, Any] = self._options() | {"cache": self.cache, "result_at": "device", "reply": reply}

        set_aside(log := self.out / LOG_NAME)
        link = self._link()
        with preloaded_device(edge, link, policy=self.policy or QUICKEST, log=log, **common) as device:
            console.print(f"The forecast, before any inference: {ms_text(device.forecast_s)} on average.", style="bold")
            self._expect(link, len(pictures), device)
            ours = [device.infer(one) for one in _tracked(pictures, OURS, console)]
            summary = self._summary(device, Run(ours, device))
        choices = [_compared(OURS, ours, truths, is_script=False)]

        for name, device_class, options in _scripts(offer):
            link = self._link()
            options |= common | {"quick_decode": True, "audit_share": 0}
            with preloaded_device(edge, link, device_class, **options) as script:
                self._expect(link, len(pictures), script)
                results: list[Result] = []
                for picture, met in zip(_tracked(pictures, name, console), ours, strict=True):
                    results.append(script.infer(picture, start_s=met.start_s))
                    if len(results) >= _TRIED and _is_hopeless(results, choices[1:]):
                        break
            choices.append(_compared(name, results, truths, is_script=True))

        comparison = Comparison(ours[-1].id, 1.0, False, tuple(choices), against_scripts=True)
        summary["scripts"] = {one.name: vars(one) for one in choices[1:]}
        self._write(comparison, summary)
        console.print(_stops_table(log), _choices_table(comparison))
        console.print(
            "The scripts ran over splitwire's connection, and its bookkeeping was taken off their times. "
            "Downloads and audits are not counted."
        )
        console.print(comparison.saving, style="bold", soft_wrap=True)
        return summary

    def _truths(self, edge: str, pictures: Sequence[Path]) -> tuple[Offer, str, list[object]]:
        """The edge's offer, the shortest reply, and each picture's best class by the unsplit model."""
        options = {name: self.options[name] for name in ("engine", "threads", "security")}
        with Device(edge, placed=0, policy="edge-only", cache=self.cache, audit_share=0, **options) as device:
            offer = deployment_of(device).offer
        if offer.manifest.preprocessing is None or offer.manifest.preprocessing.picture_count > 1:
            raise InputError("--scripts is for a model that takes one picture. Drop it.")
        if offer.manifest.answer != "classes":
            return offer, {"boxes": "boxes", "map": "map"}.get(offer.manifest.answer, "output"), []
        with Device(edge, placed=0, policy="edge-only", codec="raw", cache=self.cache, **options) as device:
            return offer, "classes:1", [device.infer(one).top1 for one in pictures]


def _scripts(offer: Offer) -> Iterator[tuple[str, type[Device], dict[str, Any]]]:
    """The likely winners first."""
    for script in sorted(offer.scripts, key=lambda one: one.size_bytes):
        if script.codec in CODECS:
            yield script_name(script), Device, {"policy": "edge-only", "codec": script.codec}
    if not offer.manifest.tail:
        yield GRAPH_SCRIPT, Device, {"policy": "device-only", "codec": "raw"}
    yield FILE_SCRIPT, _FileSender, {"policy": "edge-only", "codec": "lossless"}


def _tracked(pictures: Sequence[Path], name: str, console: Console) -> Iterator[Input]:
    """The bar is drawn between inferences, and not by a thread beside them."""
    if not console.is_terminal:
        console.print(f"Running {name}...")
    shown = track(pictures, name, auto_refresh=False, console=console, transient=True, disable=not console.is_terminal)
    return map(Input.of, shown)


def _script_s(results: Sequence[Result]) -> float:
    return statistics.fmean(one.latency_s - one.measured.other_s for one in results)


def _is_hopeless(results: Sequence[Result], others: Sequence[Compared]) -> bool:
    return any(_script_s(results) > _HOPELESS * one.measured_s for one in others)


def _compared(name: str, results: Sequence[Result], truths: Sequence[object], is_script: bool) -> Compared:
    mean_s = _script_s(results) if is_script else statistics.fmean(one.latency_s for one in results)
    agreed = [one.top1 == truth for one, truth in zip(results, truths, strict=False)]
    return Compared(
        name=name,
        count=len(results),
        forecast_s=results[0].forecast_s or 0.0,
        measured_s=mean_s,
        emulated_s=statistics.fmean(one.emulated_s for one in results),
        download_bytes=0.0,
        download_s=0.0,
        whole_s=mean_s,
        payload_bytes=statistics.fmean(one.payload_bytes for one in results),
        agreement=statistics.fmean(agreed) if agreed else None,
    )


def _choices_table(comparison: Comparison) -> Table:
    table = figures_table("", "pictures", "mean time", "sends", "agreement")
    for one in comparison.choices:
        agreement = "" if one.agreement is None else f"{one.agreement:.0%}"
        table.add_row(one.name, str(one.count), ms_text(one.measured_s), size_text(one.payload_bytes), agreement)
    return table


def _stops_table(log: Path) -> Table:
    table = figures_table("where pictures stopped", "share", "forecast", "mean time", "forecast")
    stops = stops_of(read_run(log))
    for stop in stops.rows if stops else ():
        share, time = (f"{stop.forecast.share:.0%}", ms_text(stop.forecast.latency_s)) if stop.forecast else ("0%", "")
        table.add_row(Text(printable(stop.title)), f"{stop.share:.0%}", share, ms_text(stop.latency_s), time)
    return table
