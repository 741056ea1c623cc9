"""Every model in torchvision, each with the preprocessing of its published weights."""

import functools
import hashlib
import logging
import re
from collections.abc import Mapping
from typing import Any
from unittest import mock

import torch
from torch import nn
from torchvision import models
from torchvision.models.detection import ssdlite
from torchvision.ops import FrozenBatchNorm2d

from ...base.errors import InputError, suggest
from ...stages.preprocessing import Preprocessing
from .downloads import downloading
from .recipe import OWN_NAMES, Recipe

_log = logging.getLogger(__name__)

_CLIP_FRAMES = 16
_FLOW_SIZE = (360, 640)  # RAFT takes any multiple of 8, and its cost grows with the square of the area
_RESCALING = ("googlenet", "inception_v3")  # their published weights expect `transform_input`
# These detectors freeze the batch norm of a trained backbone. The first four also zero its eps for their COCO weights.
_ZEROING = ("fasterrcnn_resnet50_fpn", "maskrcnn_resnet50_fpn", "keypointrcnn_resnet50_fpn", "retinanet_resnet50_fpn")
_FREEZING = (
    *_ZEROING,
    "fcos_resnet50_fpn",
    "fasterrcnn_mobilenet_v3_large_fpn",
    "fasterrcnn_mobilenet_v3_large_320_fpn",
)
_USUAL_EPS = 1e-5
_FULL_TAIL = 960  # the channels at the end of SSDLite's backbone, which has half as many unless it began on ImageNet


def torchvision_names() -> list[str]:
    """Every name, the classifiers first."""
    return list(dict.fromkeys([*models.list_models(models), *models.list_models()]))


def torchvision_name(given: str) -> str | None:
    """torchvision's own spelling of a name, if it has such a model."""
    return next((name for name in torchvision_names() if _letters(name) == _letters(given)), None)


def torchvision_recipe(given: str, size: tuple[int, ...] | None, weights_name: str | None) -> Recipe:
    """The recipe for a name, with its default weights or those called `weights_name`."""
    if (name := torchvision_name(given)) is None:
        raise InputError(
            f"There is no model {given!r}. {suggest(given, [*torchvision_names(), *OWN_NAMES])} Give a torchvision "
            f"model, {', '.join(OWN_NAMES)}, hf:ORG/NAME, timm:NAME or file.py:factory.".replace("  ", " ")
        )
    if name.startswith("quantized_"):
        raise InputError(
            f"{name} computes in int8 from its first layer, and stages cannot do that. Serve {name.partition('_')[2]}, "
            "the float model that it was made from; `splitwire calibrate` then shrinks what is sent."
        )
    published = models.get_model_weights(name).__members__
    weights = published.get((weights_name or "").upper(), published["DEFAULT"])
    preprocessing, options = _preprocessing(weights.transforms()), dict[str, Any]()
    is_detector = name in models.list_models(models.detection)
    if is_detector or name in models.list_models(models.segmentation):
        options["weights_backbone"] = None
    if name.startswith("vit_") and preprocessing:
        options["image_size"] = size[-1] if size else preprocessing.height
    if name.startswith("mvit_") and size and len(size) == 5:
        options |= {"temporal_size": size[2], "spatial_size": size[3:]}
    if name in _RESCALING:
        options |= {"transform_input": True, "init_weights": False}

    def download(**arguments: object) -> nn.Module:
        with downloading(name, weights.url):
            return _network(name, weights=weights, **arguments)

    def as_published(data: bytes, state: Mapping[str, torch.Tensor], **arguments: object) -> nn.Module | None:
        """torchvision builds some models differently around their published weights. A file's name has its hash."""
        digest = hashlib.sha256(data).hexdigest() if is_detector or name in _RESCALING else ""
        for one in published.values():
            if (found := re.search(r"-([0-9a-f]{8,})\.", one.url)) and digest.startswith(found[1]):
                with mock.patch.object(type(one), "get_state_dict", return_value=state):
                    return _network(name, weights=one, **arguments)
        return None

    def variant(state: Mapping[str, torch.Tensor], given: Mapping[str, object]) -> dict[str, object]:
        if is_detector:
            return _detector_variant(name, state, given)
        auxiliary = any(key.lower().startswith("aux") for key in state)
        if name in _RESCALING:
            if "transform_input" not in given:
                _log.warning(
                    "A weights file cannot tell whether %s rescales its input, so transform_input=False is assumed, as "
                    "in its constructor. If it was fine-tuned from torchvision's weights, give --model-arg "
                    "transform_input=True.",
                    name,
                )
            return {"aux_logits": auxiliary, "transform_input": False}
        return {"aux_loss": auxiliary} if name.startswith(("fcn", "deeplab")) else {}

    return Recipe(
        build=functools.partial(_network, name, **options),
        published=download,
        preprocessing=preprocessing,
        labels=tuple(weights.meta.get("categories", ())),
        takes_class_count="categories" in weights.meta,
        variant=variant,
        weights_names=tuple(published),
        as_published=as_published,
    )


