"""A new rung and a new kind of answer are one class each, and nothing else has to change."""

import csv

import numpy as np
import pytest
import torch
from calibration_cases import EXAMPLE
from runtime_cases import Audits, status, until
from torch import nn

from splitwire.base import InputError
from splitwire.device import Device
from splitwire.edge import EdgeServer
from splitwire.lab.calibration.search import calibrate
from splitwire.lab.report.page import write_report
from splitwire.lab.report.reading import read_run
from splitwire.lab.show.answers import Answers
from splitwire.models import Preprocessing, split
from splitwire.models.answers import Agreement, Kind
from splitwire.models.answers.kind import KINDS
from splitwire.models.inputs import Input
from splitwire.payloads.calibration import CALIBRATION
from splitwire.payloads.ladders import UploadRung
from splitwire.payloads.ladders.rung import _CLASSES
from splitwire.payloads.payload import Payload
from splitwire.stages.engines import engine_named
from splitwire.stages.specs import TensorSpec


class Daylight(nn.Module):
    """Says how bright the upper half of a picture is against the lower."""

    preprocessing = Preprocessing(64, 64, mean=(0, 0, 0), std=(1, 1, 1))

    def __init__(self):
        super().__init__()
        self.grey = nn.Conv2d(3, 1, 1, bias=False)
        nn.init.constant_(self.grey.weight, 1 / 3)

    def forward(self, x):
        grey = self.grey(x)
        return {"tilt": (grey[..., :32, :].mean() - grey[..., 32:, :].mean())[None], "grey": grey}


@pytest.fixture
def toys():
    class Thumbnail(UploadRung):
        """The mean colour of each of N x N blocks."""

        name = form = "thumbnail"
        is_exact = False

        @classmethod
        def lossy_codecs(cls, held):
            return [] if held.tensors else [["8", "4", "2", "1"]]

        def pack(self, held):
            side = int(self.codec)
            means = held.input.pixels.reshape(side, 64 // side, side, 64 // side, 3).mean((1, 3), np.float32)
            return Payload(self.codec, self.form, (TensorSpec.of(means),), (means.tobytes(),), exact=False)

        @classmethod
        def check(cls, manifest, cut, payload):
            if cut or payload.codec not in ("8", "4", "2", "1"):
                raise InputError("This is no thumbnail.")

        @classmethod
        def unpack(cls, manifest, payload, basis):
            side = int(payload.codec)
            means = np.frombuffer(payload.parts[0], np.float32).reshape(side, side, 3)
            return [means.repeat(64 // side, 0).repeat(64 // side, 1).transpose(2, 0, 1)[None] / np.float32(255)]

    class Side(Kind):
        """Which half is the brighter."""

        name = "side"
        metric = "same side"
        meaning = "the share of inputs whose brighter half is unchanged"
        short_keys = ("tilt",)

        def recognises(self):
            return self.example.structure.keys[:1] == ("tilt",)

        def describe(self, outputs, min_score):
            return "brighter above" if outputs.arrays[0][0] > 0 else "brighter below"

        def shortened(self, outputs):
            return [outputs.arrays[0]]

        def fits_short(self, specs):
            return specs[0].shape == (1,)

        def compared(self, outputs):
            return [outputs.arrays[0] > 0]

        def agreement(self, got, expected, spreads):
            return Agreement(float(got[0][0] == expected[0][0]))

    yield
    del _CLASSES[Thumbnail.name], KINDS[Side.name]


def test_they_go_through_calibration_planning_both_ends_and_the_report(toys, tmp_path, splitwire):
    model = split(Daylight(), EXAMPLE)
    inputs = [Input.made_up(model.manifest, seed) for seed in range(110)]
    found = calibrate(model, engine_named("torch"), inputs[:100], 0.9, exact_weights=True)
    CALIBRATION.save(tmp_path / "calibration.json", found)
    # One block loses the answer, and two by two keep it.
    (thumbnail,) = [ladder for ladder in found.ladders if ladder.first.name == "thumbnail"]
    assert (model.manifest.answer, found.metric, found.certified) == ("side", "same side", True)
    assert (thumbnail.first.codec, thumbnail.mean_bytes, thumbnail.agreement) == ("2", 48, 1)

    recorded, audits, log = [], Audits(), tmp_path / "run.jsonl"
    options = {"link": "fixed:mbps=0.2", "placed": 0, "reply": "side", "audit_share": 1, "observer": audits, "log": log}
    with EdgeServer(Daylight(), EXAMPLE, calibration=tmp_path / "calibration.json", on_result=recorded.append) as edge:
        with Device(edge.address, **options) as device:
            assert device.problem.profile.payload_bytes[0] == 48
            results = [*map(device.infer, inputs[100:105]), *device.stream(inputs[105:])]
            words = [Answers(device, None, 0.5).summary(result) for result in results]
            until(lambda: len(audits.seen) == 10)
        assert status(edge.address).received_bytes == 480

    truths = [Daylight()(torch.from_numpy(one.model_input(model.manifest)[0]))["tilt"] > 0 for one in inputs[100:]]
    assert words == ["brighter above" if truth else "brighter below" for truth in truths] and len(set(words)) == 2
    assert {(result.way, result.codec, *result.output) for result in results} == {("thumbnail", "2", "tilt")}
    assert {one.id: one.output["tilt"] for one in recorded} == {one.id: one.output["tilt"] for one in results}

    report = write_report(read_run(log))
    assert report.audited.agreement == 1 and report.audited.count == 10
    assert "Kind of answer: side" in report.page.read_text() and ">thumbnail as 2</td>" in report.page.read_text()
    with report.table.open(encoding="utf-8-sig") as table:
        assert {row["way"] for row in csv.DictReader(table)} == {"thumbnail"}


def test_a_device_that_knows_neither_passes_over_them(toys, tmp_path, splitwire):
    model = split(Daylight(), EXAMPLE)
    inputs = [Input.made_up(model.manifest, seed) for seed in range(20)]
    found = calibrate(model, engine_named("torch"), inputs, 0.5, exact_weights=True)
    CALIBRATION.save(tmp_path / "calibration.json", found)
    with EdgeServer(Daylight(), EXAMPLE, calibration=tmp_path / "calibration.json") as edge:
        options = ("--edge", edge.address, "--engine", "onnx", "--link", "fixed:mbps=5", "--placed", 0, "--count", 1)
        done = splitwire("device", *options, "--audit-share", 0, "--json")
        assert '"way": "picture"' in done.stdout
        assert "upgrade splitwire" in splitwire("device", *options, ok=False).stderr
