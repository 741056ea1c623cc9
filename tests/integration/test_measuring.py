"""What a device measures, and what it learns from that. Delays are put in on purpose, and are far above any noise."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import torch
from runtime_cases import FAST, STAGES, Proxy, small_input, small_model, until
from torch import nn

from splitwire.base import InputError
from splitwire.device import Device
from splitwire.edge import EdgeServer
from splitwire.edge.versions import Version
from splitwire.link import RealLink
from splitwire.models.timing import MACHINE_PROFILE
from splitwire.stages.samples import Sample

X = small_input()


class Repeat(nn.Module):
    """Takes 200 kB, and gives this many values."""

    def __init__(self, count):
        super().__init__()
        self.count = count

    def forward(self, x):
        return x[:, :10].repeat(1, self.count // 10)


class WatchedLink(RealLink):
    def __init__(self):
        super().__init__()
        self.rates_bps = []

    def record_upload(self, size_bytes, elapsed_s):
        if size_bytes >= 200_000:
            self.rates_bps.append(8 * size_bytes / elapsed_s)
        super().record_upload(size_bytes, elapsed_s)


def delayed(monkeypatch, owner, name, delay_s):
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: time.sleep(delay_s) or original(*args))


@pytest.mark.parametrize(("reply_values", "callback_s"), [(500_000, 0), (10, 2)], ids=["long reply", "slow callback"])
def test_a_real_links_rate_is_that_of_the_upload_alone(reply_values, callback_s):
    x, link = torch.rand(1, 50_000), WatchedLink()
    with (
        EdgeServer(Repeat(reply_values), x, on_result=lambda _: time.sleep(callback_s)) as edge,
        Proxy(edge.address, rate_bps=8e6) as proxy,
        Device(proxy.address, link=link, placed=0) as device,
    ):
        result = device.infer(x)
    assert link.rates_bps and all(2e6 < rate_bps <= 8e6 for rate_bps in link.rates_bps)  # under 0.8e6 with the rest
    assert 0.15 < result.measured.upload_s < 1 and result.measured.reply_s > 1.8


def test_each_delay_is_booked_to_its_own_part(monkeypatch):
    arrived_at = []
    with (
        EdgeServer(small_model(), X, on_result=lambda _: time.sleep(0.3)) as edge,
        Device(edge.address, link="fixed:mbps=0.01,down_mbps=1000", placed=1) as device,
    ):
        delayed(monkeypatch, Sample, "model_input", 0.3)
        delayed(monkeypatch, Version, "finish", 0.3)
        basis = Version.basis
        monkeypatch.setattr(Version, "basis", lambda *args: arrived_at.append(time.perf_counter()) or basis(*args))
        began_at = time.perf_counter()
        result = device.infer(X, cut=1)
        took_s = time.perf_counter() - began_at
    upload_s, parts = 8 * 512 / 1e4, vars(result.measured)
    assert arrived_at[0] - began_at >= 0.3 + upload_s  # the bytes were really held back
    assert 0.9 + upload_s <= result.latency_s <= took_s
    for part, delay_s in (dict.fromkeys(parts, 0) | {"device_s": 0.3, "edge_s": 0.3, "reply_s": 0.3}).items():
        assert parts[part] - 0.14 == pytest.approx(upload_s if part == "upload_s" else delay_s, abs=0.14001), part


def test_waiting_for_a_turn_is_not_learnt_as_a_cost_of_the_cut(monkeypatch):
    with (
        EdgeServer(small_model(), X) as edge,
        Device(edge.address, link=FAST, placed=STAGES) as device,
        ThreadPoolExecutor(12) as pool,
    ):
        delayed(monkeypatch, Sample, "model_input", 0.05)
        results = list(pool.map(lambda _: device.infer(X, cut=1), range(36)))
        device.place(STAGES)  # plans again, from all that was learnt
        overhead_s = device.problem.profile.overhead_s[1]
    assert max(result.latency_s for result in results) > 0.5
    assert overhead_s < 0.1
    assert max(result.measured.wait_s for result in results) > 0.45


class ColdAfterSleep:
    """Work that takes three times as long just after a pause."""

    WARM_S = 0.002

    def __init__(self):
        self._ended_at = 0.0

    def work(self):
        cold = time.perf_counter() - self._ended_at > 5 * self.WARM_S
        done_at = time.thread_time() + self.WARM_S * (3 if cold else 1)
        while time.thread_time() < done_at:
            pass
        self._ended_at = time.perf_counter()


def test_slowdown_multiplies_the_warm_time(monkeypatch):
    model_input, cache = Sample.model_input, ColdAfterSleep()
    with (
        EdgeServer(small_model(), X) as edge,
        Device(edge.address, link=FAST, slowdown=100, placed=1) as device,
    ):
        monkeypatch.setattr(Sample, "model_input", lambda *args: cache.work() or model_input(*args))
        times_s = [device.infer(X, cut=1).measured.device_s for _ in range(3)]
    assert 100 * cache.WARM_S <= min(times_s) < 200 * cache.WARM_S  # over 300 if the cold time were multiplied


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
