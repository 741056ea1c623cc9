import math

import numpy as np
import pytest
from planning_cases import assert_mean, paper_problem
from scipy import stats

from splitwire.base.errors import InputError
from splitwire.policy import (
    Channel,
    Empirical,
    LogNormal,
    Nakagami,
    Problem,
    Radio,
    Rayleigh,
    Rician,
    from_scipy,
    solve,
)
from splitwire.policy.bit_time import bit_time

pytestmark = pytest.mark.filterwarnings("error")
DB = math.log(10) / 10


def rician(mean, k):
    return Rician(mean, k), stats.ncx2(2, 2 * k, scale=mean / (2 * (k + 1)))


NAMED = [
    (Rayleigh(0.6), stats.expon(scale=0.6)),
    (Rayleigh(1e-7), stats.expon(scale=1e-7)),
    (Rayleigh(1e9), stats.expon(scale=1e9)),
    (Rician(3, 0), stats.expon(scale=3)),
    rician(3, 4),
    rician(100, 25),
    rician(2, 100),
    rician(2, 1e4),
    (Nakagami(5, 0.5), stats.gamma(0.5, scale=10)),
    (Nakagami(5, 1e4), stats.gamma(1e4, scale=5e-4)),
    (LogNormal(3, 8), stats.lognorm(8 * DB, scale=10**0.3)),
    (LogNormal(3, 0.001), stats.lognorm(0.001 * DB, scale=10**0.3)),
    (LogNormal(0, 40), stats.lognorm(40 * DB)),
]


def by_quadrature(frozen, radio, threshold):
    """E[1/R; snr >= threshold] from the density, which the planner never uses."""
    start = max(threshold, radio.snr_floor)
    edges = np.log(np.maximum([start, *frozen.ppf([1e-12, 0.01, 0.5, 0.99, 1 - 1e-13])], start))
    nodes, weights = np.polynomial.legendre.leggauss(200)
    snr = np.exp(edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2)
    inside = np.diff(edges) / 2 @ (frozen.pdf(snr) * snr / radio.rate_bps(snr)) @ weights
    return inside + (frozen.cdf(start) - frozen.cdf(threshold)) / radio.rate_bps(0.0)


def assert_integrals(distribution, frozen, radio, tolerance):
    ours = bit_time(distribution, radio)
    thresholds = np.array([0, radio.snr_floor / 2, *frozen.ppf([0.001, 0.3, 0.9])])
    below, above = ours.split(thresholds)
    try:
        expected = frozen.cdf(thresholds)
    except OverflowError:
        pytest.skip("this SciPy's own cdf overflows, so there is nothing to compare with")
    assert below == pytest.approx(expected, abs=tolerance)
    assert above == pytest.approx([by_quadrature(frozen, radio, one) for one in thresholds], rel=tolerance, abs=0)
    assert ours.mean_s_per_bit == pytest.approx(above[0], rel=1e-12, abs=0)
    assert np.array(ours.split(np.array([math.inf]))).tolist() == [[1], [0]]


@pytest.mark.parametrize("floor_db", [-113, -20, 3])
@pytest.mark.parametrize(("distribution", "frozen"), NAMED, ids=[repr(pair[0]) for pair in NAMED])
def test_integrals_match_quadrature_of_the_density(distribution, frozen, floor_db):
    assert_integrals(distribution, frozen, Radio(2e6, floor_db), 1e-7)


@pytest.mark.parametrize(("distribution", "frozen"), NAMED, ids=[repr(pair[0]) for pair in NAMED])
def test_samples_follow_the_distribution(distribution, frozen):
    assert stats.kstest(distribution.sample(np.random.default_rng(0), 5000), frozen.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    "frozen",
    [stats.expon(scale=0.6), stats.weibull_min(0.7), stats.uniform(1, 2), stats.pareto(1.5), stats.norm(1000, 1)],
    ids=lambda frozen: frozen.dist.name,
)
def test_a_scipy_distribution_survives_tabulation(frozen):
    table = from_scipy(frozen)
    for floor_db in (-113, -20):
        assert_integrals(table, frozen, Radio(2e6, floor_db), 1e-5)
    assert stats.kstest(table.sample(np.random.default_rng(0), 5000), frozen.cdf).pvalue > 1e-3


def test_a_tabulated_exponential_plans_like_rayleigh():
    named = paper_problem(floor_db=-113, uses=50)
    table = from_scipy(stats.expon(scale=named.channel.snr[0].mean_snr))
    channel = Channel(named.channel.radio, (table,), named.channel.downlink_bps)
    plan = solve(Problem(named.profile, channel, named.objective))
    assert plan.cost_by_placed == pytest.approx(solve(named).cost_by_placed, rel=1e-6)


def test_discrete_scipy_distributions_keep_their_atoms():
    below, _ = bit_time(from_scipy(stats.poisson(3)), Radio()).split(np.array([0, 2, 2.001]))
    assert below == pytest.approx([0, stats.poisson(3).cdf(1), stats.poisson(3).cdf(2)])
    listed = stats.rv_discrete(values=([0.5, 7.25], [0.25, 0.75]))
    assert from_scipy(listed) == Empirical((0.5, 7.25), (0.25, 0.75))
    assert from_scipy(listed(loc=1)).snrs == (1.5, 8.25)


@pytest.mark.parametrize(
    ("thing", "message"),
    [(3, "not a distribution"), (stats.gamma, "Freeze"), (stats.gamma(-1), "NaN"), (stats.norm(3, 8), "not dB")],
)
def test_from_scipy_refuses(thing, message):
    with pytest.raises(InputError, match=message):
        from_scipy(thing)


def test_atoms_are_exact():
    radio, sample = Radio(1.0, 0), Empirical((3, 0, 15, 3), weights=(1, 2, 4, 1))  # 2, 1 (the floor) and 4 bit/s
    below, above = bit_time(sample, radio).split(np.array([0, 0.5, 3, np.nextafter(3, 4), math.inf]))
    assert below.tolist() == [0, 0.25, 0.25, 0.5, 1]
    assert above == pytest.approx([0.5, 0.25, 0.25, 0.125, 0], rel=1e-14)
    assert_mean(sample.sample(np.random.default_rng(0), 10_000) == 3, 0.25)


def test_rate_and_snr_are_inverse_at_tiny_snrs():
    radio = Radio(1e9, -62)
    assert radio.rate_bps(radio.snr(1234.5)) == pytest.approx(1234.5, rel=1e-14)
    assert radio.rate_bps(0.0) == radio.rate_bps(radio.snr_floor) > 0
    assert radio.snr(1e13) == math.inf
