"""timm's models: by a name in its registry, or from a checkpoint that it saved."""

import functools
import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import nn

from ...base.errors import InputError, first_line, suggest
from ...stages.preprocessing import Preprocessing
from ..labels import labels_from
from .downloads import downloading
from .hub import Checkpoint, saved_with
from .recipe import Recipe, Wanted, classifier_kind, extra, imagenet_labels

_log = logging.getLogger(__name__)

# A checkpoint's other settings could name a file or an address to load from.
_SETTINGS = "input_size fixed_input_size interpolation crop_pct crop_mode mean std num_classes first_conv classifier"
_LOADERS_ARGUMENTS = ("pretrained", "checkpoint_path", "cache_dir", "model_name")


def is_timms(checkpoint: Checkpoint) -> bool:
    """Whether a checkpoint holds one of timm's networks."""
    return isinstance(checkpoint.config.get("architecture"), str)


def registry_recipe(name: str, wanted: Wanted) -> Recipe:
    """The recipe for `timm:NAME`. Weights that timm saved bring their own preprocessing and names."""
    timm = extra("timm", "timm")
    if not timm.is_model(name):
        raise InputError(
            f"timm has no model {name!r}. {suggest(name, timm.list_models()) or 'See timm.list_models().'}"
        )
    try:
        settings = timm.models.get_pretrained_cfg(name) or timm.models.PretrainedCfg()
    except RuntimeError:
        tags = timm.list_pretrained(name.partition(".")[0] + ".*")
        raise InputError(f"timm has no weights called {name!r}. Choose from: {', '.join(tags) or 'none'}.") from None

    arguments: Mapping[str, Any] = {}
    labels: tuple[str, ...] = ()
    if (saved := saved_with(wanted.weights_path)) and is_timms(saved):
        if (own := saved.config["architecture"]).partition(".")[0] != name.partition(".")[0]:
            _log.warning("The config.json of %s says that it was saved from %.60s, not %s.", saved.name, own, name)
        settings, arguments, labels = _settings(saved, settings), _arguments(saved), _stated_labels(saved)
    recipe = _recipe(name, settings, arguments, wanted)

    def published(**arguments: object) -> nn.Module:
        with downloading(f"timm:{name}", settings.hf_hub_id or settings.url or "timm"):
            return recipe.build(pretrained=True, **arguments)

    labels = labels or (imagenet_labels() if settings.num_classes == 1000 else ())
    return replace(recipe, published=published, labels=labels)


def checkpoint_recipe(checkpoint: Checkpoint, wanted: Wanted) -> Recipe:
    """The recipe for a checkpoint on the hub or in a folder."""
    timm = extra("timm", "hf")
    architecture = checkpoint.config["architecture"]
    if ":" in architecture or not timm.is_model(architecture):
        raise InputError(f"{checkpoint.name} is a {architecture!r:.60}, which this timm does not have. Upgrade timm.")
    settings = _settings(checkpoint, timm.models.PretrainedCfg())
    recipe = _recipe(architecture, settings, _arguments(checkpoint), wanted)

    def published(**arguments: object) -> nn.Module:
        # timm's own loader knows the older names of a network's weights.
        state = {key.removeprefix("timm_model."): tensor for key, tensor in checkpoint.state().items()}
        try:
            return recipe.build(pretrained=True, pretrained_cfg=replace(settings, state_dict=state), **arguments)
        except RuntimeError as error:
            raise InputError(
                f"The weights of {checkpoint.name} do not fit the {architecture} that its config.json describes "
                f"({' '.join(str(error).split()):.200}). Save it again."
            ) from None

    subset = timm.data.infer_imagenet_subset({"num_classes": settings.num_classes})
    labels = _stated_labels(checkpoint) or (timm.data.ImageNetInfo(subset).label_descriptions() if subset else ())
    answer = classifier_kind(checkpoint.config.get("problem_type"), settings.num_classes)
    return replace(recipe, published=published, labels=tuple(labels), answer=answer)


