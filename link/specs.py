"""Turns a spec such as `rayleigh:distance=50` into a link."""

import math
from collections.abc import Callable
from dataclasses import fields, replace

import numpy as np

from ..base.errors import InputError, suggest
from ..base.text import read_text
from ..policy import Channel, Empirical, LogNormal, Nakagami, PathLoss, Radio, Rayleigh, Rician, SnrDistribution
from ..policy.checks import MAX_SAMPLES
from .clarke import ClarkeLink
from .columns import Columns, find_snrs, read_log_table
from .fading import FadingLink, FixedLink
from .interface import MAX_RATE_BPS, Link
from .notes import Notes
from .options import Options, split_path
from .real import RealLink
from .replay import TraceLink
from .traces import Trace, read_trace

_LIGHT_M_PER_S = 3e8
_EMULATED = ("rtt_ms", "down_mbps", "power_w")
_RADIO = ("bandwidth_mhz", "snr_floor_db")
_PATH_LOSS = ("antenna_gain", "exponent", "noise_w")
_FADING = ("distance", "snr_db", *_RADIO, *_PATH_LOSS, "carrier_mhz", "edge_power_w", *_EMULATED)
_COLUMNS = tuple(field.name for field in fields(Columns))
_OPTIONS = {
    "rayleigh": _FADING,
    "rician": (*_FADING, "k_factor", "k_db"),
    "nakagami": (*_FADING, "m"),
    "lognormal": (*_FADING, "sigma_db"),
    "empirical": ("snr", "snr_unit", "decimal", "encoding", *_RADIO, "edge_power_w", *_EMULATED),
    "clarke": (*_FADING, "speed_kmh", "speed_mps", "doppler_hz"),
    "fixed": ("mbps", *_EMULATED),
    "trace": (*_COLUMNS, "offset_s", "fit", "window_ms", *_RADIO, *_EMULATED),
    "real": ("power_w",),
}
_OTHER_NAMES = {"correlated": "clarke", "jakes": "clarke", "doppler": "clarke", "constant": "fixed", "rice": "rician"}


def parse_link(spec: str, seed: int = 0) -> Link:
    """Make a link from its description.

    Args:
        spec: `NAME`, `NAME:option=value,...` or, for files, `NAME:FILE,option=value,...`.
        seed: The same seed gives the same fading.

    Returns:
        A `Link`.

    Raises:
        InputError: The name or an option is unknown, or the file cannot be read.

    >>> parse_link("fixed:mbps=8").begin(0, 0.0).upload_s(cut=0, elapsed_s=0.0, size_bytes=1e6)
    1.0
    """
    name, _, rest = spec.lstrip().partition(":")
    name = name.strip().lower()
    if name not in _OPTIONS:
        hint = f"Did you mean {_OTHER_NAMES[name]}?" if name in _OTHER_NAMES else suggest(name[:40], _OPTIONS)
        choices = f"Choose from {', '.join(_OPTIONS)}, as in fixed:mbps=5 or trace:FILE."
        raise InputError(f"Unknown link {name!r:.60}. {f'{hint} {choices}'.strip()}")
    path, rest = split_path(name, rest) if name in ("trace", "empirical") else ("", rest)
    options = Options(name, rest, _OPTIONS[name])
    link = _build(name, path, options, seed)
    link.spec = spec
    link.round_trip_s = options.number("rtt_ms", 0, 0, 60_000) / 1000
    link.transmit_power_w = _power_w(options)
    return link


def parse_trace(text: str) -> tuple[str, Trace]:
    """The path and the trace of `FILE,option=value,...`, as they follow `trace:` in a spec."""
    path, rest = split_path("trace", text)
    options = Options("trace", rest, _OPTIONS["trace"])
    return path, read_trace(path, _columns(options), _radio(options))


def _build(name: str, path: str, options: Options, seed: int) -> Link:
    if name == "real":
        return RealLink()
    if name == "fixed":
        rate_bps = _rate_bps(options, "mbps")
        return FixedLink(rate_bps, _downlink_bps(options) or rate_bps)
    if name == "trace":
        fit, offset_s = options.number("fit", 0.5, 0.001, 1), options.number("offset_s", 0, 0, 1e9)
        window_s = options.number("window_ms", 100, 1, 60_000) / 1000
        trace = read_trace(path, _columns(options), _radio(options))
        trace.notes.log(path)
        return TraceLink(trace, fit, offset_s, window_s, _downlink_bps(options))
    if name == "empirical":
        return FadingLink(_empirical_channel(path, options), seed)
    snr = _mean_snr(options, _power_w(options))
    channel = _channel(_DISTRIBUTIONS[name](snr, options), _mean_snr(options, _edge_power_w(options)), options)
    return ClarkeLink(channel, snr, _doppler_hz(options), seed) if name == "clarke" else FadingLink(channel, seed)


