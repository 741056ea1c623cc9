"""Builds each `Result`: its answer at once, and its diagnostics from the trace when someone asks."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..base.errors import InputError
from ..base.text import storable
from ..models.answers import Kind, Score, Top1
from ..payloads.ladders import Cost, Gate, Ladder, Local, Step
from ..policy.latency import Parts
from ..policy.rules import stop_at
from ..stages.specs import Array
from ..stages.structure import Outputs
from .costs.formula import Costs, LinkState
from .errors import ModelFailed
from .planning.deployment import IssuedPlan
from .planning.forecast import Ending, Forecast
from .records import thresholds_of
from .rungs.inference import Answer
from .trace import Trace, Verdict


class Setting(NamedTuple):
    """What stood when an inference began, so that its prediction owes it nothing. It holds no stage.

    Attributes:
        queue_s, trip_s: The edge's queue, and what the link adds to each call.
        cut: Where its ladder first sends. None for one that only a stream can take.
        expected_s: A stream's own mean latency for that ladder, if it chose it.
        reuse: The ladder's first step, if that is `Reuse`.
    """

    device_id: str
    issued: IssuedPlan
    costs: Costs
    queue_s: float
    trip_s: float
    reports_snr: bool
    cut: int | None
    expected_s: float | None
    reuse: Step | None


def answer_fields(answer: Answer, kind: Kind, engine: str) -> dict[str, Any]:
    """The fields of a Result that hold the answer, in the form of `kind` that its caller wants."""
    outputs = answer.outputs
    try:
        if answer.kind is not kind:  # more was fetched, for an audit
            outputs = kind.from_whole(outputs)
        outputs = kind.for_caller(outputs, answer.size)
    except InputError as error:
        raise ModelFailed(str(error)) from None

    best = kind.top1(outputs)
    return {
        "_contents": kind.contents(outputs, answer.chances),
        "output": _output(outputs, engine),
        "top1": best,
        "label": kind.label(best),
        "score": _score(best, answer.chances),
        "detections": kind.detections(outputs),
        "way": answer.way,
    }


def diagnostics(trace: Trace, name: str, way: str, setting: Setting, forecast: Forecast) -> dict[str, Any]:
    """The fields of a Result that come from its trace."""
    issued = setting.issued
    readings = trace.readings
    predicted = _predicted(trace, way, setting)
    return {
        "id": f"{setting.device_id}-{trace.number}",
        "input": storable(name or "image"),
        "plan_id": issued.id,
        "start_s": trace.start_s,
        "placed": issued.plan.placed,
        "codec": _codec(trace),
        "payload_bytes": sum(one.payload_bytes for one in trace.rounds),
        "abandoned_bytes": round(sum(one.sent_bytes for one in trace.abandoned)),
        "predicted_s": predicted.total_s,
        "expected_s": setting.expected_s or issued.plan.latency_s + issued.moved_s,
        "measured": trace.parts(),
        "predicted": predicted,
        "emulated_s": trace.emulated_s(),
        "modelled_energy_j": _energy_j(trace, setting.costs),
        # Even that of an outage is finite.
        "snr_db": tuple(10 * math.log10(max(one.snr, 1e-30)) for one in readings) if setting.reports_snr else (),
        "rates_bps": tuple(one.rate_bps for one in readings),
        "read_at_s": tuple(one.elapsed_s for one in readings),
        "thresholds": _thresholds(trace, setting),
        "local": trace.alone,
        "rung_forecast": forecast.rungs.get(Ending.of(way, trace.cut, _codec(trace))),
    }


def _codec(trace: Trace) -> str:
    if trace.is_early:
        return trace.proposed[-1].step.rung.codec
    return trace.rounds[-1].codec if trace.rounds else "none"


def _thresholds(trace: Trace, setting: Setting) -> tuple[float, ...]:
    if trace.rule is not None:
        return thresholds_of(trace.rule)
    if setting.cut is None:
        return ()
    return thresholds_of(stop_at(setting.cut, setting.issued.plan.placed))


def _predicted(trace: Trace, way: str, setting: Setting) -> Parts:
    """The formula, for the steps that it really took, and the uploads that the link promised them."""
    costs = setting.costs
    rounds = trace.awaited_rounds()
    steps = [setting.reuse] if setting.reuse else []
    steps += [one.step for one in trace.proposed]
    for one in () if trace.is_early else rounds:  # an early step holds its word to the edge
        was_run = one.verdict is not Verdict.STILL
        steps.append(one.step._replace(cost=one.step.cost._replace(run_share=float(was_run))))
    if way == Local.name and (not rounds or rounds[-1].step.rung.cut < trace.cut):
        steps.append(Step(Local(trace.cut), cost=Cost(read_s=costs.read_s)))
    taken = Ladder((*(step._replace(gate=Gate(0.0, 1.0)) for step in steps[:-1]), steps[-1]._replace(gate=Gate())))

    # A camera's call tells only the sum of its trip and its reply's way back.
    trip_s = setting.trip_s if trace.ready_at is not None else 0.0
    parts = costs.parts(taken, LinkState(math.inf, trip_s, 0.0, setting.queue_s))
    upload_s = sum(one.times.expected_upload_s for one in rounds)
    return costs.overlapped(parts + Parts(upload_s=upload_s, reply_s=sum(one.times.return_s for one in rounds)))


def _energy_j(trace: Trace, costs: Costs) -> float:
    """The stages that finished are counted at their measured times, and one that was overtaken as estimated."""
    on_air_s = sum(one.times.on_air_s for one in trace.rounds) + sum(one.elapsed_s for one in trace.abandoned)
    segment_s = trace.segment_s()
    unfinished_s = costs.reach_s[trace.begun] - costs.reach_s[sum(map(len, segment_s))]
    working_s = sum(segment_s.values()) + unfinished_s + sum(one.cost_s for one in trace.proposed)
    return costs.power_w * working_s + costs.objective.transmit_power_w * on_air_s


def _score(best: Top1, chances: Sequence[float]) -> Score:
    if isinstance(best, tuple):
        return tuple(chance if 0 <= chance <= 1 else None for chance in chances) if len(chances) == len(best) else None
    return chances[0] if best is not None and len(chances) == 1 and 0 <= chances[0] <= 1 else None


def _output(outputs: Outputs, engine: str) -> Any:
    """Writable tensors: torch's from the torch engine, and arrays from one that must not import torch."""
    arrays: list[Array] = []
    for array in outputs.arrays:
        arrays.append(array if array.flags.writeable else array.copy())
    if engine != "torch":
        return outputs.structure.build(iter(arrays))
    import torch

    return outputs.structure.build(map(torch.from_numpy, arrays))
