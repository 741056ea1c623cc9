import math
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
from strategy_cases import ALEXNET, TIME_ONLY

from splitwire.link import RealLink
from splitwire.policy import Problem
from splitwire.policy.strategies import policy_named


class Bench:
    """A device on a modelled token bucket, in simulated time."""

    def __init__(self, mbps, burst_bytes=4096, round_trip_s=0.002, snr_source=None):
        self.mbps, self.burst_bytes, self.round_trip_s = mbps, burst_bytes, round_trip_s
        self.now_s = self.probing_s = self.longest_probe_s = self.emptied_s = 0.0
        self.tokens, self.noise = burst_bytes, random.Random(0)
        self.link = RealLink(snr_source, clock=lambda: self.now_s)
        self.link.record_round_trip(round_trip_s)
        self.problem = self.plan = None
        self.probe()

    def send(self, size_bytes):
        bytes_per_s = self.mbps * 1e6 / 8
        tokens = min(self.tokens + (self.now_s - self.emptied_s) * bytes_per_s, self.burst_bytes)
        transfer_s = max(size_bytes - tokens, 0) / bytes_per_s
        self.tokens, self.emptied_s = max(tokens - size_bytes, 0), self.now_s + transfer_s
        elapsed_s = transfer_s + self.round_trip_s + self.noise.uniform(0, 0.002)
        self.now_s += elapsed_s
        self.link.record_upload(size_bytes, elapsed_s)
        return elapsed_s

    def probe(self):
        if size_bytes := self.link.probe_bytes():
            elapsed_s = self.send(size_bytes)
            self.probing_s += elapsed_s - self.round_trip_s
            self.longest_probe_s = max(self.longest_probe_s, elapsed_s)

    def infer(self, policy):
        if self.plan is None or self.link.shifted_from(self.problem.channel):
            self.problem = Problem(ALEXNET, self.link.channel(), TIME_ONLY)
            self.plan = policy_named(policy).plan(self.problem, 8)
        passage, cut = self.link.begin(0, self.now_s), 0
        while cut < 8 and not self.plan.rule.should_send(cut, [passage.read(cut, 0)] * (cut + 1)):
            self.now_s += ALEXNET.device_s[cut]
            cut += 1
        self.send(ALEXNET.payload_bytes[cut])
        self.probe()
        return cut

    @property
    def estimate_mbps(self):
        return self.link._read()[1] / 1e6


@pytest.mark.parametrize("policy", ["markov", "optimal"])
@pytest.mark.parametrize(
    ("burst_bytes", "round_trip_s"), [(4096, 0.002), (16000, 0.002), (32768, 0.002), (65536, 0.002), (4096, 0.06)]
)
def test_the_cut_follows_a_step_within_five_inferences_each_way(policy, burst_bytes, round_trip_s):
    bench = Bench(50, burst_bytes, round_trip_s)
    for mbps, count in ((50, 10), (2, 20), (50, 10), (2, 11), (50, 8), (2, 12), (50, 8)):
        bench.mbps = mbps
        cuts = [bench.infer(policy) for _ in range(count)]
        assert all((cut == 0) == (mbps == 50) for cut in cuts[4:]), (mbps, cuts)
    assert bench.longest_probe_s < 0.6


@pytest.mark.parametrize("burst_bytes", [4096, 16000, 32768, 65536])
def test_probes_take_a_small_share_of_a_slow_link(burst_bytes):
    bench = Bench(2, burst_bytes)
    cuts = [bench.infer("markov") for _ in range(100)]
    assert 0 not in cuts[3:]
    assert bench.probing_s < 0.12 * bench.now_s


def test_probes_are_few_on_a_fast_link_with_quick_inferences():
    bench, probes = Bench(1000), 0
    for index in range(1000):
        bench.link.begin(index, bench.now_s)
        bench.send(100)
        probes += bench.link.probe_bytes() > 0
        bench.probe()
    assert 0 < probes <= 4 * bench.now_s + 2


def test_one_large_transfer_moves_the_estimate_and_leaves_no_need_to_probe():
    bench = Bench(50)
    for bench.mbps in (50, 2, 50):
        bench.link.begin(0, 0)
        bench.send(150_000)
        assert bench.estimate_mbps == pytest.approx(bench.mbps, rel=0.15)
        assert bench.link.probe_bytes() == 0


def test_transfers_too_small_to_measure_change_nothing():
    bench = Bench(2, burst_bytes=32768)
    bench.send(500_000)
    before = bench.estimate_mbps
    for size_bytes in (0, 100, 4000, 16384, 30000):
        bench.now_s += 1
        bench.send(size_bytes)
    bench.link.record_upload(4000, 0.3)  # one lost packet
    assert bench.estimate_mbps == before
    assert bench.link.probe_bytes() > 0


@pytest.mark.parametrize("idle", [True, False])
def test_the_estimate_goes_stale_with_time_or_inferences(idle):
    bench = Bench(10)
    bench.now_s += 5
    bench.send(500_000)
    bench.link.begin(0, 0)
    assert bench.link.probe_bytes() == 0
    if idle:
        bench.now_s += 11
    else:
        bench.link.begin(1, 0)
    assert bench.link.probe_bytes() > 0


