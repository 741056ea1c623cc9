"""Cuts each model that a user publishes into stages."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..base.errors import InputError
from ..base.stored import PathLike
from ..models import LoadedModel, SplitModel
from ..models.answers import Classes, Embedding, Labels, kind_of
from ..models.settling import told_kind
from ..payloads.calibration import CALIBRATION, Calibration
from ..stages.manifest import Manifest

if TYPE_CHECKING:
    from torch import nn

_log = logging.getLogger(__name__)

_LEAST_MESSAGE_BYTES = 16 << 20
_HEADER_BYTES = 1 << 10
_GRPC_MAX_BYTES = (1 << 31) - 1


class Cutter:
    """Remembers what carries over from one version to the next: the example input, the labels and the message limit."""

    def __init__(self, message_bytes: int | None, check: bool, check_inputs: Sequence[Any]) -> None:
        self._check = check
        self._check_inputs = check_inputs
        self.message_bytes = message_bytes or 0
        self._last: LoadedModel | None = None
        self._told_kind = ""

    @contextmanager
    def on_trial(self) -> Iterator[None]:
        """Forget the model that was cut within, if it is refused after all."""
        before = self._last, self._check_inputs, self.message_bytes
        try:
            yield
        except BaseException:
            self._last, self._check_inputs, self.message_bytes = before
            raise

    def cut(
        self,
        model: "nn.Module | LoadedModel",
        example_input: Any,
        calibration: PathLike | None,
        check_inputs: Sequence[Any] | None = None,
    ) -> tuple[SplitModel, Calibration | None]:
        """Export a snapshot of a model, and read its calibration."""
        from torch import nn

        calibrated = None if calibration is None else CALIBRATION.load(calibration)
        loaded = self._complete(model, example_input)
        if check_inputs is None:  # those given before still fit unless the input changes
            check_inputs = self._check_inputs if self._last is None or example_input is None else ()
        split = loaded.split(check=self._check, check_inputs=check_inputs)
        if calibrated:
            calibrated.check_fits(split.manifest)
            for doubt in calibrated.doubts():
                _log.warning(
                    "%s is from an earlier splitwire, and may not keep its budget. %s Calibrate again.",
                    calibration,
                    doubt,
                )
            _warn_of_another_metric(calibrated, split.manifest)
        self._fit_messages(split.manifest)
        if (told := told_kind(split.manifest)) != self._told_kind:
            _log.info("%s", told)
            self._told_kind = told
        self._check_inputs = check_inputs
        self._last = replace(loaded, module=nn.Identity())  # holding the module would double the memory
        return split, calibrated

    def _complete(self, model: "nn.Module | LoadedModel", example_input: Any) -> LoadedModel:
        from torch import nn

        if isinstance(model, LoadedModel):
            return model if example_input is None else replace(model, example_input=example_input)
        if not isinstance(model, nn.Module):
            raise InputError(f"The model is a {type(model).__name__}. Give a torch.nn.Module, or use load_model(name).")
        if example_input is not None:
            return LoadedModel(model, example_input, type(model).__name__, False, None, ())
        if self._last is None:
            raise InputError("A module needs an example input. Call EdgeServer(model, example_input).")
        return replace(self._last, module=model, untrained=False, load_again=None)

    def _fit_messages(self, manifest: Manifest) -> None:
        largest = max(map(manifest.cut_bytes, range(len(manifest.cuts)))) + _HEADER_BYTES
        limit = self.message_bytes or min(max(_LEAST_MESSAGE_BYTES, 2 * largest), _GRPC_MAX_BYTES)
        if largest > limit:
            raise InputError(
                f"This model sends up to {largest:,} bytes at a cut, and the edge accepts {limit:,}. "
                "Start the edge with a higher message limit (--max-message-mb)."
            )
        self.message_bytes = limit


def _warn_of_another_metric(calibration: Calibration, manifest: Manifest) -> None:
    kind = kind_of(manifest)
    if calibration.metric == Classes.metric and isinstance(kind, Embedding | Labels):
        _log.warning(
            "The calibration keeps only which output is the largest, and the answer is %s. Calibrate again, with "
            "--metric %s.",
            *(kind.name, kind.metric),
        )
