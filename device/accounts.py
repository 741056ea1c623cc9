"""Turns a finished inference into its result, and learns from it."""

import math
from dataclasses import replace
from typing import Any

from ..policy import Rule, ThresholdRule
from .inference import Inference
from .planning import Target
from .records import Parts, PlanRecord, Result
from .rig import Rig
from .uplink import Answer


def account(
    rig: Rig,
    target: Target,
    rule: Rule,
    inference: Inference,
    answer: Answer | None,
    *,
    output: Any,
    latency_s: float,
    queue_s: float,
    downloaded_bytes: int,
) -> Result:
    """The result, with its prediction. `queue_s` is the edge's delay as it was known beforehand."""
    walk, costs, manifest = inference.walk, target.costs, target.offer.manifest
    parcel = answer.parcel if answer else None
    cut = parcel.cut if parcel else walk.cut
    stage_s = dict(walk.stage_s)
    sending, device_s = answer.parts if answer else Parts(), sum(stage_s[index] for index in range(cut))
    other_s = max(latency_s - walk.preprocess_s - device_s - sending.total_s, 0.0)
    measured = replace(sending, preprocess_s=walk.preprocess_s, device_s=device_s, other_s=other_s)

    # Predict first and learn afterwards, so that the prediction owes nothing to this inference's times.
    if answer and parcel:
        predicted = costs.predict(cut, parcel.codec, parcel.expected_upload_s, queue_s, answer.reply_hold_s)
        costs.observe_call(cut, parcel.codec, parcel.payload_bytes, measured, answer.reply_hold_s)
    else:
        predicted = costs.predict(cut, None, 0.0, 0.0, 0.0)
    costs.observe_device(cut, measured, stage_s, inference.troubled)

    on_air_s = measured.upload_s + sum(upload.elapsed_s for upload in inference.abandoned)
    top1 = manifest.top1(answer.outputs if answer else walk.tensors)
    readings = walk.readings
    return Result(
        output=output,
        id=inference.id,
        input=walk.sample.name,
        version=manifest.version,
        plan_id=target.plan_id,
        start_s=walk.start_s,
        cut=cut,
        placed=walk.placed,
        codec=parcel.codec if parcel else "none",
        payload_bytes=parcel.payload_bytes if parcel else 0,
        abandoned_bytes=round(sum(upload.sent_bytes for upload in inference.abandoned)),
        latency_s=latency_s,
        predicted_s=predicted.total_s,
        expected_s=target.plan.latency_s + target.moved_s,
        measured=measured,
        predicted=predicted,
        emulated_s=walk.waited_s + sum(walk.stage_waits_s[:cut]) + (answer.emulated_s if answer else 0.0),
        modelled_energy_j=costs.energy_j(stage_s, inference.abandoned_compute_s, on_air_s),
        snr_db=tuple(10 * math.log10(max(r.snr, 1e-30)) for r in readings) if rig.link.reports_snr else (),
        rates_bps=tuple(reading.rate_bps for reading in readings),
        read_at_s=tuple(reading.elapsed_s for reading in readings),
        thresholds=_thresholds(rule),
        top1=top1,
        label=manifest.label(top1),
        local=inference.local,
        downloaded_bytes=downloaded_bytes,
    )


def plan_record(rig: Rig, target: Target) -> PlanRecord:
    """What a report needs to know of a plan."""
    manifest, plan, problem = target.offer.manifest, target.plan, target.problem
    return PlanRecord(
        plan_id=target.plan_id,
        model=manifest.name,
        version=manifest.version,
        untrained=manifest.untrained,
        multiply_adds=tuple(stage.multiply_adds for stage in manifest.stages),
        link=rig.link.spec,
        emulated_link=rig.link.emulated,
        reports_snr=rig.link.reports_snr,
        slowdown=rig.settings.slowdown,
        scenario="paper" if rig.settings.scenario else "measured",
        engine=rig.engine.name,
        machine=target.costs.machine.machine,
        problem=replace(problem, channel=replace(problem.channel, history=None)),  # thousands of samples
        policy=plan.policy,
        placed=plan.placed,
        thresholds=_thresholds(plan.rule),
        cost_by_placed=plan.cost_by_placed,
        cut_probabilities=plan.cut_probabilities,
        expected_s=plan.latency_s,
        download_s=plan.download_s,
    )


def _thresholds(rule: Rule) -> tuple[float, ...]:
    return rule.thresholds if isinstance(rule, ThresholdRule) else ()
