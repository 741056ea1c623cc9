"""The report's charts."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ...policy.checks import Floats
from ..show.plan_view import cost_unit
from ..show.plots import COLOURS, figure, render
from .reading import PARTS, Run

MEASURED, PREDICTED, PAPER, MUTED = COLOURS[0], COLOURS[1], COLOURS[2], "#9AA3AD"
_MOST_POINTS = 1500
_TIMELINE_INFERENCES = 60


@dataclass(frozen=True)
class Chart:
    """A picture, and how to read it."""

    title: str
    caption: str
    svg: bytes


def draw_charts(run: Run, cycle_model_s: Floats, expected: str) -> list[Chart]:
    """Every chart, in the page's order. The last is of the estimates made afterwards.

    `expected` is "forecast", or for a log without one "predicted".
    """

    def chart(title: str, caption: str, draw: Callable[[Axes], None]) -> Chart:
        with figure(5.4, 3.5) as drawing:
            draw(drawing.subplots())
            drawing.legend(loc="outside upper left", ncols=3, columnspacing=1.0, handletextpad=0.4)
            return Chart(title, caption, render(drawing, "svg"))

    records, plan = run.records, run.plan
    measured_ms, predicted_ms = (
        1e3 * np.array([getattr(one, f) for one in records]) for f in ("latency_s", "predicted_s")
    )
    shown = np.unique(np.linspace(0, len(records) - 1, _MOST_POINTS).astype(int))

    def scatter(axes: Axes) -> None:
        axes.plot(measured_ms[shown], 1e3 * cycle_model_s[shown], "x", ms=5, color=PAPER, label="paper's model, fitted")
        axes.plot(measured_ms[shown], predicted_ms[shown], "o", ms=4, alpha=0.8, color=PREDICTED, label="estimate")
        ends = [measured_ms[shown].min(), measured_ms[shown].max()]
        axes.plot(ends, ends, color=MUTED, lw=1, zorder=1, label="exact")
        axes.set(xlabel="measured (ms)", ylabel="estimated afterwards (ms)")

    def in_order(axes: Axes) -> None:
        axes.plot(shown + 1, measured_ms[shown], "o-", ms=3, lw=1, color=MEASURED, label="measured")
        name, label = ("forecast_s", "forecast") if expected == "forecast" else ("expected_s", "plan's expectation")
        expected_ms = [1e3 * getattr(records[index], name) for index in shown]
        axes.plot(shown + 1, expected_ms, "--", drawstyle="steps-post", color=PREDICTED, label=label)
        axes.set(xlabel="inference", ylabel="latency (ms)", ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))

    def parts(axes: Axes) -> None:
        rows = np.arange(len(PARTS))
        for side, shift, colour in (("measured", -0.2, MEASURED), (expected, 0.2, PREDICTED)):
            axes.barh(rows + shift, 1e3 * mean_parts_s(run, side), 0.4, color=colour, label=side)
        axes.set(xlabel="mean time (ms)", yticks=rows, yticklabels=list(PARTS.values()), ylim=(len(PARTS) - 0.5, -0.5))

    def distribution(axes: Axes) -> None:
        ordered = np.sort(measured_ms)[shown]
        shares = 100 * (shown + 1) / len(measured_ms)
        axes.step([ordered[0], *ordered], [0, *shares], where="post", color=MEASURED, label="measured")
        axes.set(xlabel="latency (ms)", ylabel="inferences at least this fast (%)")

    def cuts(axes: Axes) -> None:
        planned, observed = np.zeros((2, len(plan.multiply_adds) + 1))
        for record in records:
            chances = run.plans[record.plan_id].cut_probabilities[: len(planned)]
            planned[: len(chances)] += chances
            observed[record.cut] += 1
        places = np.arange(len(planned))
        for counts, shift, colour, label in (
            (observed, -0.2, MEASURED, "observed"),
            (planned, 0.2, PREDICTED, "planned"),
        ):
            axes.bar(places + shift, 100 * counts / len(records), 0.4, color=colour, label=label)
        axes.set(xlabel="cut", ylabel="share of inferences (%)")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))

    def timeline(axes: Axes) -> None:
        first, radio = records[:_TIMELINE_INFERENCES], plan.problem.channel.radio
        points: dict[str, list[tuple[float, float]]] = {"went on": [], "sent": [], "threshold": []}
        for record in first:
            values = record.snr_db or [rate_bps / 1e6 for rate_bps in record.rates_bps]
            for cut, (at_s, value) in enumerate(zip(record.read_at_s, values, strict=True)):
                time_s = record.start_s - first[0].start_s + at_s
                points["sent" if cut == record.cut else "went on"].append((time_s, value))
                if cut == record.cut and len(first) <= _TIMELINE_INFERENCES / 2:
                    axes.annotate(str(cut), (time_s, value), (0, 5), textcoords="offset points", ha="center", size=7)
                if cut < len(record.thresholds) and 0 < (snr := record.thresholds[cut]) < 1e6:
                    points["threshold"].append(
                        (time_s, 10 * np.log10(snr) if record.snr_db else radio.rate_bps(snr) / 1e6)
                    )
        for (label, pairs), marker, colour in zip(points.items(), ".o_", (MUTED, MEASURED, PREDICTED), strict=True):
            if pairs:
                axes.plot(*zip(*pairs, strict=True), marker, ms=5, color=colour, label=label)
        axes.set(xlabel="time (s)", ylabel="SNR (dB)" if plan.reports_snr else "rate (Mbit/s)")

    def placement(axes: Axes) -> None:
        costs = scale * np.array(plan.cost_by_placed)
        axes.plot(costs, "o-", ms=4, color=MEASURED, label="expected cost")
        axes.plot(plan.placed, costs[plan.placed], "*", ms=14, color=PREDICTED, label="placed")
        axes.set(xlabel="stages on the device", ylabel=f"cost per inference ({unit})", ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))

    def ages(axes: Axes) -> None:
        frames = [records[index] for index in shown if records[index].age_s is not None]
        for name, colour, label in (("age_s", MEASURED, "age"), ("latency_s", MUTED, "latency")):
            times_ms = [1e3 * getattr(one, name) for one in frames]
            axes.plot([one.frame or 0 for one in frames], times_ms, ".", ms=4, color=colour, label=label)
        axes.set(xlabel="frame", ylabel="time (ms)", ylim=(0, None))

    age_caption = "Age counts from a frame's arrival. If it climbs, delay is building up."
    streamed = [chart("Frame by frame", age_caption, ages)] if any(one.age_s is not None for one in records) else []
    objective = plan.problem.objective
    scale, unit = cost_unit(objective)
    cost = "the time between two answers" if plan.policy == "throughput" else "latency"
    cost += " and modelled energy" * bool(objective.energy_weight)
    return [
        chart("Where the time went", "A miss shows here as the part whose bars differ.", parts),
        *streamed,
        chart("Inference by inference", "The dashed line is a mean, said before the channel was seen.", in_order),
        chart("Latency distribution", "A long flat top is a tail of deep fades or stalls.", distribution),
        chart("Planned and observed cuts", "A cut is the number of stages that the device ran before it sent.", cuts),
        chart(
            "The channel and the decisions",
            f"The first {_TIMELINE_INFERENCES} inferences at most. In a short run, digits mark the cuts.",
            timeline,
        ),
        chart(
            "Cost by placement", f"The last plan: {cost}, with the download over {objective.uses:g} uses.", placement
        ),
        chart("Against the measurements", "They know each inference's cut and channel, and forecast nothing.", scatter),
    ]


def mean_parts_s(run: Run, side: str) -> Floats:
    """The mean of each of PARTS, "measured", "forecast" or "predicted"."""
    means: Floats = np.mean([[getattr(getattr(one, side), part) for part in PARTS] for one in run.records], axis=0)
    return means
