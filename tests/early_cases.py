"""A classifier that is far larger than its task needs, a draft for it, and pictures that are mostly easy."""

import io
from functools import cache

import numpy as np
import torch
from PIL import Image
from torch import nn

from splitwire.models import Preprocessing

NAMES = ["red", "green", "blue", "yellow"]
COLOURS = np.array([[200, 60, 60], [60, 200, 60], [60, 60, 200], [200, 200, 50]])
SIDE = 48
EXAMPLE = torch.zeros(1, 3, SIDE, SIDE)


def picture(seed, colour=None, hard_share=0.25):
    """Blotches around one of the colours. A hard one lies about halfway to the next."""
    rng = np.random.default_rng(seed)
    colour = seed % len(COLOURS) if colour is None else colour
    mixed = rng.uniform(0.4, 0.6) if rng.random() < hard_share else rng.uniform(0, 0.2)
    mean = (1 - mixed) * COLOURS[colour] + mixed * COLOURS[(colour + 1) % 3]
    blotches = (mean + rng.normal(0, 35, (6, 8, 3))).clip(0, 255).astype(np.uint8)
    pixels = np.asarray(Image.fromarray(blotches).resize((160, 120), Image.Resampling.BICUBIC))
    return Image.fromarray((pixels + rng.normal(0, 8, pixels.shape)).clip(0, 255).astype(np.uint8))


def jpeg(image):
    image.save(file := io.BytesIO(), "JPEG", quality=90)
    return file.getvalue()


def write_pictures(folder, seeds, colour=None):
    folder.mkdir(exist_ok=True)
    paths = [folder / f"{seed}.jpg" for seed in seeds]
    for seed, path in zip(seeds, paths, strict=True):
        path.write_bytes(jpeg(picture(seed, colour)))
    return paths


def inputs_for(model, images):
    return torch.tensor(
        np.concatenate([model.preprocessing.normalise(model.preprocessing.pixels(one)) for one in images])
    )


def network(widths, seed, order=range(4), last=None):
    """Random convolutions, and a last layer that is fitted to tell the colours apart."""
    torch.manual_seed(seed)
    layers = []
    for before, width in zip((3, *widths), widths, strict=False):
        layers += [convolution := nn.Conv2d(before, width, 3, 1 + (before == 3), 1), nn.ReLU()]
        nn.init.kaiming_normal_(convolution.weight)
    model = nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), linear := nn.Linear(widths[-1], 4))
    model.eval().requires_grad_(False)
    model.preprocessing = Preprocessing(SIDE, SIDE, resize=54)

    rows = nn.Sequential(*list(model)[:-1])(
        inputs_for(model, (picture(10_000 + n, hard_share=0) for n in range(48)))
    ).double()
    rows = torch.cat([rows, torch.ones(len(rows), 1)], 1)
    wanted = 8 * torch.eye(4).double()[torch.arange(len(rows)) % 4][:, list(order)] - 4
    weights = torch.linalg.solve(rows.T @ rows + 0.5 * torch.eye(rows.shape[1]), rows.T @ wanted).T
    linear.weight[:], linear.bias[:] = weights[:, :-1], weights[:, -1]
    if last is not None:
        model.append(last)
    model.labels = [NAMES[index] for index in order]
    return model


def large(seed=0):
    return network((16, 96, 96, 96), seed)


def draft():
    """Its classes are in another order, and its scores are chances."""
    return network((24,), 1, order=(2, 0, 3, 1), last=nn.Softmax(1))


def stranger():
    """A draft with other classes."""
    model = network((24,), 1)
    model.labels = list("abcd")
    return model


@cache
def _large():
    return large()


def true_classes(images, model=None):
    model = model or _large()
    opened = [one if isinstance(one, Image.Image) else Image.open(one) for one in images]
    return model(inputs_for(model, opened)).argmax(1).tolist()