def _rician(snr: float, options: Options) -> SnrDistribution:
    options.at_most_one("k_factor", "k_db")
    if "k_db" in options:
        return Rician(snr, 10 ** (options.number("k_db", None, -40, 40) / 10))
    return Rician(snr, options.number("k_factor", 4, 0))


_DISTRIBUTIONS: dict[str, Callable[[float, Options], SnrDistribution]] = {
    "rayleigh": lambda snr, _: Rayleigh(snr),
    "clarke": lambda snr, _: Rayleigh(snr),
    "rician": _rician,
    "nakagami": lambda snr, options: Nakagami(snr, options.number("m", 2, 0.5)),
    "lognormal": lambda snr, options: LogNormal(10 * math.log10(snr), options.number("sigma_db", 8)),
}


def _empirical_channel(path: str, options: Options) -> Channel:
    columns = _columns(options)
    table = read_log_table(read_text(path, columns.encoding), path, columns.decimal, notes := Notes())
    snrs = np.sort(find_snrs(table, columns, notes))
    notes.log(path)
    downlink_snr = max(float(snrs.mean()), _radio(options).snr_floor) * _edge_power_w(options) / _power_w(options)
    count = min(len(snrs), MAX_SAMPLES // 10)  # even quantiles of a long log keep the problem small on the wire
    kept = snrs[((np.arange(count) + 0.5) * len(snrs) / count).astype(int)]
    return _channel(Empirical(tuple(kept)), downlink_snr, options)


def _channel(snr: SnrDistribution, downlink_snr: float, options: Options) -> Channel:
    radio = _radio(options)
    steady_bps = radio.bandwidth_hz * math.log1p(downlink_snr) / math.log(2)
    return Channel(radio, (snr,), _downlink_bps(options) or steady_bps)


def _mean_snr(options: Options, power_w: float) -> float:
    """The mean SNR of a transmitter with this power. `snr_db` is that of the device."""
    for name in ("distance", *_PATH_LOSS):
        options.at_most_one("snr_db", name)
    if "snr_db" in options:
        return math.pow(10, options.number("snr_db", None, -200, 200) / 10) * (power_w / _power_w(options))
    paper = PathLoss()
    given = {name: options.number(name, getattr(paper, name), 0) for name in _PATH_LOSS}
    return replace(paper, carrier_hz=_carrier_hz(options), **given).mean_snr(options.number("distance", 50), power_w)


def _doppler_hz(options: Options) -> float:
    options.at_most_one("doppler_hz", "speed_kmh", "speed_mps")
    if "doppler_hz" in options:
        return options.number("doppler_hz", None, 1e-3, 1e5)
    speed_mps = options.number("speed_mps", options.number("speed_kmh", 3, 0.01, 1e4) / 3.6, 0.001, 1e4)
    return speed_mps * _carrier_hz(options) / _LIGHT_M_PER_S


def _radio(options: Options) -> Radio:
    paper = Radio()
    bandwidth_hz = 1e6 * options.number("bandwidth_mhz", paper.bandwidth_hz / 1e6, 1e-3, 1e4)
    return Radio(bandwidth_hz, options.number("snr_floor_db", paper.snr_floor_db, -200, 100))


def _columns(options: Options) -> Columns:
    given = {name: options.text(name) for name in _COLUMNS}
    marks = {None: None, "comma": ",", "dot": ".", "point": ".", ".": "."}
    if given["decimal"] not in marks:
        raise InputError(f"decimal is {given['decimal']!r:.40}. Give decimal=comma or decimal=dot.")
    return Columns(**given | {"decimal": marks[given["decimal"]]})


def _carrier_hz(options: Options) -> float:
    return 1e6 * options.number("carrier_mhz", PathLoss().carrier_hz / 1e6, 1, 1e6)


def _power_w(options: Options) -> float:
    return options.number("power_w", Link.transmit_power_w, 1e-9, 1e6)


def _edge_power_w(options: Options) -> float:
    return options.number("edge_power_w", 1.0, 1e-9, 1e6)


def _rate_bps(options: Options, name: str) -> float:
    return 1e6 * options.number(name, None, 1e-4, MAX_RATE_BPS / 1e6)


def _downlink_bps(options: Options) -> float | None:
    return _rate_bps(options, "down_mbps") if "down_mbps" in options else None
