"""Detectors in the conventions that people use, and the slips that once gave wrong answers in silence."""

import io
import sys
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import torch
from PIL import Image
from runtime_cases import FAST, until
from torch import nn
from yolo_cases import NAMES, SIDE, Filtered, Yolo, assert_same_boxes, plain_boxes, scene, yolo

from splitwire.base import InputError
from splitwire.device import Device, Video
from splitwire.edge import EdgeServer
from splitwire.lab.calibration.search import calibrate
from splitwire.models import Preprocessing, load_model, split
from splitwire.models.inputs import Input
from splitwire.payloads.calibration import CALIBRATION
from splitwire.stages.engines import engine_named
from splitwire.stages.verification import verify

SIZE = (SIDE, SIDE)


@pytest.mark.parametrize(("form", "engine"), [("yolov5", "onnx"), ("yolov8", "torch"), ("rows", "onnx")])
def test_a_raw_head_gives_a_plain_scripts_boxes_at_every_cut_and_at_both_ends(form, engine):
    loaded = yolo(form)
    expected = plain_boxes(loaded.module, scene(), form, SIZE)
    Image.fromarray(scene()).save(file := io.BytesIO(), "PNG")
    recorded = []
    with (
        EdgeServer(loaded, engine=engine, on_result=recorded.append) as edge,
        Device(edge.address, engine=engine, placed="all") as device,
    ):
        results = [device.infer(scene(), cut=cut) for cut in range(device.stage_count + 1)]
        results.append(device.infer(file.getvalue(), cut=0))
    assert len(expected) > 1 and len(recorded) == len(results)
    for result in (*results, *recorded):
        assert_same_boxes(result, expected)
        assert list(result.output) == ["boxes", "scores", "labels"] and result.top1 is None
    assert [one.label for one in results[0].detections] == [NAMES[int(index)] for index in expected[:, 5]]
    assert results[-2].way == "device" and results[-2].payload_bytes < 3000


def test_a_device_that_holds_every_stage_misses_no_frame_when_its_edge_goes():
    loaded = yolo()
    frames = [scene(seed) for seed in range(40)]
    with EdgeServer(loaded) as edge, Device(edge.address, placed="all", timeout_s=5) as device:
        stream = device.stream(frames, cut=0)
        results = list(islice(stream, 5))
        edge.close()
        results += stream
    assert [result.frame for result in results] == list(range(40))
    assert not results[0].local and results[-1].local
    for result, frame in zip(results, frames, strict=True):
        assert_same_boxes(result, plain_boxes(loaded.module, frame, "yolov5", SIZE))


def test_a_head_is_calibrated_audited_and_kept_through_an_update(tmp_path):
    loaded = yolo()
    model = loaded.split()
    inputs = [Input.of(scene(seed)).decoded(model.manifest) for seed in range(30)]
    calibration = calibrate(model, engine_named("torch"), inputs, 0.7)
    CALIBRATION.save(path := tmp_path / "calibration.json", calibration)
    assert calibration.metric == "boxes" and not all(one.is_exact for one in calibration.ladders)
    assert verify(loaded.module, model).passed

    with EdgeServer(loaded, calibration=path) as edge, Device(edge.address, link=FAST, placed="all") as device:
        assert device.infer(scene()).detections
        loaded.module.body[0].weight.data *= 0.5
        version = edge.publish(loaded.module)
        result = until(lambda: (one := device.infer(scene())).version == version and one)
        assert until(lambda: device.placed == device.stage_count)
    assert_same_boxes(result, plain_boxes(loaded.module, scene(), "yolov5", SIZE))


def test_a_table_from_a_tail_is_read_too():
    loaded = replace(yolo("rows"), module=Filtered().eval())
    with EdgeServer(loaded) as edge, Device(edge.address, link=FAST, placed="all") as device:
        for cut in (0, device.stage_count):
            assert_same_boxes(device.infer(scene(), cut=cut), plain_boxes(loaded.module, scene(), "rows", SIZE))


