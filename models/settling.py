"""Settles a model's kind of answer: by what its user or its checkpoint states, and else by its graph."""

from dataclasses import replace
from typing import TYPE_CHECKING

from ..base.errors import InputError
from ..stages.manifest import Manifest
from ..stages.specs import TensorSpec
from .answers import Boxes, Embedding, Labels, Values, kind_of, recognised_kind
from .answers.kind import KINDS, listed

if TYPE_CHECKING:
    from torch import nn

_PROBLEM_TYPES = {"multi_label_classification": Labels.name, "regression": Values.name}


def check_answer(answer: str | None, boxes: str | None) -> None:
    """Refuse a kind that does not exist, or that contradicts `boxes`."""
    if answer is not None and answer not in KINDS:
        raise InputError(f"There is no kind of answer {answer!r:.40}. Choose from: {', '.join(reversed(KINDS))}.")
    if boxes and answer not in (None, Boxes.name):
        raise InputError(f"--boxes reads the output as a detector's, so it is no {answer}. Drop one of the two.")


def own_answer(module: "nn.Module") -> str | None:
    """The kind that a module names in its attribute `answer`, if it does."""
    answer = getattr(module, "answer", None)
    return answer if isinstance(answer, str) and answer in KINDS else None


def implied_kind(module: "nn.Module") -> str | None:
    """The kind that the settings of a transformers or timm model imply."""
    if problem := getattr(getattr(module, "config", None), "problem_type", None):
        return _PROBLEM_TYPES.get(problem)
    is_headless = hasattr(module, "pretrained_cfg") and getattr(module, "num_classes", None) == 0
    return Embedding.name if is_headless else None


def settled(manifest: Manifest, stated: str | None, implied: str | None) -> Manifest:
    """The manifest with its kind and its version. A kind that does not fit is refused if stated, and else ignored."""
    if stated is not None:
        manifest = replace(manifest, answer=stated, answer_is_stated=True)
        if not (kind := kind_of(manifest)).fits():
            outputs = listed([f"{name} {TensorSpec.of(array)}" for name, array in kind.example.named()])
            cure = "Give --boxes FORM for a table of them" if stated == Boxes.name else "Give another --answer"
            raise InputError(f"{manifest.name} returns {outputs}, and no {kind.holds}. {cure}.")
    elif implied is not None and kind_of(replace(manifest, answer=implied)).fits():
        manifest = replace(manifest, answer=implied)
    else:
        manifest = replace(manifest, answer=recognised_kind(manifest))
    return manifest.versioned()


def told_kind(manifest: Manifest) -> str:
    """A sentence on how a model's output is read, and how to change that."""
    kind = kind_of(manifest)
    basis = "stated" if manifest.answer_is_stated or manifest.head else "inferred from the model"
    others = ", and --output keeps a single output" if len(kind.example.arrays) > 1 and kind.name != Boxes.name else ""
    return f"The answer is {kind.name} ({basis}): {kind.summary()}. --answer changes that{others}."
