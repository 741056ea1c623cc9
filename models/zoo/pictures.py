"""A model's own preprocessing, changed as its user asks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

from ...base.errors import InputError
from ...stages.preprocessing import Preprocessing
from ...stages.specs import TensorSpec
from ..usual_preprocessing import NAMED, preprocessing_named, resized, with_aspect


@dataclass(frozen=True)
class PictureOptions:
    """The arguments of `load_model` that concern pictures."""

    preprocess: str | Preprocessing | None
    keep_aspect: bool | None
    bgr: bool
    mean: float | Sequence[float] | None
    std: float | Sequence[float] | None
    resize: int | None
    interpolation: str | None
    value_range: tuple[float, float] | None

    @property
    def states_a_preprocessing(self) -> bool:
        """Whether these are enough for a model that has none of its own."""
        return self.preprocess is not None or self.mean is not None or self.std is not None

    def base(self, own: Preprocessing | None, boxes: str | None) -> Preprocessing | None:
        """The preprocessing to start from, at its usual size."""
        if isinstance(self.preprocess, Preprocessing):
            return self.preprocess
        if self.preprocess is not None:
            if self.keep_aspect is not None:
                raise InputError("--preprocess says how pictures are fitted. Drop --keep-aspect or --stretch.")
            return preprocessing_named(self.preprocess, own or (NAMED["letterbox"] if boxes else None))
        if boxes and own in (None, NAMED["letterbox"]):
            return preprocessing_named("stretch" if self.keep_aspect is False else "letterbox", NAMED["letterbox"])
        return own or (NAMED["stretch"] if self.states_a_preprocessing else None)

    def applied(self, base: Preprocessing | None, specs: Sequence[TensorSpec], name: str) -> Preprocessing | None:
        """The preprocessing for a model with these inputs. None if it takes no pictures."""
        shapes = tuple(spec.shape for spec in specs)
        recipe = resized(base, shapes)
        if recipe is None and base and self.states_a_preprocessing:
            recipe = resized(in_grey(base), shapes)
        if recipe is None or any(spec.dtype != "float32" for spec in specs):
            self._refuse_any(name)
            return None

        if self.keep_aspect is not None:
            recipe = with_aspect(recipe, self.keep_aspect)
        if self.resize is not None:
            recipe = self._cropping(recipe, self.resize)
        changes: dict[str, Any] = {"interpolation": self.interpolation, "value_range": self.value_range}
        changes |= {"mean": _per_channel("--mean", self.mean, recipe), "std": _per_channel("--std", self.std, recipe)}
        recipe = replace(recipe, **{field: value for field, value in changes.items() if value is not None})
        return _blue_first(recipe) if self.bgr else recipe

    def _cropping(self, recipe: Preprocessing, side: int) -> Preprocessing:
        if self.keep_aspect is not None:
            raise InputError("--resize scales a picture and crops its centre. Drop --keep-aspect or --stretch.")
        if side < max(recipe.height, recipe.width):
            raise InputError(
                f"--resize {side} leaves too little for the crop of {recipe.width}x{recipe.height}. Give more, or a "
                "smaller --input-shape."
            )
        return replace(recipe, resize=side, fit=None, scaled=None)

    def _refuse_any(self, name: str) -> None:
        if self.keep_aspect is not None:
            raise InputError(f"{name} takes no pictures at this input shape. Drop --keep-aspect or --stretch.")
        if self.states_a_preprocessing:
            flag = "--preprocess makes" if self.preprocess else "--mean and --std are for"
            raise InputError(f"{flag} one picture. Give {name} a shape such as 1x3x224x224, or 1x1x224x224 for grey.")
        for field in ("bgr", "resize", "interpolation", "value_range"):
            if getattr(self, field):
                flag = f"--{field.replace('_', '-')}"
                raise InputError(f"{name} does not say how to prepare a picture. With {flag}, give --preprocess too.")


def in_grey(recipe: Preprocessing) -> Preprocessing:
    """The same for one channel, with the average of the colours' means and deviations."""
    fill = recipe.fill and (round(fmean(recipe.fill)),)
    return replace(recipe, mean=(fmean(recipe.mean),), std=(fmean(recipe.std),), fill=fill, bgr=False)


def _per_channel(flag: str, given: float | Sequence[float] | None, recipe: Preprocessing) -> tuple[float, ...] | None:
    """One value stands for all channels, and three are for red, green and blue."""
    if given is None:
        return None
    values = (float(given),) if isinstance(given, int | float) else tuple(map(float, given))
    if len(values) not in (1, len(recipe.mean)):
        cure = "one, as the model takes grey" if len(recipe.mean) == 1 else "one, or three for red, green and blue"
        raise InputError(f"{flag} has {len(values)} values. Give {cure}.")
    if max(values) > 1:
        raise InputError(f"{flag} applies to pixels from 0 to 1, and has {max(values):g}. Divide its values by 255.")
    values *= len(recipe.mean) // len(values)
    return values[::-1] if recipe.bgr else values


def _blue_first(recipe: Preprocessing) -> Preprocessing:
    """Each colour keeps its mean, its deviation and its fill."""
    if recipe.bgr:
        return recipe
    fill = recipe.fill and recipe.fill[::-1]
    return replace(recipe, bgr=True, mean=recipe.mean[::-1], std=recipe.std[::-1], fill=fill)
