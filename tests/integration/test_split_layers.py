"""Every layer of torch.nn, and common functions, between two dense layers."""

import pytest
import torch
from split_cases import Net, assert_exact_at_every_cut
from torch import nn
from torch.nn import functional as F

ROW, LINE, PLANE, VOLUME = (2, 8), (2, 4, 8), (1, 4, 8, 8), (1, 4, 4, 4, 8)
BY_RANK = {"1d": LINE, "2d": PLANE, "3d": VOLUME}
RANKED = {
    "Conv": (4, 4, 3),
    "ConvTranspose": (4, 4, 3, 2),
    "MaxPool": (2,),
    "AvgPool": (2,),
    "LPPool": (2, 2),
    "AdaptiveMaxPool": (3,),
    "AdaptiveAvgPool": (3,),
    "BatchNorm": (4,),
    "InstanceNorm": (4,),
    "ReflectionPad": (1,),
    "ReplicationPad": (1,),
    "ZeroPad": (1,),
    "CircularPad": (1,),
    "ConstantPad": (1, 0.5),
    "Dropout": (),
}
PLAIN = """ELU Hardshrink Hardsigmoid Hardtanh Hardswish LeakyReLU LogSigmoid PReLU ReLU ReLU6 RReLU SELU CELU GELU
    Sigmoid SiLU Mish Softplus Softshrink Softsign Tanh Tanhshrink GLU Softmax2d Identity Flatten Dropout AlphaDropout
    FeatureAlphaDropout"""
IN_PLACE = "ELU Hardsigmoid Hardtanh Hardswish LeakyReLU ReLU ReLU6 RReLU SELU CELU SiLU Mish Dropout"


def _twice(layer):
    return Net(lambda self, x: self.layer(x, x.flip(0)), layer=layer)


def _function(function):
    return Net(lambda _, x: function(x))


def _unpool(rank):
    pool, unpool = getattr(nn, f"MaxPool{rank}")(2, return_indices=True), getattr(nn, f"MaxUnpool{rank}")(2)
    return Net(lambda self, x: self.unpool(*self.pool(x)), pool=pool, unpool=unpool)


def _ranked(rank):
    layers = [getattr(nn, name + rank)(*arguments) for name, arguments in RANKED.items()]
    return [
        *layers,
        _unpool(rank),
        getattr(nn, f"Conv{rank}")(4, 4, 3, padding="same", groups=2, dilation=2),
        getattr(nn, f"Conv{rank}")(4, 4, 3, padding=1, padding_mode="reflect"),
        getattr(nn, f"BatchNorm{rank}")(4, track_running_stats=False),
        getattr(nn, f"InstanceNorm{rank}")(4, affine=True, track_running_stats=True),
        nn.Upsample(scale_factor=2),
        nn.Upsample(size=5, mode="nearest-exact"),
        nn.Upsample(size=5, mode="area"),
        nn.Upsample(scale_factor=1.5, mode={"1d": "linear", "2d": "bilinear", "3d": "trilinear"}[rank]),
    ]