def _network(name: str, /, **arguments: Any) -> nn.Module:
    """torchvision's network. `frozen_eps` and `reduced_tail` set what it would only change along with a download."""
    model: nn.Module
    if name in _FREEZING and "frozen_eps" in arguments:
        eps = float(arguments.pop("frozen_eps"))
        model = models.get_model(name, **arguments)
        _freeze_norms(model, eps)
    elif name.startswith("ssdlite") and "reduced_tail" in arguments:
        tail = {"reduced_tail": arguments.pop("reduced_tail")}
        with mock.patch.object(ssdlite, "mobilenet_v3_large", lambda **rest: models.mobilenet_v3_large(**rest | tail)):
            model = models.get_model(name, **arguments)
    else:
        model = models.get_model(name, **arguments)
    return model


def _freeze_norms(model: nn.Module, eps: float) -> None:
    for name, layer in list(model.named_modules()):
        if isinstance(layer, nn.BatchNorm2d | FrozenBatchNorm2d):
            frozen = FrozenBatchNorm2d(len(layer.weight), eps)
            frozen.load_state_dict(layer.state_dict())
            model.set_submodule(name, frozen)


def _detector_variant(name: str, state: Mapping[str, torch.Tensor], given: Mapping[str, object]) -> dict[str, object]:
    options: dict[str, object] = {}
    endings = {key.rpartition(".")[2] for key in state}
    if name in _FREEZING and "running_var" in endings and "num_batches_tracked" not in endings:
        options["frozen_eps"] = _USUAL_EPS
        if name in _ZEROING and "frozen_eps" not in given:
            _log.warning(
                "A weights file cannot tell the eps of %s's frozen batch norm, so frozen_eps=1e-5 is assumed, as in "
                "its constructor. If it was fine-tuned from torchvision's COCO weights, give --model-arg frozen_eps=0.",
                name,
            )
    if name.startswith("ssdlite") and _rows(state, "backbone.features.1.3.0.weight") == _FULL_TAIL:
        options["reduced_tail"] = False
    if name.startswith("keypoint") and (count := _rows(state, "roi_heads.keypoint_predictor.kps_score_lowres.bias")):
        options["num_keypoints"] = count
    return options


def _rows(state: Mapping[str, torch.Tensor], key: str) -> int:
    return len(state[key]) if key in state and state[key].ndim else 0


def _preprocessing(transform: Any) -> Preprocessing | None:
    """None for a detector, whose own settings decide it."""
    kind = type(transform).__name__
    if kind == "ObjectDetection":
        return None
    if kind == "OpticalFlow":
        return Preprocessing(*_FLOW_SIZE, (0.5,) * 3, (0.5,) * 3, layout="pair")
    mean, std, resize = tuple(transform.mean), tuple(transform.std), transform.resize_size
    if kind == "SemanticSegmentation":  # it must see the whole picture
        return Preprocessing(resize[0], resize[0], mean, std)
    side = transform.crop_size[0]
    if kind == "VideoClassification":
        how: dict[str, Any] = {"fit": "squash", "scaled": tuple(resize)} if len(resize) == 2 else {"resize": resize[0]}
        return Preprocessing(side, side, mean, std, layout="clip", frames=_CLIP_FRAMES, antialias=False, **how)
    return Preprocessing(side, side, mean, std, resize[0], transform.interpolation.value)


def _letters(name: str) -> str:
    return re.sub("[-_/ ]", "", name.lower())
