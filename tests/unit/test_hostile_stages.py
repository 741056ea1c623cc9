"""A device's checks on the manifest, programs and weights that an edge sends."""

import copy
import json
import random
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn

from splitwire.base.errors import InputError
from splitwire.models import split
from splitwire.stages.engines import engine_named
from splitwire.stages.manifest import MANIFEST
from splitwire.stages.weights import read_weights, stand_in_tensors, stand_in_weights

X, W = {"value": 0}, {"value": 1}
JUNK = [None, True, -1, 0, 1, 2, 7, 2**31 - 1, 2**70, 0.5, "", "cuda", [], [0], [-1, -1], [2**30] * 2, {}, X, [X, W]]


@pytest.fixture(scope="module")
def model():
    torch.manual_seed(0)
    layers = nn.Conv2d(2, 4, 3), nn.BatchNorm2d(4), nn.ReLU(True), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(16, 3)
    return split(nn.Sequential(*layers), torch.randn(1, 2, 6, 6), labels="abc")


@pytest.fixture
def program(model):
    return json.loads(model.blob(model.manifest.stages[0].program.digest))


def load(model, program):
    return engine_named("torch").load(model.manifest, 0, json.dumps(program).encode(), model.weights(0))


def mutated(document, rng):
    """A copy with one value somewhere in it replaced or removed."""
    node = document = copy.deepcopy(document)
    while True:
        key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
        if not (isinstance(node[key], dict | list) and node[key] and rng.random() < 0.9):
            break
        node = node[key]
    if rng.random() < 0.1:
        del node[key]
    else:
        node[key] = rng.choice(JUNK)
    return document


BIG = {"size": [2**14, 2**14]}
NEXT = {"value": "previous"}


@pytest.mark.parametrize(
    ("calls", "message"),
    [
        ([("from_file.default", {"filename": "weights.bin"})], "not one that a stage may call"),
        ([("as_strided.default", {"self": X, "size": [9], "stride": [99]})], "not one that"),
        ([("empty.memory_format", {"size": [9]})], "not one that"),
        ([("add.out", {"self": X, "other": X, "out": X})], "not one that"),
        ([("add.t", {"a": [1], "b": [2]})], "not one that"),
        ([("relu.__class__", {})], "not one that"),
        ([("zeros.default", {"size": [1], "device": "cuda"})], "takes no argument 'device'"),
        ([("zeros.default", {"size": [1], "dtype": "load"})], "cannot take 'load' as dtype"),
        ([("zeros.default", {"size": [2**40]})], "cannot take"),
        ([("relu.default", {"self": {"value": 999}})], "cannot take"),
        ([("relu.default", {"self": {"value": -1}})], "cannot take"),
        ([("relu.default", {})], "lacks its argument self"),
        ([("relu_.default", {"self": X})], "writes to its inputs"),
        ([("flatten.using_ints", {"self": W}), ("zero_.default", {"self": NEXT})], "writes to its inputs or weights"),
        ([("rrelu.default", {"self": X, "training": True})], "training mode"),
        ([("zeros.default", {"size": [2**20, 2**20]})], "over 2 GiB"),
        (
            [("add.Tensor", {"self": 1, "other": 2}), ("repeat.default", {"self": NEXT, "repeats": [2**20] * 2})],
            "2 GiB",
        ),
        ([("zeros.default", BIG)] * 5 + [("cat.default", {"tensors": "all"})], "over 4 GiB at once"),
        ([("zeros.default", BIG), *[("mm.default", {"self": NEXT, "mat2": NEXT})] * 3], "multiply-adds"),
        ([("zeros.default", {"size": [2**28]}), ("unbind.int", {"self": NEXT})], "pieces"),
        ([("conv_transpose2d.input", {"input": X, "weight": W, "stride": [1, 2**16]})], "a stride of over"),
        ([("zeros.default", {"size": [4, 1, 0, 1]}), ("_weight_norm.default", {"v": W, "g": NEXT})], "one length"),
        (
            [
                ("zeros.default", {"size": [1, 2**18, 1]}),
                ("scaled_dot_product_attention.default", {"query": NEXT, "key": NEXT, "value": NEXT}),
            ],
            "over 2 GiB",
        ),
    ],
)
def test_a_hostile_call_is_refused_at_load(model, program, calls, message):
    start = count = 1 + len(program["weights"]) + len(program["calls"])
    for operator, arguments in calls:
        text = json.dumps(arguments).replace('"previous"', str(count - 1))
        text = text.replace('"all"', json.dumps([{"value": number} for number in range(start, count)]))
        program["calls"].append({"operator": operator, "arguments": json.loads(text)})
        count += 1
    with pytest.raises(InputError, match=message):
        load(model, program)


