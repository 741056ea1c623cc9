"""A calibration as a table, with what its sample can promise."""

import math

from rich.console import Console
from rich.table import Table

from ...models.answers import kind_judging
from ...payloads.calibration import Calibration
from ...payloads.delivery import stage_files
from ...payloads.ladders import Ladder, Reuse, Video, usual_rung_class
from ...stages.model import SplitModel
from ..show.plan_view import size_text
from . import neighbours
from .early_view import show_classes, show_ladders
from .footage import STRETCH_S

_DECODINGS = {
    "cropped": "resize only the part of a picture file that the model sees",
    "gently shrunk": "shrink large JPEG files somewhat while decoding them",
    "shrunk": "shrink large JPEG files while decoding them",
    "scaled": "convert and resize a video's frames in one step",
}


def verdict(calibration: Calibration) -> str:
    """What the held-out inputs promise."""
    count = calibration.held_out_count
    if calibration.proposers and not calibration.certified:
        count = calibration.early_count
    budget = f"{100 * calibration.budget:g}%"
    if calibration.budget == 1:
        return "Nothing lossy can be shown to agree always, so everything travels exactly."
    if calibration.certified:
        boxed = f", {calibration.boxed_count} of them with boxes" if calibration.boxed_count else ""
        early = ""
        if calibration.proposers:
            early = f" The ladders with early answers passed one test together, on {calibration.early_count}."
        if protected_count := sum(one.is_protected for one in calibration.classes):
            early += f" {'Each' if protected_count > 1 else 'The'} protected class keeps that budget by itself too."
        return (
            f"Certified: each choice keeps at least {budget} agreement at 95% confidence, by an exact test on {count} "
            f"inputs that nothing was fitted on{boxed}.{early} That holds for inputs like these."
        )
    if calibration.video_s:
        minutes = math.ceil(max(calibration.needed_count * STRETCH_S, calibration.needed_video_s) / 60)
        return (
            f"The budget is not certified: {calibration.video_s:.0f} s of video cannot show {budget} at 95% "
            f"confidence, so the choices lean safe. That takes at least {minutes} minutes like these, and --max-inputs "
            f"{calibration.needed_count} or more."
        )
    if 0 < calibration.boxed_count < count:
        return (
            f"The budget is not certified: only {calibration.boxed_count} of the {count} held-out inputs hold a box, "
            f"too few to show {budget} of the boxes at 95% confidence, so the choices lean safe. Give inputs with more "
            f"objects, or at least {calibration.needed_count} like these, with --max-inputs as high."
        )
    return (
        f"The budget is not certified: {count} held-out inputs cannot show {budget} at 95% confidence, so the choices "
        f"lean safe. Give at least {calibration.needed_count} inputs; twice as many allow smaller payloads."
    )


def show_calibration(console: Console, calibration: Calibration, model: SplitModel) -> None:
    """Print the best whole ladders, each class, the smallest choice of each cut, and the size of the weights."""
    show_ladders(console, calibration, model.manifest)
    show_classes(console, calibration, model.manifest)
    table = Table(box=None, pad_edge=False)
    rounds_heading = "neighbours" if calibration.neighbours else "rounds"  # embeddings travel in one round
    for heading in ("cut", "raw, kB", "smallest", "kB", "ratio", rounds_heading, "agreement", "others"):
        table.add_column(heading, justify="left" if heading in ("smallest", "others") else "right")
    ladders = [ladder for ladder in calibration.ladders if not ladder.is_for_streams and not ladder.is_mixed]
    for cut in sorted({ladder.first.cut for ladder in ladders if not ladder.is_exact}):
        own = sorted((ladder for ladder in ladders if ladder.first.cut == cut), key=lambda ladder: ladder.mean_bytes)
        best, *others = own
        raw_bytes = next(ladder.mean_bytes for ladder in own if ladder.first.codec == "raw")
        table.add_row(
            str(cut),
            f"{raw_bytes / 1e3:,.1f}",
            _name(best),
            f"{best.mean_bytes / 1e3:,.2f}",
            f"{raw_bytes / (best.mean_bytes or 1):.1f}",
            f"{calibration.neighbours[cut]:.1%}" if calibration.neighbours else f"{best.mean_rounds:.2f}",
            f"{best.agreement:.1%}",
            " ".join(map(_name, others)),
        )
    if table.rows:
        console.print(table)
        console.print(
            "Other cuts travel exactly. A + starts coarse, and sends more on a near tie; kB covers all rounds."
        )
    else:
        console.print("No lossy codec kept the budget, so every cut travels exactly.")
    whole_bytes = sum(stage.weights.size_bytes for stage in model.manifest.stages)
    sent_bytes = sum(blob.size_bytes for _, (blob, _) in stage_files(model, "torch", calibration))
    judge = kind_judging(model.manifest, calibration.metric)
    console.print(f"Agreement ({calibration.metric}) is {judge.metric_meaning}.")
    if calibration.neighbours and table.rows:
        console.print(
            f"Neighbours is the share of an input's {neighbours.COUNT} nearest among the others that stay the same. "
            "It is measured, and not certified."
        )
    console.print(f"Weights travel as {calibration.weights}: {size_text(sent_bytes)} of {size_text(whole_bytes)}.")
    if calibration.decoding != "exact":
        console.print(f"Devices {_DECODINGS[calibration.decoding]}. Every agreement above includes that.")
    for ladder in calibration.ladders:
        if ladder.is_for_streams:
            console.print(_stream_text(ladder), soft_wrap=True)
    if calibration.needed_video_s and not calibration.is_for_video:
        console.print("Neither reusing answers nor coding frames as video kept the budget.")


def _stream_text(ladder: Ladder) -> str:
    doings = []
    for rung, gate, *_ in ladder.steps:
        if isinstance(rung, Reuse):
            doings.append(
                f"reuse the last answer for {1 - gate.passed_share:.0%} of its frames (threshold {gate.threshold:g})"
            )
        elif isinstance(rung, Video):
            doings.append(f"send video at CRF {rung.crf}, in {ladder.mean_bytes / 1e3:.2f} kB a frame")
    return f"A stream may {' and '.join(doings)}: {ladder.agreement:.1%} agreement."


def _name(ladder: Ladder) -> str:
    rung = ladder.first
    name = rung.codec if type(rung) is usual_rung_class(rung.cut) else f"{rung.name}:{rung.codec}"
    return f"{name}+" if ladder.steps[1:] else name
