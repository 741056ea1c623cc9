"""Draws what each cut of a model sends, and what the device must do and hold to reach it."""

from itertools import accumulate

from matplotlib.ticker import EngFormatter, LogLocator, PercentFormatter

from ...base.stored import PathLike
from ...stages.model import SplitModel
from .inspection import describe
from .plots import COLOURS, figure, log_scale, save

_LONGEST_LABEL = 44


def plot_stages(path: PathLike, model: SplitModel) -> None:
    """Write the figure: one row for each cut, named after the stage before it."""
    document = describe(model, None)
    stages = document["stages"]
    sizes = [max(size, 1) for size in (document["input_bytes"], *(stage["output_bytes"] for stage in stages))]
    cuts = range(len(sizes))
    names = ["(input)", *(_shortened(stage["name"]) for stage in stages)]
    with figure(10, 1.8 + 0.2 * max(len(sizes), 9)) as drawing:
        sent, held = drawing.subplots(1, 2, sharey=True)
        sent.barh(cuts, sizes, color=[COLOURS[2] if size < sizes[0] else COLOURS[6] for size in sizes], height=0.7)
        sent.axvline(sizes[0], color="black", linestyle=":", linewidth=1)
        sent.set(xlim=(min(sizes) / 3, max(sizes) * 1.5), ylim=(len(sizes) - 0.4, -0.6))
        log_scale(sent.xaxis)
        sent.xaxis.set_major_locator(LogLocator(subs=(1, 3) if max(sizes) < 30 * min(sizes) else (1,)))
        sent.xaxis.set_major_formatter(EngFormatter("B"))
        sent.set_yticks(cuts, [f"{name}  {cut}" for cut, name in enumerate(names)], fontsize=8)
        sent.set_title("Sent at the cut (green: less than the input)")
        for key, label, colour in (("multiply_adds", "multiply-adds", 0), ("weights_bytes", "weights", 1)):
            totals = [0, *accumulate(stage[key] for stage in stages)]
            shares = [total / (totals[-1] or 1) for total in totals]
            held.plot(shares, cuts, marker="o", markersize=3, color=COLOURS[colour], label=label)
        held.xaxis.set_major_formatter(PercentFormatter(1))
        held.set_title("Share of the model before the cut")
        drawing.legend(loc="outside lower right", ncols=2)
        for axes in (sent, held):
            axes.grid(axis="y", visible=False)
        drawing.suptitle(model.manifest.name)
        save(drawing, path)


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_LABEL else "..." + name[3 - _LONGEST_LABEL :]
