"""Figures 7 to 14, each with a panel per floor and a CSV of exactly what it draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.axes import Axes

from ...base.csv_writer import write_csv
from ...policy.checks import Floats
from ..show import plots
from .results import COST_USES, DISTANCE_M, DISTANCES_M, MODELS, USES, Results, Study, floor_name

_COST = "Cost Z (0.5 x seconds + 0.5 x joules)"
_PLACED = "Stages placed, M"
_DISTANCE = "Distance, d (m)"
_STYLES = {"optimal": "-o", "one-step": "--x", "hybrid": ":s"}


@dataclass(frozen=True)
class _Series:
    column: str
    label: str
    values: Floats
    style: str
    colour: int


@dataclass(frozen=True)
class _Kind:
    """A pair of figures: the first for the autoencoder, the next for AlexNet."""

    first_number: int
    title: str
    x_column: str
    x_label: str
    x_values: Sequence[int]
    y_label: str
    series: Callable[[Results], list[_Series]]
    counts_stages: bool = False


def _probabilities(results: Results) -> list[_Series]:
    return [
        _Series("proposition_4_2", "Proposition 4.2, as in the paper", results.monotone[1:], "-o", 0),
        _Series("same_cut_probability", "both rules take the same cut (exact)", results.same_cut[1:], "--x", 1),
    ]


def _costs(by_algorithm: dict[str, Floats], start: int = 0) -> list[_Series]:
    return [
        _Series(f"{name}_cost".replace("-", "_"), name, costs[start:], _STYLES[name], colour)
        for colour, (name, costs) in enumerate(by_algorithm.items())
    ]


def _placements(results: Results) -> list[_Series]:
    return [
        _Series(
            f"{name}_placed_uses_{uses:g}".replace("-", "_"),
            f"{name}, K = {uses:g}",
            results.placed_by_distance[name, uses],
            _STYLES[name],
            colour,
        )
        for colour, uses in enumerate(USES)
        for name in ("optimal", "one-step")
    ]


_KINDS = (
    _Kind(
        7,
        f"optimality of the one-step rule at {DISTANCE_M:g} m",
        "placed",
        _PLACED,
        range(1, 9),
        "Probability",
        _probabilities,
    ),
    _Kind(
        9,
        f"cost of both rules at {DISTANCE_M:g} m, K = inf",
        "placed",
        _PLACED,
        range(1, 9),
        _COST,
        lambda results: _costs(results.cost_by_placed, start=1),
    ),
    _Kind(
        11,
        "best placement by distance",
        "distance_m",
        _DISTANCE,
        DISTANCES_M,
        "Best placement, M* (stages)",
        _placements,
        counts_stages=True,
    ),
    _Kind(
        13,
        f"cost by distance, K = {COST_USES:g}",
        "distance_m",
        _DISTANCE,
        DISTANCES_M,
        _COST,
        lambda results: _costs(results.cost_by_distance),
    ),
)


def write_figures(study: Study, folder: Path, image_format: str = "png") -> list[Path]:
    """Write `figure-07` to `figure-14` as images and as CSV, and return the images' paths."""
    written = []
    for kind in _KINDS:
        for number, model in enumerate(MODELS, kind.first_number):
            panels = {floor_db: kind.series(models[model]) for floor_db, models in study.items()}
            path = folder / f"figure-{number:02}.{image_format}"
            _write_data(path.with_suffix(".csv"), kind, panels)
            _draw(path, f"Figure {number}. {MODELS[model]}: {kind.title}", kind, panels)
            written.append(path)
    return written


def _write_data(path: Path, kind: _Kind, panels: dict[float, list[_Series]]) -> None:
    columns = [series.column for series in next(iter(panels.values()))]
    rows = (
        [floor_db, *row]
        for floor_db, panel in panels.items()
        for row in zip(kind.x_values, *(series.values.tolist() for series in panel), strict=True)
    )
    write_csv(path, ["snr_floor_db", kind.x_column, *columns], rows)


def _draw(path: Path, title: str, kind: _Kind, panels: dict[float, list[_Series]]) -> None:
    with plots.figure(10, 4.6) as drawing:
        row = drawing.subplots(1, len(panels), sharey=True)
        for axes, (floor_db, panel) in zip(row, panels.items(), strict=True):
            _draw_panel(axes, kind, panel)
            axes.set_title(f"SNR floor {floor_name(floor_db)}")
        row[0].set_ylabel(kind.y_label)
        note = (
            "Of equal costs the fewest stages are placed. Lines are shifted apart a little."
            if kind.counts_stages
            else None
        )
        drawing.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, title=note)
        drawing.suptitle(title)
        plots.save(drawing, path)


def _draw_panel(axes: Axes, kind: _Kind, panel: list[_Series]) -> None:
    for index, series in enumerate(panel):
        shift = 0.05 * (index - (len(panel) - 1) / 2) if kind.counts_stages else 0
        colour = plots.COLOURS[series.colour]
        axes.plot(
            kind.x_values,
            series.values + shift,
            series.style,
            color=colour,
            label=series.label,
            markersize=5,
            markerfacecolor="none",
            linewidth=1.3,
        )
    axes.set_xlabel(kind.x_label)
    if kind.counts_stages:
        axes.set(yticks=range(9), ylim=(-0.5, 8.5))
