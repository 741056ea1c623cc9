"""The frequency cap, when some of cpufreq's policies cannot be read."""

import errno
from unittest import mock

import psutil
import pytest

from splitwire.base import machine


@pytest.fixture
def policy(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_ROOT", tmp_path)

    def add(number, **khz):
        """Reading a file that is not given raises OSError, as it does for an offline policy."""
        folder = tmp_path / f"sys/devices/system/cpu/cpufreq/policy{number}"
        folder.mkdir(parents=True)
        for name, value in khz.items():
            (folder / f"{name}_max_freq").write_text(f"{value}\n")

    return add


@pytest.mark.parametrize("offline", [{}, {"scaling": 2_400_000}, {"scaling": 2_400_000, "cpuinfo": "<unknown>"}])
def test_an_offline_policy_does_not_hide_the_cap(policy, monkeypatch, offline):
    policy(0, scaling=600_000, cpuinfo=1_800_000)
    policy(4, **offline)
    monkeypatch.setattr(psutil, "cpu_freq", mock.Mock(side_effect=OSError(errno.EBUSY, "Device or resource busy")))

    assert machine.frequency_cap_mhz() == 600
    assert machine.clock_mhz() == 600
    assert machine.describe_machine().endswith("capped at 600 MHz")


def test_an_offline_policy_makes_up_no_cap(policy):
    policy(4)
    assert machine.frequency_cap_mhz() is None

    policy(0, scaling=1_800_000, cpuinfo=1_800_000)
    assert machine.frequency_cap_mhz() is None
