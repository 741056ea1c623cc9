"""`splitwire compare`: every policy on the same channel."""

import dataclasses
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from ..base.errors import InputError
from ..policy.strategies import POLICY_NAMES, policy_named
from .device_options import objective_options, scenario_options, speed_options
from .help import Command
from .logs import log_options
from .network_options import security_options
from .output import console, notes, print_json
from .own_edge import OwnEdge, own_edge_options

_LIVE_COUNT = 20
_SIMULATED_COUNT = 1000


@click.command(cls=Command)
@click.argument("inputs", nargs=-1, metavar="[INPUT]...")
@own_edge_options(uses="1000")
@click.option("--link", "spec", required=True, help="rayleigh:snr_db=10, trace:FILE, fixed:mbps=5, and so on.")
@speed_options
@click.option("--policy", "policies", multiple=True, metavar="NAME", help="Only this one; repeatable. [default: all]")
@click.option("--simulate", is_flag=True, help="Measure the stages once, then run in simulated time.")
@click.option(
    "--count",
    type=click.IntRange(2, 10**6),
    metavar="N",
    help="Inferences for each policy. [default: 20 live, 1000 simulated]",
)
@click.option("--frame-rate", type=click.FloatRange(0.01, 1e4), metavar="F", help="Also simulate a camera this fast.")
@click.option("--seed", type=click.IntRange(0), default=0, metavar="S", help="Seeds the link.")
@click.option("--plot", type=click.Path(dir_okay=False), help="Draw the comparison to a .png, .svg or .pdf file.")
@click.option("--json", "as_json", is_flag=True, help="Print only JSON.")
@objective_options
@scenario_options
@security_options(server=False)
@log_options
def command(
    inputs: tuple[str, ...],
    edge: OwnEdge,
    spec: str,
    policies: tuple[str, ...],
    simulate: bool,
    count: int | None,
    frame_rate: float | None,
    seed: int,
    plot: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Run every policy on the same channel samples and start times, each at its best placement.

    On a trace, policies are fitted on its first part and scored on the rest.

    \b
    splitwire compare --model alexnet --link trace:uplink.txt --slowdown 10 --uses inf --simulate
    splitwire compare photos/ --edge edge.local:50051 --link fixed:mbps=5
    """
    from rich.progress import Progress

    from ..lab.comparison import scoring
    from ..lab.comparison.view import cost_table, latency_table, plot_comparison, stream_table
    from ..link import parse_link
    from ..models.inputs import find_inputs

    link, paths = parse_link(spec, seed), find_inputs(inputs)
    names = [policy_named(name).name for name in dict.fromkeys(policies or POLICY_NAMES)]
    count = count or (_SIMULATED_COUNT if simulate else _LIVE_COUNT)
    link.start_times(1)  # refuses a trace with no part left to score on
    if (simulate or frame_rate) and not link.emulated:
        raise InputError("A real link cannot be simulated. Drop --simulate, or record the link and give trace:FILE.")
    if plot:
        from ..lab.show.plots import format_of

        format_of(plot)

    with ExitStack() as stack:
        cache = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="splitwire-compare-")))
        options |= {"cache": cache, "engine": edge.engine, "threads": edge.threads, "example": next(iter(paths), None)}
        address = edge.start(stack)
        problem = scoring.measured_problem(address, link, options)
        scores = simulated = scoring.simulate(problem, link, names, count) if link.emulated else {}
        if not simulate:
            bar, scores = stack.enter_context(Progress(console=notes, transient=True)), {}
            task = bar.add_task("", total=count * len(names))
            for name in names:
                bar.update(task, description=f"{name:<12}")
                scores[name] = scoring.run_live(address, link, name, count, paths, options, lambda: bar.advance(task))

    streams = scoring.simulate_streams(problem, link, names, _SIMULATED_COUNT, frame_rate) if frame_rate else {}
    beside = {} if simulate else simulated
    title = f"{count} {'simulated' if simulate else 'live'} inferences for each policy on {spec}"
    if as_json:
        parts: dict[str, dict[str, Any]] = {"policies": scores, "simulated": beside, "streams": streams}
        print_json(
            {"link": spec, "live": not simulate, "count": count, "uses": problem.objective.uses}
            | {key: {name: dataclasses.asdict(one) for name, one in part.items()} for key, part in parts.items()}
        )
    else:
        console.print(title, style="bold")
        console.print(latency_table(scores, beside), cost_table(scores))
        if streams:
            console.print(stream_table(streams))
        objective = problem.objective
        console.print(
            f"In brackets: 95% confidence. Energy and download time are modelled.\ncost = {objective.time_weight:g} x "
            f"(mean seconds + download / {objective.uses:g} uses) + {objective.energy_weight:g} x joules"
        )
    if plot:
        plot_comparison(plot, title, scores)
