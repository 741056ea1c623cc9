"""A small network with a YOLO's output, and the plain script that a user would read it with."""

import numpy as np
import torch
from PIL import Image
from torch import nn
from torchvision.ops import batched_nms, box_convert

from splitwire.models import load_model

SIDE = 64
NAMES = ("cat", "dog", "bird")
OVERLAPS = {"yolov5": 0.45, "yolov8": 0.7, "rows": 0.7}


class Yolo(nn.Module):
    """Its seeded weights find boxes that overlap much, and depend on the picture."""

    def __init__(self, form="yolov5"):
        super().__init__()
        torch.manual_seed(1)
        self.form = form
        self.body = nn.Sequential(nn.Conv2d(3, 8, 4, 4), nn.SiLU(), nn.Conv2d(8, 8, 2, 2), nn.SiLU())
        self.anchors = 3 if form == "yolov5" else 1
        self.heads = nn.ModuleList(nn.Conv2d(8, 8 * self.anchors, step, step) for step in (1, 2, 4))

    def forward(self, x):
        features = self.body(x - 0.5)
        values = torch.cat([head(features).reshape(8, -1) for head in self.heads], 1).T
        values = (12 * values).sigmoid()
        boxes = torch.cat([16 + 32 * values[:, :2], 12 + 16 * values[:, 2:4]], 1)
        if self.form == "yolov5":
            return torch.cat([boxes, values[:, 4:]], 1)[None]
        if self.form == "yolov8":
            return torch.cat([boxes, values[:, 5:] ** 2], 1).T[None], features
        corners = box_convert(boxes, "cxcywh", "xyxy")
        return torch.cat([corners, values[:, 4:5], (values[:, 5:6] > 0.5).float()], 1)


class Filtered(Yolo):
    """It drops rows itself, which gives it a tail."""

    def __init__(self):
        super().__init__("rows")

    def forward(self, x):
        rows = super().forward(x)
        return rows[: int((rows[:, 4] > 0.5).sum())]


def yolo(form="yolov5", **options):
    options = {"boxes": form, "labels": NAMES} | options
    return load_model(f"{__file__}:Yolo", input_shape=(1, 3, SIDE, SIDE), model_args={"form": form}, **options)


def scene(seed=0):
    """Wider than high, and of the model's own width, so that a plain script needs only to pad it."""
    coarse = np.random.default_rng(seed).integers(0, 256, (6, 8, 3), np.uint8)
    return np.asarray(Image.fromarray(coarse).resize((SIDE, 48)))


def plain_table(raw, form):
    """Rows of four corners, a score and a class, by torchvision's own suppression."""
    rows = raw[0].T if form == "yolov8" else raw.reshape(-1, raw.shape[-1])
    if form == "rows":
        boxes, scores, classes = rows[:, :4], rows[:, 4], rows[:, 5].long()
    else:
        boxes = box_convert(rows[:, :4], "cxcywh", "xyxy")
        scores, classes = (rows[:, 5:] * rows[:, 4:5] if form == "yolov5" else rows[:, 4:]).max(1)
    sure = scores >= 0.25
    table = torch.cat([boxes, scores[:, None], classes[:, None]], 1)[sure]
    return table[batched_nms(boxes[sure], scores[sure], classes[sure], OVERLAPS[form])].numpy()


def plain_boxes(module, pixels, form, size):
    """The table for a picture that fits a model's input of this width and height without scaling."""
    height, width = pixels.shape[:2]
    left, top = (size[0] - width) // 2, (size[1] - height) // 2
    padded = np.full((size[1], size[0], 3), 114, np.uint8)
    padded[top : top + height, left : left + width] = pixels
    with torch.no_grad():
        raw = module(torch.from_numpy(padded).permute(2, 0, 1)[None].contiguous() / 255)
    table = plain_table(raw[0] if isinstance(raw, tuple) else raw, form)
    table[:, :4] = (table[:, :4] - [left, top] * 2).clip(0, [width, height] * 2)
    return table


def assert_same_boxes(result, table):
    found = np.array([[*one.box, one.score, one.index] for one in result.detections]).reshape(-1, 6)
    assert found.shape == table.shape and np.allclose(found, table, atol=0.01)
