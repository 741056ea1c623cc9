"""A plan explained in an 80-column terminal."""

import math
from collections.abc import Callable, Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ...base.text import printable
from ...policy import Objective, Plan, Problem, Radio, ThresholdRule
from ...policy.placement import baseline_costs, cost_breakdown

_MAX_ROWS = 20
_BAR_WIDTH = 14
_NAME_WIDTH = 16


def show_plan(console: Console, problem: Problem, plan: Plan, *, rates: bool = False) -> None:
    """Print the placement, the rule and the savings. Thresholds are in dB, or with `rates` in Mbit/s."""
    headline = f"Place {plan.placed} of {problem.profile.stage_count} stages on the device ({printable(plan.policy)})"
    console.print(Text(headline, style="bold"))
    console.print(_placements(problem, plan))
    console.print(_cuts(problem, plan, rates, console.options.ascii_only))
    for line in _summary(problem, plan):
        console.print(Text(line))


def stage_name(problem: Problem, cut: int) -> str:
    """What is sent at a cut: the input, or the output of the stage with this name."""
    if cut == 0:
        return "input"
    return printable(problem.profile.names[cut - 1]) if problem.profile.names else f"stage {cut}"


def threshold_text(threshold: float, radio: Radio, rates: bool = False) -> str:
    """When a threshold sends, in words."""
    if threshold in (0, math.inf):
        return "never" if threshold else "always"
    if rates:
        return f">= {radio.rate_bps(threshold) / 1e6:.4g} Mbit/s"
    return f">= {10 * math.log10(threshold):.1f} dB"


def size_text(size_bytes: float) -> str:
    """A size in B, kB, MB or GB."""
    for unit, scale in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size_bytes >= 0.9995 * scale:
            return f"{size_bytes / scale:.3g} {unit}"
    return f"{size_bytes:.3g} B"


def _placements(problem: Problem, plan: Plan) -> Table:
    parts = cost_breakdown(problem, plan)
    columns = {"compute": parts.compute, "upload": parts.upload, "download": parts.download} if parts else {}
    columns["cost"] = plan.cost_by_placed
    scale, unit = cost_unit(problem.objective)
    table = _table("placed", *(f"{name}, {unit}" for name in columns))
    table.add_column("")
    last = problem.profile.stage_count

    def cells(placed: int) -> list[str]:
        costs = (_amount(scale * column[placed]) for column in columns.values())
        return [str(placed), *costs, "<- this plan" if placed == plan.placed else ""]

    nearest = sorted(range(last + 1), key=lambda placed: abs(placed - plan.placed))
    _fill(table, last, [0, last, *nearest], cells, bold=plan.placed)
    return table


def _cuts(problem: Problem, plan: Plan, rates: bool, ascii_only: bool) -> Table:
    thresholds = (*plan.rule.thresholds, 0.0) if isinstance(plan.rule, ThresholdRule) else None
    table = _table("cut")
    table.add_column("sends", no_wrap=True, max_width=_NAME_WIDTH, overflow="crop" if ascii_only else "ellipsis")
    for heading in ("size", *(["if rate" if rates else "if SNR"] if thresholds else []), "chance"):
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column("", style="cyan", no_wrap=True)

    def cells(cut: int) -> list[str]:
        chance = plan.cut_probabilities[cut]
        when = [threshold_text(thresholds[cut], problem.channel.radio, rates)] if thresholds else []
        percent = "<0.1%" if 0 < chance < 0.0005 else f"{chance:.1%}"
        size = size_text(problem.profile.payload_bytes[cut])
        name, block = stage_name(problem, cut), "█"
        if ascii_only:
            name, block = name.encode("ascii", "replace").decode(), "#"
        return [str(cut), name, size, *when, percent, block * round(chance * _BAR_WIDTH)]

    likeliest = sorted(range(plan.placed + 1), key=lambda cut: -plan.cut_probabilities[cut])
    _fill(table, plan.placed, [0, plan.placed, *likeliest], cells)
    return table


def _summary(problem: Problem, plan: Plan) -> Iterable[str]:
    objective = problem.objective
    yield f"Expected per inference: {time_text(plan.latency_s)} and {_amount(1e3 * plan.energy_j)} mJ on the device"
    if plan.placed:
        size = size_text(sum(problem.profile.weights_bytes[: plan.placed]))
        share = "free over unlimited uses" if objective.uses == math.inf else f"spread over {objective.uses:g} uses"
        yield f"Download: {size} in {time_text(plan.download_s)}, {share}"
    scale, unit = cost_unit(objective)
    joule = f", with a mJ counted as {objective.energy_weight * scale / 1e3:g} ms" * (
        objective.energy_weight > 0 and unit == "ms"
    )
    yield f"Cost: {_amount(scale * plan.cost)} {unit} an inference{joule}"
    for name, cost in zip(("edge-only", "device-only"), baseline_costs(problem), strict=True):
        if math.isclose(plan.cost, cost, rel_tol=1e-9):
            verdict = "the same"
        elif plan.cost < cost:
            verdict = f"saves {1 - plan.cost / cost:.1%}"
        else:
            verdict = f"costs {plan.cost / cost - 1:.1%} more" if cost else "costs more"
        yield f"Against {name} ({_amount(scale * cost)} {unit}): {verdict}"


def cost_unit(objective: Objective) -> tuple[float, str]:
    """What turns a cost into the ms that would cost as much, or into mJ if time is free."""
    return (1e3 / objective.time_weight, "ms") if objective.time_weight else (1e3 / objective.energy_weight, "mJ")


def _amount(value: float) -> str:
    return f"{value:,.{3 if value < 1 else 2 if value < 10 else 1}f}"


def time_text(time_s: float) -> str:
    """A time in ms or s."""
    return f"{time_s * 1e3:.3g} ms" if time_s < 0.9995 else f"{time_s:.4g} s"


def _table(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0))
    for heading in headings:
        table.add_column(heading, justify="right", no_wrap=True)
    return table


def _fill(
    table: Table, last: int, by_interest: Sequence[int], cells: Callable[[int], list[str]], bold: int | None = None
) -> None:
    """Add rows 0 to `last`. A deep model gets only the most interesting, with a mark where rows are left out."""
    shown = set(list(dict.fromkeys(by_interest))[:_MAX_ROWS])
    for row in range(last + 1):
        if row in shown:
            table.add_row(*map(Text, cells(row)), style="bold" if row == bold else None)
        elif row - 1 in shown:
            table.add_row("...")
