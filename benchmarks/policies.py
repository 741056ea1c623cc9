"""Every policy on recorded traces: AlexNet at slowdown 10, with K infinite.

python benchmarks/policies.py TRACE... --live TRACE
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

from measuring import mark, print_table

from splitwire.lab.comparison.scoring import CLAIRVOYANT, measured_problem, run_live, simulate
from splitwire.lab.edge_process import EdgeProcess
from splitwire.link import parse_link
from splitwire.policy.strategies import POLICY_NAMES


def costs(problem, trace, energy_weight):
    """Each policy's simulated cost on one trace."""
    link = parse_link(f"trace:{trace}")
    objective = replace(problem.objective, energy_weight=energy_weight)
    scores = simulate(replace(problem, channel=link.channel(), objective=objective), link, POLICY_NAMES, 1000)
    return {name: score.cost for name, score in scores.items()}


def time_row(problem, trace):
    """Mean latency in ms, with time as the only cost."""
    cost = costs(problem, trace, 0)
    gap = cost["race"] / cost[CLAIRVOYANT] - 1
    best = cost["race"] <= min(cost[name] for name in POLICY_NAMES) * (1 + 1e-9)
    return [
        Path(trace).name[:24],
        *(f"{value * 1e3:.0f}" for value in cost.values()),
        f"{gap:.1%}",
        mark(gap < 0.03 and best),
    ]


def energy_row(problem, trace):
    """Where a joule costs as much as a second."""
    cost = costs(problem, trace, 1)
    rival = min((name for name in POLICY_NAMES if name != "race"), key=cost.get)
    return [Path(trace).name[:24], rival, *(f"{cost['race'] / cost[name] - 1:+.1%}" for name in (rival, CLAIRVOYANT))]


def live_rows(address, trace, count, options):
    """Live means beside simulated ones, from the same starts."""
    link = parse_link(f"trace:{trace}")
    for name in POLICY_NAMES:
        # Timed anew just before each run, because a shared machine's speed wanders.
        simulated = simulate(measured_problem(address, link, options), link, [name], count)
        live_s, simulated_s = run_live(address, link, name, count, [], options).mean_s, simulated[name].mean_s
        gap, above = live_s / simulated_s - 1, live_s / simulated[CLAIRVOYANT].mean_s - 1
        yield [
            name,
            f"{live_s * 1e3:.0f}",
            f"{simulated_s * 1e3:.0f}",
            f"{gap:+.1%}, {mark(abs(gap) < 0.1)}",
            f"{above:+.1%}",
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("traces", nargs="+")
    parser.add_argument("--live", metavar="TRACE")
    parser.add_argument("--count", type=int, default=20, help="live inferences for each policy")
    given = parser.parse_args()
    serve = ("--model", "alexnet", "--weights", "random", "--threads", 1, "--uses", "inf")
    with EdgeProcess(*serve) as edge, tempfile.TemporaryDirectory() as cache:
        options = {"slowdown": 10, "threads": 1, "cache": cache}
        problem = measured_problem(edge.address, parse_link(f"trace:{given.traces[0]}"), options)
        header = ["trace", *POLICY_NAMES, CLAIRVOYANT, "race's gap", "target"]
        print_table(header, (time_row(problem, trace) for trace in given.traces))
        header = ["trace", "best other policy", "race against it", "race against clairvoyant"]
        print_table(header, (energy_row(problem, trace) for trace in given.traces))
        if given.live:
            header = ["policy", "live ms", "simulated ms", "difference", "live against clairvoyant"]
            print_table(header, live_rows(edge.address, given.live, given.count, options))
