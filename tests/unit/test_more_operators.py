"""Operators beyond the standard layers, in both engines."""

import pytest
import torch
from onnx_cases import assert_matches
from split_cases import Net, assert_exact_at_every_cut
from torch import nn
from torch.nn import functional

from splitwire.base import InputError
from splitwire.models import split
from splitwire.stages.engines import engine_named

torch.manual_seed(0)
WINDOW = torch.hann_window(8)
ON_ROWS = [
    *(lambda y, name=name: y * getattr(torch, f"{name}_window")(32) for name in ("hann", "hamming", "blackman")),
    *(lambda y, name=name: y * getattr(torch, f"{name}_window")(32) for name in ("bartlett", "kaiser")),
    *(lambda y, name=name: getattr(torch, name)(y, 1) for name in ("cummax", "cummin", "logcumsumexp", "kthvalue")),
    *(getattr(torch, name) for name in ("nansum", "nanmean", "sgn", "sinc", "deg2rad", "rad2deg", "trace")),
    *(
        lambda y, name=name: getattr(torch, name)(y, y.flip(1))
        for name in ("xlogy", "copysign", "fmax", "fmin", "kron")
    ),
    *(lambda y, name=name: getattr(torch, name)([y, y]) for name in ("column_stack", "dstack")),
    lambda y: y * torch.count_nonzero(y.relu()) + torch.isclose(y, y.flip(1), 1.0),
    lambda y: torch.histc(y, 8, -1, 1) * y[0, 0],
    lambda y: torch.bucketize(y, torch.linspace(-1, 1, 99)) + torch.searchsorted(torch.linspace(-1, 1, 99), y),
    lambda y: torch.cross(y[:, :3], y[:, 3:6], 1),
    lambda y: torch.fake_quantize_per_tensor_affine(y, 0.01, 0, -128, 127),
    lambda y: torch.fake_quantize_per_channel_affine(y, torch.full((2,), 0.01), torch.zeros(2).int(), 0, -128, 127),
    lambda y: torch.fft.ifftshift(torch.fft.fftshift(y, 1) * torch.fft.fftfreq(32)) + torch.fft.rfftfreq(62),
    lambda y: torch.istft(torch.stft(y, 8, window=WINDOW, return_complex=True), 8, window=WINDOW),
    lambda y: torch.istft(torch.stft(y, 8, 4, window=WINDOW, return_complex=True), 8, 4, window=WINDOW, length=30),
    lambda y: y.scatter_reduce(1, torch.zeros(2, 32).long(), y * 2, "mean"),
    lambda y: y.select_scatter(y[0] * 2, 0, 1).slice_scatter(y[:, :2], 1, 4, 6),
    lambda y: torch.atleast_3d(y) + torch.atleast_2d(y[0, 0]) + torch.atleast_1d(y[0, 1]),
]


@pytest.mark.parametrize("function", ON_ROWS)
def test_they_run_in_a_stage(function):
    module = Net(lambda self, x: function(self.a(x)), a=nn.Linear(32, 32))
    assert assert_exact_at_every_cut(module, torch.randn(2, 32)).tail is None


def sampled(**how):
    return lambda y: functional.grid_sample(y, 2 * y.permute(0, 2, 3, 1)[:, :5], **how)


def zero_negatives(y):
    y[y < 0] = 0
    return y


@pytest.mark.parametrize(
    "function",
    [
        sampled(align_corners=True),
        sampled(align_corners=False, mode="nearest", padding_mode="border"),
        sampled(align_corners=False, padding_mode="reflection"),
        lambda y: functional.interpolate(y, (4, 5), mode="bilinear", antialias=True),
        lambda y: functional.interpolate(y, scale_factor=0.7, mode="bicubic", antialias=True),
        lambda y: functional.interpolate(y, (20, 3), mode="bicubic", antialias=True, align_corners=True),
        lambda y: y * torch.hann_window(12),
        lambda y: functional.one_hot(y.argmax(2), 9),
        lambda y: tuple(y.topk(3)),
        lambda y: tuple(y.topk(2, 2, largest=False)),
        zero_negatives,
    ],
)
def test_they_have_an_onnx_form(function):
    module, x = Net(lambda self, x: function(self.a(x)), a=nn.Conv2d(2, 2, 1)), torch.randn(1, 2, 9, 12)
    assert_matches(module, split(module, torch.randn_like(x)), [x])


@pytest.mark.parametrize(
    "options", [{}, {"num_layers": 2, "bidirectional": True, "batch_first": True}, {"bias": False, "num_layers": 2}]
)
def test_an_lstm_has_an_onnx_form_whose_size_does_not_grow_with_its_length(options):
    module = nn.LSTM(4, 6, **options)
    x = torch.randn(3, 3000, 4) if options.get("batch_first") else torch.randn(3000, 3, 4)
    assert_matches(module, split(module, torch.randn_like(x)), [x])


@pytest.mark.parametrize("engine", ["torch", "onnx"])
@pytest.mark.parametrize(
    ("function", "wrong"),
    [
        (lambda table, index: functional.embedding(index, table), (-1, 4)),
        (lambda table, index: table.index_select(0, index), (-1, 4)),
        (lambda table, index: table.gather(0, index[None]), (-1, 4)),
        (lambda table, index: functional.one_hot(index, 4) * table[0], (-1, 4)),
        (lambda table, index: table[index * 0, index], (-5, 4)),
    ],
)
def test_an_index_out_of_range_is_refused(engine, function, wrong):
    module = Net(lambda self, index: function(self.table, index), table=nn.Parameter(torch.randn(4, 4)))
    runner = engine_named(engine).serve(split(module, torch.tensor([1, 3])))
    for index in wrong:
        with pytest.raises(InputError, match="failed on this input"):
            runner.run(0, [torch.tensor([1, index]).numpy()])