@pytest.mark.parametrize("form", ["yolov5", "yolov8", "rows"])
def test_without_the_flag_an_output_like_a_detectors_gets_a_hint(form, caplog):
    split(Yolo(form), torch.rand(1, 3, SIDE, SIDE), check=False)
    assert f"give --boxes {form}" in caplog.text


def test_a_classifier_of_six_classes_gets_none(caplog):
    split(nn.Sequential(nn.Conv2d(3, 6, SIDE), nn.Flatten()), torch.rand(1, 3, SIDE, SIDE), check=False)
    assert "--boxes" not in caplog.text


class Fixed(nn.Module):
    """Finds a cat in the third quarter, across and down, and has no tail."""

    preprocessing = Preprocessing(32, 64)

    def __init__(self, box, batched=False):
        super().__init__()
        self.labels = {0: "dog", 2: "cat"}
        self.layer = nn.Conv2d(3, 1, 1)
        self.register_buffer("row", torch.tensor([[*box, 0.9, 2.0]]).reshape((1, 1, 6) if batched else (1, 6)))

    def forward(self, x):
        rows = self.row + 0 * self.layer(x).mean()
        return {"boxes": rows[..., :4], "scores": rows[..., 4], "labels": rows[..., 5]}


@pytest.mark.parametrize("reply", ["output", "boxes"])
@pytest.mark.parametrize("model", [Fixed((32, 16, 48, 24)), Fixed((0.5, 0.5, 0.75, 0.75), batched=True)])
def test_boxes_without_a_tail_with_float_classes_or_from_0_to_1_are_in_the_pictures_pixels(model, reply):
    with (
        EdgeServer(model, torch.rand(1, 3, 32, 64)) as edge,
        Device(edge.address, link=FAST, placed="all", reply=reply) as device,
    ):
        for cut in (0, device.stage_count):
            result = device.infer(Image.new("RGB", (640, 480)), cut=cut)
            assert [(one.label, one.box) for one in result.detections] == [("cat", (320, 240, 480, 360))]
            assert result.label is None


class Colour(nn.Module):
    """Names the strongest channel of its input."""

    preprocessing = Preprocessing(8, 8, (0, 0, 0), (0.1, 0.1, 0.1))
    labels = ("red", "green", "blue")

    def __init__(self):
        super().__init__()
        self.mix = nn.Conv2d(3, 3, 1, bias=False)
        self.mix.weight.data = torch.eye(3).reshape(3, 3, 1, 1)

    def forward(self, x):
        return self.mix(x).mean((2, 3))


@pytest.fixture(scope="module")
def colour_edge():
    with EdgeServer(Colour(), torch.rand(1, 3, 8, 8)) as edge:
        yield edge.address


def filled(*values, dtype=np.uint8):
    return np.full((12, 16, len(values)), values, dtype)


@pytest.mark.parametrize(
    ("channels", "blue"),
    [
        ("rgb", filled(0, 0, 51, 0)),
        ("rgb", filled(0, 0, 51 * 257, dtype=np.uint16)),
        ("rgb", torch.from_numpy(filled(0, 0, 51)).permute(2, 0, 1)),
        ("rgb", torch.from_numpy(filled(0, 0, 51)).permute(2, 0, 1)[None]),
        ("rgb", filled(51, 0, 0)[..., ::-1]),
        ("bgr", filled(51, 0, 0)),
        ("bgr", filled(51, 0, 0, 255)),
        ("bgr", Image.new("RGB", (16, 12), (0, 0, 51))),
        ("bgrx", filled(51, 0, 0, 77)),
    ],
)
def test_frames_as_cameras_and_libraries_give_them(colour_edge, channels, blue):
    with Device(colour_edge, link=FAST, channels=channels) as device:
        for result in (device.infer(blue), device.submit(blue).result(), *device.stream([blue])):
            assert result.output.tolist() == [pytest.approx([0, 0, 2])] and result.label == "blue"


