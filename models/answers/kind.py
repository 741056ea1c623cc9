"""What every kind of answer provides."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...base.errors import InputError
from ...stages.manifest import Manifest
from ...stages.preprocessing import MAX_IMAGE_PIXELS
from ...stages.specs import Array, TensorSpec
from ...stages.structure import Outputs, Structure
from .agreement import Agreement, tensors_agreement
from .geometry import in_source_picture
from .scores import ClassScore, Ranking, name_in

# One class, or one for each row of a batch. None where there is no class.
Top1 = int | tuple[int | None, ...] | None
Score = float | tuple[float | None, ...] | None
Label = str | tuple[str | None, ...] | None

KINDS: dict[str, type["Kind"]] = {}

_SHOWN = 5
_NO_CLASS = ("background", "bg", "dummy", "???", "n/a", "unlabeled")


@dataclass(frozen=True)
class Detection:
    """One object that a detector found.

    Attributes:
        box: Left, top, right and bottom, in pixels of the picture that was given.
        score: How sure the detector is.
        index: The number of its class.
        label: The name of its class, if the model has names.
    """

    box: tuple[float, ...]
    score: float
    index: int
    label: str | None


class Contents(NamedTuple):
    """What a program can take from an answer, beside its raw output. Each kind fills in one at most."""

    ranking: Ranking | None = None
    embedding: Array | None = None
    values: Outputs | None = None


class Kind:
    """Reads one model's answers: what they say, how they shorten for a reply, and how far two of them agree.

    The edge, devices and calibration know a subclass as soon as it is defined with a `name`. With an `amount`, such
    as the 3 of "classes:3", an instance reads the short form and not the model's own outputs.

    Attributes:
        name: As in the manifest and in `--reply`.
        metric: The name of its agreement, as in `--metric` and in calibrations.
        meaning: That agreement, in words.
        holds: What a model must return to have this kind, in words.
        short_keys: The tensors of its short form. Without any, it has none.
        enough: The `amount` that keeps all that `compared` looks at.
    """

    name: ClassVar[str]
    metric: ClassVar[str]
    meaning: ClassVar[str]
    holds: ClassVar[str] = "such part"
    short_keys: ClassVar[tuple[str, ...]] = ()
    enough: ClassVar[float] = 0.0

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "name" in vars(cls):
            KINDS[cls.name] = cls

    def __init__(self, manifest: Manifest, amount: float | None = None) -> None:
        self.manifest = manifest
        self.amount = amount
        self.is_short = amount is not None
        self._checked: Sequence[TensorSpec] | None = None  # most replies are like the last

    @cached_property
    def example(self) -> Outputs:
        """Zeros, shaped like the model's answer to its example input."""
        tail = self.manifest.tail
        structure = tail.structure if tail else self.manifest.output_structure
        specs = tail.specs if tail else self.manifest.cuts[-1]
        return Outputs(structure, [np.broadcast_to(np.zeros((), spec.dtype), spec.shape) for spec in specs])

    def recognises(self) -> bool:
        """Whether the model's graph, shapes and names say that its answers are of this kind."""
        raise NotImplementedError

    def fits(self) -> bool:
        """Whether its answers can be read as this kind, if a user or a checkpoint says so."""
        return self.recognises()

    def summary(self) -> str:
        """What this reads of the model's output, in a few words."""
        return self.holds

    def origin(self, index: int) -> str:
        """The `Origin` of one of the model's outputs. It is empty if the edge is too old to say."""
        origins = self.manifest.output_origins
        return origins[index] if index < len(origins) else ""

    # What an answer says. These take it as `for_caller` gave it.

    def for_caller(self, outputs: Outputs, size: tuple[int, int] | None) -> Outputs:
        """The answer for a picture of this width and height. That of a padded one is moved to its coordinates."""
        preprocessing = self.manifest.preprocessing
        if size is None or preprocessing is None or preprocessing.fit != "pad":
            return outputs
        return in_source_picture(outputs, preprocessing, size)

    def top1(self, outputs: Outputs) -> Top1:
        """The best class, if the answer has one."""
        return None

    def chances(self, outputs: Outputs) -> tuple[float, ...]:
        """The chance of each row's best class, if the answer has classes. It takes the model's own outputs."""
        return ()

    def contents(self, outputs: Outputs, chances: Sequence[float]) -> Contents:
        """The answer in the forms that programs use, given its `chances`."""
        return Contents()

    @property
    def class_count(self) -> int | None:
        """How many classes the model scores, where its output shows that."""
        return None

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The classes' names. Many lists begin with one for a background that the model does not score."""
        labels = self.manifest.labels
        is_one_over = self.class_count is not None and len(labels) == self.class_count + 1
        return labels[1:] if is_one_over and is_background(labels[0]) else labels

    def label(self, best: Top1) -> Label:
        """The name of a class or of each, where there is one."""
        if isinstance(best, tuple):
            return tuple(map(self._label, best))
        return name_in(self.labels, best)

    def detections(self, outputs: Outputs) -> tuple[Detection, ...] | None:
        """The objects, the surest first, if the answer is a detector's."""
        return None

    def class_map(self, outputs: Outputs) -> Array | None:
        """The class of each pixel, if the answer has that. -1 is none."""
        return None

    def class_name(self, index: int) -> str:
        """What to call a class, whether or not the model has names."""
        return self._label(index) or f"class {index}"

    def describe(self, outputs: Outputs, min_score: float) -> str:
        """A few words for people. Parts that score under `min_score` are left out."""
        shapes = listed([f"{name} {TensorSpec.of(array)}" for name, array in outputs.named()])
        has_nan = any(array.dtype.kind == "f" and np.isnan(array).any() for array in outputs.arrays)
        return f"{shapes} with NaN" if has_nan else shapes

    def describe_ranking(self, ranking: Ranking, min_score: float) -> str:
        """The same for an answer that has classes: the best of each row, or all that a short reply holds."""
        rows = ranking.rows(ranking.usual_count if self.is_short else 1)
        texts = [", ".join(map(self._caption, row)) or "no class" for row in rows]
        return listed(texts, "; " if max(map(len, rows)) > 1 else ", ")

    # The short form, which can be a thousand times smaller than the model's outputs.

    @classmethod
    def amount_in(cls, text: str | None) -> float | None:
        """The amount that a reply's name states after its colon, or the default for None. None if it is no such."""
        return cls.enough if cls.short_keys and text is None else None

    @classmethod
    def reply_named(cls, amount: float) -> str:
        """The name of the short form with this amount."""
        takes_amount = cls.amount_in(repr(amount)) is not None
        return f"{cls.name}:{amount!r}" if takes_amount else cls.name

    @cached_property
    def reply_name(self) -> str:
        """What a request calls the form that this reads. It is empty for the model's own outputs."""
        return "" if self.amount is None else self.reply_named(self.amount)

    @cached_property
    def short_structure(self) -> Structure:
        """It is a dict of tensors."""
        return Structure("dict", (Structure(),) * len(self.short_keys), self.short_keys)

    def from_whole(self, outputs: Outputs) -> Outputs:
        """The form that this reads, from the model's own outputs."""
        if not self.is_short:
            return outputs
        if (arrays := self.shortened(outputs)) is None:
            raise InputError(f"{self.manifest.name} has no {self.holds} among its outputs. Ask for the reply output.")
        return Outputs(self.short_structure, arrays)

    def shortened(self, outputs: Outputs) -> list[Array] | None:
        """The tensors of the short form, or None if these outputs have none."""
        return None

    def reply_bytes(self) -> float:
        """A first guess at a reply's size. It refuses a model that has no such form."""
        return sum(array.nbytes for array in self.from_whole(self.example).arrays)

    def check_short(self, specs: Sequence[TensorSpec]) -> None:
        """Refuse tensors from the network that `shortened` cannot have made."""
        if specs == self._checked:
            return
        is_small = all(spec.value_count <= MAX_IMAGE_PIXELS for spec in specs)
        if not (len(specs) == len(self.short_keys) and is_small and self.fits_short(specs)):
            raise InputError(f"Its tensors are not the {self.name} that were asked for.")
        self._checked = specs

    def fits_short(self, specs: Sequence[TensorSpec]) -> bool:
        """Whether these types and shapes, one for each key, are the short form's."""
        return False

    def widened(self) -> "Kind":
        """The short form that holds this one, and also all that `compared` looks at."""
        return self

    # Agreement. These take an answer as the edge has it, before `for_caller`.

    @classmethod
    def judging(cls, manifest: Manifest, setting: str | None) -> "Kind | None":
        """The reader for its metric, with any setting that follows a colon in the name. None if it takes no such."""
        return cls(manifest) if setting is None else None

    @property
    def metric_name(self) -> str:
        """The metric with its setting, as a calibration stores it."""
        return self.metric

    @property
    def metric_meaning(self) -> str:
        """That, in words."""
        return self.meaning

    def default_metric(self) -> str:
        """The metric by which this model is calibrated, unless the user names another."""
        return self.metric

    def check_metric(self) -> None:
        """Refuse a model that this kind's metric cannot judge."""
        if not self.recognises():
            raise InputError(f"The output has no {self.holds}. Use --metric values.")

    def compared(self, outputs: Outputs) -> list[Array]:
        """The part of an answer that the metric compares."""
        return list(outputs.arrays)

    def agreement(self, got: Sequence[Array], expected: Sequence[Array], spreads: Sequence[float]) -> Agreement:
        """How far the `compared` part of one answer agrees with that of the true one."""
        return tensors_agreement(got, expected, spreads)

    def check_truths(self, truths: Sequence[Sequence[Array]]) -> None:
        """Refuse to calibrate on inputs whose true answers have these `compared` parts."""
        if len({tuple(array.shape for array in arrays) for arrays in truths}) > 1:
            raise InputError("The output's shape differs between inputs, so they cannot be compared. Return one shape.")

    def spreads(self, truths: Sequence[Sequence[Array]]) -> tuple[float, ...]:
        """The scale of each `compared` tensor, if the metric needs one."""
        return ()

    def is_all_or_nothing(self, truth: Sequence[Array]) -> bool:
        """Whether an agreement is always 0 or 1, which allows a sharper test."""
        return False

    def sensitivity(self, arrays: Sequence[Array], rng: np.random.Generator) -> list[Array]:
        """A weight for each output value, so that the gradient of their sum samples what the metric is sensitive to."""
        return [rng.choice([-1, 1], array.shape) / (float(array.std()) or 1.0) for array in arrays]

    # Near ties. A kind that has rivals can be sent in several rounds.

    def rivals(self, outputs: Outputs) -> Array | None:
        """The best choice and those that could overtake it, or None if the kind has no such thing."""
        return None

    def leads(self, outputs: Outputs, rivals: Array) -> Array | None:
        """How far the first of these `rivals` leads each of the others. None if they are not this answer's."""
        return None

    def margin(self, outputs: Outputs) -> float:
        """The lead of an answer's best choice over the next."""
        return 0.0

    def _label(self, index: int | None) -> str | None:
        return name_in(self.labels, index)

    def _caption(self, one: ClassScore) -> str:
        name = self.class_name(one.index)
        return name if one.score is None else f"{name} ({one.score:.0%})"

    @cached_property
    def _example_names(self) -> list[str]:
        return [name for name, _ in self.example.named()]

    @cached_property
    def _batch_sizes(self) -> tuple[int, ...]:
        """How many rows an output may have, if it has one for each input."""
        source = self.manifest.cuts[0][0]
        return (1, source.shape[0]) if len(source.shape) > 1 else (1,)

    def _example_is_like_input(self, index: int) -> bool:
        return TensorSpec.of(self.example.arrays[index]) == self.manifest.cuts[0][0]


def is_background(name: str) -> bool:
    """Whether a class's name says that it is no object."""
    return name.strip("_").lower() in _NO_CLASS


def is_named_as_embedding(name: str) -> bool:
    """Whether an output's name, such as `pooler_output` or `image_embeds`, says that it holds no classes."""
    return re.search("embed|pooler|pooled|feature", name.rpartition(".")[2], re.IGNORECASE) is not None


def some_numbers(array: Array, most: int = 3) -> str:
    """An array's first values."""
    shown = ", ".join(f"{value:.4g}" for value in array.ravel()[:most].tolist())
    return f"{shown}, ..." if array.size > most else shown


def listed(items: Sequence[str], between: str = ", ") -> str:
    """The first few items, and how many more there are."""
    shown = between.join(items[:_SHOWN])
    return f"{shown} and {len(items) - _SHOWN} more" if len(items) > _SHOWN else shown


def number_in(text: str) -> float:
    """The number in a text, or NaN."""
    try:
        return float(text)
    except ValueError:
        return float("nan")
