"""The edge server."""

import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any, Self

from ..base.metrics import MetricsServer
from ..base.stored import PathLike
from ..models.timing import MACHINE_PROFILE
from ..protos.channels import check_listen
from ..protos.security import Security, split_address
from .call_threads import CallThreads
from .cutter import Cutter
from .limits import Limits
from .listener import Listener
from .metrics import Metrics
from .results import EdgeResult, ResultRecorder
from .service import Service
from .settings import DEFAULT_USES, EdgeSettings, Uses

if TYPE_CHECKING:
    from torch import nn

    from ..models.zoo import LoadedModel


class EdgeServer:
    """Holds a model, pushes its first stages to devices, and finishes their inferences.

    It serves from construction until `close`::

        model = torch.nn.Sequential(torch.nn.Linear(64, 16), torch.nn.ReLU(), torch.nn.Linear(16, 4))
        with EdgeServer(model, torch.rand(1, 64)) as edge, Device(edge.address) as device:
            print(device.infer(torch.rand(1, 64)).output)

    Args:
        model: A module, or what `splitwire.models.load_model` returns. What `torch.export` cannot trace stays here,
            as a tail. It is not changed, and later changes to it are not served until `publish`.
        example_input: A tensor, or a tuple of the module's arguments. It fixes the shapes that are served.
        listen: HOST:PORT. Port 0 picks a free one; see `address`.
        uses: Inferences per device between two updates (K), `math.inf`, or "auto" to learn it.
        engine: "torch" (bit-exact) or "onnx".
        threads: Threads for each inference. None leaves the engine's default.
        workers: Inferences computed at once.
        batch: Finish up to this many waiting inferences as one, at the cuts where a benchmark at start shows a gain.
            Their outputs are then no longer bit-exact.
        torch_device: Where the torch engine computes.
        calibration: A file from `splitwire calibrate`, which lets devices use lossy codecs.
        profile: A file from `splitwire profile`, used instead of timing the stages now.
        security: TLS and the token that devices must show.
        limits: Bounds on what devices may ask.
        check: Whether to hold each version against the module itself, and refuse one that answers differently.
        check_inputs: Real inputs for that, in any form that `Device.infer` takes, or folders.
        results: A JSON-lines file that gets each result.
        on_result: Called with each result, from several threads, before the device is answered.
        save: A folder that gets each result's outputs, whole, as an `.npz` file.
        metrics: HOST:PORT for Prometheus.

    Raises:
        InputError: The model cannot be split or fails its check, a file cannot be used, or the port cannot be had.
        StorageError: `results` or `save` cannot be written.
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
        batch: int = 1,
        torch_device: str = "cpu",
        calibration: PathLike | None = None,
        profile: PathLike | None = None,
        security: Security | None = None,
        limits: Limits | None = None,
        check: bool = True,
        check_inputs: Sequence[Any] = (),
        results: PathLike | None = None,
        on_result: Callable[[EdgeResult], object] | None = None,
        save: PathLike | None = None,
        metrics: str | None = None,
    ) -> None:
        security, limits = security or Security(), limits or Limits()
        settings = EdgeSettings(
            uses=uses,
            engine=engine,
            threads=threads,
            workers=workers,
            batch=batch,
            torch_device=torch_device,
            profile=None if profile is None else MACHINE_PROFILE.load(profile),
            limits=limits,
            token=security.token,
        )
        check_listen(listen, security)
        if metrics is not None:
            check_listen(metrics, Security(insecure=security.insecure), flag="--metrics")
        self._cutter = Cutter(limits.message_bytes, check, check_inputs)
        self._publishing = threading.Lock()

        split, calibrated = self._cutter.cut(model, example_input, calibration)
        message_bytes = self._cutter.message_bytes

        with ExitStack() as undo:
            recorder = undo.enter_context(closing(ResultRecorder(results, on_result, save)))
            self._service = undo.enter_context(closing(Service(settings, split, calibrated, recorder)))
            self._metrics = None
            if metrics is not None:
                registry = Metrics(self._service.tally, self._service.status).registry
                self._metrics = MetricsServer(*split_address(metrics), registry)
                undo.callback(self._metrics.close)
            call_threads = CallThreads(limits.calls, workers)
            self._listener = Listener(self._service, listen, security, message_bytes, limits, call_threads)
            self._undo = undo.pop_all()

    @property
    def address(self) -> str:
        """HOST:PORT, with the port that was really bound."""
        return self._listener.address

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
        """How many stages of the current version a device can hold."""
        return self._service.versions.current.manifest.stage_count

    def publish(
        self,
        model: "nn.Module | LoadedModel",
        example_input: Any = None,
        *,
        calibration: PathLike | None = None,
        check_inputs: Sequence[Any] | None = None,
    ) -> str:
        """Serve new weights or a new model without a pause. Devices follow by themselves.

        Args:
            model: As for the constructor.
            example_input: Needed only if the input's shapes change.
            calibration: The new version's. A calibration holds for one version alone.
            check_inputs: The default is the last ones, unless there is a new `example_input`.

        Returns:
            The new version.

        Raises:
            InputError: The model is refused. The old version goes on serving.
        """
        with self._publishing, self._cutter.on_trial():
            self._service.switch(*self._cutter.cut(model, example_input, calibration, check_inputs))
            return self.version

    def close(self, grace_s: float = 5.0) -> None:
        """Refuse new calls, give those in progress `grace_s` to finish, and stop."""
        self._listener.close(grace_s)
        self._undo.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
