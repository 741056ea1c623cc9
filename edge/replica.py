"""One serving copy of the edge, whatever brings it the calls."""

import logging
import threading
from dataclasses import dataclass, field

from ..base.errors import InputError
from ..models import SplitModel
from ..models.timing import MachineProfile, architecture_of
from ..payloads.calibration import Calibration
from ..stages.engines import engine_named
from .limits import Limits
from .queue import ComputeQueue
from .results import Results
from .service import Service, Uses
from .servicer import Servicer
from .versions import Speeds, Version

_log = logging.getLogger(__name__)

MAX_BATCH = 64


@dataclass(frozen=True, kw_only=True)
class ReplicaSettings:
    """How a replica computes, and what it allows. See EdgeServer."""

    uses: Uses
    engine: str
    threads: int | None
    workers: int
    batch: int
    torch_device: str
    profile: MachineProfile | None
    limits: Limits
    token: str | None = field(repr=False)

    def __post_init__(self) -> None:
        if self.uses != "auto" and not (isinstance(self.uses, int | float) and self.uses >= 1):
            raise InputError(f"uses is {self.uses!r}. Give a number of at least 1, math.inf or 'auto'.")
        if self.workers < 1:
            raise InputError(f"workers is {self.workers}. Give at least 1.")
        if not 1 <= self.batch <= MAX_BATCH:
            raise InputError(f"batch is {self.batch}. Give 1 to {MAX_BATCH}.")
        if self.batch > 1 and self.engine != "torch":
            raise InputError("Only the torch engine can batch. Use --engine torch, or drop --batch.")


class Replica:
    """Loads and times each version, serves it through `servicer`, and frees the old ones."""

    def __init__(
        self,
        settings: ReplicaSettings,
        model: SplitModel,
        calibration: Calibration | None,
        message_bytes: int,
        results: Results,
    ) -> None:
        self._engine = engine_named(settings.engine, threads=settings.threads, torch_device=settings.torch_device)
        self._batch = settings.batch
        self._speeds: dict[str, Speeds] = {}  # of the latest architecture
        if profile := settings.profile:
            profile.check_fits(model.manifest, settings.engine)
            self._speeds[profile.architecture] = Speeds(tuple(stage.mean_s for stage in profile.stages))
        first = self._load(model, calibration)
        queue = ComputeQueue(settings.workers, settings.limits.queue_length, settings.batch)
        self.service = Service(first, settings.engine, settings.uses, queue, settings.limits, results)
        self.servicer = Servicer(self.service, settings.token, message_bytes)
        self._closed = threading.Event()
        threading.Thread(target=self._free_old_versions, name="splitwire-versions", daemon=True).start()

    def switch(self, model: SplitModel, calibration: Calibration | None) -> None:
        """Serve this version from now on. The same weights again keep their calibration."""
        current = self.service.versions.current
        if model.manifest.version != current.name or calibration is not None:
            self.service.switch(self._load(model, calibration))
            if calibration is None and current.revision != current.name:
                _log.warning("The new weights have no calibration, so devices send raw tensors. Calibrate them.")
            _log.info("Serving a new version", extra={"version": model.manifest.version})

    def close(self) -> None:
        """Finish the queued work, and end the threads."""
        self._closed.set()
        self.service.close()

    def _load(self, model: SplitModel, calibration: Calibration | None) -> Version:
        architecture = architecture_of(model.manifest)
        known = self._speeds.get(architecture, Speeds())
        version = Version(model, self._engine, calibration, known, self._batch)
        self._speeds = {architecture: Speeds(version.profiled_s, version.batching)}
        if version.batching and not known.batching:
            gains = ", ".join(f"{cut} ({version.batching.gains[cut]:.1f}x)" for cut in version.batching.cuts)
            _log.info("%s", f"Batching at cuts {gains}" if gains else "Batching gains at no cut, and is not used")
        return version

    def _free_old_versions(self) -> None:
        while not self._closed.wait(0.5):
            self.service.versions.free_old()
