"""The rate that a device finds on a new connection, before it has sent any input."""

import pytest

from splitwire.base.ration import Ration
from splitwire.device.transport.gauge import Prober
from splitwire.device.transport.uplink import Uplink
from splitwire.link import RealLink

FIRST_WINDOW_BYTES = 10 * 1460  # RFC 6928


class Connection:
    """A modelled client, whose window grows by what was acknowledged, behind a token bucket."""

    def __init__(self, mbps, round_trip_s, burst_bytes=0):
        self.byte_s, self.round_trip_s, self.burst_bytes = 8e-6 / mbps, round_trip_s, burst_bytes
        self.window_bytes, self.tokens = FIRST_WINDOW_BYTES, burst_bytes
        self.now_s, self.sizes_bytes = 0.0, []

    def retry(self, attempt):
        return attempt()

    def probe(self, size_bytes):
        self.sizes_bytes.append(size_bytes)
        took_s, left_bytes = self.round_trip_s, size_bytes
        while left_bytes:
            sent_bytes = min(left_bytes, self.window_bytes)
            free_bytes = min(sent_bytes, self.tokens)
            left_bytes -= sent_bytes
            self.tokens -= free_bytes
            self.window_bytes += sent_bytes
            took_s += max((sent_bytes - free_bytes) * self.byte_s, self.round_trip_s if left_bytes else 0)
        self.tokens = min(self.tokens + self.round_trip_s / self.byte_s, self.burst_bytes)
        self.now_s += took_s
        return took_s

    def probe_down(self, size_bytes):
        return size_bytes, self.round_trip_s + size_bytes * self.byte_s

    def first_mbps(self):
        link = RealLink(clock=lambda: self.now_s)
        Prober(self, link, Uplink(), Ration(1, 1)).start()
        return link.measured_rate_bps / 1e6


@pytest.mark.parametrize("round_trip_s", [0.002, 0.01, 0.03, 0.06])
@pytest.mark.parametrize("mbps", [0.3, 2, 10, 20, 50])
def test_slow_start_does_not_lower_it(mbps, round_trip_s):
    assert Connection(mbps, round_trip_s).first_mbps() == pytest.approx(mbps, rel=0.1)


@pytest.mark.parametrize("burst_bytes", [4096, 16000, 28000, 32768, 65536])
@pytest.mark.parametrize("mbps", [0.05, 0.3, 2, 20])
def test_a_shapers_burst_does_not_raise_it_much(mbps, burst_bytes):
    assert 0.95 * mbps < Connection(mbps, 0.002, burst_bytes).first_mbps() < (1.1 if mbps < 20 else 1.3) * mbps


def test_a_slow_link_is_sent_two_small_probes():
    connection = Connection(0.3, 0.02)
    connection.first_mbps()
    assert [size for size in connection.sizes_bytes if size] == [32 << 10, 16 << 10]
