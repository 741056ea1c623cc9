"""Checkpoints as training scripts save them."""

import argparse
import collections
import dataclasses
import hashlib
import json
import pathlib
import re
import sys
from unittest import mock

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch import nn
from torchvision import models
from torchvision.models.detection import _utils, faster_rcnn, keypoint_rcnn, mask_rcnn
from torchvision.models.segmentation import deeplabv3, lraspp

from splitwire.base import InputError
from splitwire.models import load_model

NET = "squeezenet1_1"
RAW, EMA = (models.squeezenet1_1().state_dict() for _ in range(2))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def under(prefix, state=RAW):
    return {prefix + key: value for key, value in state.items()}


@pytest.fixture
def loaded(tmp_path):
    def load(content, name=NET, **options):
        torch.save(content, tmp_path / "saved.pt")
        return load_model(name, tmp_path / "saved.pt", **options).module

    return load


def holds(module, state):
    return all(torch.equal(value, state[key]) for key, value in module.state_dict().items())


@pytest.mark.parametrize(
    "content",
    [
        {"state_dict": under("model.net.")},
        {"model": RAW, "args": argparse.Namespace(out=pathlib.Path("runs"), size=(1, 2)), "scores": np.ones((2, 2))},
        {"model": RAW, "history": collections.defaultdict(list, loss=[np.float32(1)]), "last": collections.deque([1])},
        {"model": RAW, "optimizer": {"state": {0: {"step": torch.ones(())}}}, "rng": torch.get_rng_state()},
        {"run": {"checkpoint": {"generator": RAW}}, "classes": {"a", "b"}, "range": range(3)},
    ],
)
def test_the_weights_are_found_among_other_things(loaded, content, caplog):
    assert holds(loaded(content), RAW) and not caplog.text


def test_nothing_beside_the_weights_is_run(loaded, tmp_path):
    assert holds(loaded({"model": RAW, "trap": Trap(tmp_path / "sprung")}), RAW)
    assert not (tmp_path / "sprung").exists()


def test_extra_keys_are_named_and_a_deeper_model_is_still_refused(loaded, caplog):
    assert holds(loaded({"state_dict": under("model.") | {"criterion.weight": torch.ones(3)}}), RAW)
    assert holds(loaded(RAW | {"n_averaged": torch.ones(())}), RAW)
    assert "criterion.weight" in caplog.text and "n_averaged" in caplog.text
    with pytest.raises(InputError, match=r"has no layer1\.2\."):
        loaded(models.resnet34().state_dict(), "resnet18")


@pytest.mark.parametrize(
    ("content", "key"),
    [
        ({"state_dict_ema": EMA, "state_dict": RAW}, "state_dict_ema"),
        ({"state_dict": under("model.") | under("ema.", EMA)}, "ema"),
        (RAW | under("ema.module.", EMA), "ema"),
        ({"student": RAW, "teacher": EMA}, "teacher"),
    ],
)
def test_of_several_sets_one_is_announced_and_any_can_be_chosen(loaded, content, key, caplog):
    assert holds(loaded(content, weights_key=key), EMA) and not caplog.text
    assert holds(loaded(content), RAW) and key in caplog.text.partition("--weights-key")[2]
    with pytest.raises(InputError, match=f"Choose from: .*{key}"):
        loaded(content, weights_key="best")


def test_shards_load_from_their_index_or_their_folder(tmp_path):
    places = {key: f"part-{number % 2}.safetensors" for number, key in enumerate(RAW)}
    for name in set(places.values()):
        save_file({key: RAW[key] for key in RAW if places[key] == name}, tmp_path / name)
    index = tmp_path / "model.safetensors.index.json"
    index.write_text(json.dumps({"weight_map": places}), "utf-8-sig")
    assert holds(load_model(NET, index).module, RAW) and holds(load_model(NET, tmp_path).module, RAW)
    (tmp_path / "part-1.safetensors").unlink()
    with pytest.raises(InputError, match=r"Cannot read .*part-1"):
        load_model(NET, tmp_path)


