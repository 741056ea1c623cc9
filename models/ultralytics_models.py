"""Takes the network out of an Ultralytics model. That library is never imported: its models say all that is needed."""

from typing import Any

import torch
from torch import nn

from ..base.errors import InputError
from .usual_preprocessing import NAMED


class _Detector(nn.Module):
    """The network, with the attributes that say how to feed and read it."""

    preprocessing = NAMED["letterbox"]

    def __init__(self, network: Any) -> None:
        super().__init__()
        self.network = network
        self.labels = network.names
        head = network.model[-1]
        # The head reads its strides' values, which from a tensor cannot be exported, and would give the model a tail.
        self._settings: dict[str, Any] = {"stride": head.stride.tolist()}
        # As in the library's own `predict`, a head that can do without NMS does so only if it has no other branch.
        is_end2end = getattr(head, "end2end", False)
        uses_nms = not is_end2end or getattr(head, "cv2", None) is not None
        self.boxes = "yolov8" if uses_nms else "rows"
        if is_end2end and uses_nms:
            self._settings["end2end"] = False

    def forward(self, x: torch.Tensor) -> Any:
        head = self.network.model[-1]
        own = {name: getattr(head, name) for name in self._settings}  # the caller's model must stay as it was
        try:
            _set(head, self._settings)
            outputs = self.network(x)
        finally:
            _set(head, own)
        return outputs[0] if isinstance(outputs, tuple | list) else outputs  # the others serve only training


def _set(head: Any, settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        setattr(head, name, value)


def unwrapped(model: nn.Module) -> nn.Module:
    """The module to cut. Calling a `YOLO` object runs a whole program, and calling its `train` begins a training."""
    if not type(model).__module__.startswith("ultralytics.") or not hasattr(model, "names"):
        return model
    network: Any = model.model if hasattr(model, "predictor") else model
    if type(network).__name__ != "DetectionModel":
        raise InputError(
            f"Of Ultralytics' models only detectors are served as they are, and this holds a {type(network).__name__}. "
            "Wrap its `model` in a module of your own."
        )
    return _Detector(network)
