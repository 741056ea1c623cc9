"""What cannot be exported runs on the edge, and the answer is still the model's own."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from detector_cases import detector, picture
from PIL import Image
from runtime_cases import FAST, until
from split_cases import Net
from torch import nn
from torchvision.transforms.functional import to_tensor

from splitwire.base import BadInput, InputError
from splitwire.device import Device, EdgeUnavailable
from splitwire.edge import EdgeServer, RayEdge
from splitwire.edge.queue import ComputeQueue
from splitwire.lab.calibration.search import calibrate
from splitwire.models.answers.boxes import matched_boxes
from splitwire.models.inputs import Input
from splitwire.payloads.calibration import CALIBRATION
from splitwire.stages.engines import engine_named

X = torch.linspace(0, 1, 8)[None]


def net(function):
    torch.manual_seed(0)
    return Net(function, a=nn.Linear(8, 8), b=nn.Linear(8, 8), c=nn.Linear(8, 3)).eval().requires_grad_(False)


def early_exit(self, x):
    hidden = self.b(self.a(x).relu())
    if hidden.abs().max() > 5:
        return {"early": hidden}
    return {"late": self.c(hidden), "exit": 2}


@pytest.fixture(scope="module")
def masks():
    loaded, seen = detector(), []
    with EdgeServer(loaded, on_result=seen.append) as edge:
        yield loaded, edge, seen


@pytest.mark.parametrize(
    ("function", "after", "stage_count"),
    [
        (early_exit, "b", 2),
        (lambda self, x: self.c(torch.linalg.pinv(self.b(self.a(x))).T), "b", 2),  # off the allow-list
        (lambda self, x: self.c(self.b(torch.linalg.pinv(self.a(x)).T)), "a", 1),
        (lambda self, x: ((h := self.a(x)) + self.b(h))[h > 0], "a", 1),  # b's output alone would not do
        (lambda self, x: self.a(self.a(x)).nonzero(), "a", 2),
        (lambda self, x: self.b(self.a(x)) / x.max().item(), "b", 2),  # the input must travel too
        (lambda self, x: self.a(x)[:, : int(self.a(x).argmax())] + x.new_ones(x.shape[0]), "a", None),
    ],
)
def test_the_latest_point_is_found_and_every_cut_gives_the_models_answer(function, after, stage_count):
    module = net(function)
    with EdgeServer(module, X) as edge, Device(edge.address, link=FAST, placed=edge.stage_count) as device:
        assert edge._service.versions.current.manifest.tail.after == after and stage_count in (None, edge.stage_count)
        for x in (X.flip(1), 100 * X):
            for cut in range(edge.stage_count + 1):
                torch.testing.assert_close(device.infer(x, cut=cut).output, module(x), rtol=0, atol=0)


def test_a_branch_that_needs_more_than_was_sent_is_an_error_and_never_a_wrong_answer():
    def rarely_uses_the_input(self, x):
        hidden = self.a(x)
        return hidden + x if hidden.abs().max() > 5 else hidden

    module = net(rarely_uses_the_input)
    with EdgeServer(module, X) as edge, Device(edge.address, link=FAST) as device:
        with pytest.raises(BadInput, match="needs more than the output of a"):
            device.infer(100 * X)
        version = edge.publish(module, check_inputs=[100 * X])  # now the input travels too
        until(lambda: device.version == version)
        assert torch.equal(device.infer(100 * X).output, module(100 * X))


def test_the_version_covers_the_tail_and_the_tail_is_a_snapshot():
    module = net(early_exit)
    with EdgeServer(module, X) as edge, Device(edge.address, link=FAST, placed=2) as device:
        first, before, downloaded_bytes = edge.version, module(X), device.downloaded_bytes
        assert edge.publish(net(early_exit)) == first
        module.c.weight += 1
        assert torch.equal(device.infer(X).output["late"], before["late"])
        assert edge.publish(module) != first
        until(lambda: device.version != first)
        assert torch.equal(device.infer(X).output["late"], module(X)["late"])
        assert device.downloaded_bytes == downloaded_bytes
    assert detector().split().manifest.version != detector(threshold=0.1).split(check=False).manifest.version


def test_the_device_never_finishes_alone_and_plans_for_the_tail(monkeypatch):
    monkeypatch.setattr(ComputeQueue, "delay_s", 7.0)
    with EdgeServer(net(early_exit), X) as edge:
        device = Device(edge.address, link=FAST, placed=2, result_at="device", policy="race")
        assert device.problem.profile.payload_bytes[-1] == 32 and min(device.problem.profile.overhead_s) > 7
        assert device.infer(X, cut=2).measured.edge_s > 0
        # So that a device of the first release refuses it, and does not take the features for the answer.
        assert json.loads(edge._service.versions.current.offer("torch", True)[0])["format_version"] == 2
    device._runtime.client.timeout_s = 0.5  # only now, when no call is meant to get through
    with device, pytest.raises(EdgeUnavailable):
        device.infer(X)


def test_ray_is_refused_with_the_cure():
    pytest.importorskip("ray")
    with pytest.raises(InputError, match=r"needs a tail.*nginx"):
        RayEdge(net(early_exit), X)


@pytest.mark.parametrize("kind", ["RetinaNet", "KeypointRCNN"])
def test_a_bare_detector_takes_pictures_and_is_bit_equal(kind):
    module, image = detector(kind).module, picture(seed=3)
    with torch.no_grad():
        expected = module([to_tensor(image)])
    with EdgeServer(module, ([torch.rand(3, 64, 96)],)) as edge, Device(edge.address, link=FAST) as device:
        device.place(edge.stage_count)
        for cut in range(edge.stage_count + 1):
            result = device.infer(image, cut=cut)
            torch.testing.assert_close(result.output, expected, rtol=0, atol=0)
        torch.testing.assert_close(device.infer([to_tensor(image)]).output, expected, rtol=0, atol=0)
    assert result.top1 is None and len(result.detections) == len(expected[0]["boxes"]) > 0


@pytest.mark.parametrize("engine", ["torch", "onnx"])
def test_boxes_and_masks_come_back_in_the_pictures_coordinates(masks, engine):
    loaded, edge, seen = masks
    small = picture(48, 64, seed=1)  # upright, so it fills half of the 96 x 64 input
    large = small.resize((144, 192), Image.Resampling.NEAREST)
    padded = Image.new("RGB", (96, 64), (124, 116, 104))
    padded.paste(large.resize(small.size, Image.Resampling.BILINEAR))
    with torch.no_grad():
        (expected,) = loaded.module([to_tensor(padded)])
    with Device(edge.address, link=FAST, placed=edge.stage_count, engine=engine) as device:
        result = device.infer(large, cut=edge.stage_count)
    (found,), boxes = result.output, np.minimum(3 * expected["boxes"].numpy(), [144, 192] * 2)
    assert np.asarray(found["boxes"]) == pytest.approx(boxes, abs=0.01) and len(boxes)
    assert np.asarray(found["masks"])[..., 1::3, 1::3] == pytest.approx(expected["masks"][..., :48].numpy(), abs=0.01)
    assert result.detections == seen[-1].detections and result.detections[0].box == pytest.approx(boxes[0], abs=0.01)
    assert result.detections[0].label == loaded.module.labels[expected["labels"][0]]


def test_a_tail_answers_rightly_while_the_next_version_is_exported():
    models, image, results = [detector(seed=seed) for seed in range(2)], picture(seed=3), []
    with (
        EdgeServer(models[0]) as edge,
        Device(edge.address, link=FAST, placed=0) as device,
        ThreadPoolExecutor() as pool,
    ):
        first, publishing = device.infer(image), pool.submit(edge.publish, models[1])
        while not publishing.done():
            results.append(device.infer(image))
        assert publishing.result() != first.version
    old = [result.output for result in results if result.version == first.version]
    torch.testing.assert_close(old, [first.output] * max(len(old), 3), rtol=0, atol=0)


def test_no_box_is_an_answer_too():
    with EdgeServer(detector(threshold=1.1), engine="onnx") as edge, Device(edge.address, link="real") as device:
        result = device.infer(picture(50, 40))
    assert result.detections == () and result.output[0]["masks"].shape == (0, 1, 40, 50)


def test_boxes_are_matched_by_class_and_overlap():
    cat, dog = [0, 0, 10, 10, 0.9, 1], [20, 0, 30, 10, 0.9, 2]
    for others, share in (
        ([dog, [1, 1, 11, 11, 0.4, 1]], 1),  # moved a little, and less sure
        ([cat], 2 / 3),
        ([cat, cat, dog], 4 / 5),
        ([[*cat[:5], 2], [26, 0, 36, 10, 0.9, 2]], 0),
    ):
        assert matched_boxes(np.array([cat, dog]), np.array(others)).share == pytest.approx(share)
    assert matched_boxes(np.array([cat, dog]), np.array([cat])).weight == 1.5
    assert matched_boxes(np.empty((0, 6)), np.empty((0, 6))).weight == 0


def test_a_detector_is_calibrated_by_its_boxes_up_to_the_last_cut(masks, tmp_path):
    model = masks[0].split()
    samples = [Input.of(picture(seed=seed)).decoded(model.manifest) for seed in range(12)]
    calibration = calibrate(model, engine_named("torch"), samples, 0.6)
    CALIBRATION.save(tmp_path / "boxes.json", calibration)
    with (
        EdgeServer(masks[0], calibration=tmp_path / "boxes.json") as edge,
        Device(edge.address, link="fixed:mbps=0.5,down_mbps=999", placed=edge.stage_count) as device,
    ):
        result = device.infer(picture(seed=99), cut=edge.stage_count)
    assert calibration.metric == "boxes" and result.detections
    assert result.payload_bytes < model.manifest.cut_bytes(-1) / 3
