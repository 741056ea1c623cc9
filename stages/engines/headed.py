"""Makes the reading of a detector's head a part of its last stage, in any engine."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..head import Head
from ..manifest import Manifest
from ..model import SplitModel
from ..specs import Array
from .interface import Engine, Files, Runner, Stage


class HeadedEngine(Engine):
    """The `inner` engine sees only the model's own operators."""

    def __init__(self, inner: Engine) -> None:
        self.name = inner.name
        self.joins = inner.joins
        self._inner = inner

    def load(self, manifest: Manifest, index: int, program: bytes | memoryview, weights: Mapping[str, Array]) -> Stage:
        return _ending(manifest, index + 1, self._inner.load(manifest.headless, index, program, weights))

    def join(self, manifest: Manifest, span: range, files: Sequence[Files]) -> Stage:
        return _ending(manifest, span.stop, self._inner.join(manifest.headless, span, files))

    def serve(self, model: SplitModel) -> Runner:
        runner = self._inner.serve(model.headless)
        return runner if _staged_head(model.manifest) is None else _HeadedRunner(model.manifest, runner)


class _HeadedRunner(Runner):
    def __init__(self, manifest: Manifest, inner: Runner) -> None:
        stages = [_ending(manifest, cut, stage) for cut, stage in enumerate(inner.stages, 1)]
        super().__init__(stages, {span: _ending(manifest, span.stop, run) for span, run in inner.joined.items()})
        self._inner = inner

    def run_together(self, index: int, batch: Sequence[Sequence[Array]]) -> list[list[Array]]:
        if index == len(self.stages) - 1:
            return super().run_together(index, batch)
        return self._inner.run_together(index, batch)


def finding_nothing(manifest: Manifest, cut: int, headless: Stage) -> Stage:
    """A stand-in that ends at this cut. Made-up weights find thousands of boxes, which real ones never have to sift."""
    head = _staged_head(manifest)
    if head is None or cut < manifest.stage_count:
        return headless
    empty = np.zeros(head.specs[0].shape, head.specs[0].dtype)

    def run(arrays: Sequence[Array]) -> list[Array]:
        headless(arrays)
        return [head.read(empty)]

    return run


def _staged_head(manifest: Manifest) -> Head | None:
    """After a tail, a head is read with that."""
    return None if manifest.tail else manifest.head


def _ending(manifest: Manifest, cut: int, stage: Stage) -> Stage:
    """A stage that ends at this cut, with the head after it if that is the last."""
    head = _staged_head(manifest)
    if head is None or cut < manifest.stage_count:
        return stage
    return lambda arrays: [head.read(stage(arrays)[0])]
