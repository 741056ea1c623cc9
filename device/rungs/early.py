"""The rungs on which an exit or a draft answers, if it is sure."""

from functools import partial

from ...payloads.ladders import BestScores, EarlyRung, Held, Needs, Step
from ...stages.structure import Outputs
from ..errors import EdgeUnavailable, Overdue
from ..model.processor import Work
from ..trace import Proposed
from .inference import Answer, Attempt, Inference, start
from .upload import Sending


class Proposing(Attempt):
    """Runs one proposer. The model's stages that it needs stay run for the rungs after it."""

    def __init__(self, rung: EarlyRung, step: Step, inference: Inference) -> None:
        self._rung = rung
        self._step = step
        self._inference = inference

    def result(self) -> Answer | None:
        inference = self._inference
        rung = self._rung
        proposer = inference.model.proposers[rung.codec]
        if not proposer.reads_file_of(inference.input):
            inference.read(Needs.DECODED)
            inference.run_to(rung.cut)
        propose = partial(proposer.propose, inference.input, inference.held.tensors)
        proposal, span = inference.do(Work("propose_s", inference.manifest, rung.cut, propose))
        inference.trace.spans.append(span)
        if proposal is None:
            return None

        is_sure = proposer.is_sure(proposal, self._step)
        inference.trace.proposed.append(Proposed(self._step, span.cost_s, is_sure, proposal.is_strange))
        is_trusted = not (rung.codec in inference.doubted or inference.withheld)  # one is no check on another
        if inference.offers:
            inference.offers(self._answer(proposal.outputs), is_sure and is_trusted, rung.cut, True)
        if not is_sure:
            return None
        if not is_trusted:
            inference.withheld += ((rung.codec, proposal.outputs),)
            inference.kind = inference.model.auditable_kind
            return None

        inference.trace.cut = rung.cut
        inference.trace.is_early = True
        if inference.outlook.tells_edge and inference.may_call:
            self._tell_edge(proposal.outputs)
        return self._answer(proposal.outputs)

    def _answer(self, outputs: Outputs) -> Answer:
        inference = self._inference
        kind = inference.kind
        chances = inference.model.kind.chances(outputs)
        return Answer(self._rung.name, kind.from_whole(outputs), kind, inference.input.size, chances, False)

    def _tell_edge(self, outputs: Outputs) -> None:
        """Without the edge, the answer stands wherever the whole model's would."""
        inference = self._inference
        resources = inference.resources
        rung = BestScores(inference.manifest.stage_count, "raw")
        sending = Sending(rung, Step(rung), inference)
        try:
            sending.check_edge()
            request = sending.request(Held(inference.manifest, inference.input, outputs.arrays))
            request.header.early_way = self._rung.name
            request.header.early_cut = self._rung.cut
            sending.note(request, sending.exchange(request, resources.transport.call(request)))
        except (EdgeUnavailable, Overdue):
            if not (inference.model.holds_all or inference.has_reserve):
                raise
            inference.trace.alone = True
        inference.sent = None


start.register(EarlyRung, Proposing)
