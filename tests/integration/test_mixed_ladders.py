"""Ladders that mix ways and cuts: how they are stored, planned, climbed and audited."""

import json

import pytest
import torch
from calibration_cases import EXAMPLE, classifier, single, step
from runtime_cases import Audits, until

from splitwire.base import InputError
from splitwire.device import Device
from splitwire.edge import EdgeServer
from splitwire.models import split
from splitwire.models.inputs import Input
from splitwire.payloads.calibration import CALIBRATION, METHOD, Calibration
from splitwire.payloads.ladders import Features, Picture
from splitwire.payloads.ladders.stored import StoredLadder, StoredStep

MANIFEST = split(classifier(), EXAMPLE).manifest
SAMPLES = [Input.made_up(MANIFEST, seed) for seed in range(6)]
ALWAYS = 1e9  # a margin that no answer has
NEVER = 1e-9
SLOW = {"link": "fixed:mbps=20,down_mbps=999", "policy": "quickest", "placed": 2}


def calibration_with(*steps):
    """One that allows this ladder, and otherwise only raw values that seem huge."""
    exact = [single(cut, "raw", 1e8) for cut in range(len(MANIFEST.cuts))]
    ladders = (*exact, StoredLadder(steps))
    return Calibration("model", MANIFEST.version, "torch", "top1", 0.98, 1, 1, "lossless", ladders, method=METHOD)


def picture_then_features(margin):
    return calibration_with(step(0, "jpeg40", 500, threshold=margin, passed_share=0.1), step(2, "lossless", 900))


def serving(calibration, folder, **options):
    CALIBRATION.save(folder / "mixed.json", calibration)
    return EdgeServer(classifier(), EXAMPLE, calibration=folder / "mixed.json", **options)


def truth(sample):
    return classifier()(torch.from_numpy(sample.model_input(MANIFEST)[0]))


def test_it_is_read_as_it_was_stored_and_left_out_of_the_shapes_that_older_readers_know():
    document = CALIBRATION.dumps(picture_then_features(ALWAYS))
    *_, mixed = CALIBRATION.loads(document).ladders
    assert [one.rung for one in mixed.steps] == [Picture(0, "jpeg40"), Features(2, "lossless")]

    known = {key: value for key, value in json.loads(document).items() if key != "flat_ladders"}
    assert {rung.codec for rung in CALIBRATION.loads(json.dumps(known)).rungs} == {"raw"}


def test_one_with_an_unknown_rung_is_passed_over_and_one_that_goes_back_is_refused():
    found = calibration_with(StoredStep("oracle", 0, "none", threshold=1), step(2, "q4", 9))
    assert {rung.codec for rung in CALIBRATION.loads(CALIBRATION.dumps(found)).rungs} == {"raw"}
    with pytest.raises(InputError, match="goes back"):
        calibration_with(step(2, "q4", 9, threshold=1), step(0, "raw", 9))


@pytest.mark.parametrize(("margin", "expected"), [(NEVER, ("picture", 0, 1)), (ALWAYS, ("features", 2, 2))])
def test_lone_inputs_and_frames_climb_it_as_far_as_their_gates_ask(tmp_path, margin, expected):
    recorded, audits = [], Audits()
    with (
        serving(picture_then_features(margin), tmp_path, on_result=recorded.append) as edge,
        Device(edge.address, audit_share=1, observer=audits, follow_drift=False, **SLOW) as device,
    ):
        results = [device.infer(SAMPLES[0]), *device.stream(SAMPLES[1:3])]
        until(lambda: len(audits.seen) == len(results))

    assert {(result.way, result.cut, result.rounds) for result in results} == {expected}
    assert sorted(one.id for one in recorded) == sorted(result.id for result in results)
    assert [torch.equal(one.output, truth(sample)) for one, sample in zip(results, SAMPLES, strict=False)] == [
        margin == ALWAYS
    ] * 3
    assert all(result.predicted.device_s > 0 for result in results) == (margin == ALWAYS)
    assert device.forecast_s < 1  # and not that of a huge upload


def test_a_device_without_the_stages_for_its_last_rung_does_not_begin_on_it(tmp_path):
    with (
        serving(picture_then_features(NEVER), tmp_path) as edge,
        Device(edge.address, **SLOW | {"placed": 1}) as device,
    ):
        result = device.infer(SAMPLES[0])
    assert result.codec == "raw" and torch.equal(result.output, truth(SAMPLES[0]))


def test_features_only_never_takes_one_that_begins_with_a_picture(tmp_path):
    with (
        serving(picture_then_features(NEVER), tmp_path) as edge,
        Device(edge.address, features_only=True, **SLOW) as device,
    ):
        assert {result.way for result in (device.infer(SAMPLES[0]), *device.stream(SAMPLES[:2]))} == {"features"}
