"""The result of a frame that was reused, or sent by a long call."""

import time
from dataclasses import replace
from typing import Any

from ...base.text import storable
from ...policy.latency import Parts
from ..answering.resources import Resources
from ..answering.results import snr_db
from ..records import Result
from .ticket import Ticket


def frame_result(
    ticket: Ticket,
    resources: Resources,
    delivered: dict[str, Any],
    *,
    is_reused: bool,
    call: Parts,
    emulated_s: float,
    forecast: Parts,
    downloaded_bytes: int,
    audits_missed: int,
) -> Result:
    """`call` has the parts that were not the device's own, and `emulated_s` the deliberate waiting among them."""
    course = ticket.course
    frame = ticket.job.input
    timeline = course.timeline
    deployment = course.deployment
    issued = deployment.issued
    assert course.reading is not None and course.predicted is not None

    latency_s = time.perf_counter() - timeline.in_hand_at
    measured = timeline.parts() + call
    measured = replace(measured, wait_s=measured.wait_s + max(latency_s - measured.total_s, 0.0))
    codec = "none"
    if course.sender is not None:
        codec = frame.coded.track.coding.codec if frame.coded and course.choice.way == "packets" else "h264"

    return Result(
        **delivered,
        id=f"{resources.client.device_id}-{timeline.number}",
        input=storable(frame.name or "image"),
        version=deployment.offer.manifest.version,
        plan_id=issued.id,
        start_s=timeline.start_s,
        cut=0,
        placed=deployment.placed,
        way="reused" if is_reused else course.choice.way,
        codec=codec,
        rounds=0 if course.sender is None else 1,
        payload_bytes=course.payload_bytes,
        abandoned_bytes=0,
        latency_s=latency_s,
        forecast_s=forecast.total_s,
        predicted_s=course.predicted.total_s,
        expected_s=course.predicted.total_s,
        measured=measured,
        forecast=forecast,
        predicted=course.predicted,
        emulated_s=timeline.emulated_s() + emulated_s,
        modelled_energy_j=resources.settings.objective.transmit_power_w * call.upload_s,
        snr_db=(snr_db(course.reading),) if resources.gauge.link.reports_snr else (),
        rates_bps=(course.reading.rate_bps,),
        read_at_s=(0.0,),
        thresholds=(),
        local=False,
        downloaded_bytes=downloaded_bytes,
        audits_missed=audits_missed,
    )
