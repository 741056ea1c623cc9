"""Small detectors with random weights, whose boxes depend on the picture."""

import numpy as np
from PIL import Image
from torch import nn
from torchvision.models import detection
from torchvision.models.detection.anchor_utils import AnchorGenerator
from torchvision.models.detection.faster_rcnn import FastRCNNPredictor, TwoMLPHead
from torchvision.models.detection.keypoint_rcnn import KeypointRCNNPredictor
from torchvision.models.detection.mask_rcnn import MaskRCNNPredictor
from torchvision.ops import MultiScaleRoIAlign

from splitwire.models import load_model
from splitwire.stages.made_up import synthetic_pixels
from splitwire.stages.specs import TensorSpec


def build(kind="MaskRCNN", threshold=0.05):
    backbone = nn.Sequential(*(nn.Sequential(nn.Conv2d(width, 32, 3, 2, 1), nn.ReLU()) for width in (3, 32, 32)))
    backbone.out_channels = 32
    anchors, sizes = AnchorGenerator(((16, 32),), ((1.0,),)), {"min_size": 64, "max_size": 96}
    if kind == "RetinaNet":
        model = detection.RetinaNet(backbone, 3, anchor_generator=anchors, detections_per_img=8, **sizes)
    else:
        pool, part = MultiScaleRoIAlign(["0"], 4, 2), "mask" if kind == "MaskRCNN" else "keypoint"
        predictor = MaskRCNNPredictor(32, 8, 3) if kind == "MaskRCNN" else KeypointRCNNPredictor(32, 5)
        model = getattr(detection, kind)(
            backbone,
            rpn_anchor_generator=anchors,
            rpn_post_nms_top_n_test=20,
            box_roi_pool=pool,
            box_head=TwoMLPHead(32 * 16, 16),
            box_predictor=FastRCNNPredictor(16, 3),
            box_score_thresh=threshold,
            box_detections_per_img=8,
            **{f"{part}_roi_pool": pool, f"{part}_head": nn.Identity(), f"{part}_predictor": predictor},
            **sizes,
        )
    model.labels = ("background", "cat", "dog")
    return model


def detector(kind="MaskRCNN", seed=0, **arguments):
    return load_model(f"{__file__}:build", "random", seed=seed, model_args={"kind": kind, **arguments})


def picture(width=96, height=64, seed=0):
    return Image.fromarray(synthetic_pixels(TensorSpec("uint8", (height, width, 3)), np.random.default_rng(seed)))
