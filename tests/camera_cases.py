"""A scene, two models that look at it, and calibrations that allow a stream known settings."""

import itertools
import time

import numpy as np
import torch
from PIL import Image
from rig_cases import inject
from torch import nn

from splitwire.base.tuning import Sequences
from splitwire.device.planning.frames import Sharing
from splitwire.edge.service import Service
from splitwire.models import Preprocessing, split
from splitwire.payloads.calibration import CALIBRATION, METHOD, Calibration
from splitwire.payloads.ladders import CameraRung, Cost, Gate, Ladder, Local, Reuse, Step, Video, usual_rung_class
from splitwire.payloads.ladders.stored import stored

WIDTH, HEIGHT = 96, 64
EXAMPLE = torch.zeros(1, 3, HEIGHT, WIDTH)
RECIPE = Preprocessing(HEIGHT, WIDTH, (0, 0, 0), (1, 1, 1), fit="pad")
REUSE = (Step(Reuse(0), Gate(20, 0.2)),)  # and otherwise the whole model on the device
VIDEO = (Step(Video.at(20), cost=Cost(200)),)
STILL_VIDEO = REUSE + VIDEO
_GROUND = np.asarray(Image.fromarray(np.random.default_rng(0).integers(60, 120, (4, 6, 3), np.uint8)).resize((96, 64)))


def scene(left=None, side=16, light=1.0):
    """Dull ground, and perhaps a white square at this distance from the left."""
    pixels = _GROUND.copy()
    if left is not None:
        pixels[24 : 24 + side, left : left + side] = 255
    return (pixels * light).astype(np.uint8)


def passing(count):
    """A square that moves for ten frames, and then stands for ten, and so on."""
    return [scene(8 * (min(number % 20, 9) + 3 * (number // 20)) % 80) for number in range(count)]


class Blocks(nn.Module):
    """The mean of each block of 8x8 pixels, times a gain that tells its versions apart."""

    preprocessing = RECIPE

    def __init__(self, gain=1.0):
        super().__init__()
        self.first = nn.Conv2d(3, 3, 8, 8, groups=3, bias=False)
        self.first.weight.data.fill_(gain / 64)
        self.second = nn.Conv2d(3, 3, 1, bias=False)
        nn.init.dirac_(self.second.weight)
        self.eval().requires_grad_(False)

    def forward(self, x):
        return self.second(self.first(x)).flatten()


class Spotter(nn.Module):
    """One box, around what is far brighter than the rest, whatever the light."""

    preprocessing = RECIPE
    boxes = "rows"

    def __init__(self):
        super().__init__()
        self.grey = nn.Conv2d(3, 1, 1, bias=False)
        self.grey.weight.data.fill_(1 / 3)
        self.register_buffer("across", torch.arange(WIDTH) + 0.5)
        self.eval().requires_grad_(False)

    def forward(self, x):
        grey = self.grey(x)[0, 0]
        columns = ((grey / (grey.mean() + 1e-6) - 2) * 20).sigmoid().sum(0)
        middle = (columns * self.across).sum() / (columns.sum() + 1e-6)
        one = torch.ones_like(middle)
        score = (columns.sum() - 2).sigmoid()
        return torch.stack([middle - 8, 24 * one, middle + 8, 40 * one, score, 0 * one])[None]


def answer_of(model, picture):
    return model(torch.from_numpy(RECIPE.normalise(RECIPE.pixels(picture)))).numpy()


def allowing(path, model, *climbs):
    """A calibration with a ladder of each of these steps, and otherwise only raw values."""
    manifest = split(model, EXAMPLE).manifest
    sizes_bytes = [RECIPE.pixel_spec.size_bytes, *map(manifest.cut_bytes, range(1, len(manifest.cuts)))]
    ladders = [
        Ladder.of(usual_rung_class(cut)(cut, "raw"), Cost(size, 1e-5, 1e-5)) for cut, size in enumerate(sizes_bytes)
    ]
    here = (Step(Local(manifest.stage_count)),)
    ladders += [Ladder(steps + here if isinstance(steps[-1].rung, Reuse) else steps) for steps in climbs]
    is_detector = manifest.head is not None
    calibration = Calibration(
        model=manifest.name,
        version=manifest.version,
        engine="torch",
        metric="boxes" if is_detector else "values",
        budget=0.98,
        choosing_count=1,
        held_out_count=1,
        weights="lossless",
        flat_ladders=stored(ladders),
        spreads=() if is_detector else (10.0,),
        method=METHOD,
    )
    CALIBRATION.save(path, calibration)
    return path


def way_of(ladder):
    """Its way: "alone" for a ladder that any input may take, and "device" for one that runs what it does not reuse."""
    if not ladder.is_for_streams:
        return "alone"
    return ladder.last.name if isinstance(ladder.last, CameraRung) else "device"


def prefer(patch, way):
    """Have streams take `way()` wherever they can. On loopback, with a tiny model, no way would have a clear lead."""

    def narrow(_, ladders):
        wanted = way()
        return [one for one in ladders if way_of(one) == wanted] or [one for one in ladders if not one.is_for_streams]

    inject(patch, narrow=narrow, frame_review_s=0.0)


def share_some(patch):
    """Have a device that holds every stage run each third frame of a coded file itself, however quick the link."""
    turns = itertools.cycle([False, False, True])
    patch.setattr(Sequences, "LEAST_SHARED", -1e9)
    patch.setattr(Sharing, "has_time", lambda *_: next(turns))


def slow_down_edges(patch, *added_s):
    """Have the inferences on an edge of this process take longer, by each of these times in turn."""
    infer = Service.infer
    pauses_s = itertools.cycle(added_s)
    patch.setattr(Service, "infer", lambda *given: time.sleep(next(pauses_s)) or infer(*given))
