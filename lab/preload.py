"""Devices for comparisons, which get their stages without waiting for the emulated link."""

from typing import Any

from ..device import Device
from ..link import Link, Passage
from ..policy import Channel


class WrappedLink(Link):
    """Does whatever another emulated link does."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self.spec = link.spec
        self.round_trip_s = link.round_trip_s
        self.transmit_power_w = link.transmit_power_w
        self.reports_snr = link.reports_snr
        self.has_memory = link.has_memory

    def channel(self) -> Channel:
        return self._link.channel()

    def begin(self, index: int, start_s: float) -> Passage:
        return self._link.begin(index, start_s)

    def download_s(self, size_bytes: float, start_s: float) -> float:
        return self._link.download_s(size_bytes, start_s)


class Preloading(WrappedLink):
    """A link whose downlink takes no time while `preloading`."""

    preloading = True

    def download_s(self, size_bytes: float, start_s: float) -> float:
        return 0.0 if self.preloading else super().download_s(size_bytes, start_s)


def preloaded_device(edge: str, link: Link, device_class: type[Device] = Device, **options: Any) -> Device:
    """A device that holds its plan's stages. The plan still counts their download; only the wait is skipped."""
    if not link.emulated:
        return device_class(edge, link=link, wait=True, **options)
    preloading = Preloading(link)
    device = device_class(edge, link=preloading, wait=True, **options)
    preloading.preloading = False
    return device
