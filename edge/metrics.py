"""What an edge counts, for `splitwire status` and Prometheus."""

import bisect
import threading
from collections import Counter
from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from ..base.metrics import BUCKETS_S
from ..protos.edge_pb2 import InferReply, StatusReply

_PARTS = ("queue", "decode", "compute")


class Tally:
    """Plain counters under one lock, which is cheaper on each inference than a Prometheus object for each."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._cuts: Counter[int] = Counter()
        self._refusals: Counter[str] = Counter()
        self._received_bytes = self._pushed_bytes = self._more_rounds = self._audits = self._audit_bytes = 0
        self._audits_agreed = self._audit_compute_s = 0.0
        self._audited_weight = self._agreed_weight = 0.0
        self._audits_missed = self._early_answers = 0
        self._buckets = {part: [0] * (len(BUCKETS_S) + 1) for part in _PARTS}
        self._total_s = dict.fromkeys(_PARTS, 0.0)

    def inference(self, cut: int, is_early: bool) -> None:
        """Count a finished inference."""
        with self._lock:
            self._cuts[cut] += 1
            self._early_answers += is_early

    def round(self, size_bytes: int, reply: InferReply) -> None:
        """Count what a round cost."""
        with self._lock:
            self._more_rounds += reply.wants_more
            self._received_bytes += size_bytes
            for part, time_s in zip(_PARTS, (reply.queue_s, reply.decode_s, reply.compute_s), strict=True):
                self._buckets[part][bisect.bisect_left(BUCKETS_S, time_s)] += 1
                self._total_s[part] += time_s

    def audit(self, size_bytes: int, reply: InferReply) -> None:
        """Count what an audit cost."""
        with self._lock:
            self._audit_bytes += size_bytes
            self._audit_compute_s += reply.decode_s + reply.compute_s

    def audited(self, agreement: float, weight: float) -> None:
        """Count how an audit came out."""
        with self._lock:
            self._audits += 1
            self._audits_agreed += agreement
            self._audited_weight += weight
            self._agreed_weight += agreement * weight

    def audits_missed(self, count: int) -> None:
        """Count audits that fell due on a device, and were not done."""
        with self._lock:
            self._audits_missed += count

    def pushed(self, size_bytes: int) -> None:
        """Count bytes of programs and weights sent to a device."""
        with self._lock:
            self._pushed_bytes += size_bytes

    def refusal(self, code: str) -> None:
        """Count a refused call."""
        with self._lock:
            self._refusals[code] += 1

    def refusals(self) -> dict[str, int]:
        """The refused calls, by status."""
        with self._lock:
            return dict(self._refusals)

    def fill(self, status: StatusReply) -> None:
        """Write the counts into a status."""
        with self._lock:
            status.cut_counts.extend(self._cuts[cut] for cut in range(max([status.stage_count, *self._cuts]) + 1))
            status.received_bytes = self._received_bytes
            status.pushed_bytes = self._pushed_bytes
            status.refusals.update(self._refusals)
            status.more_rounds = self._more_rounds
            status.audits = self._audits
            status.audits_agreed = self._audits_agreed
            status.audited_weight = self._audited_weight
            status.agreed_weight = self._agreed_weight
            status.audits_missed = self._audits_missed
            status.early_answers = self._early_answers
            status.audit_bytes = self._audit_bytes
            status.audit_compute_s = self._audit_compute_s

    def histogram(self) -> Metric:
        """The time of each part of an inference on the edge."""
        family = HistogramMetricFamily("splitwire_part_seconds", "Time on the edge, by part", labels=["part"])
        with self._lock:
            for part, counts in self._buckets.items():
                bounds = [*map(str, BUCKETS_S), "+Inf"]
                buckets = [(bound, float(sum(counts[: index + 1]))) for index, bound in enumerate(bounds)]
                family.add_metric([part], buckets, self._total_s[part])
        return family


class Metrics(Collector):
    """An edge's status, in a `registry`."""

    def __init__(self, tally: Tally, status: Callable[[], StatusReply]) -> None:
        self._tally = tally
        self._status = status
        self.registry = CollectorRegistry()
        self.registry.register(self)

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        yield self._tally.histogram()
        cuts = CounterMetricFamily("splitwire_inferences", "Finished inferences, by cut", labels=["cut"])
        for cut, count in enumerate(status.cut_counts):
            cuts.add_metric([str(cut)], count)
        yield cuts
        refusals = CounterMetricFamily("splitwire_refusals", "Refused calls, by gRPC status", labels=["code"])
        for code, count in status.refusals.items():
            refusals.add_metric([code], count)
        yield refusals
        versions = GaugeMetricFamily("splitwire_version", "Versions held; 1 is the current one", labels=["version"])
        for name in status.versions:
            versions.add_metric([name], name == status.conditions.version)
        yield versions
        yield CounterMetricFamily("splitwire_received_bytes", "Payloads received", status.received_bytes)
        yield CounterMetricFamily("splitwire_pushed_bytes", "Programs and weights sent", status.pushed_bytes)
        yield CounterMetricFamily("splitwire_early_answers", "Inferences answered early", status.early_answers)
        yield CounterMetricFamily("splitwire_more_rounds", "Rounds that asked for more", status.more_rounds)
        yield CounterMetricFamily("splitwire_audits", "Audits that devices reported", status.audits)
        yield CounterMetricFamily("splitwire_audits_agreed", "The sum of their agreements", status.audits_agreed)
        yield CounterMetricFamily("splitwire_audited_weight", "Answers or boxes audited", status.audited_weight)
        yield CounterMetricFamily("splitwire_agreed_weight", "Those of them that agreed", status.agreed_weight)
        yield CounterMetricFamily("splitwire_audits_missed", "Audits that were due and not done", status.audits_missed)
        yield CounterMetricFamily("splitwire_audit_bytes", "Payloads received for audits", status.audit_bytes)
        yield CounterMetricFamily("splitwire_audit_seconds", "Computing for audits", status.audit_compute_s)
        yield GaugeMetricFamily("splitwire_queue_length", "Inferences waiting", status.queue_length)
        yield GaugeMetricFamily("splitwire_queue_delay_seconds", "Recent mean wait", status.conditions.queue_delay_s)
        yield GaugeMetricFamily("splitwire_devices", "Devices heard from lately", status.devices)
        yield GaugeMetricFamily("splitwire_uses", "Inferences between updates, as planned for", status.conditions.uses)
