"""Summarises and draws a trace."""

from dataclasses import dataclass

import numpy as np

from ...base.stored import PathLike
from ...link.traces import Trace
from ...policy.checks import Floats

_BLOCKS = "▁▂▃▄▅▆▇█"
_PLOTTED_WINDOWS = 1_500
_MAX_WINDOWS = 1_000_000
# A packet trace is idle between any two packets. Only a longer gap is an outage.
_LEAST_PACKET_GAP_S = 0.25
_PACKET_WINDOW_S = 1.0


@dataclass(frozen=True)
class TraceSummary:
    """A trace in figures, all weighted by time. The percentiles of a packet trace are over windows of one second."""

    format: str
    duration_s: float
    samples: int
    missing: int
    mean_mbps: float
    p5_mbps: float
    median_mbps: float
    p95_mbps: float
    outage_share: float
    longest_outage_s: float
    median_snr_db: float | None


def summarise(trace: Trace) -> TraceSummary:
    """The figures of a trace."""
    curve = trace.curve
    rates_bps, shares = _distribution(trace)
    p5, median, p95 = (float(rates_bps[np.searchsorted(shares, share)]) for share in (0.05, 0.5, 0.95))
    starts_s, ends_s = _outages(trace)
    return TraceSummary(
        format=trace.format,
        duration_s=curve.duration_s,
        samples=trace.sample_count,
        missing=trace.missing_count,
        mean_mbps=curve.mean_bps / 1e6,
        p5_mbps=p5 / 1e6,
        median_mbps=median / 1e6,
        p95_mbps=p95 / 1e6,
        outage_share=float((ends_s - starts_s).sum()) / curve.duration_s,
        longest_outage_s=float((ends_s - starts_s).max(initial=0)),
        median_snr_db=float(10 * np.log10(trace.radio.snr(median))) if trace.radio else None,
    )


def sparkline(trace: Trace, width: int) -> str:
    """The rate over time in one line of text, from 0 to its peak."""
    _, rates_bps = _windows(trace, width)
    return "".join(_BLOCKS[round(share * (len(_BLOCKS) - 1))] for share in rates_bps / rates_bps.max())


def plot_trace(trace: Trace, title: str, path: PathLike) -> None:
    """Draw the rate over time beside its distribution."""
    from .plots import COLOURS, figure, save

    curve = trace.curve
    times_s, rates_bps = curve.times_s, curve.rates_bps
    label = "rate"
    if trace.format == "mahimahi" or len(rates_bps) > 2 * _PLOTTED_WINDOWS:
        count = min(_packet_windows(trace), _PLOTTED_WINDOWS) if trace.format == "mahimahi" else _PLOTTED_WINDOWS
        times_s, rates_bps = _windows(trace, count)
        label = f"rate over {times_s[1]:.2g} s"
    with figure(10, 3.8) as drawing:
        over_time, spread = drawing.subplots(1, 2, width_ratios=(4, 1), sharey=True)
        over_time.stairs(rates_bps / 1e6, times_s, baseline=None, linewidth=0.9, label=label)
        mean_mbps = curve.mean_bps / 1e6
        over_time.axhline(mean_mbps, color=COLOURS[-1], linestyle="--", linewidth=1, label=f"mean {mean_mbps:.3g}")
        starts_s, ends_s = _outages(trace)
        if len(starts_s):
            longest = np.argsort(starts_s - ends_s)[:_PLOTTED_WINDOWS]
            spans = list(zip(starts_s[longest], (ends_s - starts_s)[longest], strict=True))
            style = {"color": COLOURS[1], "alpha": 0.3, "linewidth": 0, "transform": over_time.get_xaxis_transform()}
            over_time.broken_barh(spans, (0, 1), label="outage", **style)
        unit = f"Mbit/s, from the SNR at {trace.radio.bandwidth_hz / 1e6:g} MHz" if trace.radio else "Mbit/s"
        over_time.set(xlabel="Time (s)", ylabel=f"Rate ({unit})", xlim=(0, curve.duration_s))
        over_time.set_ylim(0, 1.05 * rates_bps.max() / 1e6)
        over_time.set_title(title, loc="left")
        drawing.legend(loc="outside lower center", ncols=3)
        sorted_bps, shares = _distribution(trace)
        percents = np.linspace(0, 100, 501)
        spread.plot(percents, sorted_bps[np.searchsorted(shares, percents / 100)] / 1e6)
        spread.set(xlabel="Time below this rate (%)", xlim=(0, 100))
        save(drawing, path)


def _windows(trace: Trace, count: int) -> tuple[Floats, Floats]:
    times_s = np.linspace(0, trace.curve.duration_s, count + 1)
    return times_s, trace.curve.bits_between(times_s[:-1], times_s[1:]) / times_s[1]


def _packet_windows(trace: Trace) -> int:
    return min(max(round(trace.curve.duration_s / _PACKET_WINDOW_S), 1), _MAX_WINDOWS)


def _distribution(trace: Trace) -> tuple[Floats, Floats]:
    """Rates in rising order, and the share of the time at or below each."""
    times_s, rates_bps = trace.curve.times_s, trace.curve.rates_bps
    if trace.format == "mahimahi":
        times_s, rates_bps = _windows(trace, _packet_windows(trace))
    order = np.argsort(rates_bps)
    seconds = np.cumsum(np.diff(times_s)[order])
    return rates_bps[order], seconds / seconds[-1]


def _outages(trace: Trace) -> tuple[Floats, Floats]:
    changes = np.flatnonzero(np.diff(trace.curve.rates_bps == 0, prepend=False, append=False))
    starts_s, ends_s = trace.curve.times_s[changes[::2]], trace.curve.times_s[changes[1::2]]
    kept = ends_s - starts_s > (_LEAST_PACKET_GAP_S if trace.format == "mahimahi" else 0)
    return starts_s[kept], ends_s[kept]
