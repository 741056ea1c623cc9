"""What a certificate and its audits mean, on files, frames and streams."""

import json
import logging

import numpy as np
import pytest
import torch
from calibration_cases import EXAMPLE, Grain, classifier, picture_file, single
from PIL import Image
from runtime_cases import Audits, Proxy, status, until
from torch import nn

from splitwire.base import InputError
from splitwire.device import Device, Observer
from splitwire.edge import EdgeServer
from splitwire.lab.calibration.search import calibrate
from splitwire.lab.calibration.trials import read_inputs
from splitwire.lab.calibration.view import verdict
from splitwire.lab.report.page import write_report
from splitwire.lab.report.reading import read_run
from splitwire.models import split
from splitwire.models.inputs import Input
from splitwire.payloads.calibration import CALIBRATION, Calibration
from splitwire.stages.engines import engine_named

ENGINE = engine_named("torch")


def test_a_calibration_on_small_files_holds_for_the_same_pixels_in_a_stream(tmp_path):
    paths = [tmp_path / f"{seed}.jpg" for seed in range(160)]
    for seed, path in enumerate(paths):
        path.write_bytes(picture_file(seed, (40, 30), "JPEG", quality=5, optimize=True))
    model = split(Grain(), EXAMPLE)
    found = calibrate(model, ENGINE, read_inputs(paths[:100], model.manifest, 100, 0, print), 0.9)
    CALIBRATION.save(tmp_path / "calibration.json", found)

    frames = [Image.open(path) for path in paths[100:]]
    with EdgeServer(Grain(), EXAMPLE, calibration=tmp_path / "calibration.json") as edge:
        with Device(edge.address, link="fixed:mbps=2,down_mbps=999", placed=0, audit_share=0) as device:
            answers = [result.top1 for result in device.stream(frames)]
        with Device(edge.address, placed=0, codec="raw") as device:
            truths = [result.top1 for result in device.stream(frames)]
    assert found.certified and set(truths) == {0, 1}
    assert np.mean(np.equal(answers, truths)) >= 0.9


def test_tensors_among_the_pictures_certify_no_picture_codec():
    model = split(classifier(), EXAMPLE)
    pictures = [Input.made_up(model.manifest, seed) for seed in range(12)]
    tensors = [Input("tensor", arrays=one.model_input(model.manifest)) for one in pictures[6:]]

    def has_lossy_pictures(samples):
        found = calibrate(model, ENGINE, samples, 0.5, exact_weights=True)
        return any(rung.codec.startswith(("jpeg", "webp")) for rung in found.rungs)

    assert has_lossy_pictures(pictures) and not has_lossy_pictures(pictures[:6] + tensors)


def only(codec, model, example, path, metric="top1", **fields):
    """Write a calibration that has devices send the input in this codec."""
    manifest = split(model, example).manifest
    ladders = (single(0, codec, 100), *(single(cut, "raw", 1e9) for cut in range(len(manifest.cuts))))
    fields = {"weights": "lossless", "flat_ladders": ladders, "method": 2} | fields
    CALIBRATION.save(path, Calibration("model", manifest.version, "torch", metric, 0.5, 1, 1, **fields))
    return path


@pytest.mark.parametrize(
    ("codec", "metric", "method", "words"),
    [
        ("jpeg60", "top1", 1, "never tested"),
        ("q4", "boxes", 1, "frames without boxes"),
        ("q4", "top1", 1, None),
        ("jpeg60", "boxes", 2, None),
    ],
)
def test_an_older_calibration_opens_with_a_warning_where_it_may_be_wrong(
    tmp_path, caplog, codec, metric, method, words
):
    path = only(codec, classifier(), EXAMPLE, tmp_path / "calibration.json", metric)
    revision = CALIBRATION.load(path).revision_of("v")
    if method == 1:
        document = json.loads(path.read_text())
        del document["method"], document["boxed_count"]
        path.write_text(json.dumps(document))
    EdgeServer(classifier(), EXAMPLE, calibration=path).close()
    assert words in caplog.text if words else "Calibrate again" not in caplog.text
    assert CALIBRATION.load(path).revision_of("v") == revision


