"""How a forecast would change on another link or device. All of it is modelled, on a steady link."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.patches import Rectangle

from ...device.costs.formula import Costs, LinkState
from ...device.planning.forecast import Forecast, cases_of_file, choice_among
from ...payloads.calibration import PictureScript
from ...payloads.ladders import Cost, Ladder, Step
from ...policy import Channel
from ...policy.checks import Floats
from ..show.plots import COLOURS, figure, log_scale, render
from ..show.ratio_map import Cell, draw_ratios
from .choices import CHOICES, way_label
from .scripts import plain_costs, script_name, with_picture

_MAP_MBPS = (0.2, 1.0, 10.0, 50.0)
_MAP_SPEEDS = {"3 times\nas quick": 3.0, "this\ndevice": 1.0, "3 times\nas slow": 1 / 3}
_RATES_BPS = np.geomspace(1e5, 1e9, 41)
_SPEEDS = np.geomspace(1 / 30, 30, 31)


@dataclass(frozen=True)
class Charts:
    """`graph_share` is the graph script's time over that of device-only, as they were rehearsed.

    `coding_s` is the device's time for each picture script.
    """

    costs: Costs
    channel: Channel
    round_trip_s: float
    graph_share: float
    coding_s: Mapping[PictureScript, float]

    def ratio_map(self) -> bytes:
        """The benchmark's map, with this setting framed."""
        here_mbps = self.channel.median_rate_bps() / 1e6
        nearest = min(_MAP_MBPS, key=lambda mbps: abs(np.log(mbps / here_mbps)))
        rates_mbps = [here_mbps if mbps == nearest else mbps for mbps in _MAP_MBPS]
        cells = [[self._cell(speed, 1e6 * mbps) for mbps in rates_mbps] for speed in _MAP_SPEEDS.values()]
        with figure(5.4, 3.9) as drawing:
            axes = drawing.subplots()
            draw_ratios(axes, cells, rates_mbps, list(_MAP_SPEEDS))
            axes.add_patch(Rectangle((rates_mbps.index(here_mbps) - 0.5, 0.5), 1, 1, fill=False, lw=2, clip_on=False))
            return render(drawing, "svg")

    def against_rate(self) -> bytes:
        """Each choice's latency."""
        times_s = [self._choices_s(self.costs, rate_bps) for rate_bps in _RATES_BPS]
        return _lines(_RATES_BPS / 1e6, times_s, "uplink (Mbit/s)", self.channel.median_rate_bps() / 1e6)

    def against_speed(self) -> bytes:
        """The same for other devices."""
        times_s = [self._choices_s(_at_speed(self.costs, speed), self.channel.median_rate_bps()) for speed in _SPEEDS]
        return _lines(_SPEEDS, times_s, "the device's speed, against this one's", 1.0)

    def _cell(self, speed: float, rate_bps: float) -> Cell:
        costs = _at_speed(self.costs, speed)
        sending = {"file": costs}
        for script, working_s in self.coding_s.items():
            sending[script_name(script).removesuffix(" script")] = with_picture(costs, script, working_s / speed)
        scripts_s = {name: self._latencies_s(plain_costs(own), rate_bps)[0] for name, own in sending.items()}
        if not costs.has_tail:
            scripts_s["graph"] = self.graph_share * self._latencies_s(costs, rate_bps)[-1]

        link = self._link(rate_bps)
        choice = choice_among(costs, [ladder for own in costs.ladders for ladder in own], link)
        headers = (costs.files.recent if costs.files else ()) or [None]
        ours = Forecast.of(
            one._replace(share=one.share / len(headers))
            for header in headers
            for one in cases_of_file(costs, choice, link, header)
        )
        usual = sorted(ours.rungs, key=lambda ending: -ours.rungs[ending].share)[:2]
        ways = dict.fromkeys(way_label(ending.cut, ending.way) for ending in usual)
        best = min(scripts_s, key=scripts_s.__getitem__)
        return Cell(ours.total_s / scripts_s[best], ", ".join(ways), best)

    def _link(self, rate_bps: float) -> LinkState:
        """The downlink keeps its ratio to the uplink."""
        downlink_bps = self.channel.downlink_bps * rate_bps / self.channel.median_rate_bps()
        return LinkState(rate_bps, self.round_trip_s, 8 * self.costs.reply_bytes / downlink_bps)

    def _latencies_s(self, costs: Costs, rate_bps: float) -> list[float]:
        """At each cut."""
        link = self._link(rate_bps)
        return [costs.choose(costs.ladders_at(cut), link).parts.total_s for cut in range(len(costs.ladders))]

    def _choices_s(self, costs: Costs, rate_bps: float) -> list[float]:
        """Here the split is the best cut strictly inside the model, or mixed ladder that computes on the device."""
        link = self._link(rate_bps)
        mixed = (one for own in costs.ladders for one in own if one.is_mixed and (one.early or any(one.cuts)))
        mixed_s = [costs.route(one, link).parts.total_s for one in mixed]
        _, *inner_s, device_only_s = self._latencies_s(costs, rate_bps)
        edge_only_s = costs.choose((one for one in costs.ladders[0] if not one.early), link).parts.total_s
        return [min([*inner_s, *mixed_s], default=np.inf), edge_only_s, device_only_s]


def _at_speed(costs: Costs, speed: float) -> Costs:
    def scaled(cost: Cost) -> Cost:
        return cost._replace(**{name: getattr(cost, name) / speed for name in ("read_s", "encode_s", "propose_s")})

    def own(one: Step) -> Step:
        return one._replace(cost=scaled(one.cost))

    files = costs.files
    return replace(
        costs,
        files=files and files._replace(decoding_s=files.decoding_s / speed, shared=scaled(files.shared)),
        stage_s=tuple(time_s / speed for time_s in costs.stage_s),
        other_s=tuple(time_s / speed for time_s in costs.other_s),
        read_s=costs.read_s / speed,
        ladders=tuple(tuple(Ladder(tuple(map(own, one.steps))) for one in ladders) for ladders in costs.ladders),
    )


def _lines(values: Floats, times_s: list[list[float]], label: str, here: float) -> bytes:
    lines_s = np.array(times_s).T
    with figure(5.4, 3.9) as drawing:
        axes = drawing.subplots()
        for name, line_s in zip(CHOICES, lines_s, strict=True):
            axes.plot(values, 1e3 * line_s, label=name)
        axes.axvline(here, color=COLOURS[6], lw=1, ls=":", label="your setting")
        axes.set(xlabel=label, ylabel="latency (ms)", xlim=values[[0, -1]])
        axes.set_ylim(700 * lines_s.min(), 1400 * lines_s[np.isfinite(lines_s)].max())
        log_scale(axes.xaxis)
        log_scale(axes.yaxis)
        drawing.legend(loc="outside upper left", ncols=4, columnspacing=1.0)
        return render(drawing, "svg")
