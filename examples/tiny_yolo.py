"""A detector with YOLOv8's output that needs no training: it boxes the red and the blue parts of a picture.

splitwire edge --model examples/tiny_yolo.py:build --boxes yolov8 --labels examples/tiny_yolo.yaml
"""

import torch
from torch import nn

STRIDE = 16
BOX_SIDE = 96


class TinyYolo(nn.Module):
    """Takes RGB from 0 to 1, and gives 1 x 6 x N: a box's centre and size, and a score for each class."""

    def __init__(self):
        super().__init__()
        self.colours = nn.Conv2d(3, 2, STRIDE, STRIDE, bias=False)
        excess = torch.tensor([[1.0, -0.5, -0.5], [-0.5, -0.5, 1.0]])  # of red, and of blue
        self.colours.weight.data[:] = excess[..., None, None] / STRIDE**2
        self.around = nn.Conv2d(2, 2, 5, padding=2, groups=2)
        self.around.weight.data.fill_(10 / 25)
        self.around.bias.data.fill_(-8)

    def forward(self, x):
        scores = self.around(self.colours(x)).sigmoid()
        down, across = torch.meshgrid(torch.arange(scores.shape[2]), torch.arange(scores.shape[3]), indexing="ij")
        centres = (torch.stack([across, down])[None] + 0.5) * STRIDE
        return torch.cat([centres, torch.full_like(centres, BOX_SIDE), scores], 1).flatten(2)


def build():
    return TinyYolo()
