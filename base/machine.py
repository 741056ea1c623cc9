"""What limits this process's processor."""

import platform
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .errors import InputError

_ROOT = Path("/")


def cpu_quota() -> tuple[float, float] | None:
    """The tightest limit on this process's control group or one above it, as (cores, period in seconds), or None."""
    quotas = []
    for files in _quota_files():
        with suppress(OSError, ValueError):  # "max" is no number
            quota_us, period_us = map(int, " ".join(file.read_text() for file in files).split())
            if quota_us > 0:
                quotas.append((quota_us / period_us, period_us / 1e6))
    return min(quotas, default=None)


def frequency_cap_mhz() -> float | None:
    """The clock rate to which cpufreq holds the fastest core, if that is under what it could do."""
    allowed_khz = 0
    possible_khz = 0
    for policy in (_ROOT / "sys/devices/system/cpu/cpufreq").glob("policy*"):
        with suppress(OSError, ValueError):  # a policy whose cores are all offline cannot be read
            own_allowed_khz = int((policy / "scaling_max_freq").read_text())
            own_possible_khz = int((policy / "cpuinfo_max_freq").read_text())
            allowed_khz = max(allowed_khz, own_allowed_khz)
            possible_khz = max(possible_khz, own_possible_khz)
    return allowed_khz / 1e3 if allowed_khz < possible_khz else None


def describe_machine() -> str:
    """Enough about this machine to tell its profiles from another's."""
    quota, cap_mhz = cpu_quota(), frequency_cap_mhz()
    limits = (f", limited to {quota[0]:g} CPUs" if quota else "") + (f", capped at {cap_mhz:g} MHz" if cap_mhz else "")
    return f"{platform.system()} {platform.machine()}{limits}"


def clock_mhz() -> float:
    """The rate at which this processor runs when it is busy."""
    import psutil

    if cap_mhz := frequency_cap_mhz():  # first, since psutil may fail on an offline policy
        return cap_mhz

    with suppress(AttributeError, NotImplementedError, OSError, RuntimeError):
        clock = psutil.cpu_freq()
        if clock and (found_mhz := clock.max or clock.current) >= 100:  # some systems give GHz, or 0
            return float(found_mhz)
    raise InputError("This system does not tell its processor's clock rate. Use --slowdown instead of --cpu-mhz.")


def slowdown_for(cpu_mhz: float) -> float:
    """How many times slower this processor would be at that clock rate, if time went with cycles alone."""
    own_mhz = clock_mhz()
    if not 0 < cpu_mhz <= own_mhz:
        raise InputError(f"A clock of {cpu_mhz:g} MHz cannot be emulated here. Give a rate up to {int(own_mhz)} MHz.")
    return own_mhz / cpu_mhz


def _quota_files() -> Iterator[tuple[Path, ...]]:
    """A container sees its own group at the top, whatever its path is called, so every parent is tried."""
    try:
        lines = (_ROOT / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines if line.count(":") >= 2):
        group, mount = Path(path.lstrip("/")), _ROOT / "sys/fs/cgroup"
        for folder in (group, *group.parents):
            if not controllers:
                yield from ((top / folder / "cpu.max",) for top in (mount, mount / "unified"))
            elif "cpu" in controllers.split(","):
                yield tuple(mount / "cpu" / folder / f"cpu.cfs_{name}_us" for name in ("quota", "period"))