def test_a_program_must_agree_with_the_manifest(model, program):
    assert load(model, program)(stand_in_tensors(model.manifest.cuts[0]))[0].shape == (1, 16)
    for change, message in [
        ({"outputs": [0]}, "returns other tensors"),
        ({"outputs": [99]}, "does not compute"),
        ({"inputs": []}, "takes other tensors"),
        ({"inputs": [{"strides": [1, 2**31, 1, 1]}]}, "strides of a 1x2x6x6 float32 tensor span"),
        ({"inputs": [{"strides": [1, -1, 1, 1]}]}, "out of range"),
        ({"format_version": 2}, "Upgrade"),
        ({"padding": " " * 2**22}, "is over"),
    ]:
        with pytest.raises(InputError, match=message):
            load(model, program | change)


def test_mutated_programs_run_or_are_refused(model, program):
    rng, refused = random.Random(0), 0
    arrays = stand_in_tensors(model.manifest.cuts[0])
    before = arrays[0].copy()
    for _ in range(500):
        try:
            assert load(model, mutated(program, rng))(arrays)[0].shape == (1, 16)
        except InputError:
            refused += 1
    assert 250 < refused < 500 and np.array_equal(arrays[0], before)


def test_mutated_manifests_work_or_are_refused(model):
    rng, document, refused = random.Random(0), json.loads(MANIFEST.dumps(model.manifest)), 0
    for _ in range(1500):
        try:
            manifest = MANIFEST.loads(json.dumps(mutated(document, rng)))
        except InputError:
            refused += 1
            continue
        manifest.output_structure.build(iter(manifest.cuts[-1]))
    assert 750 < refused < 1500


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d["stages"][0]["weights"].update(digest="../" * 21 + "x"), "64 hex digits"),
        (lambda d: d.update(version="../../version"), "16 hex digits"),
        (lambda d: d["cuts"][1][0].update(shape=[0, 2**40]), "over 2 GiB"),
        (lambda d: d["cuts"][1][0].update(dtype="object"), "cannot travel"),
        (lambda d: d.update(labels=["\x1b[2J"]), "not one line"),
        (lambda d: d["output_structure"].update(kind="record", text="os.system"), "identifiers"),
    ],
)
def test_a_hostile_manifest_is_refused(model, change, message):
    document = json.loads(MANIFEST.dumps(model.manifest))
    change(document)
    with pytest.raises(InputError, match=message):
        MANIFEST.loads(json.dumps(document))


def test_damaged_weights_are_refused(model):
    first, second = model.manifest.stages
    data = bytes(model.blob(first.weights.digest))
    assert read_weights(data, first).keys() == first.weight_specs.keys()
    for bad in (b"", data[:-1], data[:40], b"\xff" * 8 + data[8:], data.replace(b"F32", b"I32"), data[8:]):
        with pytest.raises(InputError, match="damaged"):
            read_weights(bad, first)
    with pytest.raises(InputError, match="other tensors"):
        read_weights(data, second)


def test_a_stage_runs_on_stand_ins_and_checks_its_input(model):
    manifest = model.manifest
    program = model.blob(manifest.stages[0].program.digest)
    stage = engine_named("torch").load(manifest, 0, program, stand_in_weights(manifest.stages[0]))
    (result,) = stage(stand_in_tensors(manifest.cuts[0]))
    assert np.isfinite(result).all() and result.any()
    with pytest.raises(InputError, match="takes 1x2x6x6 float32, not 1x2x6x6 float64"):
        stage([np.zeros((1, 2, 6, 6))])


def test_unknown_engines_and_devices_are_refused():
    with pytest.raises(InputError, match="Choose from: torch"):
        engine_named("tensorflow")
    with pytest.raises(InputError, match="cannot use the device 'gpu0'"):
        engine_named("torch", torch_device="gpu0")


def test_what_a_device_needs_imports_no_torch():
    names = ", ".join(f"splitwire.{name}" for name in ("stages.engines", "stages.program", "models", "device"))
    code = f"import sys, {names}; print(sorted({{'torch', 'scipy', 'matplotlib'}} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