def test_googlenet_rescales_only_when_told_or_when_the_file_is_the_published_one(loaded, tmp_path, monkeypatch, caplog):
    state = models.googlenet(init_weights=False).state_dict()
    assert loaded(state, "googlenet", model_args={"transform_input": True}).transform_input and not caplog.text
    assert not loaded(state, "googlenet").transform_input and "transform_input=False is assumed" in caplog.text
    weights, digest = models.GoogLeNet_Weights.DEFAULT, hashlib.sha256((tmp_path / "saved.pt").read_bytes()).hexdigest()
    monkeypatch.setattr(
        weights, "_value_", dataclasses.replace(weights.value, url=f"file:///googlenet-{digest[:8]}.pth")
    )
    assert load_model("googlenet", tmp_path / "saved.pt").module.transform_input


def test_a_detectors_classes_are_counted_from_its_file(loaded):
    name = "fasterrcnn_mobilenet_v3_large_320_fpn"
    state = models.get_model(name, weights_backbone=None, num_classes=3).state_dict()
    assert holds(loaded(state, name), state)


def test_weights_are_taken_by_torchvisions_name_with_their_own_preprocessing(tmp_path, monkeypatch):
    state, weights = models.mobilenet_v2().state_dict(), models.MobileNet_V2_Weights.IMAGENET1K_V1
    torch.save(state, tmp_path / "first.pth")
    monkeypatch.setattr(weights, "_value_", dataclasses.replace(weights.value, url=(tmp_path / "first.pth").as_uri()))
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "home"))
    first = load_model("mobilenet_v2", "IMAGENET1K_V1")
    assert holds(first.module, state) and first.preprocessing.resize == 256  # the default weights have 232
    with pytest.raises(InputError, match="IMAGENET1K_V1, IMAGENET1K_V2"):
        load_model("mobilenet_v2", "IMAGENET1K_V3")
    with pytest.raises(InputError, match=r"colour.*--model-arg"):
        load_model("mobilenet_v2", "random", model_args={"colour": 1})


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


def by_default(name, **arguments):
    """What a detector's default constructor builds around ImageNet weights, without those weights."""
    backbone = "mobilenet_v3_large" if "mobilenet" in name else "resnet50"
    home = sys.modules[models.get_model_builder(name).__module__]
    with mock.patch.object(home, backbone, lambda weights, **rest: models.get_model(backbone, **rest)):
        return models.get_model(name, **arguments)


def tuned(network, parts=()):
    """The network with other parts, and with statistics of its own."""
    for name, part in dict(parts).items():
        owner, _, attribute = name.rpartition(".")
        setattr(network.get_submodule(owner), attribute, part)
    for key, tensor in network.state_dict().items():
        if key.endswith("running_var"):
            tensor.uniform_(0.5, 1.5)
        elif key.endswith("bn3.weight"):  # or an untrained ResNet's values explode, and no box is left
            tensor.fill_(0.1)
    return network.eval()


@torch.no_grad()
def assert_same_outputs(module, saved):
    picture = torch.rand(1, 3, 64, 64)
    expected = saved(picture)
    assert not isinstance(expected, list) or len(expected[0]["boxes"])
    torch.testing.assert_close(module(picture), expected, rtol=0, atol=0)


def dropped(inputs):
    return nn.Sequential(nn.Dropout(), nn.Linear(inputs, 3))


DEEPLAB, BARE = "deeplabv3_mobilenet_v3_large", {"weights_backbone": None}
WITH_AUX, UNSET = BARE | {"aux_loss": True}, {"init_weights": False}


