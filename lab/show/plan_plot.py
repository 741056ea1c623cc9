"""A plan as a picture: what each placement costs, and what the rule does."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ...base.stored import PathLike
from ...base.text import printable
from ...policy import Plan, Problem, ThresholdRule
from ...policy.distributions import to_db
from ...policy.placement import cost_breakdown
from . import plots
from .plan_view import stage_name

_MAX_NAMED_CUTS = 12


def plot_plan(path: PathLike, problem: Problem, plan: Plan, *, rates: bool = False) -> None:
    """Draw the cost by placement, the thresholds (in dB, or with `rates` in Mbit/s) and the chance of each cut."""
    with plots.figure(10.5, 4.8) as drawing:
        has_thresholds = isinstance(plan.rule, ThresholdRule) and plan.placed > 0
        axes = drawing.subplot_mosaic([["cost", "rule" if has_thresholds else "cuts"], ["cost", "cuts"]])
        _draw_costs(axes["cost"], problem, plan)
        _draw_cuts(axes["cuts"], problem, plan)
        if isinstance(plan.rule, ThresholdRule) and has_thresholds:
            axes["rule"].sharex(axes["cuts"])
            _draw_thresholds(axes["rule"], problem, plan.rule, rates)
        stages = problem.profile.stage_count
        drawing.suptitle(f"Place {plan.placed} of {stages} stages on the device ({printable(plan.policy)})")
        plots.save(drawing, path)


def _draw_costs(axes: Axes, problem: Problem, plan: Plan) -> None:
    parts = cost_breakdown(problem, plan)
    layers = vars(parts) if parts else {"cost": np.nan_to_num(plan.cost_by_placed, posinf=0)}
    placed = np.arange(len(plan.cost_by_placed))
    bottom = np.zeros(len(placed))
    for name, costs in layers.items():
        axes.bar(placed, costs, width=0.8 if len(placed) < 60 else 1, bottom=bottom, label=name)
        bottom += costs
    axes.plot(plan.placed, plan.cost, "v", color="black", markersize=9, clip_on=False, label="this plan")
    objective = problem.objective
    axes.set_ylim(0, 1.05 * bottom.max() or 1)
    axes.set_xlabel("Stages placed")
    axes.set_ylabel(f"Cost per inference ({objective.time_weight:g} x s + {objective.energy_weight:g} x J)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4)


def _draw_cuts(axes: Axes, problem: Problem, plan: Plan) -> None:
    cuts = range(plan.placed + 1)
    axes.bar(cuts, plan.cut_probabilities)
    axes.set(xlabel="Cut", ylabel="Chance of sending here", xlim=(-0.6, plan.placed + 0.6))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    if len(cuts) <= _MAX_NAMED_CUTS:
        axes.set_xticks(cuts, [f"{cut}\n{stage_name(problem, cut)[: 56 // len(cuts)]}" for cut in cuts])
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_thresholds(axes: Axes, problem: Problem, rule: ThresholdRule, rates: bool) -> None:
    thresholds = np.array([*rule.thresholds, 0.0])
    always, never = thresholds == 0, np.isinf(thresholds)
    cuts = np.flatnonzero(~always & ~never)
    levels = problem.channel.radio.rate_bps(thresholds[cuts]) / 1e6 if rates else to_db(thresholds[cuts])
    if len(cuts):
        axes.plot(cuts, levels, "o", label="send at or above")
    else:
        axes.set_yticks([])
    # These have no height on the axis, so they sit on its edges.
    for where, height, marker, label in ((always, 0.04, "v", "always send"), (never, 0.96, "^", "never send")):
        if where.any():
            heights = np.full(where.sum(), height)
            axes.plot(np.flatnonzero(where), heights, marker, transform=axes.get_xaxis_transform(), label=label)
    axes.margins(y=0.2)
    axes.set_ylabel("Threshold (Mbit/s)" if rates else "Threshold SNR (dB)")
    axes.tick_params(labelbottom=False)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