def _recipe(name: str, settings: Any, arguments: Mapping[str, Any], wanted: Wanted) -> Recipe:
    timm = extra("timm", "timm")
    options = dict(arguments)
    size = tuple(settings.input_size[1:])
    if settings.fixed_input_size and wanted.shape and wanted.shape[-2:] != size:
        options["img_size"] = wanted.shape[-2:]
    recipe = Recipe(
        functools.partial(timm.create_model, name, **options),
        preprocessing=_preprocessing(settings),
        takes_class_count=True,
    )
    return replace(recipe, prepare=_drop_classifier) if wanted.answer == "embedding" else recipe


def _drop_classifier(model: Any) -> None:
    model.reset_classifier(0)


def _preprocessing(settings: Any) -> Preprocessing:
    channels, height, width = settings.input_size
    mean, std = (
        tuple(values) if channels == len(values) else (sum(values) / len(values),) * channels
        for values in (settings.mean, settings.std)
    )
    scaled = math.floor(height / settings.crop_pct), math.floor(width / settings.crop_pct)
    resize = None if settings.crop_mode == "squash" or height != width else scaled[0]
    preprocessing = Preprocessing(height, width, mean, std, resize, settings.interpolation)
    if settings.crop_mode in ("squash", "border") or height != width:
        fit: Any = settings.crop_mode if settings.crop_mode in ("squash", "border") else "crop"
        if (fit, scaled) != ("squash", (height, width)):  # that is the plain stretch
            return replace(preprocessing, fit=fit, scaled=scaled)
    return preprocessing


def _whole(number: float) -> int:
    """Some programs write 224 as 224.0."""
    if number != int(number):
        raise ValueError(f"{number!r:.20} is no whole number")
    return int(number)


def _settings(checkpoint: Checkpoint, defaults: Any) -> Any:
    """Older files have the settings at their top. There, `num_classes` is the network's own."""
    config = checkpoint.config
    try:
        stated = dict(config.get("pretrained_cfg", config))
        stated["num_classes"] = config.get("num_classes", stated.get("num_classes"))
        settings = replace(defaults, **{key: stated[key] for key in _SETTINGS.split() if stated.get(key) is not None})
        if (channels := (config.get("model_args") or {}).get("in_chans")) is not None:
            settings.input_size = (channels, *settings.input_size[1:])
        settings.input_size = tuple(map(_whole, settings.input_size))
        settings.num_classes = _whole(settings.num_classes)
        if not 0 < settings.crop_pct < math.inf:
            raise ValueError(f"crop_pct is {settings.crop_pct}")
        _preprocessing(settings)
    except (TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise InputError(
            f"The config.json of {checkpoint.name} does not say how to prepare a picture ({first_line(error)}). "
            "Save it again with timm, or give only its weights file to --weights."
        ) from None
    return settings


def _arguments(checkpoint: Checkpoint) -> dict[str, Any]:
    """For the constructor."""
    config = checkpoint.config
    arguments = dict(config.get("model_args") or {})
    if refused := [key for key in arguments if key.startswith(_LOADERS_ARGUMENTS)]:
        raise InputError(
            f"The config.json of {checkpoint.name} has {refused[0]:.40} among its model_args, which could load other "
            "files. Remove it."
        )
    count = config.get("num_classes", config.get("pretrained_cfg", {}).get("num_classes"))
    return arguments if count is None else {**arguments, "num_classes": _whole(count)}


def _stated_labels(checkpoint: Checkpoint) -> tuple[str, ...]:
    """A name may be an id such as n01440764, with a description for people."""
    config = checkpoint.config.get("pretrained_cfg", {}) | checkpoint.config
    names = config.get("label_names") or config.get("labels") or config.get("id2label")
    descriptions = config.get("label_descriptions")
    names = labels_from(names) if isinstance(names, list | dict) else ()
    return tuple(str(descriptions.get(name, name)) for name in names) if isinstance(descriptions, dict) else names