@pytest.mark.parametrize(
    ("name", "arguments", "parts"),
    [
        (DEEPLAB, WITH_AUX, lambda: {"classifier.4": nn.Conv2d(256, 2, 1)}),
        (DEEPLAB, WITH_AUX, lambda: {"classifier": deeplabv3.DeepLabHead(960, 1), "aux_classifier": None}),
        ("lraspp_mobilenet_v3_large", BARE, lambda: {"classifier": lraspp.LRASPPHead(40, 960, 2, 128)}),
        ("googlenet", UNSET, lambda: {"fc": nn.Linear(1024, 3)}),
        ("googlenet", UNSET, lambda: {"fc": dropped(1024), "aux1.fc2": dropped(1024)}),
        (NET, {}, lambda: {"classifier.1": nn.Conv2d(512, 3, 1)}),
        ("mnasnet0_5", {}, lambda: {"classifier.1": nn.Linear(1280, 3)}),
        ("mobilenet_v3_small", {}, lambda: {"classifier": nn.Linear(576, 3)}),
        ("shufflenet_v2_x0_5", {}, lambda: {"fc": nn.Sequential(nn.Linear(1024, 3))}),
        ("mobilenet_v3_small", {}, lambda: {"classifier.3": dropped(1024)}),
    ],
)
def test_a_network_with_replaced_heads_gives_its_own_outputs(tmp_path, name, arguments, parts):
    saved = tuned(models.get_model(name, **arguments), parts())
    torch.save(saved.state_dict(), tmp_path / "saved.pt")
    model = load_model(name, tmp_path / "saved.pt")
    assert holds(model.module, saved.state_dict()) and not model.labels
    assert_same_outputs(model.module, saved)


def test_dropout_before_the_last_layer_is_announced_as_a_guess(loaded, caplog):
    saved = tuned(models.shufflenet_v2_x0_5(), {"fc": dropped(1024)})
    assert_same_outputs(loaded(saved.state_dict(), "shufflenet_v2_x0_5"), saved)
    assert "its fc has, so Sequential(Dropout, Linear) is assumed" in caplog.text
    with pytest.raises(InputError, match=r"shapes differ at fc\.1\.weight"):
        loaded(saved.state_dict(), "shufflenet_v2_x0_5", model_args={"num_classes": 4})


@pytest.mark.parametrize("prefix", ["", "module.", "model.net."])
def test_a_softmax_that_no_key_betrays_is_noticed(loaded, prefix):
    network = models.mnasnet0_5(num_classes=3)
    assert holds(loaded(network.state_dict(prefix=prefix), "mnasnet0_5"), network.state_dict())
    network.classifier.append(nn.Softmax(1))
    with pytest.raises(InputError, match=r"its classifier has 3 layers, not 2.*--model file\.py:factory"):
        loaded({"state_dict": network.state_dict(prefix=prefix)}, "mnasnet0_5")


def test_layers_around_the_network_are_announced_as_left_out(loaded, caplog):
    network = models.squeezenet1_1()
    assert holds(loaded(nn.Sequential(network).state_dict()), network.state_dict()) and not caplog.text
    assert holds(loaded(nn.Sequential(network, nn.Softmax(1)).state_dict()), network.state_dict())
    assert "Its layers without weights (1) are left out" in caplog.text


def test_a_lone_linear_in_a_sequential_is_refused_if_the_file_lists_no_layers(loaded):
    saved = tuned(models.shufflenet_v2_x0_5(), {"fc": nn.Sequential(nn.Linear(1024, 3), nn.Sigmoid())})
    with pytest.raises(InputError, match=r"has no fc\.0\.weight"):
        loaded(dict(saved.state_dict()), "shufflenet_v2_x0_5")


@pytest.mark.parametrize(
    "head",
    ["Linear(1024, 3), Sigmoid()", "Dropout(), Linear(1024, 3), Sigmoid()", "Linear(1024, 8), ReLU(), Linear(8, 3)"],
)
def test_a_head_that_cannot_be_told_is_refused_with_a_cure_that_works(loaded, tmp_path, monkeypatch, head):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "net.py").write_text(
        "from torch.nn import *\nfrom torchvision import models\n"
        f"def build():\n    net = models.shufflenet_v2_x0_5()\n    net.fc = Sequential({head})\n    return net\n"
    )
    factory = f"{tmp_path / 'net.py'}:build"
    saved = tuned(load_model(factory, preprocess="imagenet", seed=1).module)
    with pytest.raises(InputError, match=r"--model file\.py:factory"):
        loaded(saved.state_dict(), "shufflenet_v2_x0_5")
    assert_same_outputs(loaded(saved.state_dict(), factory, preprocess="imagenet"), saved)
    with pytest.raises(InputError, match="Make the factory build"):
        loaded(RAW, factory, preprocess="imagenet")


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("ssdlite320_mobilenet_v3_large", {}),
        ("ssdlite320_mobilenet_v3_large", BARE),
        ("fasterrcnn_mobilenet_v3_large_320_fpn", {}),
    ],
)
def test_a_detector_is_built_as_its_constructor_built_it(loaded, name, arguments, caplog):
    saved = tuned(by_default(name, num_classes=3, **arguments))
    module = loaded(saved.state_dict(), name, keep_aspect=False)
    assert repr(module) == repr(saved) and not caplog.text
    assert_same_outputs(module, saved)


