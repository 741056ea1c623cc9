"""The edge's share of an inference, done alone or with others at the same cut."""

import time
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

from ..payloads.codecs.basis import Basis
from ..payloads.ladders import UploadRung
from ..payloads.payload import Payload
from ..stages.specs import Array
from ..stages.structure import Structure
from .versions import Version


@dataclass
class Task:
    """A payload that has been checked. `compute` fills in the rest. For filler, made-up tensors stand in."""

    version: Version
    cut: int
    rung_class: type[UploadRung]
    payload: Payload
    basis: Basis | None
    is_filler: bool = False
    arrays: list[Array] = field(default_factory=list)
    structure: Structure | None = None
    decode_s: float = 0.0
    compute_s: float = 0.0
    error: Exception | None = None

    @property
    def batch_key(self) -> Hashable:
        """What the tasks of a batch share. None if this one is better done alone."""
        return (self.version, self.cut) if self.version.batches(self.cut) else None


def compute(tasks: Sequence[Task]) -> None:
    """Give each task its outputs in `arrays` and `structure`, or its `error`. One that fails takes no other with it."""
    began_at = time.perf_counter()
    for task in tasks:
        start = time.perf_counter()
        try:
            if task.is_filler:
                task.arrays = task.version.usual_tensors(task.cut)
            else:
                task.arrays = task.rung_class.unpack(task.version.manifest, task.payload, task.basis)
        except Exception as error:  # raised again in the caller's thread
            task.error = error
        task.decode_s = time.perf_counter() - start
    decoded = [task for task in tasks if task.error is None and task.version.manifest.leaves_work(task.cut)]
    if decoded:
        _finish(decoded)
    for task in decoded:
        task.compute_s = time.perf_counter() - began_at - task.decode_s


def _finish(tasks: Sequence[Task]) -> None:
    batch, made_up = [one.arrays for one in tasks], [one.is_filler for one in tasks]
    try:
        finished = list(zip(tasks, tasks[0].version.finish(tasks[0].cut, batch, made_up), strict=True))
    except Exception as error:
        if len(tasks) == 1:
            tasks[0].error = error
        else:
            for task in tasks:
                _finish([task])
        return
    for task, outputs in finished:
        task.structure = outputs.structure
        task.arrays = list(outputs.arrays)
