"""The vision models of transformers, from a checkpoint. Only the installed library's code is run."""

import copy
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from ...base.errors import InputError, first_line
from ..answers.kind import listed
from ..labels import names_in_config
from .hub import Checkpoint
from .processors import load_processor, with_preprocessing
from .recipe import Recipe, Wanted, classifier_kind, extra
from .transformers_outputs import add_pooled_output, boxes_hook, keep_picture_side

_BACKBONES = ("Model", "ModelWithProjection")
# These name code to fetch, or ask for outputs that are not the answer.
_IGNORED = re.compile(
    r".*_implementation(_internal)?|auto_map|custom_pipelines|kernel_config|fusion_config"
    r"|output_attentions|output_hidden_states|return_dict|torchscript|(torch_)?dtype"
)


def transformers_recipe(checkpoints: Sequence[Checkpoint], wanted: Wanted) -> Recipe:
    """The recipe for the first checkpoint. The others are asked for a processor if it has none."""
    os.environ.setdefault("USE_HUB_KERNELS", "0")  # read as the library is imported
    transformers = extra("transformers", "hf")
    checkpoint = checkpoints[0]
    with _quiet(transformers):
        config = _config(transformers, checkpoint)
        network, answer = _network_class(transformers, checkpoint, config, wanted)
        processor = load_processor(transformers, checkpoints, config)

    def configured(arguments: Mapping[str, object]) -> Any:
        changed = copy.deepcopy(config)
        if unknown := [name for name in arguments if not hasattr(changed, name)]:
            raise InputError(f"The config of {checkpoint.name} has no {unknown[0]}. Check --model-arg.")
        changed.update(dict(arguments))
        return changed

    def build(**arguments: object) -> nn.Module:
        with _quiet(transformers):
            model: nn.Module = network(configured(arguments))
        return model

    def published(**arguments: object) -> nn.Module:
        state = checkpoint.state()
        with _quiet(transformers):
            model: nn.Module = _loaded(network, configured(arguments), state, checkpoint.name, answer == "embedding")
        return model

    recipe = Recipe(build, published, labels=() if answer == "embedding" else names_in_config(config), answer=answer)
    if answer == "boxes":
        hook = boxes_hook(processor, config, checkpoint.name)
        recipe = replace(recipe, prepare=lambda model: model.register_forward_hook(hook, with_kwargs=True))
    elif answer == "embedding":
        output = "image_embeds" if network.__name__.endswith("WithProjection") else "pooler_output"
        is_joint = hasattr(network, "get_image_features")
        recipe = replace(recipe, prepare=keep_picture_side if is_joint else add_pooled_output, output=output)
    channels = getattr(config, "num_channels", 3)
    return recipe if processor is None else with_preprocessing(recipe, processor, channels, checkpoint.name)


def _config(transformers: Any, checkpoint: Checkpoint) -> Any:
    settings = checkpoint.config
    model_type = settings.get("model_type")
    if not isinstance(model_type, str):
        raise InputError(f"The config.json of {checkpoint.name} names no model_type. Give one of transformers or timm.")
    if model_type not in transformers.CONFIG_MAPPING:
        raise _needs_other_code(checkpoint, model_type)
    if settings.get("quantization_config"):
        raise InputError(f"{checkpoint.name} is quantised, and stages compute in float32. Give the unquantised model.")
    try:
        return transformers.CONFIG_MAPPING[model_type].from_dict(_cleaned(settings))
    except InputError:
        raise
    except Exception as error:  # each config checks its values in its own way
        raise InputError(
            f"transformers cannot read the config.json of {checkpoint.name} ({first_line(error)}). Save it again."
        ) from None


