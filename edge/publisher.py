"""Turns a user's model into a version that can be served."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..base.errors import InputError
from ..base.stored import PathLike
from ..models.calibration import CALIBRATION
from ..models.engines import engine_named
from ..models.manifest import Manifest
from ..models.timing import MachineProfile, architecture_of
from .versions import Version

if TYPE_CHECKING:
    from torch import nn

    from ..models.zoo import LoadedModel

_LEAST_MESSAGE_BYTES = 16 << 20
_HEADER_BYTES = 1 << 10
_GRPC_MAX_BYTES = (1 << 31) - 1


class Publisher:
    """Remembers what carries over from one version to the next: the example input, the labels and the stage times."""

    def __init__(
        self,
        engine: str,
        threads: int | None,
        torch_device: str,
        message_bytes: int | None,
        profile: MachineProfile | None,
    ) -> None:
        self._engine = engine_named(engine, threads=threads, torch_device=torch_device)
        self.message_bytes = message_bytes or 0
        self._profile = profile
        self._timed: tuple[str, tuple[float, ...]] | None = None
        self._last: LoadedModel | None = None

    def prepare(self, model: "nn.Module | LoadedModel", example_input: Any, calibration: PathLike | None) -> Version:
        """Export, load and time a model."""
        from torch import nn

        calibrated = None if calibration is None else CALIBRATION.load(calibration)
        loaded = self._complete(model, example_input)
        split = loaded.split()
        self._fit_messages(split.manifest)
        architecture = architecture_of(split.manifest)
        if self._profile is not None and self._timed is None:
            self._profile.check_fits(split.manifest, self._engine.name)
            self._timed = (architecture, tuple(stage.mean_s for stage in self._profile.stages))
        known_s = self._timed[1] if self._timed and self._timed[0] == architecture else None
        version = Version(split, self._engine, calibrated, known_s)
        self._timed = (architecture, version.profiled_s)
        self._last = replace(loaded, module=nn.Identity())  # holding the module would double the memory
        return version

    def _complete(self, model: "nn.Module | LoadedModel", example_input: Any) -> "LoadedModel":
        from torch import nn

        from ..models.zoo import LoadedModel

        if isinstance(model, LoadedModel):
            return model if example_input is None else replace(model, example_input=example_input)
        if not isinstance(model, nn.Module):
            raise InputError(f"The model is a {type(model).__name__}. Give a torch.nn.Module, or use load_model(name).")
        if example_input is not None:
            return LoadedModel(model, example_input, type(model).__name__, False, None, ())
        if self._last is None:
            raise InputError("A module needs an example input. Call EdgeServer(model, example_input).")
        return replace(self._last, module=model, untrained=False)

    def _fit_messages(self, manifest: Manifest) -> None:
        largest = max(map(manifest.cut_bytes, range(len(manifest.cuts)))) + _HEADER_BYTES
        limit = self.message_bytes or min(max(_LEAST_MESSAGE_BYTES, 2 * largest), _GRPC_MAX_BYTES)
        if largest > limit:
            raise InputError(
                f"This model sends up to {largest:,} bytes at a cut, and the edge accepts {limit:,}. "
                "Start the edge with a higher message limit (--max-message-mb)."
            )
        self.message_bytes = limit
