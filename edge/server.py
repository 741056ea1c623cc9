"""The edge server."""

import logging
import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, Self

from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from ..base.errors import InputError
from ..base.stored import PathLike
from ..models.timing import MACHINE_PROFILE
from ..protos import edge_pb2, edge_pb2_grpc
from ..protos.channels import bind_server, check_listen
from ..protos.security import Security
from .limits import Limits
from .metrics import MetricsServer
from .publisher import Publisher
from .results import EdgeResult, Results
from .service import DEFAULT_USES, Service, Uses
from .servicer import Servicer

if TYPE_CHECKING:
    from torch import nn

    from ..models.zoo import LoadedModel

_log = logging.getLogger(__name__)

_SERVICE = edge_pb2.DESCRIPTOR.services_by_name["Edge"].full_name


class EdgeServer:
    """Holds a model, pushes its first stages to devices, and finishes their inferences.

    It serves from construction until `close`::

        model = torch.nn.Sequential(torch.nn.Linear(64, 16), torch.nn.ReLU(), torch.nn.Linear(16, 4))
        with EdgeServer(model, torch.rand(1, 64)) as edge, Device(edge.address) as device:
            print(device.infer(torch.rand(1, 64)).output)

    Args:
        model: Any module that `torch.export` can trace, or what `splitwire.models.load_model` returns.
            It is not changed, and later changes to it are not served until `publish`.
        example_input: A tensor, or a tuple of the module's arguments. It fixes the shapes that are served.
        listen: HOST:PORT. Port 0 picks a free one; see `address`.
        uses: Inferences per device between two updates (K), `math.inf`, or "auto" to learn it.
        engine: "torch" (bit-exact) or "onnx".
        threads: Threads for each inference. None leaves the engine's default.
        workers: Inferences computed at once.
        torch_device: Where the torch engine computes.
        calibration: A file from `splitwire calibrate`, which lets devices use lossy codecs.
        profile: A file from `splitwire profile`, used instead of timing the stages now.
        results: A JSON-lines file that gets each result.
        on_result: Called with each result, from several threads, before the device is answered.
        metrics: HOST:PORT for Prometheus.
    """

    def __init__(
        self,
        model: "nn.Module | LoadedModel",
        example_input: Any = None,
        *,
        listen: str = "127.0.0.1:0",
        uses: Uses = DEFAULT_USES,
        engine: str = "torch",
        threads: int | None = None,
        workers: int = 1,
        torch_device: str = "cpu",
        calibration: PathLike | None = None,
        profile: PathLike | None = None,
        security: Security | None = None,
        limits: Limits | None = None,
        results: PathLike | None = None,
        on_result: Callable[[EdgeResult], object] | None = None,
        metrics: str | None = None,
    ) -> None:
        security, limits = security or Security(), limits or Limits()
        if uses != "auto" and not (isinstance(uses, int | float) and uses >= 1):
            raise InputError(f"uses is {uses!r}. Give a number of at least 1, math.inf or 'auto'.")
        if workers < 1:
            raise InputError(f"workers is {workers}. Give at least 1.")
        check_listen(listen, security)
        if metrics is not None:
            check_listen(metrics, Security(insecure=security.insecure), flag="--metrics")
        machine = None if profile is None else MACHINE_PROFILE.load(profile)
        self._publisher = Publisher(engine, threads, torch_device, limits.message_bytes, machine)
        first = self._publisher.prepare(model, example_input, calibration)
        self._publishing = threading.Lock()
        self._closed = threading.Event()

        with ExitStack() as undo:
            self._service = Service(first, engine, uses, workers, limits, Results(results, on_result))
            undo.callback(self._service.close)
            self._metrics = None
            if metrics is not None:
                self._metrics = MetricsServer(metrics, self._service.tally, self._service.status)
                undo.callback(self._metrics.close)
            message_bytes = self._publisher.message_bytes
            self._server, self._address = bind_server(listen, security, message_bytes, limits.calls)
            self._undo = undo.pop_all()

        edge_pb2_grpc.add_EdgeServicer_to_server(Servicer(self._service, security.token, message_bytes), self._server)
        self._health = health.HealthServicer()
        self._health.set(_SERVICE, health_pb2.HealthCheckResponse.SERVING)
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        reflection.enable_server_reflection([_SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME], self._server)
        self._server.start()
        threading.Thread(target=self._free_old_versions, name="splitwire-versions", daemon=True).start()

    @property
    def address(self) -> str:
        """HOST:PORT, with the port that was really bound."""
        return self._address

    @property
    def metrics_address(self) -> str | None:
        """HOST:PORT of the Prometheus endpoint, if there is one."""
        return self._metrics.address if self._metrics else None

    @property
    def version(self) -> str:
        """The name of the current version, which depends on the model's content alone."""
        return self._service.versions.current.name

    @property
    def stage_count(self) -> int:
        """The number of stages of the current version."""
        return self._service.versions.current.manifest.stage_count

    def publish(
        self, model: "nn.Module | LoadedModel", example_input: Any = None, *, calibration: PathLike | None = None
    ) -> str:
        """Serve new weights or a new model without a pause, and return its version. Devices follow by themselves.

        If it raises, the old version goes on serving. A calibration holds for one version, so give the new one's.
        """
        with self._publishing:
            version = self._publisher.prepare(model, example_input, calibration)
            # The same weights again must not cost the version its calibration.
            if version.name != self.version or calibration is not None:
                self._service.switch(version)
                _log.info("Serving a new version", extra={"version": version.name})
            return version.name

    def close(self, grace_s: float = 5.0) -> None:
        """Refuse new calls, give those in progress `grace_s` to finish, and stop."""
        self._closed.set()
        self._health.enter_graceful_shutdown()
        self._server.stop(grace_s).wait()
        self._undo.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _free_old_versions(self) -> None:
        while not self._closed.wait(0.5):
            self._service.versions.free_old()
