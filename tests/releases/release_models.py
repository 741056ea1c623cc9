"""Models that every release loads. Those of the other tests import private names, which a release may lack."""

import torch
from torch import nn

from splitwire.models import Preprocessing


def dense():
    """Four stages."""
    torch.manual_seed(0)
    hidden = [part for pair in ((256, 128), (128, 64), (64, 32)) for part in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*hidden, nn.Linear(32, 10)).eval().requires_grad_(False)


def classifier():
    """Three stages, for pictures of 64 x 64."""
    torch.manual_seed(0)
    hidden = [part for pair in ((3, 12), (12, 24)) for part in (nn.Conv2d(*pair, 3, 2, 1), nn.ReLU())]
    model = nn.Sequential(*hidden, nn.AvgPool2d(4), nn.Flatten(), nn.Linear(24 * 4 * 4, 40))
    model.preprocessing = Preprocessing(64, 64, resize=72)
    return model.eval().requires_grad_(False)


def detector():
    """It needs a tail, and takes pictures of 96 x 64."""
    from torchvision.models.detection import RetinaNet
    from torchvision.models.detection.anchor_utils import AnchorGenerator

    torch.manual_seed(0)
    backbone = nn.Sequential(*(nn.Sequential(nn.Conv2d(width, 8, 3, 2, 1), nn.ReLU()) for width in (3, 8, 8)))
    backbone.out_channels = 8
    anchors = AnchorGenerator(((16, 32),), ((1.0,),))
    model = RetinaNet(backbone, 3, min_size=64, max_size=96, anchor_generator=anchors, detections_per_img=4)
    # As drawn, the head finds nothing in any picture.
    for layer in model.head.classification_head.modules():
        if isinstance(layer, nn.Conv2d):
            nn.init.kaiming_normal_(layer.weight)
            nn.init.zeros_(layer.bias)
    model.labels = ("background", "cat", "dog")
    return model.eval().requires_grad_(False)


class RawRows(nn.Module):
    """Rows of four corners, a score and a class."""

    preprocessing = Preprocessing(8, 8)
    boxes = "rows"

    def __init__(self):
        super().__init__()
        self.layer = nn.Conv2d(3, 6, 8)

    def forward(self, x):
        return self.layer(x).reshape(1, 6).sigmoid().round()
