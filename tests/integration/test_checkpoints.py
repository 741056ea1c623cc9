"""Checkpoints as training scripts save them."""

import argparse
import collections
import dataclasses
import hashlib
import json
import pathlib

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torchvision import models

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