class Scored(nn.Module):
    """Four fixed boxes, whose scores are the first four values of its input."""

    def __init__(self):
        super().__init__()
        self.register_buffer("boxes", torch.tensor([[50.0 * n, 0, 50 * n + 40, 40] for n in range(4)]))

    def forward(self, x):
        scores = x[0, :4] * 1
        return {"boxes": self.boxes + 0 * scores[:, None], "scores": scores, "labels": (scores * 0).long()}


ROW = torch.zeros(1, 400)


def scene(scores, peak=1.0, seed=0):
    """A quantiser's steps grow with the `peak`."""
    values = np.random.default_rng(seed).uniform(0, peak, (1, 400)).astype(np.float32)
    values[0, :6] = *scores, 0, peak
    return torch.from_numpy(values)


def test_frames_without_objects_do_not_count_towards_a_share_of_boxes():
    model = split(Scored(), ROW)
    # Under 6 bits the fourth box is lost.
    scenes = [scene((3, 3, 3, 0.55) if seed % 20 == 19 else (0,) * 4, 21, seed) for seed in range(400)]
    samples = [Input("scene", arrays=[one.numpy()]) for one in scenes]
    found = calibrate(model, ENGINE, samples, 0.98, exact_weights=True)
    quantisers = {one.first.codec for one in found.ladders if len(one.steps) == 1 and not one.first.cut}
    quantisers = {codec for codec in quantisers if codec.startswith("q")}
    assert found.metric == "boxes" and quantisers and quantisers.isdisjoint({"q4", "q3", "q2"})
    assert not found.certified and "only 16 of the 320 held-out inputs hold a box" in verdict(found)
    assert found.needed_count > 3000
    with pytest.raises(InputError, match="Only 1 of these inputs hold a box"):
        calibrate(model, ENGINE, samples[:25], 0.98)


def audited(edge, inputs, **options):
    """The result and the audit of each input."""
    audits, results = Audits(), []
    with Device(edge.address, link="fixed:mbps=500", placed=0, audit_share=1, observer=audits, **options) as device:
        for one in inputs:
            results.append(device.infer(one))
            until(lambda: len(audits.seen) == len(results))
    return results, audits.seen


def test_audits_count_boxes_and_not_frames(tmp_path):
    path, log = only("q2", Scored(), ROW, tmp_path / "calibration.json", "boxes"), tmp_path / "run.jsonl"
    empty, half_lost, kept = scene((0, 0, 0, 0), 6), scene((2, 0.9, 0.9, 0), 6), scene((2, 2, 2, 2), 6)
    with EdgeServer(Scored(), ROW, calibration=path) as edge:
        _, audits = audited(edge, [half_lost, *[empty] * 8, kept], log=log)
        counts = status(edge.address)
    assert [(one.agreement, one.weight) for one in audits] == [(0.5, 2), *[(1, 0)] * 8, (1, 4)]
    assert audits[8].caution == audits[0].caution > 0
    assert (counts.audits, counts.audited_weight, counts.agreed_weight) == (2, 6, 5)
    report = write_report(read_run(log))
    assert report.audited.agreement == pytest.approx(5 / 6) and "8 of them held no box" in report.page.read_text()


def test_audits_that_meet_no_box_say_so(tmp_path, caplog, monkeypatch, splitwire):
    monkeypatch.setattr("splitwire.base.tuning.Audits.MOST_EMPTY", 3)
    with EdgeServer(Scored(), ROW, calibration=only("q2", Scored(), ROW, tmp_path / "one.json", "boxes")) as edge:
        audited(edge, [scene((0, 0, 0, 0))] * 3, log=tmp_path / "run.jsonl")
    assert "3 audits held no box" in caplog.text
    assert "3 audits: no box to compare" in splitwire("report", "run.jsonl").stdout


