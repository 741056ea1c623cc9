"""A fading link whose few draws stand for its whole distribution."""

from collections.abc import Iterator, Sequence
from itertools import cycle

import numpy as np

from ...link import Link, Passage
from ...link.interface import HeldPassage
from ...policy import Reading
from ..preload import WrappedLink

_SAMPLE_COUNT = 200_000


class EvenDraws(WrappedLink):
    """Thirty independent draws mostly lack the deep fades that make much of the mean, and now and then hold too many.

    So if n inferences are expected to reach a cut, the distribution is divided into n equally likely bands, and each
    inference there gets another band, in a seeded order. No latency has a say in that.
    """

    def __init__(self, link: Link, seed: int) -> None:
        super().__init__(link)
        self._rng = np.random.default_rng(seed)
        channel = link.channel()
        self._s_per_bit = 1 / channel.radio.rate_bps(np.sort(channel.snr[0].sample(self._rng, _SAMPLE_COUNT)))
        self._reaching: Sequence[float] = ()
        self._rates_bps: dict[int, Iterator[float]] = {}

    def expect(self, count: int, cut_probabilities: Sequence[float]) -> None:
        """So many inferences will follow a plan with these chances."""
        self._reaching = count * np.cumsum(cut_probabilities[::-1])[::-1]
        self._rates_bps.clear()

    def begin(self, index: int, start_s: float) -> Passage:
        return _Bands(self)

    def next_rate_bps(self, cut: int) -> float:
        """The rate for the next inference at a cut. A band's rate is that at which its mean upload would go."""
        if cut not in self._rates_bps:
            count = round(self._reaching[cut]) if cut < len(self._reaching) else 0
            bands = np.array_split(self._s_per_bit, min(max(count, 1), _SAMPLE_COUNT))
            self._rates_bps[cut] = cycle(self._rng.permutation([1 / band.mean() for band in bands]).tolist())
        return next(self._rates_bps[cut])


class _Bands(HeldPassage):
    def __init__(self, link: EvenDraws) -> None:
        self._link = link
        self._radio = link.channel().radio
        self._rates_bps: dict[int, float] = {}

    def read(self, cut: int, elapsed_s: float) -> Reading:
        if cut not in self._rates_bps:
            self._rates_bps[cut] = self._link.next_rate_bps(cut)
        rate_bps = self._rates_bps[cut]
        return Reading(self._radio.snr(rate_bps), rate_bps, elapsed_s)
