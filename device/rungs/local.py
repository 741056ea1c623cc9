"""The rung on which the device runs the whole model."""

from ...payloads.ladders import Local, Step
from ...stages.structure import Outputs
from .inference import Answer, Attempt, Inference, start


class LocalRun(Attempt):
    """Runs whatever stages the input has not been through."""

    def __init__(self, inference: Inference) -> None:
        self._inference = inference

    def result(self) -> Answer:
        inference = self._inference
        manifest = inference.manifest
        inference.run_to(len(manifest.stages))
        inference.trace.cut = inference.cut
        outputs = Outputs(manifest.output_structure, inference.held.tensors)
        chances = inference.model.kind.chances(outputs)
        kind = inference.kind
        return Answer(Local.name, kind.from_whole(outputs), kind, inference.input.size, chances, True)


@start.register
def _start(rung: Local, step: Step, inference: Inference) -> Attempt:
    return LocalRun(inference)