@pytest.mark.parametrize("given", [None, np.zeros((12, 16, 3), np.float32), [1, 2]])
def test_a_refusal_says_which_pictures_would_do(colour_edge, given):
    with Device(colour_edge, link=FAST) as device, pytest.raises(InputError, match="height x width x 3 uint8"):
        device.infer(given)


@pytest.mark.skipif(sys.platform != "linux", reason="cameras are opened through Video4Linux")
def test_a_number_names_a_camera():
    with pytest.raises(InputError, match="/dev/video987"):
        Video(987)


@pytest.mark.parametrize("reply", ["output", "classes:1"])
def test_the_best_class_has_its_chance_at_every_cut_and_in_a_short_reply(colour_edge, reply):
    with Device(colour_edge, link=FAST, placed="all", reply=reply) as device:
        scores = [device.infer(filled(0, 0, 51), cut=cut).score for cut in (0, device.stage_count)]
    assert scores == pytest.approx([np.exp(2) / (np.exp(2) + 2)] * 2, abs=1e-5)


def test_a_model_that_wants_blue_first_gets_it_from_pixels_and_from_files():
    loaded = load_model(f"{__file__}:Colour", bgr=True, labels=["blue", "green", "red"])
    Image.fromarray(filled(0, 0, 255)).save(file := io.BytesIO(), "PNG")
    with EdgeServer(loaded) as edge, Device(edge.address, placed="all") as device:
        results = [device.infer(given, cut=cut) for given in (filled(0, 0, 255), file.getvalue()) for cut in (0, 1)]
    assert [(result.top1, result.label) for result in results] == [(0, "blue")] * 4
    assert loaded.split().manifest.format_version == 3  # which older devices refuse, since they would send red first


@pytest.mark.parametrize(
    ("labels", "blue", "warning"),
    [(("background", "red", "green", "blue"), "blue", "is left out"), (("red", "green"), None, "may be wrong")],
)
def test_more_or_fewer_names_than_classes_are_warned_of(labels, blue, warning, caplog):
    model = Colour()
    model.labels = labels
    with EdgeServer(model, torch.rand(1, 3, 8, 8)) as edge, Device(edge.address, link=FAST) as device:
        assert device.infer(filled(0, 0, 255)).label == blue
    assert f"3 classes and {len(labels)} names" in caplog.text and warning in caplog.text


def test_naming_the_classes_keeps_a_calibration_valid():
    named, bare = (yolo(labels=labels).split(check=False).manifest for labels in (NAMES, None))
    assert named.version != bare.version and named.answers_to(bare.version)
    assert not named.answers_to(yolo(boxes="yolov5:0.5").split(check=False).manifest.version)


@pytest.mark.parametrize("fill", [(114 / 255,) * 3, (114, 114, 114), (114.0, 114.0, 114.0)])
def test_a_fill_may_run_from_0_to_1(fill):
    letterbox = Preprocessing(32, 32, fit="pad", fill=fill)
    assert letterbox.pixels(Image.new("RGB", (64, 16)))[-1, -1].tolist() == [114] * 3
    with pytest.raises(InputError, match="fill"):
        Preprocessing(32, 32, fit="pad", fill=(114.5, 0, 0))


class Wrapped(nn.Module):
    preprocessing = Colour.preprocessing

    def __init__(self):
        super().__init__()
        self.register_buffer("scale", torch.tensor(3.0))
        self.inner = nn.Sequential(Colour())

    def forward(self, x):
        return self.scale * self.inner(x)


def test_a_bare_networks_checkpoint_loads_into_a_module_that_wraps_it(tmp_path):
    torch.save({"model": {"module.mix.weight": torch.full((3, 3, 1, 1), 7.0)}}, path := tmp_path / "bare.pt")
    module = load_model(f"{__file__}:Wrapped", path).module
    assert (module.inner[0].mix.weight == 7).all() and module.scale == 3


