"""Rayleigh fading that is correlated in time, after Clarke: scatter from all sides of a moving device."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..policy import Channel, History
from ..policy.channel import MAX_HISTORY_SAMPLES
from ..policy.strategies.curve import RateCurve
from .interface import Link, Passage
from .varying import VaryingPassage

STEPS_PER_PERIOD = 64  # of the Doppler frequency: enough to resolve a fade of 20 dB
_STEPS = 2**18
_STEPS_PER_HISTORY_SAMPLE = 4


def clarke_gains(rng: np.random.Generator) -> NDArray[np.complex128]:
    """A loop of complex gains with mean power 1 and autocorrelation J0(2 pi f t), in steps of 1 / (64 f).

    Gaussian noise is shaped by the Doppler spectrum. Each bin gets the integral of the spectrum over its width,
    which is finite even at the poles.
    """
    bins = np.fft.fftfreq(_STEPS, 1 / STEPS_PER_PERIOD)
    half_bin = bins[1] / 2
    low, high = (np.arcsin(np.clip(bins + side, -1, 1)) for side in (-half_bin, half_bin))
    gains = np.fft.ifft(np.sqrt(high - low) * (rng.normal(size=_STEPS) + 1j * rng.normal(size=_STEPS)))
    return np.asarray(gains / np.sqrt(np.mean(np.abs(gains) ** 2)), dtype=np.complex128)


class ClarkeLink(Link):
    """Correlated fading around `mean_snr`. The planner's history is a separate run of the same process."""

    has_memory = True

    def __init__(self, channel: Channel, mean_snr: float, doppler_hz: float, seed: int) -> None:
        step_s = 1 / (STEPS_PER_PERIOD * doppler_hz)
        runs = (clarke_gains(np.random.default_rng([seed % 2**64, run])) for run in range(2))
        self._snrs, past_snrs = (mean_snr * np.abs(gains) ** 2 for gains in runs)
        self._curve = RateCurve.even(step_s, channel.radio.rate_bps(self._snrs))
        past_bps = channel.radio.rate_bps(past_snrs).reshape(-1, _STEPS_PER_HISTORY_SAMPLE).mean(axis=1)
        history = History(step_s * _STEPS_PER_HISTORY_SAMPLE, tuple(past_bps[:MAX_HISTORY_SAMPLES].round()))
        self._channel = replace(channel, history=history)

    def channel(self) -> Channel:
        """The true distribution, and a history that shares no sample with what inferences meet."""
        return self._channel

    def begin(self, index: int, start_s: float) -> Passage:
        """The process from `start_s` on."""
        return VaryingPassage(self._curve, start_s, self._observe)

    def start_times(self, count: int) -> list[float]:
        """Times spread evenly over the loop."""
        return [self._curve.duration_s * index / count for index in range(count)]

    def _observe(self, time_s: float) -> tuple[float, float]:
        step = self._curve.step_at(time_s)
        return float(self._snrs[step]), float(self._curve.rates_bps[step])
