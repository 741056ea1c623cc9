"""What the device expects each part of an inference to cost: a profile at first, then what it has measured."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..base.drift import Drift
from ..link import Link
from ..models.timing import CallCost, MachineProfile
from ..policy import Channel, Profile
from .records import Parts
from .settings import Settings

_BOOKKEEPING_S = 1e-4  # a first guess, which the first inference replaces


class Costs:
    """Estimates for one model architecture. Predictions never see the inference that they predict."""

    def __init__(
        self,
        machine: MachineProfile,
        edge_s: Sequence[float],
        settings: Settings,
        link: Link,
        paper: Profile | None = None,
    ) -> None:
        slowdown = settings.slowdown
        self.machine = machine
        self.paper = paper
        self._settings = settings
        self._link = link
        self._last = len(machine.stages)

        self._size_bytes = [Drift({0: cut.size_bytes}) for cut in machine.cuts]
        self._encode_s = Drift({index: cut.encode.mean_s * slowdown for index, cut in enumerate(machine.cuts)})
        self._decode_s = Drift({index: cut.decode.mean_s for index, cut in enumerate(machine.cuts)})

        stage_s = self.paper.device_s if self.paper else [stage.mean_s * slowdown for stage in machine.stages]
        edge_s = self.paper.edge_s if self.paper else edge_s
        self._stage_s = Drift(dict(enumerate(stage_s)))
        self._edge_s = Drift({cut: sum(edge_s[cut:]) for cut in range(self._last)})
        self._preprocess_s = Drift({0: machine.preprocess.mean_s * slowdown})
        self._other_s = Drift(dict.fromkeys(range(self._last + 1), _BOOKKEEPING_S))

        call = machine.call or CallCost(0.0, 0.0)
        per_byte_s = call.per_byte_s if link.emulated else 0.0  # a real link's measured rate includes it
        crossing = (cut.size_bytes + self._reply_bytes(index) for index, cut in enumerate(machine.cuts))
        self._call_s = Drift({index: call.fixed_s + per_byte_s * size for index, size in enumerate(crossing)})

    def sends(self, cut: int) -> bool:
        """Whether anything goes to the edge at this cut."""
        return cut < self._last or self._settings.result_at == "edge"

    def edge_s(self, cut: int) -> float:
        """The edge's time to finish from this cut."""
        return self._edge_s[cut] if cut < self._last else 0.0

    def reply_hold_s(self, cut: int, download_s: Callable[[float], float]) -> float:
        """How long an emulated link holds the reply back, given its time for a size. The paper's replies are free."""
        if not self._link.emulated:
            return 0.0
        return self._link.round_trip_s + (0.0 if self.paper else download_s(self._reply_bytes(cut)))

    def predict(self, cut: int, sent: bool, upload_s: float, queue_s: float, reply_hold_s: float) -> Parts:
        """The parts of an inference that ends at `cut`."""
        alone = Parts(
            preprocess_s=self._preprocess_s[0],
            device_s=sum(self._stage_s[index] for index in range(cut)),
            other_s=self._other_s[cut],
        )
        if not sent:
            return alone
        return replace(
            alone,
            encode_s=self._encode_s[cut],
            upload_s=upload_s,
            queue_s=queue_s if cut < self._last else 0.0,
            decode_s=self._decode_s[cut],
            edge_s=self.edge_s(cut),
            reply_s=self._call_s[cut] + reply_hold_s,
        )

    def observe_device(self, cut: int, measured: Parts, stage_s: Mapping[int, float], troubled: bool) -> None:
        """Learn from the device's share of an inference. Time lost to trouble is not expected again."""
        self._preprocess_s.observe({0: measured.preprocess_s})
        self._stage_s.observe(stage_s)
        if not troubled:
            self._other_s.observe({cut: measured.other_s})

    def observe_call(self, cut: int, size_bytes: int, measured: Parts, reply_hold_s: float) -> None:
        """Learn from the rest of it."""
        self._size_bytes[cut].observe({0: size_bytes})
        self._encode_s.observe({cut: measured.encode_s})
        self._decode_s.observe({cut: measured.decode_s})
        self._call_s.observe({cut: measured.reply_s - reply_hold_s})
        if cut < self._last:
            self._edge_s.observe({cut: measured.edge_s})

    def energy_j(self, stage_s: Mapping[int, float], unfinished_s: float, on_air_s: float) -> float:
        """The modelled energy of running these stages, part of one more, and transmitting for this long."""
        paper = self._settings.scenario
        power_w = paper.capacitance * paper.device_hz**3 if paper else self._settings.device_power_w
        return power_w * (sum(stage_s.values()) + unfinished_s) + self._settings.objective.transmit_power_w * on_air_s

    def profile(self, weights_bytes: tuple[float, ...], channel: Channel) -> Profile:
        """The profile to plan from."""
        downlink_bps = channel.downlink_bps
        if self.paper:
            last_bytes = self.paper.payload_bytes[-1] if self.sends(self._last) else 0.0
            return replace(self.paper, payload_bytes=(*self.paper.payload_bytes[:-1], last_bytes))
        payload_bytes, overhead_s = [], []
        for cut in range(self._last + 1):
            sent = self.sends(cut)
            parts = self.predict(cut, sent, 0.0, 0.0, self.reply_hold_s(cut, lambda size: 8 * size / downlink_bps))
            payload_bytes.append(self._size_bytes[cut][0] if sent else 0.0)
            overhead_s.append(max(parts.total_s - parts.device_s - parts.edge_s, 0.0))
        device_s = tuple(self._stage_s[index] for index in range(self._last))
        tails_s = [self.edge_s(cut) for cut in range(self._last + 1)]
        return Profile(
            device_s=device_s,
            edge_s=tuple(max(tails_s[cut] - tails_s[cut + 1], 0.0) for cut in range(self._last)),
            device_energy_j=tuple(self._settings.device_power_w * time_s for time_s in device_s),
            weights_bytes=weights_bytes,
            payload_bytes=tuple(payload_bytes),
            overhead_s=tuple(overhead_s),
            names=self.machine.stage_names,
        )

    def latency_by_cut_s(self, rate_bps: float, queue_s: float) -> list[float]:
        """Each cut's latency at one rate. A plan is stale when these have moved."""
        latencies_s = []
        for cut in range(self._last + 1):
            sent = self.sends(cut)
            upload_s = 8 * self._size_bytes[cut][0] / rate_bps if sent else 0.0
            latencies_s.append(self.predict(cut, sent, upload_s, queue_s, 0.0).total_s)
        return latencies_s

    def _reply_bytes(self, cut: int) -> int:
        return self.machine.output_bytes if cut < self._last else 0


def typical_rate_bps(channel: Channel) -> float:
    """The channel's median rate."""
    snrs = channel.snr_at(0).sample(np.random.default_rng(0), 255)
    return channel.radio.rate_bps(float(np.median(snrs)))
