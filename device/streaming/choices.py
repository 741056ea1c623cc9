"""What a stream may do with its frames."""

from typing import Literal, NamedTuple

from ...base.installed import has_pyav
from ...base.tuning import Audits, Sequences
from ...models.inputs import Input
from ...payloads.sequences.terms import SequenceSetting
from ..planning.deployment import Deployment
from ..settings import Settings


class Choice(NamedTuple):
    """How the frames that are run get their answer, and the `threshold` under which the others reuse it.

    With "alone" each goes by the plan, as a lone input would. The `setting` is the calibrated one that it comes from.
    """

    way: Literal["alone", "device", "packets", "video"]
    crf: int = 0
    threshold: int = 0
    setting: SequenceSetting | None = None


ALONE = Choice("alone")


def may_choose(settings: Settings, deployment: Deployment, forced_cut: int | None) -> bool:
    """Whether a stream is free to leave the plan's ways."""
    preprocessing = deployment.offer.manifest.preprocessing
    takes_frames = preprocessing is not None and preprocessing.picture_count == 1
    return takes_frames and settings.chooses_ways and forced_cut is None


def may_forward(settings: Settings, deployment: Deployment, forced_cut: int | None) -> bool:
    """Whether it may send video, and so whether a source's packets are worth keeping."""
    is_decoded = deployment.offer.stream_limits is not None
    return is_decoded and may_choose(settings, deployment, forced_cut) and not settings.features_only


def caution_steps(caution: float) -> int:
    """By how many steps the audits have made the calibrated settings finer."""
    return int(caution / Sequences.CAUTION_STEP)


def choices_for(frame: Input, settings: Settings, deployment: Deployment) -> list[Choice]:
    """Those that the source, the edge, its calibration and the audits so far allow."""
    offer = deployment.offer
    limits = offer.stream_limits if may_forward(settings, deployment, None) else None
    caution = deployment.estimator.caution
    is_trusted = caution <= Audits.MOST_CAUTION and bool(offer.sequences) and has_pyav()
    calibrated = [_with_caution(setting, caution) for setting in offer.sequences] if is_trusted else []
    reusing = [choice for choice in calibrated if choice.way == "device" and choice.threshold]

    choices = [ALONE, *reusing] if deployment.holds_all else [ALONE]
    if limits is None:
        return choices
    track = frame.coded.track if frame.coded else None
    if track and track.coding.codec in limits.decoders and track.pixel_count <= limits.most_pixels:
        choices += [choice._replace(way="packets") for choice in reusing] or [Choice("packets")]
    if (coding := [choice for choice in calibrated if choice.way == "video"]) and _can_code(limits.decoders):
        choices += coding
    return choices


def _with_caution(setting: SequenceSetting, caution: float) -> Choice:
    """Giving a way up would cost a hundred times the bytes, so audits that stray first make it finer."""
    steps = caution_steps(caution)
    crf_step, factor = Sequences.FINER
    threshold = int(setting.threshold * factor**steps)
    if setting.crf is None:
        return Choice("device", threshold=threshold, setting=setting)
    crf = max(setting.crf - steps * crf_step, min(Sequences.FINEST_CRF, setting.crf))
    return Choice("video", crf, threshold, setting)


def _can_code(decoders: tuple[str, ...]) -> bool:
    from ...payloads.sequences.coder import CODING, can_code

    return CODING.codec in decoders and can_code()
