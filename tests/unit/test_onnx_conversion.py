"""Operators and whole stages convert to graphs that agree with eager PyTorch, or are refused."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnx
import pytest
import torch
from onnx_cases import assert_close, assert_matches
from runtime_cases import small_input, small_model
from split_cases import Net
from torch import nn
from torch.nn import functional as F

from splitwire.base.errors import InputError
from splitwire.models import split
from splitwire.stages.engines import engine_named
from splitwire.stages.engines.onnx import conversion, stage_graphs
from splitwire.stages.engines.onnx.lowering import RULES
from splitwire.stages.weights import stand_in_tensors, stand_in_weights


def writes(x):
    y, mask = x * 2, torch.zeros(2, 4, 7, 9)
    earlier = y.transpose(1, 3)
    y[:, 1:3, ::2].sigmoid_()
    y[..., 0] = 5
    y[0, 0].zero_()
    mask[:, :2] = 3
    mask[:, 1] += x[:, 3]
    return y, earlier + 1, mask, x.relu_()


def attention(x):
    sees = torch.arange(7)[:, None] > torch.arange(7)  # the first query sees nothing
    options = [{}, {"is_causal": True}, {"attn_mask": sees}, {"attn_mask": x[..., :7], "scale": 0.3}]
    return [F.scaled_dot_product_attention(x, x.cos(), x.sin(), **option) for option in options]


ACTIVATIONS = "relu relu6 gelu silu mish elu selu celu hardswish hardsigmoid leaky_relu softplus logsigmoid softshrink"
FUNCTIONS = {
    "activations": lambda x: [
        *(getattr(F, name)(4 * x) for name in ACTIVATIONS.split()),
        *(
            F.gelu(x, approximate="tanh"),
            F.celu(x, 2.0),
            F.glu(x, 1),
            x.softmax(1),
            x.log_softmax(-1),
            F.prelu(x, x[0, :, 0, 0]),
        ),
    ],
    "arithmetic": lambda x: [
        *(1 - x, 2 / (x.abs() + 1), x**2, 2**x, x.exp().log().erf(), x.square().rsqrt(), x.add(x.tanh(), alpha=3)),
        *(x.clamp(max=0.5), x.clamp(x.sin(), x.cos() + 2), x.maximum(-x), x.round() + x.ceil() * x.sign(), x.cumsum(2)),
        *((9 * x).long().div(4, rounding_mode=mode) for mode in ("floor", "trunc", None)),
    ],
    "logic": lambda x: [
        *(x.masked_fill(x > 0, -torch.inf), torch.where((x < 1) & ~(x <= 0) | (x >= 2), x, 0.5), (x != x.relu())),
        *((x > 0) * (x < 1), (3 * x).long() > 0.5, (x > 0).float()),
    ],
    "reductions": lambda x: [
        *(x.sum(), x.mean((2, 3)), x.mean(1, keepdim=True), x.amax((0, 2)), *x.max(1), x.min(), x.argmax()),
        *(x.argmin(2), x.var(1), x.std((2, 3), unbiased=False), *torch.var_mean(x, -1), F.normalize(x), x.norm(1, 2)),
    ],
    "shapes": lambda x: [
        *(x.permute(0, 2, 3, 1).flatten(1), *x.chunk(2, -1), *x.split([1, 3], 1), *x.unbind(0), x[:, -1, 1::3, -4:]),
        *(
            x.roll((2, -3), (2, 3)),
            x.roll(5),
            x.flip(1, 3),
            x.repeat(2, 1, 1, 2, 1),
            torch.stack([x, -x], 2),
            x[0, 0].T,
        ),
        *(F.pixel_shuffle(x, 2), x.unfold(2, 3, 2), x[:, :1].expand(-1, 3, -1, -1), x.tril(), F.unfold(x, 3)),
        *(F.pad(x, (1, 2, 3, 0), mode) for mode in ("constant", "reflect", "replicate", "circular")),
        F.pad(x, (-1, 2, 0, -2), value=3),
    ],
    "indices": lambda x: [
        *(x[:, torch.tensor([3, -1, 0])], x[:, torch.tensor([[1], [-2]]), torch.tensor([0, -1, 2])]),
        *(
            x.gather(1, x.argmax(1, keepdim=True)),
            x.index_select(2, torch.tensor([4, 4])),
            F.embedding(x.argmax(2), x[0, 0]),
        ),
    ],
    "products": lambda x: [
        *(x @ x.mT, torch.einsum("bcij,bckj->bik", x, x), F.linear(x, x[0, 0], x[0, 1, :, 0])),
        *(torch.baddbmm(x[0, :, :, :7], x[0], x[1].mT, beta=2, alpha=3), *attention(x)),
    ],
    "pools": lambda x: [
        *(F.max_pool2d(x, 2, ceil_mode=True), F.max_pool2d(x, 3, 2, 1), F.max_pool2d(x[0], 2, 1, dilation=2)),
        *(F.avg_pool2d(x, 4, 2, 1, ceil, count) for ceil in (False, True) for count in (False, True)),
        *(F.adaptive_avg_pool2d(x, size) for size in (1, (7, 3), (3, 4), (9, 11))),
        *(F.adaptive_max_pool2d(x, 1), F.avg_pool1d(x[0], 2), F.max_pool3d(x[None], 2)),
    ],
    "resizing": lambda x: [
        F.interpolate(x, mode=mode, align_corners=corners, **size)
        for mode, corners in [("nearest", None), ("bilinear", False), ("bilinear", True), ("bicubic", False)]
        for size in ({"size": (11, 5)}, {"scale_factor": 2}, {"scale_factor": 1.5})
    ],
    "writes": writes,
}
LAYERS = {
    "convolutions": lambda: [
        *(nn.Conv2d(4, 6, 3, 2, 1, groups=2), nn.Conv2d(4, 4, 3, padding="same", dilation=2, bias=False)),
        *(nn.ConvTranspose2d(4, 6, 3, 2, 1, 1, groups=2), nn.Conv3d(2, 3, 2)),
        nn.Sequential(nn.Flatten(2), nn.Conv1d(4, 2, 5, padding=2, padding_mode="reflect")),
    ],
    "norms": lambda: [
        *(nn.BatchNorm2d(4), nn.BatchNorm2d(4, affine=False), nn.BatchNorm2d(4, track_running_stats=False)),
        *(nn.GroupNorm(2, 4), nn.InstanceNorm2d(4, affine=True), nn.LayerNorm([7, 9]), nn.RMSNorm(9)),
    ],
}


def pictures(count):
    return torch.randn(count, 2, 4, 7, 9, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions(name):
    example, x = pictures(2)
    module = Net(lambda _, x: FUNCTIONS[name](x))
    assert_matches(module, split(module, example), [x])


@pytest.mark.parametrize("name", LAYERS)
def test_layers(name):
    example, x = pictures(2)
    torch.manual_seed(0)
    module = Net(lambda net, x: [layer(x) for layer in net.layers], layers=nn.ModuleList(LAYERS[name]()))
    for tensor in module.state_dict().values():
        if tensor.is_floating_point():
            tensor.uniform_(0.5, 1.5)
    assert_matches(module, split(module, example), [x])


def test_cuts_of_several_tensors_and_types():
    def forward(net, tokens, x):
        skip = net.first(x).relu()
        return {"sum": net.last(net.middle(skip).relu() + net.table(tokens)) + skip, "tokens": tokens}

    parts = {name: nn.Linear(16, 16) for name in ("first", "middle", "last")}
    module = Net(forward, table=nn.Embedding(9, 16), **parts)
    model = split(module, (torch.tensor([0, 1, 2]), torch.randn(3, 16)))
    assert any(len(specs) > 1 for specs in model.manifest.cuts[1:-1])
    assert_matches(module, model, [torch.tensor([8, 3, 3]), torch.randn(3, 16)])
    with pytest.raises(InputError, match=r"failed on this input.*Check its values"):
        engine_named("onnx").serve(model).run(0, [np.array([0, 1, 99]), np.zeros((3, 16), "float32")])


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda x: torch.fft.rfft(x).abs(), "fft_rfft"),
        (lambda x: x.sort()[0], "sort"),
        (lambda x: F.avg_pool2d(x, 2, divisor_override=3), "avg_pool2d with divisor_override"),
        (lambda x: F.adaptive_max_pool2d(x, 1, return_indices=True)[1], "indices from adaptive_max_pool2d"),
    ],
)
def test_an_operator_without_an_onnx_form_is_refused_by_name(function, named, capfd):
    model = split(Net(lambda _, x: function(x)), pictures(1)[0])
    with pytest.raises(InputError, match=rf"{named}.*Use --engine torch"):
        stage_graphs(model)
    assert capfd.readouterr() == ("", "")


def test_a_wrong_conversion_is_refused_and_not_kept(monkeypatch):
    model = split(nn.GELU(), torch.randn(3, 41))
    with monkeypatch.context() as patch, pytest.raises(InputError, match="other results than torch"):
        patch.setitem(RULES, "gelu", RULES["silu"])
        stage_graphs(model)
    assert len(stage_graphs(model)) == 1


def test_graphs_hold_no_weights_and_outlive_retraining(monkeypatch):
    first, second = (split(small_model(seed), small_input()) for seed in (0, 1))
    graphs = stage_graphs(first)
    for graph in graphs:
        onnx.checker.check_model(graph, full_check=True)
        assert len(graph) < 1000
    monkeypatch.delattr(conversion, "trace")
    assert stage_graphs(second) == graphs
    assert_matches(small_model(1), second, [small_input(1)])
    manifest = first.manifest
    stand_in = engine_named("onnx").load(manifest, 0, graphs[0], stand_in_weights(manifest.stages[0]))
    assert np.isfinite(stand_in(stand_in_tensors(manifest.cuts[0]))[0]).all()


def test_the_cache_is_bounded_and_tells_shapes_apart(monkeypatch):
    monkeypatch.setattr(conversion, "_CACHE_BYTES", 300)
    models = [split(nn.Tanh(), torch.randn(width)) for width in range(2, 8)]
    assert len({stage_graphs(model)[0] for model in models}) == len(models)
    assert 0 < sum(len(graph) for graph, _ in conversion._cache.values()) <= 300


def test_a_stage_owns_its_weights_and_takes_any_layout():
    module, x = nn.Sequential(nn.LayerNorm(300), nn.Linear(300, 300)), torch.randn(300, 300)
    model, arrays = split(module, x), [np.asfortranarray(x.numpy())]
    for index, graph in enumerate(stage_graphs(model)):
        weights = {key: array.copy() for key, array in model.weights(index).items()}
        stage = engine_named("onnx").load(model.manifest, index, graph, weights)
        for array in weights.values():
            array.fill(np.nan)
        arrays = stage(arrays)
    assert_close(arrays[0], module(x).detach())


def test_converting_while_other_threads_infer():
    module, x = small_model(), small_input()
    model = split(module, x)
    runners = [engine_named(name).serve(model) for name in ("torch", "onnx")]
    others = [split(small_model(width=width), small_input(width=width)) for width in (21, 22, 23)]
    with ThreadPoolExecutor(4) as pool:
        converting = [pool.submit(stage_graphs, other) for other in others]
        while True:
            for output in pool.map(lambda runner: runner.run(0, [x.numpy()])[0], 2 * runners):
                assert_close(output, module(x))
            if all(future.done() for future in converting):
                break
    assert [len(future.result()) for future in converting] == [4, 4, 4]


def test_a_missing_extra_and_a_gpu_are_refused_with_the_cure(monkeypatch):
    with pytest.raises(InputError, match="Use --engine torch"):
        engine_named("onnx", torch_device="cuda")
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(InputError, match=r"\.\[onnx\]"):
        engine_named("onnx")
