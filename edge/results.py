"""Results at the edge: a callback, a JSON-lines file and a folder of outputs, each told of an inference once."""

import hashlib
import json
import logging
import os
import re
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..base.json_lines import LineWriter
from ..base.stored import PathLike, writable_folder
from ..models.answers import Detection, Kind, Label, Top1
from ..models.answers.saving import save_outputs
from ..protos.edge_pb2 import InferRequest
from ..stages.preprocessing import MAX_SOURCE_PIXELS
from ..stages.specs import Array
from ..stages.structure import Outputs

_log = logging.getLogger(__name__)

_IDS_REMEMBERED = 100_000
_END_BYTES = 32 << 20
_VALUES_WRITTEN = 4096


@dataclass(frozen=True)
class EdgeResult:
    """A finished inference, as the edge sees it.

    Attributes:
        id, version, cut, top1, label, detections: As in the device's `Result`.
        device_id: The device that sent it.
        output: The model's own structure, with torch tensors.
        provisional: The device may have finished by itself instead of taking this answer, in a race or because the
            reply was late. A device with `result_at="edge"` can only at a deadline.
        early_way: "exit" or "draft" if the device answered so, and otherwise None. `output` then holds only its best
            scores, and the least possible score for every other class.
    """

    id: str
    device_id: str
    version: str
    cut: int
    top1: Top1
    label: Label
    output: Any
    detections: tuple[Detection, ...] | None = None
    provisional: bool = False
    early_way: str | None = None


class ResultRecorder:
    """Hands on each result once, however often its device retries."""

    def __init__(
        self, path: PathLike | None, callback: Callable[[EdgeResult], object] | None, folder: PathLike | None = None
    ) -> None:
        self._folder = None if folder is None else writable_folder(folder)
        self._file = None if path is None else LineWriter(path)
        self._callback = callback
        self._lock = threading.Lock()
        self._warned = False
        # A retry may reach a restarted edge, so the file's last ids count as seen.
        self._seen = OrderedDict.fromkeys(() if path is None else _ids_at_end(Path(path)))

    def record(self, request: InferRequest, kind: Kind, outputs: Outputs) -> bool:
        """Record a result, before the device is answered. False if its inference has one already."""
        if self._file is None and self._callback is None and self._folder is None:
            with self._lock:
                return self._note(request.inference_id)
        size = request.source_width, request.source_height
        outputs = kind.for_caller(outputs, size if 0 < size[0] * size[1] <= MAX_SOURCE_PIXELS else None)
        inference_id = request.inference_id
        best = kind.top1(outputs)
        facts: dict[str, Any] = {
            "id": inference_id,
            "device_id": request.caller.device_id,
            "version": kind.manifest.version,
            "cut": request.early_cut if request.early_way else request.cut,
            "top1": best,
            "label": kind.label(best),
            "provisional": request.provisional,
            "early_way": request.early_way or None,
        }
        with self._lock:
            if inference_id in self._seen:
                return False
            saved = self._save(inference_id, outputs)
            if self._file is not None:
                self._file.write(self._line(facts, outputs, saved))
            self._note(inference_id)
        if self._callback is not None:
            import torch

            try:
                output = outputs.structure.build(torch.from_numpy(array.copy()) for array in outputs.arrays)
                self._callback(EdgeResult(**facts, output=output, detections=kind.detections(outputs)))
            except Exception:
                _log.exception("The result callback failed", extra={"inference_id": inference_id})
        return True

    def _note(self, inference_id: str) -> bool:
        """Remember an id, and say whether it is new."""
        is_new = inference_id not in self._seen
        self._seen[inference_id] = None
        while len(self._seen) > _IDS_REMEMBERED:
            self._seen.popitem(last=False)
        return is_new

    def _save(self, inference_id: str, outputs: Outputs) -> str | None:
        if self._folder is None:
            return None
        # A device chose the id, and must not choose a path.
        plain = re.fullmatch("[0-9a-f]+-[0-9]+", inference_id)
        name = f"{inference_id if plain else hashlib.sha256(inference_id.encode()).hexdigest()[:32]}.npz"
        save_outputs(self._folder / name, outputs)
        return name

    def _line(self, facts: dict[str, Any], outputs: Outputs, saved: str | None) -> bytes:
        written = [{"name": name, **_as_json(array)} for name, array in outputs.named()]
        if not (saved or self._warned) and any(one["values"] is None for one in written):
            self._warned = True
            _log.warning(
                "Outputs of over %s values are left out of the results file. Give --save DIR to keep them whole.",
                f"{_VALUES_WRITTEN:,}",
            )
        version = 2 if isinstance(facts["top1"], tuple) else 1
        line = {"format": "splitwire.result", "format_version": version, "time": time.time(), **facts}
        return json.dumps({**line, "file": saved, "outputs": written}).encode()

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
        file.seek(max(0, file.seek(0, os.SEEK_END) - _END_BYTES))
        for line in file:
            try:
                yield str(json.loads(line)["id"])
            except (ValueError, KeyError, TypeError):
                continue  # cut short by a crash, or by the seek
