import math
import threading
import time

import numpy as np
import pytest
from scipy import special, stats

from splitwire.base.errors import InputError
from splitwire.link import parse_link
from splitwire.link.pacing import sleep_until
from splitwire.policy import PathLoss, Radio
from splitwire.policy.scenario import paper_channel


def test_rayleigh_is_the_channel_of_the_paper():
    assert parse_link("rayleigh:distance=50").channel() == paper_channel(50)
    link = parse_link(
        "rayleigh:distance=80,bandwidth_mhz=5,snr_floor_db=-30,antenna_gain=2,carrier_mhz=2400,exponent=2.5,"
        "noise_w=1e-11,power_w=0.2,edge_power_w=4,rtt_ms=30"
    )
    assert link.channel() == paper_channel(80, Radio(5e6, -30), PathLoss(2, 2.4e9, 2.5, 1e-11), 0.2, 4)
    assert (link.transmit_power_w, link.round_trip_s, link.default_policy) == (0.2, 0.03, "optimal")


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("rayleigh:snr_db=10", stats.expon(scale=10)),
        ("rician:snr_db=10,k_factor=3", stats.ncx2(2, 6, scale=10 / 8)),
        ("nakagami:snr_db=10,m=4", stats.gamma(4, scale=10 / 4)),
        ("lognormal:snr_db=10,sigma_db=6", stats.lognorm(0.6 * math.log(10), scale=10)),
    ],
)
def test_draws_follow_the_distribution_and_are_fresh_at_each_cut(spec, expected):
    link = parse_link(spec, seed=1)
    passages = [link.begin(index, 0) for index in range(1000)]
    snrs = np.array([[passage.read(cut, 0).snr for cut in (0, 1, 32)] for passage in passages])
    assert stats.kstest(snrs.ravel(), expected.cdf).pvalue > 0.01
    assert np.abs(stats.spearmanr(snrs).statistic - np.eye(3)).max() < 0.1


def test_a_draw_depends_only_on_seed_inference_and_cut_and_holds_for_the_upload():
    passage, again = parse_link("rayleigh", 7).begin(3, 0), parse_link("rayleigh", 7).begin(3, 99)
    again.read(70, 0)
    reading = passage.read(40, 0.5)
    assert reading == again.read(40, 0.5) != parse_link("rayleigh", -7).begin(3, 0).read(40, 0.5)
    assert reading.rate_bps == pytest.approx(2e6 * math.log2(1 + max(reading.snr, 0.01)))
    assert passage.upload_s(40, 9, 1000) == 8000 / reading.rate_bps
    assert passage.carried_bytes(40, 9, 8000 / reading.rate_bps) == pytest.approx(1000)


def test_empirical_draws_from_a_file(tmp_path):
    (tmp_path / "snr.csv").write_text("SNR (dB)\n0\n10\n-\n10\n10\n")
    link = parse_link(f"empirical:{tmp_path}/snr.csv,down_mbps=8")
    snrs = [link.begin(index, 0).read(0, 0).snr for index in range(400)]
    assert set(snrs) == {1, 10}
    assert snrs.count(10) / 400 == pytest.approx(0.75, abs=0.07)
    assert link.download_s(1e6, 0) == 1


def test_fixed_has_one_rate_that_the_planner_sees_too():
    link = parse_link(" Fixed: mbps = 4, down-mbps=16")
    reading, channel = link.begin(0, 0).read(0, 0), link.channel()
    assert reading.rate_bps == 4e6 == pytest.approx(channel.radio.rate_bps(channel.snr[0].snr))
    assert (link.download_s(2e6, 0), link.reports_snr) == (1, False)


@pytest.fixture(scope="module")
def clarke_power():
    """The SNR over its mean, every 1/64 of a period, at a Doppler frequency of 10 Hz."""
    passage = parse_link("clarke:snr_db=0,speed_mps=3,carrier_mhz=1000", seed=2).begin(0, 0)
    return np.array([passage.read(0, (step + 0.5) / 640).snr for step in range(128_000)])


def test_clarke_has_the_autocorrelation_of_the_model(clarke_power):
    for lag in (4, 12, 24, 39, 56, 71):
        measured = np.corrcoef(clarke_power[:-lag], clarke_power[lag:])[0, 1]
        assert measured == pytest.approx(special.j0(2 * np.pi * lag / 64) ** 2, abs=0.04)


@pytest.mark.parametrize("level_db", [-20, -10, 0, 3])
def test_clarke_crosses_levels_as_the_model_does(clarke_power, level_db):
    level = 10 ** (level_db / 10)
    below = clarke_power < level
    crossings_per_s = np.count_nonzero(below[:-1] & ~below[1:]) / 200
    assert crossings_per_s == pytest.approx(10 * math.sqrt(2 * math.pi * level) * math.exp(-level), rel=0.1)
    assert below.mean() == pytest.approx(1 - math.exp(-level), rel=0.1)


def test_clarke_changes_during_an_upload_and_keeps_its_future_from_the_planner():
    link = parse_link("clarke:doppler_hz=10")
    passage, history = link.begin(0, 0), link.channel().history
    took_s = passage.upload_s(0, 0.2, 100_000)
    rates_bps = [passage.read(0, time_s).rate_bps for time_s in np.linspace(0.2, 0.2 + took_s, 5000)]
    assert max(rates_bps) > 3 * min(rates_bps)
    assert np.mean(rates_bps) * took_s == pytest.approx(800_000, rel=0.005)
    met = [passage.carried_bytes(0, step * history.step_s, history.step_s) for step in range(5000)]
    assert abs(np.corrcoef(met, history.rates_bps[:5000])[0, 1]) < 0.15


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("raleigh", "Did you mean rayleigh"),
        ("correlated", "Did you mean clarke"),
        ("rayleigh:distanse=5", "Did you mean distance"),
        ("rayleigh:distance=-5", "distance is -5"),
        ("rayleigh:distance=nan", "distance is nan"),
        ("rayleigh:distance=5,snr_db=3", "cannot go together"),
        ("rayleigh:speed_kmh=5", "no option 'speed_kmh'"),
        ("clarke:speed_kmh=5,doppler_hz=1", "cannot go together"),
        ("fixed", "needs mbps"),
        ("fixed:5", "name=value"),
        ("fixed:mbps=0", "mbps is 0"),
        ("fixed:mbps=1,5", "dot for decimals"),
        ("fixed:mbps=1,mbps=2", "twice"),
        ("real:rtt_ms=5", "no option 'rtt_ms'"),
        ("trace:", "needs a file"),
        ("trace:absent,file.csv,fit=0.2", "Cannot read absent,file.csv:"),
    ],
)
def test_a_bad_spec_names_the_cause(spec, message):
    with pytest.raises(InputError, match=message):
        parse_link(spec)


def test_sleep_never_ends_early_unless_it_is_cancelled():
    deadline_s, cancel = time.perf_counter() + 0.01, threading.Event()
    assert sleep_until(deadline_s, cancel)
    assert time.perf_counter() >= deadline_s
    threading.Timer(0.01, cancel.set).start()
    assert not sleep_until(math.inf, cancel)
