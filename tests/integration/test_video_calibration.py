"""Calibration on video: what it lets a stream do, and what it says of that."""

import json

import camera_cases
import numpy as np
import pytest
from camera_cases import EXAMPLE, Spotter, passing, scene
from video_cases import write_video

from splitwire.lab.calibration import footage, sequences, stretches
from splitwire.lab.calibration.search import calibrate
from splitwire.lab.calibration.view import verdict
from splitwire.models import split
from splitwire.models.inputs.videos.spreading import Recordings
from splitwire.payloads.calibration import CALIBRATION
from splitwire.stages.engines import engine_named


@pytest.fixture(scope="module")
def model():
    return split(Spotter(), EXAMPLE)


def calibrated(model, path, budget=0.98):
    frames = footage.read_frames(Recordings([path], model.manifest), model.manifest, 400, 0)
    return calibrate(model, engine_named("torch"), frames, budget)


def camera_ladders(found):
    return [ladder for ladder in found.ladders if ladder.is_for_streams]


def noisy(frames):
    rng = np.random.default_rng(0)
    return [(pixels + rng.normal(0, 1, pixels.shape)).clip(0, 255).astype(np.uint8) for pixels in frames]


def test_the_command_takes_a_video_and_says_how_many_minutes_a_certificate_needs(splitwire, tmp_path):
    path = write_video(tmp_path / "door.mp4", noisy(passing(200)), crf="12")
    model = ("--model", f"{camera_cases.__file__}:Spotter")
    done = splitwire("calibrate", path, *model, "--input-shape", "1x3x64x96", "--out", "door.json")
    assert "A stream may reuse the last answer for 50% of its frames" in done.stdout
    assert "8 s of video cannot show 98%" in done.stderr and "minutes like these" in done.stderr

    found = CALIBRATION.load(tmp_path / "door.json")
    reuse, video = camera_ladders(found)
    assert [ladder.steps[0].gate.passed_share for ladder in (reuse, video)] == [0.5, 0.55]  # with the second looks
    assert (reuse.last.name, video.last.name, found.decoding) == ("device", "video", "scaled")
    assert not found.certified and found.needed_video_s > 300 and video.steps[-1].cost.size_bytes < 500
    assert {one.first.cut for one in found.ladders if not one.is_exact} == {0}
    assert json.loads((tmp_path / "door.json").read_text())["format_version"] == 2  # which the last release reads


def test_reuse_is_held_under_what_would_miss_a_dim_object(model, tmp_path):
    frames = [scene(16 * (number // 5 % 5), light=0.1) for number in range(200)]
    reuse, *_ = camera_ladders(calibrated(model, write_video(tmp_path / "dark.mp4", noisy(frames), crf="1")))
    assert 4 <= reuse.steps[0].gate.threshold <= 12 and reuse.steps[0].gate.passed_share == 0.2


def test_a_loose_threshold_needs_minutes_in_which_something_moves(model, tmp_path):
    reuse, *_ = camera_ladders(calibrated(model, write_video(tmp_path / "bright.mp4", passing(100), crf="10")))
    assert reuse.steps[0].gate.threshold == 12  # though any would keep the budget


def test_reuse_that_was_never_tried_is_not_allowed(model, tmp_path):
    frames = [scene(16 * (number % 5)) for number in range(100)]
    found = calibrated(model, write_video(tmp_path / "busy.mp4", noisy(frames)))
    assert [ladder.first.name for ladder in camera_ladders(found)] == ["video"]


def test_many_frames_certify_nothing_unless_they_span_many_stretches(model, tmp_path, monkeypatch):
    for module in (footage, sequences, stretches):
        monkeypatch.setattr(module, "STRETCH_S", 0.5)
    frames = noisy(passing(200))
    brief, long = (calibrated(model, write_video(tmp_path / f"{rate}.mp4", frames, rate), 0.8) for rate in (100, 4))
    assert (brief.certified, long.certified) == (False, True)
    assert len(camera_ladders(long)) == 2 and verdict(long).startswith("Certified")


def test_a_scene_that_stands_still_is_no_evidence_for_a_coarse_coding(model, tmp_path, monkeypatch):
    for module in (footage, sequences, stretches):
        monkeypatch.setattr(module, "STRETCH_S", 0.4)
    scenes = {"still": [scene(16)] * 100, "moving": [scene(16 * (number % 5)) for number in range(100)]}
    crfs = {
        name: calibrated(model, write_video(tmp_path / f"{name}.mp4", noisy(frames), crf="12")).ladders[-1].last.crf
        for name, frames in scenes.items()
    }
    assert crfs["still"] == 22 < crfs["moving"]