def _cleaned(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings without any that would make the library fetch something."""
    kept = {
        key: _cleaned(value) if isinstance(value, dict) and key not in ("id2label", "label2id") else value
        for key, value in settings.items()
        if not _IGNORED.fullmatch(key)
    }
    if isinstance(backbone := kept.get("backbone"), str) and not kept.get("backbone_config"):
        if ":" in backbone or not extra("timm", "hf").is_model(backbone):
            raise InputError(
                f"This checkpoint takes its backbone from another, {backbone:.80}. Load it in transformers and save it "
                "again, which makes it whole."
            )
        if options := kept.pop("backbone_kwargs", None):  # with these, the library would look for it on the hub
            stride = {"output_stride": 16} if kept.get("dilation") else {}
            kept["backbone_config"] = {"model_type": "timm_backbone", "backbone": backbone, **stride, **options}
    return kept


def _network_class(transformers: Any, checkpoint: Checkpoint, config: Any, wanted: Wanted) -> tuple[Any, str]:
    """The class to build, and the kind of its answer."""
    backbone = transformers.MODEL_MAPPING.get(type(config), None)
    stated = str((config.architectures or [getattr(backbone, "__name__", "")])[0])
    network: Any = getattr(transformers, stated, None)
    if transformers.PreTrainedModel not in getattr(network, "__mro__", ()):
        raise _needs_other_code(checkpoint, stated)

    if "ForImageClassification" in stated:
        if wanted.answer == "embedding":
            return backbone, "embedding"
        return network, classifier_kind(config.problem_type, config.num_labels)
    if stated.endswith("ForObjectDetection"):
        return network, "boxes"
    if stated.endswith("ForSemanticSegmentation"):
        return network, "map"
    takes_pictures = network.main_input_name == "pixel_values" and not config.is_encoder_decoder
    if stated.endswith(_BACKBONES) and (takes_pictures or hasattr(network, "get_image_features")):
        return network, "embedding"
    raise InputError(
        f"{checkpoint.name} is a {stated}. Picture classifiers, detectors, semantic segmenters and backbones are "
        "served by name. For any other, give a factory that returns it: --model file.py:factory."
    )


def _needs_other_code(checkpoint: Checkpoint, what: str) -> InputError:
    if "auto_map" not in checkpoint.config:
        return InputError(f"{checkpoint.name} is a {what!r:.60}, which this transformers does not have. Upgrade it.")
    return InputError(
        f"{checkpoint.name} needs code from the hub, which is never run. If you trust it, load it in a factory of "
        "your own: --model file.py:factory."
    )


def _loaded(network: Any, config: Any, state: dict[str, torch.Tensor], name: str, is_backbone: bool) -> Any:
    """The library fills what a checkpoint lacks with random values, which here is refused."""
    how = {"local_files_only": True, "use_kernels": False, "ignore_mismatched_sizes": True, "dtype": torch.float32}
    model, report = network.from_pretrained(None, config=config, state_dict=state, output_loading_info=True, **how)
    lacking = sorted([*report["missing_keys"], *(key for key, *_ in report["mismatched_keys"])])
    spare = sorted(key for key in report["unexpected_keys"] if not key.endswith("num_batches_tracked"))
    if is_backbone:
        if any(key.startswith("pooler.") for key in lacking):
            model.pooler = None
        lacking = [key for key in lacking if not key.startswith("pooler.")]
        own = {part for part, _ in model.named_children()}
        spare = [key for key in spare if key.removeprefix(f"{network.base_model_prefix}.").partition(".")[0] in own]
    if lacking or spare:
        fault = f"nothing that fits {listed(lacking)}" if lacking else f"{listed(spare)} to spare"
        raise InputError(
            f"The weights of {name} do not fit the {network.__name__} that its config.json describes: they have "
            f"{fault}. Save the trained model again with save_pretrained."
        )
    return model


@contextmanager
def _quiet(transformers: Any) -> Iterator[None]:
    """Without the library's own bars and reports, whose faults are refused here in fewer words."""
    logs = transformers.utils.logging
    level, has_bars = logs.get_verbosity(), logs.is_progress_bar_enabled()
    logs.set_verbosity_error()
    logs.disable_progress_bar()
    try:
        yield
    finally:
        logs.set_verbosity(level)
        if has_bars:
            logs.enable_progress_bar()
