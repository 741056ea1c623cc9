"""Made-up weights must give a stage values like real ones, since its time depends on them."""

import numpy as np
import torch
from torch import nn

from splitwire.models import split
from splitwire.stages.engines import engine_named
from splitwire.stages.weights import stand_in_tensors, stand_in_weights


def output_on_stand_ins(module):
    model = split(module, torch.randn(1, 8, 16, 16))
    arrays = stand_in_tensors(model.manifest.cuts[0])
    for index, stage in enumerate(model.manifest.stages):
        program = model.blob(stage.program.digest)
        arrays = engine_named("torch").load(model.manifest, index, program, stand_in_weights(stage))(arrays)
    return arrays[0][0]


def convolutions(count):
    layers = [(nn.Conv2d(8, 8, 3, padding=1), nn.BatchNorm2d(8), nn.ReLU()) for _ in range(count)]
    return [layer for block in layers for layer in block]


def test_channels_differ_in_which_neighbour_is_larger_so_a_max_pool_cannot_guess_it():
    rises = np.diff(output_on_stand_ins(nn.Sequential(*convolutions(4)[:-1]))) > 0
    assert 0.4 < np.mean(rises[1:] == rises[:-1]) < 0.6


def test_values_keep_their_size_through_many_layers():
    assert 0.1 < np.abs(output_on_stand_ins(nn.Sequential(*convolutions(40)))).mean() < 10


def test_a_variance_that_is_shaped_like_a_picture_stays_positive():
    class Scale(nn.Module):
        def __init__(self):
            super().__init__()
            self.variances = nn.ParameterList([torch.ones(1, 8, 1, 1), torch.ones(8, 1, 1)])

        def forward(self, x):
            return x / self.variances[0].sqrt() / self.variances[1].sqrt()

    assert np.isfinite(output_on_stand_ins(nn.Sequential(*convolutions(1), Scale()))).all()
