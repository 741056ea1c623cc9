"""Real models in the ONNX engine, each pair of engines over gRPC, and the light device."""

import json
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from onnx_cases import assert_close, assert_matches
from runtime_cases import FAST, small_input, small_model
from split_cases import Net
from torch import nn
from torchvision.models import ConvNeXt, SwinTransformer, VisionTransformer
from torchvision.models.convnext import CNBlockConfig

from splitwire.base.errors import SplitwireError
from splitwire.device import Device, Observer
from splitwire.edge import EdgeServer
from splitwire.models import load_model, split
from splitwire.models.zoo.witness import make_witness
from splitwire.stages.engines.interface import spans_between
from splitwire.stages.engines.onnx import stage_graphs

SMALL = {
    "vit": lambda: VisionTransformer(64, 16, 2, 2, 32, 64),
    "swin": lambda: SwinTransformer([4, 4], 16, [2, 2], [2, 2], [5, 5]),
    "convnext": lambda: ConvNeXt([CNBlockConfig(16, 32, 1), CNBlockConfig(32, None, 2)]),
    "cnn": lambda: nn.Sequential(
        *(
            part
            for width in (3, *[8] * 8)
            for part in (nn.Conv2d(width, 8, 3, padding=1), nn.BatchNorm2d(8), nn.SiLU())
        ),
        *(nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(32, 10)),
    ),
}


def small(name, seed=0):
    torch.manual_seed(seed)
    module, x = SMALL[name](), torch.randn(1, 3, 64, 64)
    make_witness(module, x, redraw=False)
    return module, x


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("name", ["vit", "swin", "convnext"])
def test_small_transformers_at_every_cut(name):
    module, x = small(name)
    assert_matches(module, split(module, x), [torch.randn_like(x)])


@pytest.mark.parametrize("name", ["resnet18", "lraspp_mobilenet_v3_large"])
def test_zoo_models(name):
    loaded = load_model(name, "random", (1, 3, 96, 96))
    assert_matches(loaded.module, loaded.split(), [loaded.example_input.flip(-1)], cut_step=3)


@pytest.mark.parametrize("device_engine", ["torch", "onnx"])
@pytest.mark.parametrize("edge_engine", ["torch", "onnx"])
def test_each_pair_of_engines_at_every_cut(edge_engine, device_engine):
    module, example = small("cnn")
    manifest = split(module, example).manifest
    assert len(spans_between(manifest, [manifest.stage_count])) == 1 < manifest.stage_count, (
        "cuts must fall inside a run"
    )
    x = torch.randn_like(example)
    with (
        EdgeServer(module, example, listen="127.0.0.1:0", engine=edge_engine) as edge,
        Device(edge.address, link=FAST, engine=device_engine, placed=0) as device,
    ):
        device.place(device.stage_count)
        for cut in range(device.stage_count + 1):
            result = device.infer(x, cut=cut)
            assert result.cut == cut
            assert isinstance(result.output, torch.Tensor if device_engine == "torch" else np.ndarray)
            assert_close(np.asarray(result.output), module(x).detach())


class Readings(Observer):
    def __init__(self):
        self.cuts = []

    def read(self, cut, reading):
        self.cuts.append(cut)


@pytest.mark.parametrize("cache_bytes", [1 << 30, 0])
def test_a_device_stops_only_where_its_plan_may_send(cache_bytes):
    model, x, seen = small_model(), small_input(), Readings()
    options = {"link": FAST, "engine": "onnx", "policy": "device-only", "observer": seen, "cache_bytes": cache_bytes}
    with EdgeServer(model, x) as edge, Device(edge.address, **options) as device:
        fetched = device.downloaded_bytes
        results = [device.infer(x), device.infer(x, cut=2)]
        assert device.downloaded_bytes == fetched
    # Without a cache, joining would mean downloading the stages again.
    assert seen.cuts == ([0, 4, 0, 2] if cache_bytes else [0, 1, 2, 3, 4, 0, 1, 2])
    assert [(result.cut, len(result.rates_bps)) for result in results] == [(4, 5), (2, 3)]
    for result in results:
        assert_close(result.output, model(x))


def test_heavy_stages_are_not_joined():
    manifest = split(small_model(), small_input()).manifest
    sizes = [
        replace(one, weights=replace(one.weights, size_bytes=mb << 20))
        for one, mb in zip(manifest.stages, (1, 70, 70, 199), strict=True)
    ]
    assert spans_between(replace(manifest, stages=tuple(sizes)), [4]) == [range(2), range(2, 3), range(3, 4)]


def test_a_device_hears_why_a_model_cannot_be_converted():
    module = Net(lambda _, x: x.sort()[0])
    with EdgeServer(module, torch.randn(1, 8), listen="127.0.0.1:0") as edge:
        with pytest.raises(SplitwireError, match=r"operator sort.*Use --engine torch"):
            Device(edge.address, link=FAST, engine="onnx")
        with Device(edge.address, link=FAST) as device:
            assert device.infer(torch.arange(8.0).flip(0)[None]).output.tolist() == [list(range(8))]


def test_another_process_with_other_weights_makes_the_same_bytes():
    program = (
        "from test_onnx_engine import small, split, stage_graphs;"
        "print([graph.hex() for graph in stage_graphs(split(*small('swin', seed=1)))])"
    )
    environment = {**os.environ, "PYTHONHASHSEED": "7", "PYTHONPATH": os.pathsep.join(sys.path)}
    done = python("-c", program, env=environment)
    assert done.stdout.strip() == str([graph.hex() for graph in stage_graphs(split(*small("swin")))])
    assert done.stderr == ""


def test_the_light_device_imports_nothing_heavy(tmp_path):
    with EdgeServer(*small("cnn"), listen="127.0.0.1:0") as edge:
        command = ["-X", "importtime", "-m", "splitwire.cli", "device", "--engine", "onnx", "--edge", edge.address]
        options = ["--link", "rayleigh:snr_db=30,bandwidth_mhz=500", "--cut", "3", "--count", "2", "--json"]
        cold, warm = (python(*command, *options, cwd=tmp_path) for _ in range(2))
    for done, heavy in ((cold, {"torch", "torchvision"}), (warm, {"torch", "torchvision", "scipy", "matplotlib"})):
        imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
        assert "onnxruntime" in imported and not heavy & imported
        assert [json.loads(line)["cut"] for line in done.stdout.splitlines()] == [3, 3]


def test_an_install_without_torch_says_what_to_do():
    program = "import sys; sys.modules['torch'] = None; from splitwire.cli.main import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", program, "device", "--engine", "torch"], capture_output=True, text=True
    )
    assert done.returncode == 1 and "--engine onnx" in done.stderr and "Traceback" not in done.stderr


def test_telemetry_is_off_before_onnx_runtime_starts():
    # The import is stopped, so that nothing is sent even if this test fails.
    program = """
import os, sys
def stop(event, arguments):
    if event == "import" and arguments[0] == "onnxruntime":
        print(os.environ.get("ORT_DISABLE_TELEMETRY"), flush=True)
        os._exit(0)
sys.addaudithook(stop)
import splitwire.stages.engines.onnx.engine
splitwire.stages.engines.onnx.session.runtime()
"""
    environment = {name: value for name, value in os.environ.items() if name != "ORT_DISABLE_TELEMETRY"}
    assert python("-c", program, env=environment).stdout == "1\n"
