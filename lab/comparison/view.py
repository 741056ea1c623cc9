"""A comparison of policies, as a table and as a plot."""

from collections.abc import Mapping

from rich import box
from rich.table import Table
from rich.text import Text

from ...base.stored import PathLike
from ...base.text import number_text, printable
from ..streams import StreamScore
from .scoring import CLAIRVOYANT, Interval, Score


def latency_table(scores: Mapping[str, Score], simulated: Mapping[str, Score]) -> Table:
    """Each policy's latency in ms, with its simulated mean beside it if there is one."""
    table = _table("latency, ms", "mean", "p50", "p99", *(["simulated"] if simulated else []))
    for name, one in scores.items():
        cells = [
            _with_interval(value, interval, 1e3)
            for value, interval in ((one.mean_s, one.mean_s_ci), (one.p50_s, one.p50_s_ci), (one.p99_s, one.p99_s_ci))
        ]
        table.add_row(
            Text(printable(name)), *cells, *([number_text(simulated[name].mean_s * 1e3)] if simulated else [])
        )
    if simulated:
        table.add_row(CLAIRVOYANT, "", "", "", number_text(simulated[CLAIRVOYANT].mean_s * 1e3))
    return table


def cost_table(scores: Mapping[str, Score]) -> Table:
    """What each policy spends, and its cost with the download. The cheapest real policy is bold."""
    table = _table("", "energy, mJ", "sent, kB", "placed", "download", "cost")
    least = min((one.cost for name, one in scores.items() if name != CLAIRVOYANT), default=None)
    for name, one in scores.items():
        table.add_row(
            Text(printable(name)),
            _with_interval(one.energy_j, one.energy_j_ci, 1e3),
            _with_interval(one.sent_bytes, one.sent_bytes_ci, 1e-3),
            str(one.placed),
            f"{number_text(one.download_s)} s",
            f"{one.cost:.4g}",
            style="bold" if one.cost == least else None,
        )
    return table


def stream_table(scores: Mapping[str, StreamScore]) -> Table:
    """Each policy on a live source."""
    table = _table("stream", "frames/s", "dropped", "age, ms", "p99", "device busy", "link", "edge")
    for name, one in scores.items():
        ages = (number_text(1e3 * age_s) for age_s in (one.mean_age_s, one.p99_age_s))
        busy = (f"{share:.0%}" for share in (one.device_busy, one.link_busy, one.edge_busy))
        table.add_row(
            name, number_text(one.frame_rate), f"{one.dropped / (one.dropped + one.answered):.0%}", *ages, *busy
        )
    return table


def plot_comparison(path: PathLike, title: str, scores: Mapping[str, Score]) -> None:
    """Draw latency, energy and bytes for each policy, with their intervals."""
    from ..show.plots import COLOURS, figure, log_scale, save

    rows = range(len(scores))
    with figure(11, 1.7 + 0.36 * len(scores)) as drawing:
        latency, energy, sent = drawing.subplots(1, 3, sharey=True, width_ratios=[2, 1, 1])

        def spread(name: str, scale: float) -> tuple[list[float], list[list[float]]]:
            values = [getattr(one, name) * scale for one in scores.values()]
            ends = [getattr(one, f"{name}_ci") for one in scores.values()]
            return values, [
                [abs(end[side] * scale - x) for x, end in zip(values, ends, strict=True)] for side in (0, 1)
            ]

        for name, shift, marker, colour in (("p50", -0.22, "s", 2), ("mean", 0, "o", 0), ("p99", 0.22, "^", 1)):
            values, errors = spread(f"{name}_s", 1e3)
            heights = [row + shift for row in rows]
            latency.errorbar(values, heights, xerr=errors, fmt=marker, ms=5, color=COLOURS[colour], label=name)
        log_scale(latency.xaxis)
        latency.set(xlabel="latency (ms)", yticks=rows, yticklabels=list(scores), ylim=(len(scores) - 0.5, -0.5))
        colours = [COLOURS[6 if name == CLAIRVOYANT else 5] for name in scores]
        for axes, name, scale, label in (
            (energy, "energy_j", 1e3, "modelled energy (mJ)"),
            (sent, "sent_bytes", 1e-3, "sent (kB)"),
        ):
            values, errors = spread(name, scale)
            axes.barh(rows, values, 0.6, xerr=errors, color=colours)
            axes.set_xlabel(label)
        drawing.legend(loc="outside lower center", ncols=3, title="whiskers: 95% confidence")
        drawing.suptitle(title, wrap=True)
        save(drawing, path)


def _table(first: str, *headings: str) -> Table:
    table = Table(first, box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0))
    for heading in headings:
        table.add_column(heading, justify="right")
    return table


def _with_interval(value: float, interval: Interval, scale: float) -> Text:
    low, high = (number_text(end * scale) for end in interval)
    return Text.assemble(number_text(value * scale), (f" ({low}-{high})", "dim"))
