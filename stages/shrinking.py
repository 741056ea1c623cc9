"""A model's first stages as a model of their own, perhaps for a smaller picture. This imports torch."""

from collections.abc import Sequence
from dataclasses import replace

from ..base.errors import InputError
from .engines.torch.engine import TorchEngine
from .made_up import made_up_pixels
from .manifest import Blob, Manifest, StageInfo
from .model import SplitModel
from .preprocessing import Preprocessing
from .program import PROGRAM, Layout, read_program
from .specs import Array, TensorSpec
from .structure import Structure


def scaled_recipe(recipe: Preprocessing, height: int, width: int) -> Preprocessing:
    """One that takes the same part of a picture, at another size."""
    down, across = height / recipe.height, width / recipe.width
    resize = recipe.resize and max(round(recipe.resize * min(down, across)), 1)
    scaled = recipe.scaled and (max(round(recipe.scaled[0] * down), 1), max(round(recipe.scaled[1] * across), 1))
    return replace(recipe, height=height, width=width, resize=resize, scaled=scaled, antialias=True)


def first_stages(model: SplitModel, count: int) -> SplitModel:
    """The stages up to this cut. Their output is a tuple of its tensors, unless they are all of them."""
    manifest = model.manifest
    if count == manifest.stage_count and not manifest.tail:
        return model
    return _part_of(model, manifest.stages[:count], manifest.cuts[: count + 1], manifest.preprocessing, {})


def for_pictures(model: SplitModel, recipe: Preprocessing) -> SplitModel | None:
    """As many of the first stages as run on this recipe's pictures, with the same weights. None if none does.

    Convolutions take any size. A stage that has the size written into it, as a transformer's first has, fails.
    """
    manifest = model.manifest
    arrays = recipe.model_input(made_up_pixels(recipe, 0))
    area_share = recipe.input_spec.value_count / manifest.cuts[0][0].value_count
    stages: list[StageInfo] = []
    cuts = [tuple(map(TensorSpec.of, arrays))]
    programs: dict[str, bytes | memoryview] = {}
    for stage in manifest.stages:
        program = read_program(model.blob(stage.program.digest))
        file = PROGRAM.dumps(replace(program, inputs=tuple(map(_layout_of, arrays))))
        own = replace(stage, program=Blob.of(file), multiply_adds=round(stage.multiply_adds * area_share))
        programs[own.program.digest] = file
        try:
            alone = _part_of(model, [own], [cuts[-1], cuts[-1]], None, programs)
            arrays = TorchEngine(None, "cpu").serve(alone).run(0, arrays)
        except InputError:
            break
        stages.append(own)
        cuts.append(tuple(map(TensorSpec.of, arrays)))

    if not stages:
        return None
    part = _part_of(model, stages, cuts, recipe, programs)
    if len(stages) < manifest.stage_count or manifest.tail or cuts[-1] != manifest.cuts[-1]:
        return part
    whole = replace(manifest, stages=tuple(stages), cuts=tuple(cuts), preprocessing=recipe)
    return part.described_as(whole.versioned())


def _part_of(
    model: SplitModel,
    stages: Sequence[StageInfo],
    cuts: Sequence[tuple[TensorSpec, ...]],
    recipe: Preprocessing | None,
    programs: dict[str, bytes | memoryview],
) -> SplitModel:
    def nesting(specs: Sequence[TensorSpec]) -> Structure:
        return Structure("tuple", (Structure(),) * len(specs))

    whole = model.manifest
    manifest = Manifest(
        name=whole.name,
        version=whole.version,
        untrained=whole.untrained,
        stages=tuple(stages),
        cuts=tuple(cuts),
        preprocessing=recipe,
        input_structure=nesting(cuts[0]),
        output_structure=nesting(cuts[-1]),
    )
    digests = [blob.digest for stage in stages for blob in (stage.program, stage.weights)]
    return SplitModel(manifest.versioned(), {one: programs.get(one) or model.blob(one) for one in digests})


def _layout_of(array: Array) -> Layout:
    return Layout(tuple(stride // array.itemsize for stride in array.strides))
