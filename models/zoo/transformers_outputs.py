"""Gives a transformers model the answer that its pipeline makes of its outputs, in tensors of fixed shapes."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MethodType, SimpleNamespace
from typing import Any

import torch
from torch import nn

from ...base.errors import InputError

_PROBE_SIZE = (300, 400)


@dataclass(frozen=True)
class _Boxes:
    """A forward hook that turns the queries of DETR's family into boxes in pixels, scores and classes.

    Attributes:
        count: How many pairs of a query and a class to keep, by their sigmoids. With None, each query has its best
            class by a softmax, whose last place stands for no object.
    """

    count: int | None

    def __call__(self, module: nn.Module, inputs: Any, named: Any, outputs: Any) -> dict[str, torch.Tensor]:
        return self.read(outputs, (inputs[0] if inputs else named["pixel_values"]).shape[-2:])

    def read(self, outputs: Any, size: tuple[int, int]) -> dict[str, torch.Tensor]:
        """The answer for an input of this height and width."""
        logits, shares = outputs.logits, outputs.pred_boxes
        if self.count is None:
            scores, labels = logits.softmax(-1)[..., :-1].max(-1)
        else:
            scores, places = logits.sigmoid().flatten(1).topk(self.count)
            queries = torch.div(places, logits.shape[-1], rounding_mode="floor")
            labels = places - queries * logits.shape[-1]
            shares = shares.gather(1, queries[..., None].expand(-1, -1, 4))
        x, y, width, height = shares.unbind(-1)
        sides = (x - width / 2, y - height / 2, x + width / 2, y + height / 2)
        boxes = torch.stack([side * pixels for side, pixels in zip(sides, 2 * size[::-1], strict=True)], -1)
        return {"boxes": boxes, "scores": scores, "labels": labels}


def boxes_hook(processor: Any, config: Any, name: str) -> _Boxes:
    """The hook that gives what the processor's own post-processing gives, as tried on made-up outputs."""
    if processor is None:
        raise InputError(
            f"{name} has no preprocessor_config.json, which says how a detector is fed and read. Save its processor "
            "beside it with save_pretrained."
        )
    generator = torch.Generator().manual_seed(0)
    queries = getattr(config, "num_queries", None) or getattr(config, "num_detection_tokens", 100)
    for spare_places in (1, 0):
        outputs = SimpleNamespace(
            logits=torch.randn(1, queries, config.num_labels + spare_places, generator=generator),
            pred_boxes=torch.rand(1, queries, 4, generator=generator),
        )
        try:
            (own,) = processor.post_process_object_detection(outputs, threshold=0.0, target_sizes=[_PROBE_SIZE])
        except Exception:  # it wants other outputs than these
            continue
        hook = _Boxes(None if spare_places else len(own["scores"]))
        if _are_close(hook.read(outputs, _PROBE_SIZE), own):
            return hook
    raise InputError(
        f"{name} reads its boxes otherwise than DETR's family does. Give a factory whose model returns boxes, scores "
        "and labels: --model file.py:factory."
    )


def _are_close(ours: Mapping[str, torch.Tensor], own: Mapping[str, torch.Tensor]) -> bool:
    pairs = [(tensor[0].float(), own[key].float()) for key, tensor in ours.items()]
    return all(one.shape == other.shape and torch.allclose(one, other, atol=1e-3) for one, other in pairs)


def add_pooled_output(backbone: nn.Module) -> None:
    """Give a backbone without a trained pooler a `pooler_output`: its class token, or else the mean of all places."""
    backbone.register_forward_hook(_with_pooled_output)


def _with_pooled_output(backbone: nn.Module, inputs: Any, outputs: Any) -> Any:
    if "pooler_output" in outputs or "last_hidden_state" not in outputs:
        return outputs
    hidden = outputs["last_hidden_state"]
    if hidden.ndim == 4:
        return {**outputs, "pooler_output": hidden.mean((2, 3))}
    has_class_token = any(name.endswith("cls_token") for name, _ in backbone.named_parameters())
    return {**outputs, "pooler_output": hidden[:, 0] if has_class_token else hidden.mean(1)}


def keep_picture_side(model: Any) -> None:
    """Have a model of pictures and texts, such as CLIP, give a picture's embedding alone."""
    model.forward = MethodType(_picture_features, model)


def _picture_features(model: Any, pixel_values: torch.Tensor) -> Any:
    return model.get_image_features(pixel_values=pixel_values)
