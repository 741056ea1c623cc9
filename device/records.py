"""What an inference returns, and the lines of a run log."""

from collections.abc import Callable
from dataclasses import InitVar, asdict, dataclass, field, replace
from typing import Any

from ..base.stored import Format
from ..models.answers import ClassScore, Contents, Detection, Label, Score, Top, Top1
from ..policy import Problem, Rule, ThresholdRule
from ..policy.checks import whole_number
from ..policy.latency import Parts
from ..stages.specs import Array

_MOST_PLAIN_VALUES = 4096


@dataclass(frozen=True)
class RungForecast:
    """What was expected of one rung before the first inference.

    Attributes:
        share: Of the inputs, those that it answers.
        latency_s, payload_bytes: Their means, with the rungs that passed them on.
    """

    share: float
    latency_s: float
    payload_bytes: float


@dataclass(frozen=True, kw_only=True)
class Record:
    """One inference, as logged. `Result` describes the fields."""

    id: str
    input: str
    version: str
    plan_id: str
    start_s: float
    cut: int
    placed: int
    codec: str
    payload_bytes: int
    abandoned_bytes: int
    latency_s: float
    predicted_s: float
    expected_s: float
    measured: Parts
    predicted: Parts
    emulated_s: float
    modelled_energy_j: float
    snr_db: tuple[float, ...]
    rates_bps: tuple[float, ...]
    read_at_s: tuple[float, ...]
    thresholds: tuple[float, ...]
    top1: Top1
    label: Label
    local: bool
    downloaded_bytes: int
    forecast_s: float | None = None
    forecast: Parts | None = None
    rounds: int = 1
    frame: int | None = None
    timestamp_s: float | None = None
    age_s: float | None = None
    dropped: int = 0
    audits_missed: int = 0
    way: str = ""
    score: Score = None
    provisional: bool = False
    rung_forecast: RungForecast | None = None


@dataclass(frozen=True, kw_only=True)
class Result(Record):
    """One inference. All but `output` and `detections` are also the fields of its line in a run log.

    Attributes:
        output: The model's own tuples, lists and dicts, with torch tensors, or NumPy arrays from the ONNX engine.
        detections: A detector's objects, the surest first. None for other models.
        id: The name under which the edge recorded it.
        input: The file's name, or what stands for one.
        version: The version of the model that answered.
        plan_id: The plan that was in force.
        start_s: When it began, on the link's clock.
        cut: How many of the model's stages the device ran for this answer. A smaller picture's do not count.
        placed: How many stages the device held.
        way: How the answer was got: "device" ran the whole model, "features" sent the tensors at a cut,
            "picture" the resized pixels, and "file" the picture's own file. With "exit" or "draft" the device answered
            early, and only the best class or the labels are certified: the scores are estimates. In a stream, "packets"
            forwarded the source's own video, "video" coded the frame against earlier ones, and "reused" repeats the
            answer of an earlier frame that looked the same. The oldest logs leave it empty.
        codec: That of the last round. For an early answer, the name of its exit or draft.
        rounds: How many uploads got a reply. The edge asks for more where its answer is close.
        payload_bytes: What was sent, over all rounds.
        abandoned_bytes: What was sent of uploads that a race or a deadline gave up.
        latency_s: Wall time from the call until the output is in hand. Only writing its line to a log comes after.
        forecast_s: The run's mean latency, as expected before its first inference. With a forced cut it is that cut's.
            In a stream that begins on a camera's way, it is that ladder's. Logs of format 1 have none.
        rung_forecast: That forecast's `share`, `latency_s` and `payload_bytes` for the rung that answered. None if it
            expected no input to end there.
        predicted_s: An estimate made afterwards, for the cut and channel that this inference met, from earlier ones.
        expected_s: The plan's mean latency by recent estimates, before the channel was seen.
        measured, forecast, predicted: The `Parts` of `latency_s`, of `forecast_s` and of `predicted_s`.
        emulated_s: How much of the latency was deliberate waiting, for an emulated link or CPU.
        modelled_energy_j: Compute and transmit times multiplied by assumed powers. It is not measured.
        snr_db: The reading at each cut reached; empty where the link gives only a rate.
        rates_bps: The rate at each of those readings.
        read_at_s: When each was taken, from the start.
        thresholds: The linear SNR at which each cut sends; empty for rules that have none.
        top1: The best class, or one for each row of a batch. None if the model has no class scores, or they hold a NaN.
        label: The name of that class or of each, if the model has names.
        score: That class's chance from 0 to 1, or each one's. Logits go through a softmax, or for the kind `labels` a
            sigmoid. With `reply`, the oldest edges give none.
        provisional: No gate accepted this answer, but the deadline came or the edge was away. It is not certified.
        local: The edge could not be reached, so the device finished alone and the edge has no result.
        downloaded_bytes: Programs and weights fetched since the device started.
        frame: In a stream, its place from 0. A window of frames has that of its last. None for a lone input.
        timestamp_s: The frame's time in the video, or for other iterables since the first frame was read.
        age_s: From the frame's arrival until its answer, and all those before it, were in hand.
        dropped: How many frames a live stream had dropped before this one, in all.
        audits_missed: How many audits had fallen due and not been done, since the device started.
    """

    output: Any = field(repr=False, compare=False)
    detections: tuple[Detection, ...] | None = field(default=None, repr=False)
    # No field, so that `dataclasses.asdict` gives plain data. `dataclasses.replace` still hands it on.
    _contents: InitVar[Contents] = Contents()  # noqa: RUF009 (it is immutable)

    def __post_init__(self, contents: Contents) -> None:
        object.__setattr__(self, "_contents", contents)

    def __getattr__(self, name: str) -> Any:
        """Only a field that `lazy_result` has left for later comes here."""
        if name not in self.__dataclass_fields__ or name not in (fields := _filled_in(self)):
            raise AttributeError(f"'Result' object has no attribute {name!r}")
        return fields[name]

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        return _filled_in(self)

    def __getstate__(self) -> dict[str, Any]:
        return dict(_filled_in(self))

    def top(self, count: int = 5) -> Top:
        """Returns the best `count` classes as `ClassScore`s, the best first, or such a tuple for each row of a batch.

        It is empty for a model without classes. With a short `reply` it holds no more classes than were fetched.
        """
        ranking = contents_of(self).ranking
        return () if ranking is None else ranking.top(whole_number("count", count, 0, 2**31))

    @property
    def embedding(self) -> Array | None:
        """The answer as a NumPy vector, or a row for each input of a batch. None unless its kind is `embedding`."""
        return contents_of(self).embedding


