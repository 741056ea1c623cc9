"""Several replicas of the edge on Ray Serve, behind a port in this process."""

import importlib.util
import logging
import os
import socket
import sys
import threading
import uuid
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, Self

from ..base.errors import InputError, first_line
from ..base.stored import PathLike
from ..models.timing import MACHINE_PROFILE
from ..protos.channels import check_listen
from ..protos.security import Security, split_address
from .answering import Answering
from .cutter import Cutter
from .limits import Limits
from .listener import Listener
from .ray_local import local_ray
from .settings import DEFAULT_USES, EdgeSettings, Uses

if TYPE_CHECKING:
    from torch import nn

    from ..models import LoadedModel
    from .ray_replica import Release

_log = logging.getLogger(__name__)


class RayEdge:
    """Serves like `EdgeServer`, but from several processes that Ray keeps alive.

    It starts a private Ray on loopback. If this process has already joined a cluster, or RAY_ADDRESS is set, it
    deploys there instead, beside whatever that cluster serves. Devices connect to this process, and not to Ray.

    Args:
        replicas: How many processes compute.
        model, example_input, listen, uses, security, check, check_inputs: As for `EdgeServer`.
        engine, threads, workers, batch, torch_device, calibration, profile, limits: The same, for each replica.

    Raises:
        InputError: As for `EdgeServer`. Also if Ray is not installed, or the model has a tail and is not from
            `load_model`. Each replica loads a tail from the same name and files, which its node must have.
    """

    def __init__(
        self,
        model: "nn.Module | LoadedModel",
        example_input: Any = None,
        *,
        replicas: int = 2,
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
    ) -> None:
        security, limits = security or Security(), limits or Limits()
        machine = None if profile is None else MACHINE_PROFILE.load(profile)
        settings = EdgeSettings(
            uses=uses,
            engine=engine,
            threads=threads or 1,
            workers=workers,
            batch=batch,
            torch_device=torch_device,
            profile=machine,
            limits=limits,
            token=security.token,
        )
        joined = _check(replicas, listen, security)
        self._cutter = Cutter(limits.message_bytes, check, check_inputs)
        self._publishing = threading.Lock()
        self._published = 0
        split, calibrated = self._cutter.cut(model, example_input, calibration)
        if machine:
            machine.check_fits(split.manifest, engine)
        self._manifest = split.manifest

        from .ray_replica import Release

        release = Release.of(0, split, calibrated, model)
        with ExitStack() as undo:
            if not joined:
                undo.enter_context(local_ray())
            # A private Ray is told of no CPU needs, so that it starts as many replicas as were asked for.
            cpus = (threads or 1) * workers if joined else 0
            service = self._deploy(undo, settings, release, replicas, cpus, listen)
            call_threads = ThreadPoolExecutor(limits.calls, "splitwire-call")
            self._listener = Listener(service, listen, security, self._cutter.message_bytes, limits, call_threads)
            undo.callback(self._listener.close)
            self._undo = undo.pop_all()

    @property
    def address(self) -> str:
        """HOST:PORT, with the port that was really bound."""
        return self._listener.address

    @property
    def version(self) -> str:
        """The name of the version last published."""
        return self._manifest.version

    @property
    def stage_count(self) -> int:
        """The number of stages of that version."""
        return self._manifest.stage_count

    def publish(
        self,
        model: "nn.Module | LoadedModel",
        example_input: Any = None,
        *,
        calibration: PathLike | None = None,
        check_inputs: Sequence[Any] | None = None,
    ) -> str:
        """Hand every replica a new version. Each switches as soon as it has loaded it.

        Args:
            model, example_input, calibration, check_inputs: As for `EdgeServer.publish`.

        Returns:
            The new version.

        Raises:
            InputError: The model is refused. The old version goes on serving.
        """
        from .ray_replica import Release

        with self._publishing, self._cutter.on_trial():
            split, calibrated = self._cutter.cut(model, example_input, calibration, check_inputs)
            if calibrated or split.manifest.version != self.version:  # the same weights keep their calibration
                self._published += 1
                self._publisher.publish(Release.of(self._published, split, calibrated, model))
            self._manifest = split.manifest
            return self.version

    def close(self) -> None:
        """Stop the replicas, and the private Ray."""
        self._undo.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _deploy(
        self,
        undo: ExitStack,
        settings: EdgeSettings,
        release: "Release",
        replicas: int,
        cpus: int,
        listen: str,
    ) -> Answering:
        import ray
        from ray import serve

        from .ray_replica import Publisher, RayReplica, Replicas

        if not ray.is_initialized():
            try:
                ray.init(log_to_driver=False, logging_level=logging.WARNING)
            except (ConnectionError, ValueError) as error:
                raise InputError(f"Cannot join the Ray cluster ({first_line(error)}). Check RAY_ADDRESS.") from None
            undo.callback(ray.shutdown)
        if replicas * cpus > (available := ray.cluster_resources().get("CPU", 0)):
            _log.warning(
                "The replicas wait for %s CPUs, and the cluster has %g. Add nodes.", replicas * cpus, available
            )
        self._publisher: Publisher = Publisher(release)
        undo.callback(self._publisher.close)
        # An edge that was killed leaves its application behind. The next at the same address replaces it.
        name = f"splitwire-{socket.gethostname()}-{split_address(listen)[1] or uuid.uuid4().hex[:8]}"
        undo.callback(serve.delete, name)
        deployment: Any = serve.deployment(
            num_replicas=replicas,
            max_ongoing_requests=settings.limits.calls,
            max_queued_requests=settings.limits.calls,
            graceful_shutdown_wait_loop_s=0.2,
            health_check_period_s=1.0,  # a replica that has died is replaced no sooner
            ray_actor_options={"num_cpus": cpus},
            logging_config={"enable_access_log": False},
        )(RayReplica)
        application = deployment.bind(settings, self._publisher.shelf_name, self._publisher.namespace)
        try:
            return Replicas(serve.run(application, name=name, route_prefix=None))
        except RuntimeError as error:
            cause = str(error).strip().rpartition("\n")[2][:300]
            raise InputError(
                f"The replicas did not start ({cause}). Check that each node can load the model."
            ) from None


def _check(replicas: int, listen: str, security: Security) -> bool:
    """Refuse what cannot be done, and say whether there is a cluster to join."""
    if importlib.util.find_spec("ray") is None:
        raise InputError("Replicas need Ray Serve. Install splitwire's `ray` extra: pip install '.[ray]'")
    if replicas < 1:
        raise InputError(f"replicas is {replicas}. Give at least 1.")
    check_listen(listen, security)
    return bool(os.environ.get("RAY_ADDRESS")) or ("ray" in sys.modules and sys.modules["ray"].is_initialized())
