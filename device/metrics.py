"""What a device counts for Prometheus."""

from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..base.metrics import BUCKETS_S
from ..stages.manifest import Manifest
from .records import Audit, Result


class Metrics(Collector):
    """One device's `registry`. The two functions give its model, and whether its edge answered when last tried."""

    def __init__(self, manifest: Callable[[], Manifest], is_edge_up: Callable[[], bool]) -> None:
        self._manifest = manifest
        self._is_edge_up = is_edge_up
        self.registry = registry = CollectorRegistry()
        registry.register(self)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"splitwire_device_{name}", meaning, labels, registry=registry)

        self._latency = Histogram(
            "splitwire_device_latency_seconds", "From an input to its answer", buckets=BUCKETS_S, registry=registry
        )
        self._answers = counter("answers", "Answers that are exact or certified, by way", "way")
        self._provisional = counter("provisional_answers", "Answers that no gate accepted, by way", "way")
        self._missed = counter("missed_deadlines", "Inputs that had no answer by their deadline")
        self._sent_bytes = counter("sent_bytes", "Payloads sent for answers, with those that were given up")
        self._audit_bytes = counter("audit_bytes", "Payloads sent for audits")
        self._audited = counter("audited_weight", "Answers or boxes audited")
        self._agreed = counter("agreed_weight", "Those of them that agreed")
        self._refusals = counter("refusals", "Requests that a gateway refused, by HTTP status", "status")

    def answered(self, result: Result) -> None:
        """Count an answer."""
        self._latency.observe(result.latency_s)
        (self._provisional if result.provisional else self._answers).labels(result.way).inc()
        self._sent_bytes.inc(result.payload_bytes + result.abandoned_bytes)

    def missed(self) -> None:
        """Count an input that had none by its deadline."""
        self._missed.inc()

    def audited(self, audit: Audit) -> None:
        """Count an audit."""
        self._audit_bytes.inc(audit.payload_bytes)
        self._audited.inc(audit.weight)
        self._agreed.inc(audit.weight * audit.agreement)

    def refused(self, status: int) -> None:
        """Count a gateway's refusal."""
        self._refusals.labels(str(status)).inc()

    def collect(self) -> Iterator[Metric]:
        manifest = self._manifest()
        model = GaugeMetricFamily("splitwire_device_model", "The model that answers", labels=["name", "version"])
        model.add_metric([manifest.name, manifest.version], 1)
        yield model
        yield GaugeMetricFamily(
            "splitwire_device_edge_up", "1 if the edge answered when last tried", self._is_edge_up()
        )