def test_noise_is_no_shift_and_a_step_is():
    bench = Bench(10)
    bench.send(500_000)
    planned = bench.link.channel()
    for bench.mbps in (11, 9, 12, 8, 10):
        bench.send(500_000)
        assert not bench.link.shifted_from(planned)
    for bench.mbps in (2, 2):
        bench.send(500_000)
    assert bench.link.shifted_from(planned)
    assert max(bench.link.channel().history.rates_bps) < 2.1e6


def test_the_downlink_is_measured_and_nothing_is_held_back():
    link = RealLink()
    link.record_download(1e6, 0.1)
    link.record_download(100, 0.1)
    assert (link.channel().downlink_bps, link.download_s(1e6, 0), link.emulated) == (80e6, 0, False)


def test_an_snr_source_moves_the_rate_and_transfers_set_its_scale():
    snr_db = 10 * math.log10(15)
    bench = Bench(8, snr_source=lambda: snr_db)
    for _ in range(5):
        bench.send(2_000_000)
    snr_db = 0.0
    reading = bench.link.begin(0, 0).read(0, 0)
    assert (reading.snr, reading.rate_bps) == pytest.approx((1, 2e6), rel=0.02)
    assert bench.link.channel().radio.rate_bps(1.0) == pytest.approx(reading.rate_bps)
    snr_db = math.nan
    assert bench.link.begin(1, 0).read(0, 0) == reading


def test_it_can_be_read_while_another_thread_records():
    link = RealLink()

    def record():
        for index in range(3000):
            link.record_upload(250_000, 1 if index // 3 % 2 else 0.04)

    with ThreadPoolExecutor(1) as pool:
        recording = pool.submit(record)
        while not recording.done():
            assert min(link.channel().history.rates_bps) >= 2e6
        recording.result()
    assert link.begin(0, 0).read(0, 0).rate_bps == 2e6


@pytest.mark.parametrize("size_bytes", [2500, 25_000])
def test_a_device_that_stalls_does_not_probe_after_every_upload(size_bytes):
    bench = Bench(5)
    for _ in range(300):
        bench.link.begin(0, bench.now_s)
        elapsed_s = 8 * size_bytes / 5e6 + 0.04  # as under a CPU quota
        bench.now_s += 0.06 + elapsed_s
        bench.link.record_upload(size_bytes, elapsed_s)
        bench.probe()
    assert bench.probing_s < 0.15 * bench.now_s


@pytest.mark.parametrize("stall_s", [0.0, 0.022])
@pytest.mark.parametrize("before_mbps", [0.05, 5])
def test_small_uploads_alone_find_a_slow_links_rate(before_mbps, stall_s):
    """The link is never free for a probe, and each upload meets up to two stalls."""
    bench = Bench(before_mbps, burst_bytes=0)
    bench.link.expect_stalls(stall_s)
    bench.send(200_000)
    for _ in range(20):
        elapsed_s = bench.round_trip_s + 8 * 6000 / 0.2e6 + bench.noise.uniform(0, 2 * stall_s)
        bench.now_s += elapsed_s
        bench.link.begin(0, bench.now_s)
        bench.link.record_upload(6000, elapsed_s)
    assert 0.14 < bench.estimate_mbps < 0.22  # its first packet may have passed free
    assert bench.link.probe_bytes(quiet_s=0.05) == 0


def test_a_probe_goes_only_if_it_fits_the_pause():
    bench = Bench(2)
    bench.send(500_000)
    bench.now_s += 11
    assert bench.link.probe_bytes(quiet_s=0.01) == 0 < bench.link.probe_bytes(quiet_s=0.1)
    bench.now_s += 60
    assert bench.link.probe_bytes(quiet_s=0.01) > 0


def test_a_small_upload_that_is_far_too_quick_has_the_link_probed_at_once():
    bench = Bench(0.2, burst_bytes=1500)
    bench.send(100_000)
    bench.mbps = 50
    bench.send(4000)
    for _ in range(2):
        bench.send(bench.link.probe_bytes(quiet_s=0.01))
    assert bench.estimate_mbps == pytest.approx(50, rel=0.3)


def test_a_slow_link_that_is_not_used_is_glanced_at_and_found_when_it_rises():
    bench = Bench(0.2, burst_bytes=1500)
    bench.probe()  # the one that checks the first for a burst
    sizes_bytes = []
    for step in range(100):
        bench.mbps = 0.2 if step < 80 else 50
        bench.now_s += 0.15
        bench.link.begin(0, bench.now_s)
        while size_bytes := bench.link.probe_bytes():
            sizes_bytes.append(size_bytes)
            bench.send(size_bytes)
        if step == 79:
            assert len(sizes_bytes) >= 4 and max(sizes_bytes) < 8000
            assert bench.estimate_mbps == pytest.approx(0.2, rel=0.3)
    assert bench.estimate_mbps == pytest.approx(50, rel=0.3)


def test_a_doubt_that_cannot_be_checked_does_not_hide_a_rise():
    bench = Bench(0.2, burst_bytes=1500)
    bench.link.record_upload(150, 0.05)  # it met a stall
    bench.mbps = 50
    bench.send(4000)
    assert bench.link.is_unsettled() and bench.link.probe_bytes(quiet_s=0.01) > 0
