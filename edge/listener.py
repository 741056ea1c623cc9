"""A service on a port, with gRPC's health and reflection services beside it."""

from concurrent.futures import ThreadPoolExecutor

from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from ..protos.channels import bind_server
from ..protos.security import Security
from .answering import Answering
from .limits import Limits
from .long_calls import LongCalls
from .servicer import SERVICE_NAME, Servicer


class Listener:
    """It serves from when it is made. `address` has the port that was really bound."""

    def __init__(
        self,
        service: Answering,
        listen: str,
        security: Security,
        message_bytes: int,
        limits: Limits,
        threads: ThreadPoolExecutor,
    ) -> None:
        self._server, self.address = bind_server(listen, security, message_bytes, limits.calls, threads)
        self._long_calls = LongCalls(service, limits)
        Servicer(service, self._long_calls, security.token, message_bytes).add_to(self._server)
        self._health = health.HealthServicer()
        self._health.set(SERVICE_NAME, health_pb2.HealthCheckResponse.SERVING)
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        reflection.enable_server_reflection([SERVICE_NAME, health.SERVICE_NAME, reflection.SERVICE_NAME], self._server)
        self._server.start()

    def close(self, grace_s: float = 5.0) -> None:
        """Refuse new calls, and give those in progress `grace_s` to finish."""
        self._health.enter_graceful_shutdown()
        stopped = self._server.stop(grace_s)
        self._long_calls.close()
        stopped.wait(grace_s + 1)
