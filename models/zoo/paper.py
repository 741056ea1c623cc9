"""The networks of Yan, Bi and Zhang, for which no weights are published."""

from collections import OrderedDict
from itertools import pairwise

from torch import nn


def autoencoder() -> nn.Module:
    """784-128-64-32-10-32-64-128-784, for 28x28 grey pictures with values from 0 to 1."""
    widths = (784, 128, 64, 32, 10)
    # The code is left linear: a ReLU on ten units lets some of them die in training.
    encoder = _dense(widths)[:-1]
    decoder = _dense(widths[::-1])[:-1].append(nn.Sigmoid())
    return nn.Sequential(OrderedDict(encoder=encoder, decoder=decoder))


def alexnet() -> nn.Module:
    """AlexNet with its original channel counts and no groups, for 227x227 pictures."""
    features = nn.Sequential(
        *(nn.Conv2d(3, 96, 11, stride=4), nn.ReLU(inplace=True), nn.MaxPool2d(3, 2)),
        *(nn.Conv2d(96, 256, 5, padding=2), nn.ReLU(inplace=True), nn.MaxPool2d(3, 2)),
        *(nn.Conv2d(256, 384, 3, padding=1), nn.ReLU(inplace=True)),
        *(nn.Conv2d(384, 384, 3, padding=1), nn.ReLU(inplace=True)),
        *(nn.Conv2d(384, 256, 3, padding=1), nn.ReLU(inplace=True), nn.MaxPool2d(3, 2)),
    )
    classifier = _dense((256 * 6 * 6, 4096, 4096, 1000))[:-1]
    return nn.Sequential(OrderedDict(features=features, flatten=nn.Flatten(), classifier=classifier))


def mlp(width: int, depth: int) -> nn.Module:
    """`depth` equal layers of `width` units."""
    return nn.Sequential(OrderedDict(layers=_dense((width,) * (depth + 1))[:-1]))


def _dense(widths: tuple[int, ...]) -> nn.Sequential:
    return nn.Sequential(*(layer for sizes in pairwise(widths) for layer in (nn.Linear(*sizes), nn.ReLU(inplace=True))))
