"""Results at the edge: a callback and a JSON-lines file, each told of an inference once."""

import json
import logging
import os
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..base.json_lines import LineWriter
from ..base.stored import PathLike
from ..stages.manifest import Manifest
from ..stages.specs import Array

_log = logging.getLogger(__name__)

_IDS_REMEMBERED = 100_000
_TAIL_BYTES = 32 << 20
_VALUES_WRITTEN = 4096


@dataclass(frozen=True)
class EdgeResult:
    """A finished inference, as the edge sees it. `output` has the model's own structure, with torch tensors."""

    id: str
    device_id: str
    version: str
    cut: int
    top1: int | None
    label: str | None
    output: Any


class ResultRecorder:
    """Hands on each result once, however often its device retries."""

    def __init__(self, path: PathLike | None, callback: Callable[[EdgeResult], object] | None) -> None:
        self._file = None if path is None else LineWriter(path)
        self._callback = callback
        self._lock = threading.Lock()
        # A retry may reach a restarted edge, so the file's last ids count as seen.
        self._seen = OrderedDict.fromkeys(() if path is None else _ids_at_end(Path(path)))

    def record(self, inference_id: str, device_id: str, cut: int, manifest: Manifest, outputs: Sequence[Array]) -> None:
        """Record a result, before the device is answered."""
        if self._file is None and self._callback is None:
            return
        top1 = manifest.top1(outputs)
        facts: dict[str, Any] = {"id": inference_id, "device_id": device_id, "version": manifest.version, "cut": cut}
        facts |= {"top1": top1, "label": manifest.label(top1)}
        with self._lock:
            if inference_id in self._seen:
                return
            if self._file is not None:
                line = {"format": "splitwire.result", "format_version": 1, "time": time.time(), **facts}
                self._file.write(json.dumps({**line, "outputs": [_as_json(array) for array in outputs]}).encode())
            self._seen[inference_id] = None
            while len(self._seen) > _IDS_REMEMBERED:
                self._seen.popitem(last=False)
        if self._callback is not None:
            import torch

            try:
                output = manifest.build_output([torch.from_numpy(array.copy()) for array in outputs])
                self._callback(EdgeResult(**facts, output=output))
            except Exception:
                _log.exception("The result callback failed", extra={"inference_id": inference_id})

    def close(self) -> None:
        """Close the file."""
        if self._file is not None:
            self._file.close()


def _as_json(array: Array) -> dict[str, object]:
    """Small real-valued outputs are written out, with null for what is not finite. Others get their shape alone."""
    values = None
    if array.size <= _VALUES_WRITTEN and array.dtype.kind in "biuf":
        values = array.ravel().tolist()
        for index in np.flatnonzero(~np.isfinite(array)):
            values[index] = None
    return {"dtype": array.dtype.name, "shape": array.shape, "values": values}


def _ids_at_end(path: Path) -> Iterator[str]:
    if not path.is_file():
        return
    with path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
        for line in file:
            try:
                yield str(json.loads(line)["id"])
            except (ValueError, KeyError, TypeError):
                continue  # cut short by a crash, or by the seek
