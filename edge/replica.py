"""One serving copy of the edge, whatever brings it the calls."""

import logging
import threading
from dataclasses import dataclass, field

from ..base.errors import InputError
from ..models import SplitModel
from ..models.calibration import Calibration
from ..models.engines import engine_named
from ..models.timing import MachineProfile, architecture_of
from .limits import Limits
from .results import Results
from .service import Service, Uses
from .servicer import Servicer
from .versions import Version

_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class ReplicaSettings:
    """How a replica computes, and what it allows. See EdgeServer."""

    uses: Uses
    engine: str
    threads: int | None
    workers: int
    torch_device: str
    profile: MachineProfile | None
    limits: Limits
    token: str | None = field(repr=False)

    def __post_init__(self) -> None:
        if self.uses != "auto" and not (isinstance(self.uses, int | float) and self.uses >= 1):
            raise InputError(f"uses is {self.uses!r}. Give a number of at least 1, math.inf or 'auto'.")
        if self.workers < 1:
            raise InputError(f"workers is {self.workers}. Give at least 1.")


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
        self._timed: tuple[str, tuple[float, ...]] = ("", ())
        if profile := settings.profile:
            profile.check_fits(model.manifest, settings.engine)
            self._timed = (profile.architecture, tuple(stage.mean_s for stage in profile.stages))
        first = self._load(model, calibration)
        self.service = Service(first, settings.engine, settings.uses, settings.workers, settings.limits, results)
        self.servicer = Servicer(self.service, settings.token, message_bytes)
        self._closed = threading.Event()
        threading.Thread(target=self._free_old_versions, name="splitwire-versions", daemon=True).start()

    def switch(self, model: SplitModel, calibration: Calibration | None) -> None:
        """Serve this version from now on. The same weights again keep their calibration."""
        if model.manifest.version != self.service.versions.current.name or calibration is not None:
            self.service.switch(self._load(model, calibration))
            _log.info("Serving a new version", extra={"version": model.manifest.version})

    def close(self) -> None:
        """Finish the queued work, and end the threads."""
        self._closed.set()
        self.service.close()

    def _load(self, model: SplitModel, calibration: Calibration | None) -> Version:
        # New weights take as long as the old, so only a new architecture is timed.
        architecture = architecture_of(model.manifest)
        version = Version(model, self._engine, calibration, self._timed[1] if self._timed[0] == architecture else None)
        self._timed = (architecture, version.profiled_s)
        return version

    def _free_old_versions(self) -> None:
        while not self._closed.wait(0.5):
            self.service.versions.free_old()
