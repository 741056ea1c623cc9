"""What a calibration does for a classifier, as a user thinks of it: where inputs stop, and how each class fares."""

from collections.abc import Iterator
from itertools import accumulate

from rich.console import Console
from rich.markup import escape
from rich.table import Table

from ...models.answers import Classes, kind_judging
from ...models.answers.kind import listed
from ...models.proposing import judge_of_early
from ...payloads.calibration import Calibration
from ...payloads.ladders import Draft, EarlyRung, Ladder
from ...stages.manifest import Manifest
from ..show.rungs import rung_title
from .classes import ENOUGH_OF_A_CLASS, rare_classes
from .pricing import leaves_most
from .wishes import Wishes

_MOST_CLASSES = 30
_BAR_WIDTH = 20


def show_ladders(console: Console, calibration: Calibration, manifest: Manifest) -> None:
    """Print the mixed ladder that needs no link, and the smallest that leaves most of the work to the edge."""
    mixed = [one for one in calibration.ladders if one.is_mixed and not one.is_for_streams]
    alone = [one for one in mixed if not any(step.rung.uses_link for step in one.steps)]
    sending = [one for one in mixed if leaves_most(one, manifest) and (calibration.file_bytes or not one.needs_file)]
    if alone:
        best = min(alone, key=lambda one: _work_share(one, calibration, manifest))
        _show(console, "On a slow link, with the whole model on the device:", best, calibration, manifest)
    if sending:
        best = min(sending, key=lambda one: _mean_bytes(one, calibration))
        _show(console, "With the edge's help, in the fewest bytes:", best, calibration, manifest)


def show_classes(console: Console, calibration: Calibration, manifest: Manifest) -> None:
    """Print how many inputs each class had, and how many kept their answer. Of many classes, those that lost most."""
    if not calibration.classes:
        return
    judge = kind_judging(manifest, calibration.metric)
    worst = sorted(calibration.classes, key=lambda one: (not one.is_protected, one.kept - one.tested, -one.count))
    shown = calibration.classes
    if len(shown) > _MOST_CLASSES:
        shown = tuple(one for one in worst[:_MOST_CLASSES] if one.is_protected or one.kept < one.tested)

    table = Table("class", box=None, pad_edge=False)
    for heading in ("inputs", "tested", "kept their answer"):
        table.add_column(heading, justify="right")
    for one in shown:
        name = escape(judge.class_name(one.index)) + (" (protected)" if one.is_protected else "")
        table.add_row(name, str(one.count), str(one.tested), str(one.kept))
    if others := [one for one in calibration.classes if one not in shown]:
        sums = (sum(getattr(one, name) for one in others) for name in ("count", "tested", "kept"))
        table.add_row(f"{len(others)} {'other ' if shown else ''}classes", *map(str, sums))
    console.print(table)
    console.print(
        "The budget is over all inputs, so a rare class may lose more. --protect CLASS certifies it for one alone.\n"
    )


def early_notes(calibration: Calibration, manifest: Manifest, wishes: Wishes) -> Iterator[str]:
    """Why there are no exits or no draft, or what those that there are cannot know."""
    judge = judge_of_early(manifest, calibration.metric)
    if judge is None or calibration.budget == 1:
        return
    ways = {one.way for one in calibration.proposers}
    rare = _rare_text(calibration, judge)
    if rare and any(one.pooling for one in calibration.proposers):
        yield f"Beware: {rare}. A learnt head may give their inputs another class's name, whatever the budget."
    elif rare and not wishes.exits and (wishes.exits is None or (wishes.draft and Draft.name not in ways)):
        lacking = (
            "exits" if not wishes.draft or Draft.name in ways else "exits, and no head for the draft's other classes"
        )
        yield f"There are no {lacking}: {rare}. Give more of those, or calibrate with --exits to learn heads even so."
    elif wishes.draft and Draft.name not in ways:
        yield "The draft is not offered, since it could answer nothing within the budget. Give a better one."
    elif wishes.exits is not False and not ways:
        cure = "Give more inputs." if wishes.exits else "Give more inputs, or calibrate with --exits to offer the best."
        yield f"There are no exits, since none saved time within the budget. {cure}"


def _rare_text(calibration: Calibration, judge: Classes) -> str:
    counts = {one.index: one.count for one in calibration.classes}
    rare = rare_classes(judge, counts, calibration.input_count)
    names = listed([f"{judge.class_name(index).partition(',')[0]} ({counts.get(index, 0)})" for index in rare])
    return f"a head needs {ENOUGH_OF_A_CLASS} inputs of each class, and there are too few of {names}" if rare else ""


def _show(console: Console, title: str, ladder: Ladder, calibration: Calibration, manifest: Manifest) -> None:
    table = Table(box=None, pad_edge=False, show_header=False)
    for justify in ("left", "right", "left"):
        table.add_column(justify=justify)
    for share, (rung, gate, *_) in ladder.shares():
        stops = share * (1 - gate.passed_share)
        table.add_row(
            f"  {escape(rung_title(rung.name, rung.cut, rung.codec))}", f"{stops:.0%}", "#" * round(_BAR_WIDTH * stops)
        )

    savings = f"The device does {_work_share(ladder, calibration, manifest):.0%} of the model's work"
    if size_bytes := _mean_bytes(ladder, calibration):
        plain_bytes = calibration.file_bytes or min(one.mean_bytes for one in _exact_inputs(calibration))
        plain = "file" if calibration.file_bytes else "exact input"
        savings += f", and sends {size_bytes / 1e3:,.1f} kB: {size_bytes / plain_bytes:.0%} of the {plain}"
    console.print(title)
    console.print(table)
    console.print(f"  {savings}.\n  Agreement: {ladder.agreement:.1%}.\n")


def _exact_inputs(calibration: Calibration) -> Iterator[Ladder]:
    return (one for one in calibration.ladders if one.is_exact and one.first.cut == 0)


def _mean_bytes(ladder: Ladder, calibration: Calibration) -> float:
    *_, (last_share, _) = ladder.shares()
    return ladder.mean_bytes + (last_share * calibration.file_bytes if ladder.needs_file else 0.0)


def _work_share(ladder: Ladder, calibration: Calibration, manifest: Manifest) -> float:
    """The device's multiplications for an input, over those of the whole model."""
    reach = list(accumulate((stage.multiply_adds for stage in manifest.stages), initial=0))
    networks = {one.rung: one.network for one in calibration.proposers}
    work, cut = 0.0, 0
    for share, (rung, *_) in ladder.shares():
        network = networks.get(rung) if isinstance(rung, EarlyRung) else None
        own = sum(stage.multiply_adds for stage in network.stages) if network else 0
        work += share * (own + max(reach[rung.cut] - reach[cut], 0))
        cut = max(rung.cut, cut)
    return work / (reach[-1] or 1)