def test_padding_a_model_that_was_trained_stretched_is_said(caplog):
    load_model("ssdlite320_mobilenet_v3_large", "random", keep_aspect=False)
    assert "--stretch" not in caplog.text
    load_model("ssdlite320_mobilenet_v3_large", "random")
    assert "--stretch" in caplog.text


def like_ultralytics():
    """That library's `YOLO` holds the network as `model`, and runs a whole program when it is called."""
    network = type("DetectionModel", (Yolo,), {"__module__": "ultralytics.nn.tasks"})("yolov8")
    network.names = dict(enumerate(NAMES))
    network.model = [network.heads]
    network.heads.stride = torch.tensor([8.0, 16, 32])
    program = type("YOLO", (nn.Module,), {"__module__": "ultralytics.models.yolo.model", "train": None})()
    program.model = network
    program.names = network.names
    program.predictor = None
    return program


def test_a_factory_that_returns_an_ultralytics_model_needs_nothing_more():
    loaded = load_model(f"{__file__}:like_ultralytics", input_shape=(1, 3, SIDE, SIDE))
    with EdgeServer(loaded) as edge, Device(edge.address, link=FAST) as device:
        result = device.infer(scene())
    assert_same_boxes(result, plain_boxes(Yolo("yolov8"), scene(), "yolov8", SIZE))
    assert result.detections[0].label in NAMES


def test_the_trained_yolov5_finds_a_plain_scripts_boxes_in_a_real_video(shared_data):
    folder = shared_data / "detector"
    options = {"boxes": "yolov5", "labels": folder / "coco.names"}
    loaded = load_model(f"{folder}/yolov5n.py:build", input_shape=(1, 3, 384, 640), **options)
    frame = np.asarray(next(iter(Video(shared_data / "video" / "bottle-detection.mp4"))).read())
    expected = plain_boxes(loaded.module, frame, "yolov5", (640, 384))
    with EdgeServer(loaded, check=False) as edge, Device(edge.address, link=FAST, placed="all") as device:
        for cut in (0, device.stage_count // 2, device.stage_count):
            assert_same_boxes(result := device.infer(frame, cut=cut), expected)
    assert result.detections[0].label == "bottle"


def test_a_device_times_itself_without_the_boxes_that_made_up_weights_would_find(monkeypatch):
    with EdgeServer(yolo()) as edge:
        candidates = []
        monkeypatch.setattr("splitwire.stages.head._unsuppressed", lambda found, _: candidates.append(len(found)) or [])
        Device(edge.address, placed=0).close()
    assert set(candidates) == {0}


def test_an_ultralytics_head_with_two_branches_is_left_as_it_was():
    program = like_ultralytics()
    head = program.model.model[-1]
    head.end2end, head.cv2 = True, nn.Identity()
    assert split(program, torch.rand(1, 3, SIDE, SIDE)).manifest.head.form == "yolov8" and head.end2end


def test_a_device_follows_a_new_least_score_for_the_same_weights():
    loaded = yolo()
    with EdgeServer(loaded) as edge, Device(edge.address, placed="all", result_at="device") as device:
        scores = [one.score for one in device.infer(scene(), cut=device.stage_count).detections]
        version = edge.publish(replace(loaded, boxes=f"yolov5:{(scores[0] + scores[-1]) / 2}"))
        until(lambda: device.infer(scene(), cut=0).version == version and device.placed == device.stage_count)
        here, there = (device.infer(scene(), cut=cut).detections for cut in (device.stage_count, 0))
    assert 0 < len(here) == len(there) < len(scores)


def test_nothing_of_a_refused_model_carries_over(monkeypatch):
    def refuse(*_):
        raise InputError("Refused.")

    loaded = yolo()
    with EdgeServer(loaded) as edge:
        with monkeypatch.context() as patch, pytest.raises(InputError, match="Refused"):
            patch.setattr(edge._service, "switch", refuse)
            edge.publish(replace(loaded, labels=tuple(reversed(NAMES))))
        edge.publish(loaded.module)
        with Device(edge.address) as device:
            assert all(one.label == NAMES[one.index] for one in device.infer(scene()).detections)
