"""One input's way through the stages on the device."""

import sys
import threading
import time
from typing import Any

from ..link.pacing import sleep_until
from ..models.inputs import read_sample
from ..payloads.packing import Payload, pack, pack_input
from ..policy import Reading
from ..stages.specs import Array
from .fetcher import HeldStage
from .planning import Target
from .rig import Rig

_cpu_s = time.perf_counter if sys.platform == "win32" else time.thread_time  # there it ticks every 16 ms


class Walk:
    """The tensors at the current cut, the channel readings so far, and the time that each step took.

    An emulated slower CPU does each piece of work at full speed, and then waits out the difference. Only this
    thread's time on a processor is multiplied, or every interruption by the host would be too.
    """

    def __init__(self, rig: Rig, target: Target, stages: tuple[HeldStage, ...], source: Any, start_s: float) -> None:
        self.began_at, cpu_s = time.perf_counter(), _cpu_s()
        self._rig = rig
        self._stages = stages
        self.manifest = target.offer.manifest
        self.revision = target.offer.revision
        self.costs = target.costs
        self.start_s = start_s
        self.passage = rig.link.begin(rig.client.inferences, start_s)
        self.cut = 0
        self.tensors: list[Array] = []
        self.readings: list[Reading] = []
        self.stage_s: dict[int, float] = {}
        self.stage_waits_s: list[float] = []
        self.encode_s = 0.0
        self.sample = read_sample(source, self.manifest)
        self.preprocess_s, self.waited_s = self._slow_down(self.began_at, cpu_s)

    @property
    def placed(self) -> int:
        """How many stages the device holds."""
        return len(self._stages)

    def elapsed_s(self) -> float:
        """The time since the input was in hand."""
        return time.perf_counter() - self.began_at

    def observe(self) -> None:
        """Look at the channel."""
        reading = self.passage.read(self.cut, self.elapsed_s())
        self.readings.append(reading)
        self._rig.observer.read(self.cut, reading)

    def step(self, cancel: threading.Event | None = None) -> None:
        """Run the next stage."""
        start, cpu_s, index = time.perf_counter(), _cpu_s(), self.cut
        tensors = self._stages[index].run(self.tensors if index else self.sample.model_input(self.manifest))
        paper = self.costs.paper
        time_s, waited_s = self._slow_down(start, cpu_s, paper.device_s[index] if paper else None, cancel)
        if cancel is None or not cancel.is_set():
            self.stage_s[index] = time_s
            self.stage_waits_s.append(waited_s)
            self.tensors, self.cut = tensors, index + 1

    def payload(self) -> Payload:
        """The current cut, in the codec that suits the rate just read."""
        start, cpu_s = time.perf_counter(), _cpu_s()
        codec = self.costs.codec(self.cut, self.readings[-1].rate_bps)
        if self.cut:
            payload = pack(self.manifest, self.cut, self.tensors, codec, self._stages[self.cut - 1].basis)
        else:
            payload = pack_input(self.manifest, self.sample, codec)
        self.encode_s, waited_s = self._slow_down(start, cpu_s)
        self.waited_s += waited_s
        return payload

    def charged_bytes(self, payload: Payload) -> float:
        """What the link carries for the current cut: the real bytes, or the paper's 64-bit values."""
        return self.costs.paper.payload_bytes[self.cut] if self.costs.paper else payload.size_bytes

    def _slow_down(
        self, start: float, cpu_s: float, modelled_s: float | None = None, cancel: threading.Event | None = None
    ) -> tuple[float, float]:
        """The emulated duration of work begun at `start` and `cpu_s`, and how much of it was waiting."""
        used_s = _cpu_s() - cpu_s  # first, since a CPU quota tends to stall a thread as it reads this clock
        work_s = time.perf_counter() - start
        due_s = min(used_s, work_s) * self._rig.settings.slowdown if modelled_s is None else modelled_s
        if due_s <= work_s:
            return work_s, 0.0
        sleep_until(start + due_s, cancel)
        total_s = time.perf_counter() - start
        return total_s, total_s - work_s
