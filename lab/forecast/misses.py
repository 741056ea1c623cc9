"""Holds rehearsed inferences against what the device's own formula expects of them."""

import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ...device import Device, Parts, Result
from ...device.costs.profiling import header_of_input
from ...device.device import deployment_of, forecast_now
from ...device.planning.forecast import Ending, Forecast, RunForecast
from ...models.inputs import Input
from ...policy.strategies.throughput import Loads
from .choices import Rehearsal, way_names
from .sizes import file_bytes, time_per_byte_s


class Run(NamedTuple):
    """One rehearsed inference."""

    result: Result
    given: Input


Spells = Sequence[Sequence[Run]]


def rehearsal_of(device: Device, spells: Spells, examples: Sequence[Input], emulated: bool) -> Rehearsal:
    """That of a device which has just planned again. An `emulated` link was hurried, and is known anyway."""
    forecast = forecast_now(device)
    cases = forecast.cases()
    ways = way_names(deployment_of(device).estimator.costs, device.problem.channel.median_rate_bps())
    agreement = sum(one.share * one.agreement for one in cases)
    planned = Rehearsal(device.problem, device.plan, ways, cases=cases, agreement=min(agreement, 1.0))
    if planned.is_free:
        return _by_rung(planned, forecast, spells, emulated)
    return _by_size(planned, spells, examples, emulated)


def _by_rung(planned: Rehearsal, forecast: RunForecast, spells: Spells, emulated: bool) -> Rehearsal:
    """Each rung's mean miss counts with its forecast share, since a few inferences meet the rungs by luck."""

    def counted_s(parts: Parts) -> float:
        return parts.total_s - (parts.upload_s + parts.reply_s if emulated else 0.0)

    def missed(run: Run) -> tuple[Ending, float]:
        result = run.result
        ending = Ending.of(result.way, result.cut, result.codec)
        alike = [one for one in forecast.cases_for(header_of_input(run.given)) if one.ending == ending]
        expected_s = counted_s(result.predicted)  # it took a ladder that the plan has since left
        if alike:
            unaudited_s = [counted_s(one.parts) - one.audits_s for one in alike]
            expected_s = statistics.fmean(unaudited_s, [one.share for one in alike])
        return ending, counted_s(result.measured) - expected_s

    misses = [list(map(missed, spell)) for spell in spells]
    by_ending: dict[Ending, list[float]] = defaultdict(list)
    for ending, miss_s in (one for spell in misses for one in spell):
        by_ending[ending].append(miss_s)
    means_s = defaultdict(float, {ending: statistics.fmean(own) for ending, own in by_ending.items()})

    mean_miss_s = sum(one.share * means_s[one.ending] for one in planned.cases)
    return replace(
        planned,
        plan=replace(planned.plan, latency_s=Forecast.of(planned.cases).total_s),
        cases=[one._replace(parts=one.parts + Parts(other_s=means_s[one.ending])) for one in planned.cases],
        misses_s=[[miss_s - means_s[ending] + mean_miss_s for ending, miss_s in spell] for spell in misses],
    )


def _by_size(planned: Rehearsal, spells: Spells, examples: Sequence[Input], emulated: bool) -> Rehearsal:
    """A policy's plan is for the mean file, so each miss is corrected for its own file's size."""
    loads = Loads(planned.problem)
    busy_s = loads.device_s + loads.edge_s

    def miss_s(run: Run) -> float:
        one = run.result
        if emulated:
            return float(one.latency_s - one.measured.upload_s - one.measured.reply_s - busy_s[one.cut])
        return one.latency_s - planned.plan.latency_s

    runs = [run for spell in spells for run in spell]
    per_byte_s = time_per_byte_s([file_bytes(run.given) for run in runs], list(map(miss_s, runs)))
    sizes_bytes = list(map(file_bytes, examples))
    mean_bytes = statistics.fmean(sizes_bytes)
    return replace(
        planned,
        misses_s=[[miss_s(run) - per_byte_s * (file_bytes(run.given) - mean_bytes) for run in one] for one in spells],
        scatter_s=[per_byte_s * (size_bytes - mean_bytes) for size_bytes in sizes_bytes],
    )