@pytest.mark.parametrize(("reply", "shown"), [("output", 4), ("boxes:0.5", 1), ("boxes:0.9", 1)])
def test_an_audit_scores_boxes_as_calibration_does_whatever_the_reply(tmp_path, reply, shown):
    slipping = scene((0.51, 1.47, 0, 0), 1.47)  # two bits make the first 0.49
    with EdgeServer(Scored(), ROW, calibration=only("q2", Scored(), ROW, tmp_path / "one.json", "boxes")) as edge:
        (result,), (audit,) = audited(edge, [slipping], reply=reply)
    assert (audit.agreement, audit.weight, len(result.detections)) == (1, 1.5, shown)


def test_an_audit_keeps_to_the_calibrations_metric_whatever_the_reply(tmp_path):
    model = nn.Sequential(nn.Linear(400, 8)).eval()
    path = only("q2", model, ROW, tmp_path / "calibration.json", "values", spreads=(1.0,))
    with EdgeServer(model, ROW, calibration=path) as edge:
        (_,), (whole,) = audited(edge, [scene((0, 0, 0, 0))])
        (result,), (short,) = audited(edge, [scene((0, 0, 0, 0))], reply="classes:2")
    assert 0 < whole.agreement == short.agreement < 1 and result.output["classes"].shape == (1, 2)


@pytest.fixture(scope="module")
def lossy_edge(tmp_path_factory):
    path = only("jpeg90", classifier(), EXAMPLE, tmp_path_factory.mktemp("budget") / "calibration.json")
    with EdgeServer(classifier(), EXAMPLE, calibration=path) as edge:
        yield edge


@pytest.mark.parametrize(
    "options",
    [{"link": "fixed:mbps=500", "slowdown": 20}, {"link": "fixed:mbps=1,down_mbps=999"}, {"link": "real"}],
    ids=["busy device", "busy link", "busy real link"],
)
def test_a_busy_stream_of_files_gets_its_audits(lossy_edge, tmp_path, options):
    image_format = "BMP" if "slowdown" in options else "PNG"  # a slow device would send a PNG file, which is exact
    paths = [tmp_path / f"{seed}.{image_format}" for seed in range(10)]
    for seed, path in enumerate(paths):
        path.write_bytes(picture_file(seed, image_format=image_format))
    audits = Audits()
    with (
        Proxy(lossy_edge.address, rate_bps=2e6 if options["link"] == "real" else None) as proxy,
        Device(proxy.address, placed=0, audit_share=0.1, observer=audits, **options) as device,
    ):
        results = list(device.stream(paths * 30))
        count = len(audits.seen)
    # Thirty fall due. Fewer than ten do once in a million runs.
    assert count >= 10 and results[-1].audits_missed == 0


def test_audits_that_fall_behind_are_counted_and_warned_of(lossy_edge, tmp_path, caplog):
    class Stuck(Audits):
        def audited(self, audit):
            until(lambda: len(results) == 20)
            super().audited(audit)

    results, audits, before = [], Stuck(), status(lossy_edge.address).audits_missed
    options = {"link": "fixed:mbps=500", "audit_share": 1, "log": tmp_path / "run.jsonl"}
    with Device(lossy_edge.address, placed=0, observer=audits, **options) as device:
        for seed in range(20):
            results.append(device.infer(device.synthetic_input(seed)))
        until(lambda: len(audits.seen) == 16)
        assert device.infer(device.synthetic_input()).audits_missed == 4
    assert status(lossy_edge.address).audits_missed - before == 4 and "Lower --audit-share" in caplog.text
    assert "4 audits fell due and were not done" in write_report(read_run(tmp_path / "run.jsonl")).page.read_text()


def test_a_failure_in_an_audit_or_its_hook_is_logged(lossy_edge, caplog, monkeypatch):
    class Broken(Observer):
        def audited(self, audit):
            raise KeyError("the hook's own")

    def errors():
        return [record.exc_info[0] for record in caplog.records if record.levelno == logging.ERROR]

    with Device(lossy_edge.address, link="fixed:mbps=500", placed=0, audit_share=1, observer=Broken()) as device:
        device.infer(device.synthetic_input())
        until(lambda: errors() == [KeyError])
        monkeypatch.setattr("splitwire.models.answers.agreement._share", lambda *_: 1 / 0)
        device.infer(device.synthetic_input())
        until(lambda: errors() == [KeyError, ZeroDivisionError])