GROUPS = {
    **{rank: (shape, lambda rank=rank: _ranked(rank)) for rank, shape in BY_RANK.items()},
    "activations": (PLANE, lambda: [getattr(nn, name)() for name in PLAIN.split()]),
    "in-place": (PLANE, lambda: [getattr(nn, name)(inplace=True) for name in IN_PLACE.split()]),
    "pictures": (
        PLANE,
        lambda: [
            *(nn.Threshold(0.1, 2), nn.Softmin(1), nn.Softmax(1), nn.LogSoftmax(1), nn.Unflatten(1, (2, 2))),
            *(nn.GroupNorm(2, 4), nn.LayerNorm(8), nn.RMSNorm(8), nn.LocalResponseNorm(2), nn.SyncBatchNorm(4)),
            *(nn.PixelShuffle(2), nn.PixelUnshuffle(2), nn.ChannelShuffle(2)),
            *(nn.UpsamplingNearest2d(scale_factor=2), nn.UpsamplingBilinear2d(5), nn.Upsample(5, mode="bicubic")),
            nn.Sequential(nn.Unfold(2), nn.Fold(8, 2)),
            nn.utils.parametrizations.weight_norm(nn.Conv2d(4, 4, 1)),
            nn.utils.parametrizations.spectral_norm(nn.Conv2d(4, 4, 1)),
            nn.utils.spectral_norm(nn.Conv2d(4, 4, 1)),
            _function(lambda x: F.interpolate(x, 5, mode="bilinear", antialias=True)),
            _function(lambda x: F.grid_sample(x, F.affine_grid(x[:, 0, :2, :3], x.shape, False), align_corners=False)),
        ],
    ),
    "recurrent": (
        LINE,
        lambda: [
            *(nn.RNN(8, 4), nn.RNN(8, 4, nonlinearity="relu"), nn.GRU(8, 4, 2, dropout=0.5)),
            nn.LSTM(8, 4, 2, batch_first=True, bidirectional=True),
        ],
    ),
    "rows": (
        ROW,
        lambda: [
            *(nn.RNNCell(8, 4), nn.LSTMCell(8, 4), nn.GRUCell(8, 4)),
            *map(_twice, (nn.Bilinear(8, 8, 3), nn.CosineSimilarity(), nn.PairwiseDistance())),
            Net(lambda self, x: self.table(x.argsort()), table=nn.Embedding(8, 3)),
            Net(lambda self, x: self.table(x.topk(3).indices), table=nn.EmbeddingBag(8, 3)),
            Net(lambda self, x: self.head.log_prob(x), head=nn.AdaptiveLogSoftmaxWithLoss(8, 9, [4])),
        ],
    ),
    "attention": (
        LINE,
        lambda: [
            Net(lambda self, x: self.attend(x, x, x), attend=nn.MultiheadAttention(8, 2, add_bias_kv=True)),
            _twice(nn.Transformer(8, 2, 1, 1, 16)),
            Net(
                lambda self, x: self.layer(x, nn.Transformer.generate_square_subsequent_mask(2), x[..., 0].T),
                layer=nn.TransformerEncoderLayer(8, 2, 16, norm_first=True),
            ),
        ],
    ),
    "functions": (
        LINE,
        lambda: map(
            _function,
            (
                lambda x: F.normalize(x) + x.norm(dim=1, keepdim=True) - x.std(1, keepdim=True) / x.amax(),
                lambda x: torch.einsum("bij,bkj->bik", x, x).masked_fill(x[..., :4] > 0, -torch.inf).exp(),
                lambda x: torch.fft.irfft(torch.fft.rfft(x) * 2) + torch.fft.fft2(x).real,
                lambda x: torch.where((x > 0) & ~(x > 1), x, 1 - x) ** 2 // 0.1 % 3 + 2 / x + 2**x,
                lambda x: x[:, [2, 0], None, ::2].repeat_interleave(2, 1).roll(1, -1).cumsum(0).mT,
                lambda x: F.one_hot(x.argmax(-1), 8).to(x) + x.half().float().type_as(x).to("cpu"),
                lambda x: torch.stack(x.unbind(1)[::-1]).clone().unsqueeze_(0).transpose_(1, 2),
                lambda x: torch.cat([*x.split(3, -1), *x.tensor_split(3, -1)], -1).bfloat16().sin().float(),
                lambda x: torch.cdist(x, x) + x.new_tensor([1.0]) + torch.linspace(0, 1, 4) + torch.eye(4),
            ),
        ),
    ),
}


@pytest.mark.filterwarnings("ignore:enable_nested_tensor")
@pytest.mark.parametrize("group", GROUPS)
def test_standard_layers_are_bit_equal(group):
    torch.manual_seed(0)
    shape, make_layers = GROUPS[group]
    module = Net(
        lambda self, x: [layer(hidden.clone()) for hidden in [self.first(x)] for layer in self.layers],
        first=nn.Linear(8, 8),
        layers=nn.ModuleList(make_layers()),
    )
    assert_exact_at_every_cut(module, torch.randn(shape))
