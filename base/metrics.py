"""Serving /metrics for Prometheus."""

from prometheus_client import CollectorRegistry, start_http_server

from .errors import InputError

BUCKETS_S = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0)


class MetricsServer:
    """Serves a registry on a thread of its own. `address` has the port that it got."""

    def __init__(self, host: str, port: int, registry: CollectorRegistry) -> None:
        shown = f"[{host}]" if ":" in host else host
        try:
            self._server, _ = start_http_server(port, host, registry)
        except OSError as error:
            raise InputError(
                f"Cannot serve metrics on {shown}:{port}: {error.strerror}. Choose another --metrics."
            ) from None
        self.address = f"{shown}:{self._server.server_port}"

    def close(self) -> None:
        """Stop serving."""
        self._server.shutdown()
        self._server.server_close()
