"""What the device expects each part of an inference to cost: a profile at first, then what it has measured."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..base.drift import Drift
from ..link import Link
from ..models.timing import CallCost, MachineProfile, stages_of_tails
from ..payloads.calibration import CodecChoice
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
        calibrated: Sequence[Sequence[CodecChoice]] = (),
        paper: Profile | None = None,
    ) -> None:
        slowdown = settings.slowdown
        self.machine = machine
        self.paper = paper
        self._settings = settings
        self._link = link
        self._last = len(machine.stages)

        profiled = [
            (CodecChoice(machine.codec, cut.size_bytes, cut.encode.mean_s, cut.decode.mean_s),) for cut in machine.cuts
        ]
        choices = {
            (cut, choice.codec): choice for cut, options in enumerate(calibrated or profiled) for choice in options
        }
        self._codecs = [[choice.codec for choice in options] for options in calibrated or profiled]
        self._size_bytes = {key: Drift({0: choice.size_bytes}) for key, choice in choices.items()}
        self._encode_s = Drift({key: choice.encode_s * slowdown for key, choice in choices.items()})
        self._decode_s = Drift({key: choice.decode_s for key, choice in choices.items()})

        stage_s = self.paper.device_s if self.paper else [stage.mean_s * slowdown for stage in machine.stages]
        edge_s = self.paper.edge_s if self.paper else edge_s
        self._stage_s = Drift(dict(enumerate(stage_s)))
        self._edge_s = Drift({cut: sum(edge_s[cut:]) for cut in range(self._last)})
        self._preprocess_s = Drift({0: machine.preprocess.mean_s * slowdown})
        self._other_s = Drift(dict.fromkeys(range(self._last + 1), _BOOKKEEPING_S))

        call = machine.call or CallCost(0.0, 0.0)
        per_byte_s = call.per_byte_s if link.emulated else 0.0  # a real link's measured rate includes it
        self._call_s = Drift(
            {
                key: call.fixed_s + per_byte_s * (choice.size_bytes + self._reply_bytes(key[0]))
                for key, choice in choices.items()
            }
        )

    def sends(self, cut: int) -> bool:
        """Whether anything goes to the edge at this cut."""
        return cut < self._last or self._settings.result_at == "edge"

    def codec(self, cut: int, rate_bps: float) -> str:
        """The allowed codec that gets this cut across soonest at this rate."""
        if len(self._codecs[cut]) == 1:
            return self._codecs[cut][0]
        return min(self._codecs[cut], key=lambda codec: self._crossing_s((cut, codec), rate_bps))

    def edge_s(self, cut: int) -> float:
        """The edge's time to finish from this cut."""
        return self._edge_s[cut] if cut < self._last else 0.0

    def reply_hold_s(self, cut: int, download_s: Callable[[float], float]) -> float:
        """How long an emulated link holds the reply back, given its time for a size. The paper's replies are free."""
        if not self._link.emulated:
            return 0.0
        return self._link.round_trip_s + (0.0 if self.paper else download_s(self._reply_bytes(cut)))

    def predict(self, cut: int, codec: str | None, upload_s: float, queue_s: float, reply_hold_s: float) -> Parts:
        """The parts of an inference that ends at `cut`. With no codec, nothing is sent."""
        preprocess_s, other_s = self._preprocess_s[0], self._other_s[cut]
        device_s = sum(self._stage_s[index] for index in range(cut))
        if codec is None:
            return Parts(preprocess_s=preprocess_s, device_s=device_s, other_s=other_s)
        return Parts(
            preprocess_s=preprocess_s,
            device_s=device_s,
            other_s=other_s,
            encode_s=self._encode_s[cut, codec],
            upload_s=upload_s,
            queue_s=queue_s if cut < self._last else 0.0,
            decode_s=self._decode_s[cut, codec],
            edge_s=self.edge_s(cut),
            reply_s=self._call_s[cut, codec] + reply_hold_s,
        )

    def observe_device(self, cut: int, measured: Parts, stage_s: Mapping[int, float], troubled: bool) -> None:
        """Learn from the device's share of an inference. Time lost to trouble is not expected again."""
        self._preprocess_s.observe({0: measured.preprocess_s})
        self._stage_s.observe(stage_s)
        if not troubled:
            self._other_s.observe({cut: measured.other_s})

    def observe_call(self, cut: int, codec: str, size_bytes: int, measured: Parts, reply_hold_s: float) -> None:
        """Learn from the rest of it."""
        key = (cut, codec)
        self._size_bytes[key].observe({0: size_bytes})
        self._encode_s.observe({key: measured.encode_s})
        self._decode_s.observe({key: measured.decode_s})
        self._call_s.observe({key: measured.reply_s - reply_hold_s})
        if cut < self._last:
            self._edge_s.observe({cut: measured.edge_s})

    def energy_j(self, stage_s: Mapping[int, float], unfinished_s: float, on_air_s: float) -> float:
        """The modelled energy of running these stages, part of one more, and transmitting for this long."""
        paper = self._settings.scenario
        power_w = paper.capacitance * paper.device_hz**3 if paper else self._settings.device_power_w
        return power_w * (sum(stage_s.values()) + unfinished_s) + self._settings.objective.transmit_power_w * on_air_s

    def profile(self, weights_bytes: tuple[float, ...], channel: Channel) -> Profile:
        """The profile to plan from, with each cut's best codec at the channel's typical rate."""
        if self.paper:
            last_bytes = self.paper.payload_bytes[-1] if self.sends(self._last) else 0.0
            return replace(self.paper, payload_bytes=(*self.paper.payload_bytes[:-1], last_bytes))
        rate_bps, downlink_bps = typical_rate_bps(channel), channel.downlink_bps
        payload_bytes, overhead_s, encode_s = [], [], []
        for cut in range(self._last + 1):
            codec = self.codec(cut, rate_bps) if self.sends(cut) else None
            parts = self.predict(cut, codec, 0.0, 0.0, self.reply_hold_s(cut, lambda size: 8 * size / downlink_bps))
            payload_bytes.append(self._size_bytes[cut, codec][0] if codec else 0.0)
            overhead_s.append(max(parts.total_s - parts.device_s - parts.edge_s, 0.0))
            encode_s.append(0.0 if codec == "raw" else parts.encode_s)  # raw touches no value
        device_s = tuple(self._stage_s[index] for index in range(self._last))
        return Profile(
            device_s=device_s,
            edge_s=stages_of_tails(map(self.edge_s, range(self._last))),
            device_energy_j=tuple(self._settings.device_power_w * time_s for time_s in device_s),
            weights_bytes=weights_bytes,
            payload_bytes=tuple(payload_bytes),
            overhead_s=tuple(overhead_s),
            names=self.machine.stage_names,
            encode_s=tuple(encode_s),
        )

    def _reply_bytes(self, cut: int) -> int:
        return self.machine.output_bytes if cut < self._last else 0

    def _crossing_s(self, key: tuple[int, str], rate_bps: float) -> float:
        return self._encode_s[key] + 8 * self._size_bytes[key][0] / rate_bps + self._decode_s[key]


@lru_cache(maxsize=8)
def typical_rate_bps(channel: Channel) -> float:
    """The channel's median rate."""
    snrs = channel.snr_at(0).sample(np.random.default_rng(0), 255)
    return channel.radio.rate_bps(float(np.median(snrs)))
