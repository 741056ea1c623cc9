"""Problems for the planner's tests, and a Monte Carlo that shares no formula with it."""

import json
import math
from pathlib import Path

import numpy as np

from splitwire.policy import (
    Channel,
    Constant,
    Empirical,
    LogNormal,
    Nakagami,
    Objective,
    PaperScenario,
    Problem,
    Profile,
    Radio,
    Rayleigh,
    Rician,
)
from splitwire.policy.architectures import builtin_table
from splitwire.policy.scenario import paper_channel

# Computed by independent quadrature.
REFERENCE = json.loads((Path(__file__).parent / "plan-reference.json").read_text())


def paper_problem(model="autoencoder", distance_m=50, floor_db=-20, uses=math.inf, **weights):
    channel = paper_channel(distance_m, Radio(snr_floor_db=floor_db))
    return Problem(PaperScenario().profile(builtin_table(model)), channel, Objective(uses=uses, **weights))


def random_distribution(rng):
    mean = 10 ** rng.uniform(-1, 1.5)
    return [
        Rayleigh(mean),
        Rician(mean, rng.uniform(0, 10)),
        Nakagami(mean, rng.uniform(0.5, 5)),
        LogNormal(rng.uniform(-8, 12), rng.uniform(2, 10)),
        Empirical((0, *rng.exponential(mean, 12))),
        Constant(mean),
    ][rng.integers(6)]


def random_problem(seed, uses=None):
    """Like a measured profile: sizes rise and fall, some cuts send nothing, and the edge may be the slower end."""
    rng = np.random.default_rng(seed)
    stages = int(rng.integers(1, 10))
    payload_bytes = 10 ** rng.uniform(3, 4.5, stages + 1) * 0.7 ** np.arange(stages + 1)
    profile = Profile(
        device_s=rng.uniform(0, 0.02, stages),
        edge_s=rng.uniform(0, 0.006, stages),
        device_energy_j=rng.uniform(0, 0.01, stages),
        weights_bytes=10 ** rng.uniform(2, 6, stages),
        payload_bytes=payload_bytes * (rng.random(stages + 1) > 0.05),
        overhead_s=rng.uniform(0, 0.005, stages + 1) if rng.random() < 0.5 else (),
    )
    snr = tuple(random_distribution(rng) for _ in range(stages + 1 if rng.random() < 0.5 else 1))
    channel = Channel(Radio(2e6, rng.uniform(-20, -5)), snr, downlink_bps=1e7)
    weights = rng.uniform(0.1, 1, 2)
    return Problem(profile, channel, Objective(*weights, uses or 10 ** rng.uniform(0, 4), rng.uniform(0, 1)))


def draw_snrs(problem, placed, count=40_000, seed=0):
    rng = np.random.default_rng(seed)
    return np.column_stack([problem.channel.snr_at(cut).sample(rng, count) for cut in range(placed + 1)])


def play(problem, thresholds, snrs):
    """The cut, latency and energy of each inference."""
    profile, radio = problem.profile, problem.channel.radio
    cuts = np.argmax(snrs >= [*thresholds, 0], axis=1)
    snr = np.maximum(snrs[np.arange(len(snrs)), cuts], 10 ** (radio.snr_floor_db / 10))
    upload_s = 8 * np.array(profile.payload_bytes)[cuts] / (radio.bandwidth_hz * np.log2(1 + snr))
    every_cut = range(profile.stage_count + 1)
    overhead_s = profile.overhead_s or [0 for _ in every_cut]
    fixed_s = np.array([sum(profile.device_s[:c]) + sum(profile.edge_s[c:]) + overhead_s[c] for c in every_cut])
    compute_j = np.array([sum(profile.device_energy_j[:c]) for c in every_cut])
    return cuts, fixed_s[cuts] + upload_s, compute_j[cuts] + problem.objective.transmit_power_w * upload_s


def assert_mean(samples, expected):
    """Within five standard errors, with room for an event too rare to have been drawn."""
    rare = 2e-4 if samples.dtype == bool else 3e-4 * expected
    assert abs(samples.mean() - expected) <= 5 * samples.std() / math.sqrt(len(samples)) + rare
