"""Runs an exit or a draft on one input, alike on a device and in calibration."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image

from ..base.errors import InputError
from ..payloads.ladders import Step
from ..payloads.proposers import LearntHead, Proposer
from ..stages.engines.interface import Engine, Files, Stage, spans_between
from ..stages.manifest import Manifest
from ..stages.specs import Array
from ..stages.structure import Outputs
from .answers import Classes, kind_judging
from .inputs import Input


class Proposal(NamedTuple):
    """An early answer, in the form of the model's own output. A strange input is unlike those of the calibration."""

    outputs: Outputs
    margin: float
    is_strange: bool = False


class LoadedProposer:
    """A proposer with its head, and its own stages if it has any. `judge` is the calibration's kind of answer."""

    def __init__(self, proposer: Proposer, judge: Classes, head: Mapping[str, Array], stages: Sequence[Stage]) -> None:
        self.proposer = proposer
        self._judge = judge
        self._stages = stages
        if proposer.pooling is not None:
            self._head = LearntHead(head)
            return

        assert proposer.network is not None
        self._classes = head["classes"].copy()
        self._own_kind = type(judge)(proposer.network)
        if not 0 <= self._classes.min() <= self._classes.max() < proposer.network.cuts[-1][0].value_count:
            raise InputError(f"The draft {proposer.name} lacks a class that its head names. Calibrate again.")

    def reads_file_of(self, given: Input) -> bool:
        """Whether it decodes this input by itself. Otherwise the input must have been decoded for the model."""
        return self.proposer.reads_files and given.pixels is None and is_jpeg(given)

    def outputs(self, given: Input, tensors: Sequence[Array]) -> Sequence[Array] | None:
        """What its head reads, given the `tensors` at its cut. None for an input that its stages cannot take."""
        if (network := self.proposer.network) is None:
            return tensors
        arrays = network_input(network, self._judge.manifest, given, self.reads_file_of(given))
        for stage in self._stages:
            arrays = arrays and stage(arrays)
        return arrays

    def propose(self, given: Input, at_cut: Sequence[Array]) -> Proposal | None:
        """Its answer. None if it cannot take this input, as stages for a smaller picture cannot take tensors."""
        proposer = self.proposer
        if (tensors := self.outputs(given, at_cut)) is None:
            return None

        is_strange = False
        if proposer.pooling is None:
            logits = self._own_kind.logits(Outputs(self._own_kind.manifest.output_structure, tensors))[self._classes]
            is_strange = not np.isfinite(tensors[0]).all()
        else:
            logits, distance = self._head(proposer.pooling(tensors))
            is_strange = not distance <= self._head.reach
        outputs = self._judge.from_logits(logits)
        margin = self._judge.margin(outputs)
        return Proposal(outputs, margin if math.isfinite(margin) else 0.0, is_strange)

    def is_sure(self, proposal: Proposal, step: Step) -> bool:
        """Whether a step's gate accepts its answer."""
        return not proposal.is_strange and step.gate.accepts(proposal.margin)


def is_jpeg(given: Input) -> bool:
    """Whether the bytes that have been read of an input are a JPEG file's."""
    return given.file is not None and given.file.startswith(b"\xff\xd8\xff")


def judge_of_early(manifest: Manifest, metric: str | None) -> Classes | None:
    """The kind that judges this model's early answers, or None if it can have none."""
    judge = kind_judging(manifest, metric)
    return judge if isinstance(judge, Classes) and judge.is_one_row else None


def network_input(network: Manifest, manifest: Manifest, given: Input, from_file: bool) -> list[Array] | None:
    """What a proposer's own stages take. They see the same part of a picture as the model, at their own size."""
    recipe = network.preprocessing
    if from_file:
        return given.decoded(network, "shrunk").model_input(network)
    if recipe is None or given.pixels is None:
        is_alike = recipe == manifest.preprocessing and network.cuts[0] == manifest.cuts[0]
        return given.model_input(manifest) if is_alike else None

    pixels = given.pixels
    if pixels.shape != recipe.pixel_spec.shape:
        image = Image.fromarray(pixels.squeeze(2) if pixels.shape[2] == 1 else pixels)
        image = image.resize((recipe.width, recipe.height), Image.Resampling[recipe.interpolation.upper()])
        pixels = np.asarray(image.convert("RGB" if len(recipe.mean) == 3 else "L")).reshape(recipe.pixel_spec.shape)
    return recipe.model_input(pixels)


def loaded_network(engine: Engine, network: Manifest, files: Sequence[Files]) -> list[Stage]:
    """A network's stages, to be run in turn. They are joined if that gains anything."""
    count = network.stage_count
    spans = spans_between(network, [count] if engine.joins else range(count + 1))
    return [engine.join(network, span, files[span.start : span.stop]) for span in spans]
