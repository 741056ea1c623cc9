"""What a device measures, and what it learns from that. Delays are put in on purpose, most on a fake clock."""

import threading
import time
from dataclasses import replace

import pytest
import torch
from runtime_cases import FAST, STAGES, Proxy, small_input, small_model, until
from torch import nn

from splitwire.base import InputError
from splitwire.base.turns import Turns
from splitwire.device import Device
from splitwire.edge import EdgeServer
from splitwire.edge.versions import Version
from splitwire.link import RealLink
from splitwire.models.inputs import Input
from splitwire.models.timing import MACHINE_PROFILE

X = small_input()


class Repeat(nn.Module):
    """Takes 200 kB, and gives this many values."""

    def __init__(self, count):
        super().__init__()
        self.count = count

    def forward(self, x):
        return x[:, :10].repeat(1, self.count // 10)


class WatchedLink(RealLink):
    """Notes how long the uploads of a 200 kB input were said to take, and what `proxy` had brought down by then."""

    def __init__(self):
        super().__init__()
        self.proxy = None
        self.uploads_s = []
        self.down_bytes = None
        self.has_upload = threading.Event()

    def record_upload(self, size_bytes, elapsed_s):
        if 200_000 < size_bytes < 201_000:
            self.uploads_s.append(elapsed_s)
            self.down_bytes = self.proxy.down_bytes
            self.has_upload.set()
        super().record_upload(size_bytes, elapsed_s)


@pytest.mark.parametrize("long_reply", [True, False], ids=["long reply", "slow callback"])
def test_a_real_links_rate_is_that_of_the_upload_alone(long_reply):
    x = torch.rand(1, 50_000)
    link = WatchedLink()
    rest_s = 2  # the least that the callback takes, or a reply of 2 MB

    def hold_the_reply(_):
        if long_reply:
            link.has_upload.wait(30)  # so that a slow device cannot let the reply overtake it
        else:
            time.sleep(rest_s)

    with (
        EdgeServer(Repeat(500_000 if long_reply else 10), x, on_result=hold_the_reply) as edge,
        Proxy(edge.address, rate_bps=8e6) as proxy,
        Device(proxy.address, link=link, placed=0, codec="raw") as device,
    ):
        link.proxy = proxy
        before_bytes = proxy.down_bytes
        result = device.infer(x)
    (upload_s,) = link.uploads_s
    assert link.down_bytes - before_bytes < 1e6  # it was timed before any long reply
    assert upload_s >= 8 * 200_000 / 8e6
    assert result.latency_s - upload_s >= rest_s
    assert 0.15 - link.measured_round_trip_s < result.measured.upload_s <= upload_s


def test_each_delay_is_booked_to_its_own_part(clock, monkeypatch):
    arrived_at = []
    with (
        EdgeServer(small_model(), X, on_result=lambda _: clock.sleep(0.7)) as edge,
        Device(edge.address, link="fixed:mbps=0.01,down_mbps=1000", placed=1) as device,
    ):
        clock.delay(Input, "model_input", 0.3)
        clock.delay(Version, "finish", 0.5)
        basis = Version.basis
        monkeypatch.setattr(Version, "basis", lambda *args: arrived_at.append(clock.now()) or basis(*args))
        began_at = clock.now()
        result = device.infer(X, cut=1)
    upload_s = 8 * 512 / 1e4
    parts = vars(result.measured)
    delays_s = {"device_s": 0.3, "upload_s": upload_s, "edge_s": 0.5, "reply_s": 0.7}
    assert arrived_at[0] - began_at == pytest.approx(0.3 + upload_s, abs=0.01)  # the bytes were held back
    assert result.latency_s == pytest.approx(sum(delays_s.values()), abs=0.01)
    assert parts == pytest.approx(dict.fromkeys(parts, 0) | delays_s, abs=0.01)


def test_waiting_for_a_turn_is_not_learnt_as_a_cost_of_the_cut(clock, monkeypatch):
    take = Turns.take
    turns = []

    def take_after_a_second(self, *arguments):
        turns.append(self)
        clock.sleep(1)
        return 1 + take(self, *arguments)

    with EdgeServer(small_model(), X) as edge, Device(edge.address, link=FAST, placed=STAGES) as device:
        monkeypatch.setattr(Turns, "take", take_after_a_second)
        results = [device.infer(X, cut=1) for _ in range(12)]
        device.place(STAGES)  # plans again, from all that was learnt
        profile = device.problem.profile
    assert len(set(turns)) >= 4  # a place in flight, the processor, and each direction of the link
    assert sum(result.measured.wait_s for result in results) == pytest.approx(len(turns), abs=0.01)
    assert profile.device_s[0] + profile.overhead_s[1] == pytest.approx(0, abs=0.01)


class ColdAfterSleep:
    """Work that takes three times as long just after a pause."""

    WARM_S = 0.002

    def __init__(self, clock):
        self._clock = clock
        self._ended_at = 0.0

    def work(self):
        cold = self._clock.now() - self._ended_at > 5 * self.WARM_S
        self._clock.work(self.WARM_S * (3 if cold else 1))
        self._ended_at = self._clock.now()


def test_slowdown_multiplies_the_warm_time(clock, monkeypatch):
    model_input = Input.model_input
    cache = ColdAfterSleep(clock)
    with (
        EdgeServer(small_model(), X) as edge,
        Device(edge.address, link=FAST, slowdown=100, placed=1) as device,
    ):
        monkeypatch.setattr(Input, "model_input", lambda *args: cache.work() or model_input(*args))
        clock.sleep(1)
        result = device.infer(X, cut=1)
    assert result.measured.device_s == pytest.approx(100 * cache.WARM_S, rel=0.05)


def test_another_batch_size_gets_its_own_profile_and_stages(tmp_path):
    model, batch = small_model(), torch.rand(16, 256)
    with EdgeServer(model, X) as edge, Device(edge.address, link=FAST, placed=2, cache=tmp_path) as device:
        (record,) = tmp_path.rglob("profile-*")
        (tmp_path / "one.json").write_bytes(record.read_bytes().partition(b"\n")[2])
        version = edge.publish(model, batch)
        until(lambda: device.version == version)
        assert device.problem.profile.payload_bytes[0] == 16 * 1024
        assert torch.equal(device.infer(batch, cut=2).output, model(batch))
        with Device(edge.address, link=FAST, cache=tmp_path) as restarted:
            assert restarted.problem.profile.payload_bytes[0] == 16 * 1024
        # Also as the first release wrote it, without its shapes.
        profile = MACHINE_PROFILE.load(tmp_path / "one.json")
        MACHINE_PROFILE.save(tmp_path / "old.json", replace(profile, shapes=""))
        for name in ("one.json", "old.json"):
            with pytest.raises(InputError, match="does not fit"):
                Device(edge.address, profile=tmp_path / name)
            EdgeServer(model, X, profile=tmp_path / name).close()