SMALL = {"min_size": 64, "max_size": 64, "rpn_post_nms_top_n_test": 4, "box_score_thresh": 0.0}


def test_a_detector_tuned_from_coco_gets_its_eps_when_told_and_a_warning_otherwise(loaded, caplog):
    name = "maskrcnn_resnet50_fpn"
    predictors = {
        "roi_heads.box_predictor": faster_rcnn.FastRCNNPredictor(1024, 2),
        "roi_heads.mask_predictor": mask_rcnn.MaskRCNNPredictor(256, 32, 2),
    }
    saved = tuned(by_default(name, **SMALL), predictors)
    assert_same_outputs(loaded(saved.state_dict(), name, model_args=SMALL), saved)
    assert "--model-arg frozen_eps=0" in caplog.text
    caplog.clear()
    _utils.overwrite_eps(saved, 0.0)
    assert_same_outputs(loaded(saved.state_dict(), name, model_args=SMALL | {"frozen_eps": 0}), saved)
    assert not caplog.text


@pytest.mark.parametrize(
    ("name", "arguments", "former"),
    [
        ("maskrcnn_resnet50_fpn", SMALL, "roi_heads.mask_head.mask_fcn4.bias"),
        ("retinanet_resnet50_fpn", {"min_size": 64, "score_thresh": 0.0}, "head.regression_head.conv.6.bias"),
    ],
)
def test_a_detector_saved_before_torchvision_renamed_its_layers_loads(loaded, name, arguments, former):
    def renamed(key):
        key = re.sub(r"(_blocks\.\d|rpn\.head\.conv)(\.0)+", r"\1", key)
        key = re.sub(r"mask_head\.(\d)\.0", lambda found: f"mask_head.mask_fcn{int(found[1]) + 1}", key)
        return re.sub(r"_head\.conv\.(\d)\.0", lambda found: f"_head.conv.{int(found[1]) * 2}", key)

    saved = tuned(by_default(name, num_classes=2, **arguments))
    state = {renamed(key): tensor for key, tensor in saved.state_dict().items()}
    assert {former, "backbone.fpn.inner_blocks.0.weight"} <= state.keys()
    assert_same_outputs(loaded(state, name, model_args=arguments), saved)


def test_keypoints_are_counted_from_the_file(loaded):
    name, predictor = "keypointrcnn_resnet50_fpn", keypoint_rcnn.KeypointRCNNPredictor(512, 5)
    saved = tuned(by_default(name, **SMALL), {"roi_heads.keypoint_predictor": predictor})
    assert_same_outputs(loaded(saved.state_dict(), name, model_args=SMALL), saved)


@pytest.mark.parametrize(
    ("file", "given"), [("net.onnx", "net.onnx"), ("net.bin", "net.bin"), ("net.onnx", ""), ("onnx/net.onnx", "")]
)
def test_an_onnx_file_is_called_one(tmp_path, file, given):
    helper = pytest.importorskip("onnx").helper
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_bytes(helper.make_model(helper.make_graph([], "net", [], [])).SerializeToString())
    with pytest.raises(InputError, match=r"net\.\w+ is an ONNX file.*not supported.*--engine onnx"):
        load_model(NET, tmp_path / given)


def test_weights_beside_an_onnx_file_or_named_like_one_load(tmp_path):
    torch.save(RAW, tmp_path / "net.onnx")
    save_file(EMA, tmp_path / "net.safetensors")
    assert holds(load_model(NET, tmp_path / "net.onnx").module, RAW) and holds(load_model(NET, tmp_path).module, EMA)
