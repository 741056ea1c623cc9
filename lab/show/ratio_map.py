"""The map of where splitwire gains, as a forecast models it and as a benchmark measures it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes


class Cell(NamedTuple):
    """splitwire's time over the best plain script's, the `way` that it takes, and that `script`."""

    ratio: float
    way: str
    script: str


def draw_ratios(
    axes: Axes, cells: Sequence[Sequence[Cell]], rates_mbps: Sequence[float], devices: Sequence[str]
) -> None:
    """A row for each device, the quickest at the bottom, and a column for each rate. Blue is a gain."""
    ratios = np.array([[cell.ratio for cell in row] for row in cells])
    axes.imshow(np.log(ratios), cmap="RdBu_r", vmin=-1, vmax=1, origin="lower", aspect="auto")
    for down, across in np.ndindex(ratios.shape):
        cell = cells[down][across]
        colour = "black" if 0.55 < cell.ratio < 1.8 else "white"
        axes.text(across, down, f"{cell.ratio:.2f}", ha="center", va="bottom", size=13, weight="bold", color=colour)
        axes.text(
            across, down - 0.05, f"{cell.way}\nagainst {cell.script}", ha="center", va="top", size=8, color=colour
        )
    axes.set_xticks(range(len(rates_mbps)), [f"{rate:,.3g}" if rate < 100 else f"{rate:,.0f}" for rate in rates_mbps])
    axes.set_yticks(range(len(devices)), devices)
    axes.set_xlabel("link (Mbit/s)")
    axes.grid(False)
