"""`splitwire plan`: choose the placement and the rule, and explain them."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

from ..base.errors import InputError
from ..lab.show.plan_view import show_plan, threshold_text
from ..policy import Plan, Problem, ThresholdRule, solve
from ..policy.agreement import monotone_probability, same_cut_probability
from ..policy.equal_width import closed_form
from ..policy.placement import ALGORITHMS, baseline_costs, cost_breakdown
from ..protos.documents import PLAN, SavedPlan
from .help import Command
from .output import console, print_json
from .plan_problem import build_problem, problem_options, shows_rates
from .scenario_options import given_flags

_FILE = click.Path(dir_okay=False, path_type=Path)
_WITH_LOAD = ("algorithm", "placed", "save", "load", "plot", "as_json")


@click.command(cls=Command)
@click.option("--algorithm", type=click.Choice(ALGORITHMS), default="optimal", help="How to plan.")
@click.option("--placed", type=int, metavar="M", help="Plan for exactly this many stages on the device.")
@problem_options
@click.option("--save", type=_FILE, help="Write the plan and its problem as JSON.")
@click.option("--load", type=_FILE, help="Show a saved plan. With --algorithm or --placed, plan its problem again.")
@click.option("--plot", type=_FILE, help="Draw the plan to a .png, .svg or .pdf file.")
@click.option("--json", "as_json", is_flag=True, help="Print only JSON.")
def command(
    algorithm: str,
    placed: int | None,
    save: Path | None,
    load: Path | None,
    plot: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Choose how many stages to place and when to send.

    \b
    splitwire plan --model autoencoder --distance 50 --uses 50
    splitwire plan --table layers.csv --link rayleigh:snr_db=10 --plot plan.png
    """
    _refuse_overwriting(options["table"], [save, plot])
    if plot:
        from ..lab.show.plots import format_of

        format_of(plot)
    if load:
        problem, plan = _load(load, algorithm, placed)
    else:
        problem = build_problem(**options)
        plan = solve(problem, algorithm, placed)
    rates = shows_rates(problem.channel)
    if save:
        PLAN.save(save, SavedPlan(problem, plan))
    if plot:
        from ..lab.show.plan_plot import plot_plan

        plot_plan(plot, problem, plan, rates=rates)
    if as_json:
        print_json(_as_json(problem, plan))
        return
    show_plan(console, problem, plan, rates=rates)
    for line in _one_step_notes(problem, plan, rates):
        console.print(line)


def _refuse_overwriting(table: Path | None, outputs: Iterable[Path | None]) -> None:
    if table and any(output and output.resolve() == table.resolve() for output in outputs):
        raise InputError(f"Writing to {table} would replace the layer table. Choose another name.")


def _load(path: Path, algorithm: str, placed: int | None) -> tuple[Problem, Plan]:
    context = click.get_current_context()
    if flags := given_flags(name for name in context.params if name not in _WITH_LOAD):
        raise InputError(f"A saved plan holds its own problem, so {flags} would have no effect. Drop that or --load.")
    saved = PLAN.load(path)
    if not given_flags(["algorithm"]):
        if placed is None:
            return saved.problem, saved.plan
        if saved.plan.policy in ALGORITHMS:
            algorithm = saved.plan.policy
    return saved.problem, solve(saved.problem, algorithm, placed)


def _one_step_notes(problem: Problem, plan: Plan, rates: bool) -> Iterable[str]:
    if plan.policy != "one-step":
        return
    same, monotone = same_cut_probability(problem, plan.placed), monotone_probability(problem, plan.placed)
    yield f"Same cut as the optimal rule: {same:.1%} (Proposition 4.2's expression: {monotone:.1%})"
    if form := closed_form(problem):
        when = threshold_text(form.threshold, problem.channel.radio, rates)
        yield f"Closed form: place {form.placed} (as the paper prints it, {form.placed_as_printed}), send {when}"


def _as_json(problem: Problem, plan: Plan) -> dict[str, object]:
    parts = cost_breakdown(problem, plan)
    edge_only, device_only = baseline_costs(problem)
    document: dict[str, object] = {
        "policy": plan.policy,
        "placed": plan.placed,
        "cost": plan.cost,
        "cost_by_placed": plan.cost_by_placed,
        "thresholds": plan.rule.thresholds if isinstance(plan.rule, ThresholdRule) else None,
        "cut_probabilities": plan.cut_probabilities,
        "latency_s": plan.latency_s,
        "energy_j": plan.energy_j,
        "download_s": plan.download_s,
        "cost_parts": dataclasses.asdict(parts) if parts else None,
        "edge_only_cost": edge_only,
        "device_only_cost": device_only,
    }
    if plan.policy == "one-step":
        form = closed_form(problem)
        document["same_cut_probability"] = same_cut_probability(problem, plan.placed)
        document["monotone_probability"] = monotone_probability(problem, plan.placed)
        document["closed_form"] = dataclasses.asdict(form) if form else None
    return document
