"""A device refuses a graph that is damaged, or that asks for more than a stage may."""

import random

import numpy as np
import pytest
import torch
from onnx import ModelProto, TensorProto, helper, numpy_helper
from torch import nn

from splitwire.base.errors import InputError
from splitwire.models import split
from splitwire.stages.engines import engine_named
from splitwire.stages.engines.onnx import stage_graphs
from splitwire.stages.weights import stand_in_tensors


@pytest.fixture(scope="module")
def model():
    layers = [nn.Conv2d(2, 4, 3), nn.BatchNorm2d(4), nn.ReLU6(), nn.MaxPool2d(2), nn.Flatten()]
    return split(nn.Sequential(*layers), torch.randn(1, 2, 8, 8))


def run(model, data, weights=None):
    stage = engine_named("onnx", threads=1).load(
        model.manifest, 0, data, model.weights(0) if weights is None else weights
    )
    return stage(stand_in_tensors(model.manifest.cuts[0]))


def add(file, operator, *inputs, **attributes):
    """Append a node. Inputs that are not names become constants."""
    graph, names = file.graph, []
    for item in inputs:
        if not isinstance(item, str):
            graph.initializer.append(numpy_helper.from_array(np.asarray(item), f"c{900 + len(graph.initializer)}"))
        names.append(item if isinstance(item, str) else graph.initializer[-1].name)
    graph.node.append(helper.make_node(operator, names, [f"v{900 + len(graph.node)}"], **attributes))
    return graph.node[-1].output[0]


def grown(file, *shape):
    return add(file, "Expand", np.float32(1), shape)


def external():
    tensor = TensorProto(name="c800", dims=[4], data_type=TensorProto.UINT8, data_location=TensorProto.EXTERNAL)
    tensor.external_data.add(key="location", value="notes.txt")
    return tensor


CHANGES = {
    "external initializer": (lambda f: f.graph.initializer.append(external()), "external_data"),
    "external attribute": (lambda f: add(f, "Relu", "in0", value=external()), r"AttributeProto\.t"),
    "sparse tensor": (lambda f: f.graph.sparse_initializer.add().values.CopyFrom(external()), "sparse_initializer"),
    "subgraph": (lambda f: add(f, "If", True, then_branch=helper.make_graph([], "g", [], [])), r"AttributeProto\.g"),
    "function": (lambda f: f.functions.add(name="Relu"), "functions"),
    "metadata": (lambda f: f.metadata_props.add(key="ort_config", value="{}"), "metadata_props"),
    "node domain": (lambda f: add(f, "Gelu", "in0", domain="com.microsoft"), "domain"),
    "second opset": (lambda f: f.opset_import.add(domain="com.microsoft", version=1), "standard operators"),
    "random": (lambda f: add(f, "RandomNormalLike", "in0"), "'RandomNormalLike' is not one"),
    "control characters": (lambda f: add(f, "\x1b[2J", "in0"), "is not one"),
    "unknown attribute": (lambda f: add(f, "Relu", "in0", alpha=1.0), "attribute"),
    "later value": (lambda f: add(f, "Relu", "v5000"), "earlier ones"),
    "name twice": (lambda f: f.graph.node.append(f.graph.node[0]), "used twice"),
    "short constant": (lambda f: f.graph.initializer.add(name="c800", dims=[9], data_type=1), "other data"),
    "other input": (lambda f: f.graph.input.pop(), "takes other tensors"),
    "other output": (lambda f: f.graph.node[-1].input.__setitem__(0, "in0"), "returns other tensors"),
    "computed shape": (lambda f: add(f, "Expand", "in0", add(f, "Abs", [1])), "depends on the data"),
    "huge tensor": (lambda f: grown(f, 2**20, 2**20), "over 2 GiB"),
    "huge together": (lambda f: [grown(f, 2**28) for _ in range(5)], "4 GiB at once"),
    "huge window": (lambda f: add(f, "MaxPool", grown(f, 1, 1, 8000, 8000), kernel_shape=[4000] * 2), "multiply-adds"),
    "huge scratch": (lambda f: add(f, "Conv", grown(f, 1, 1, 2000, 2000), grown(f, 1, 1, 99, 99)), "4 GiB at once"),
    "zero stride": (lambda f: add(f, "MaxPool", "in0", kernel_shape=[2, 2], strides=[0, 0]), "strides"),
    "unfit weights": (lambda f: add(f, "Conv", "in0", grown(f, 4, 3, 1, 1)), "do not fit"),
    "integer division": (lambda f: add(f, "Div", [1], [0]), "divides integers"),
    "many nodes": (lambda f: [add(f, "Relu", "in0") for _ in range(20_000)], "20,000 nodes"),
    "large file": (lambda f: add(f, "Relu", np.zeros(2**20, "float32")), "4,194,304 bytes"),
    "no kernel": (lambda f: add(f, "Erf", add(f, "Cast", "in0", to=TensorProto.INT8)), "damaged"),
}


@pytest.mark.parametrize("name", CHANGES)
def test_refused_with_the_cause(model, name, capfd):
    file, (change, cause) = ModelProto.FromString(stage_graphs(model)[0]), CHANGES[name]
    change(file)
    with pytest.raises(InputError, match=rf"is refused: .*{cause}.*Check that the edge is yours") as refusal:
        run(model, file.SerializeToString())
    assert str(refusal.value).isprintable() and capfd.readouterr() == ("", "")


def test_other_weights_and_a_torch_program_are_refused(model):
    graph = stage_graphs(model)[0]
    for weights in ({}, {key: array[:1] for key, array in model.weights(0).items()}):
        with pytest.raises(InputError, match="is refused"):
            run(model, graph, weights)
    with pytest.raises(InputError, match="damaged"):
        run(model, model.blob(model.manifest.stages[0].program.digest))


def test_damaged_bytes_run_or_are_refused_in_silence(model, capfd):
    graph, rng, ran = stage_graphs(model)[0], random.Random(0), 0
    for _ in range(2000):
        data = bytearray(graph)
        data[rng.randrange(len(data))] = rng.choice([0, 1, 2, 127, 255, rng.randrange(256)])
        try:
            assert run(model, bytes(data))[0].shape == model.manifest.cuts[1][0].shape
            ran += 1
        except InputError as error:
            assert str(error).isprintable()
    assert 0 < ran < 1000 and capfd.readouterr() == ("", "")
