"""Small picture classifiers and pictures for them."""

import io

import numpy as np
import torch
from PIL import Image
from torch import nn

from splitwire.models import Preprocessing
from splitwire.payloads.ladders import Held, rung_class_sending, usual_rung_class
from splitwire.payloads.ladders.stored import StoredLadder, StoredStep
from splitwire.stages.made_up import synthetic_pixels
from splitwire.stages.specs import TensorSpec

EXAMPLE = torch.zeros(1, 3, 64, 64)


def classifier():
    torch.manual_seed(0)
    layers = [part for pair in ((3, 12), (12, 24)) for part in (nn.Conv2d(*pair, 3, 2, 1), nn.ReLU())]
    model = nn.Sequential(*layers, nn.AvgPool2d(4), nn.Flatten(), nn.Linear(24 * 4 * 4, 40))
    model.preprocessing = Preprocessing(64, 64, resize=72)
    return model.eval().requires_grad_(False)


class Grain(nn.Module):
    """Its class is the sign of a picture's finest detail, which lossy codecs and shrinking while decoding disturb."""

    answer = "classes"

    def __init__(self, **preprocessing):
        super().__init__()
        self.preprocessing = Preprocessing(64, 64, **preprocessing)

    def forward(self, x):
        grain = (x[..., ::2, ::2] - x[..., 1::2, ::2] - x[..., ::2, 1::2] + x[..., 1::2, 1::2]).mean((1, 2, 3))
        return torch.stack([grain, -grain], 1)


def picture_file(seed, size=(96, 80), image_format="PNG", **options):
    file = io.BytesIO()
    pixels = synthetic_pixels(TensorSpec("uint8", (*size[::-1], 3)), np.random.default_rng(seed))
    Image.fromarray(pixels).save(file, image_format, **options)
    return file.getvalue()


def packed(manifest, given, cut, codec, tensors=(), basis=None):
    """What a device would send of an input, from a cut with these tensors."""
    return usual_rung_class(cut)(cut, codec).pack(Held(manifest, given, tensors if cut else (), basis))


def unpacked(manifest, payload, basis=None):
    return rung_class_sending(payload.form).unpack(manifest, payload, basis)


def step(cut, codec, size_bytes, **others):
    """A stored step that sends a cut in its usual way."""
    return StoredStep(usual_rung_class(cut).name, cut, codec, size_bytes, **others)


def single(cut, codec, size_bytes, **others):
    """A stored ladder of one such step."""
    return StoredLadder((step(cut, codec, size_bytes, **others),))