_OWN_FIELDS: Callable[[Result], dict[str, Any]] = vars(Record)["__dict__"].__get__


def lazy_result(fields: dict[str, Any], others: Callable[[], dict[str, Any]]) -> Result:
    """A result whose `others` are worked out when one is first asked for. Most callers want only the answer."""
    result = object.__new__(Result)
    _OWN_FIELDS(result).update(fields, _others=others)
    return result


def _filled_in(result: Result) -> dict[str, Any]:
    fields = _OWN_FIELDS(result)
    if (others := fields.get("_others")) is not None:
        fields.update(others())
        fields.pop("_others", None)
    return fields


@dataclass(frozen=True)
class Audit:
    """A lossy answer, held against the exact one.

    Attributes:
        id: That of the inference.
        number: Its place among the device's inferences.
        agreement: From 0 to 1, by the calibration's metric.
        payload_bytes, encode_s, edge_s: What the audit cost the link, the device and the edge.
        caution: The share by which thresholds stand above the calibration's after it.
        weight: How much it counts among others: for a detector its sure boxes, which may be none, and otherwise 1.
    """

    id: str
    number: int
    agreement: float
    payload_bytes: int
    encode_s: float
    edge_s: float
    caution: float
    weight: float = 1.0


@dataclass(frozen=True, kw_only=True)
class PlanRecord:
    """A plan and its setting, logged before the first inference that follows it.

    `input_bytes` is what an exact input would send, as its file or its pixels. Older logs leave it 0.
    """

    plan_id: str
    model: str
    version: str
    untrained: bool
    multiply_adds: tuple[int, ...]
    link: str
    emulated_link: bool
    reports_snr: bool
    slowdown: float
    scenario: str
    engine: str
    machine: str
    problem: Problem
    policy: str
    placed: int
    thresholds: tuple[float, ...]
    cost_by_placed: tuple[float, ...]
    cut_probabilities: tuple[float, ...]
    expected_s: float
    download_s: float
    cpu_mhz: float | None = None
    answer: str = ""
    input_bytes: float = 0.0


def contents_of(result: Result) -> Contents:
    """Its answer, as its kind read it."""
    contents: Contents = _OWN_FIELDS(result)["_contents"]
    return contents


def fields_of(result: Result) -> dict[str, Any]:
    """All but its `output`, as plain data. `top`, `embedding` or `values` holds the answer, by its kind."""
    fields = asdict(replace(result, output=None))
    del fields["output"]

    ranking, embedding, values = contents_of(result)
    fields["top"] = ranking and _plain(ranking.top(ranking.usual_count))
    fields["embedding"] = None if embedding is None else embedding.tolist()
    fields["values"] = values and {
        name: array.tolist() if array.size <= _MOST_PLAIN_VALUES else None for name, array in values.named()
    }
    return fields


def _plain(top: Top | ClassScore) -> Any:
    return asdict(top) if isinstance(top, ClassScore) else list(map(_plain, top))


def thresholds_of(rule: Rule) -> tuple[float, ...]:
    """The SNR at which each cut sends, for a rule that has such."""
    return rule.thresholds if isinstance(rule, ThresholdRule) else ()


def _version_needed(record: Record) -> int:
    """An older reader would take a provisional answer for a certified one."""
    return 4 if record.provisional else 2 if isinstance(record.top1, tuple) else 1


INFERENCE_LINE = Format("run-inference", 4, Record, _version_needed)
AUDIT_LINE = Format("run-audit", 1, Audit)
PLAN_LINE = Format("run-plan", 1, PlanRecord)
