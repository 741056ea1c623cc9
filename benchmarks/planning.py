"""How long planning takes: against plain adaptive quadrature, as the model grows, and for a measured link.

python benchmarks/planning.py [--quick]
"""

import argparse
import itertools
import math
import statistics
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.integrate import quad

from splitwire.link import RealLink
from splitwire.policy import Layer, LayerTable, Objective, PaperScenario, Problem, Rayleigh, solve
from splitwire.policy.architectures import paper_tables
from splitwire.policy.scenario import paper_channel
from splitwire.policy.strategies import policy_named


def make_problem(stages: int) -> Problem:
    """The paper's autoencoder for 8 stages, and otherwise an MLP that narrows from 784 values to 10."""
    widths = np.geomspace(784, 10, stages + 1).round().tolist()
    layers = [Layer("", a * b, b, (a + 1) * b) for a, b in itertools.pairwise(widths)]
    table = paper_tables()["autoencoder"] if stages == 8 else LayerTable(widths[0], tuple(layers))
    return Problem(PaperScenario().profile(table), paper_channel(50), Objective())


def quad_costs(problem: Problem) -> list[float]:
    """The paper's equations as written: a backward induction per placement, and one `quad` per step that needs it."""
    profile, objective, radio = problem.profile, problem.objective, problem.channel.radio
    fading = problem.channel.snr[0]
    assert isinstance(fading, Rayleigh)
    mean, floor, bandwidth_hz = fading.mean_snr, radio.snr_floor, radio.bandwidth_hz

    def above(threshold: float) -> float:
        return (
            quad(
                lambda snr: math.exp(-snr / mean) / mean / math.log2(1 + snr),
                threshold,
                math.inf,
                epsrel=1e-8,
                limit=200,
            )[0]
            / bandwidth_hz
        )

    mean_s_per_bit = above(floor) - math.expm1(-floor / mean) / radio.rate_bps(floor)
    cuts = range(profile.stage_count + 1)
    weight = [8 * size * objective.upload_cost_per_s for size in profile.payload_bytes]
    omega = [
        objective.cost(sum(profile.device_s[:cut]) + sum(profile.edge_s[cut:]), sum(profile.device_energy_j[:cut]))
        for cut in cuts
    ]
    costs = []
    for placed in cuts:
        value = omega[placed] + weight[placed] * mean_s_per_bit
        for cut in reversed(range(placed)):
            threshold = 2 ** (weight[cut] / (bandwidth_hz * (value - omega[cut]))) - 1
            if threshold <= floor:
                value = omega[cut] + weight[cut] * mean_s_per_bit
            else:
                below = -math.expm1(-threshold / mean)
                value = omega[cut] * (1 - below) + weight[cut] * above(threshold) + below * value
        costs.append(value)
    return costs


def median_s(work: Callable[[], object], budget_s: float) -> float:
    """The median time of as many runs as fit in the budget, and at least one."""
    times_s: list[float] = []
    while not times_s or sum(times_s) < budget_s:
        start_s = time.perf_counter()
        work()
        times_s.append(time.perf_counter() - start_s)
    return statistics.median(times_s)


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes and single runs, to check that it works")
    quick = parser.parse_args().quick
    budget_s, deep = (0.0, 20) if quick else (1.0, 200)

    print("| stages | optimal plan, ms | with quad, ms | speed-up | largest relative difference |")
    print("|---:|---:|---:|---:|---:|")
    for stages in (8, deep):
        problem = make_problem(stages)
        difference = np.abs(np.divide(solve(problem).cost_by_placed, quad_costs(problem)) - 1).max()
        ours_s, plain_s = (median_s(partial(work, problem), budget_s) for work in (solve, quad_costs))
        print(f"| {stages} | {ours_s * 1e3:.2f} | {plain_s * 1e3:.1f} | {plain_s / ours_s:.1f}x | {difference:.0e} |")

    print(f"\n| algorithm | placed | {deep} stages, ms | {10 * deep} stages, ms | growth |")
    print("|---|---|---:|---:|---:|")
    # Placing every stage is the hybrid's worst case, since its backward induction is as long as the placement.
    for algorithm, place_all in (("one-step", False), ("hybrid", False), ("hybrid", True), ("optimal", False)):
        small_s, large_s = (
            median_s(partial(solve, make_problem(stages), algorithm, stages if place_all else None), budget_s)
            for stages in (deep, 10 * deep)
        )
        placed = "all" if place_all else "best"
        print(f"| {algorithm} | {placed} | {small_s * 1e3:.2f} | {large_s * 1e3:.2f} | {large_s / small_s:.1f}x |")

    link = RealLink()
    for took_s in np.linspace(0.3, 0.5, 16):
        link.record_upload(1e6, took_s)
    print("\n| stages | markov on `real`, ms | race on `real`, ms |\n|---:|---:|---:|")
    for stages in (8, 32):
        problem = replace(make_problem(stages), channel=link.channel())
        markov_s, race_s = (
            median_s(partial(policy_named(name).plan, problem), budget_s) for name in ("markov", "race")
        )
        print(f"| {stages} | {markov_s * 1e3:.0f} | {race_s * 1e3:.0f} |")


if __name__ == "__main__":
    main()
