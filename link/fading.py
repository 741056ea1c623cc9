"""Memoryless links. As in the paper, the SNR is drawn afresh at each cut and held for that upload."""

import numpy as np

from ..policy import Channel, Constant, Reading
from .interface import NOMINAL_RADIO, HeldPassage, Link, Passage

_CUTS_PER_DRAW = 32


class FadingLink(Link):
    """Independent draws from a channel's distribution, which depend only on the seed, the inference and the cut."""

    def __init__(self, channel: Channel, seed: int) -> None:
        self._channel, self._seed = channel, seed

    def channel(self) -> Channel:
        """The true distribution."""
        return self._channel

    def begin(self, index: int, start_s: float) -> Passage:
        """The draws of one inference, whenever it starts."""
        return _Draws(self._channel, self._seed, index)


class _Draws(HeldPassage):
    def __init__(self, channel: Channel, seed: int, index: int) -> None:
        self._channel, self._key = channel, [seed % 2**64, index % 2**64]
        self._blocks = {0: self._draw(0)}

    def read(self, cut: int, elapsed_s: float) -> Reading:
        block, place = divmod(cut, _CUTS_PER_DRAW)
        if block not in self._blocks:
            self._blocks[block] = self._draw(block)
        snr, rate_bps = self._blocks[block][place]
        return Reading(snr, rate_bps, elapsed_s)

    def _draw(self, block: int) -> list[tuple[float, float]]:
        snrs = self._channel.snr[0].sample(np.random.default_rng([*self._key, block]), _CUTS_PER_DRAW)
        return list(zip(snrs.tolist(), self._channel.radio.rate_bps(snrs).tolist(), strict=True))


class FixedLink(Link):
    """A constant rate."""

    reports_snr = False

    def __init__(self, rate_bps: float, downlink_bps: float) -> None:
        snr = NOMINAL_RADIO.snr(rate_bps)
        self._channel = Channel(NOMINAL_RADIO, (Constant(snr),), downlink_bps)
        self._passage = _Steady(snr, rate_bps)

    def channel(self) -> Channel:
        """The rate, as a constant nominal SNR."""
        return self._channel

    def begin(self, index: int, start_s: float) -> Passage:
        """The same for every inference."""
        return self._passage


class _Steady(HeldPassage):
    def __init__(self, snr: float, rate_bps: float) -> None:
        self._snr, self._rate_bps = snr, rate_bps

    def read(self, cut: int, elapsed_s: float) -> Reading:
        return Reading(self._snr, self._rate_bps, elapsed_s)
