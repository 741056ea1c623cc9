"""A calibration as a table, with what its sample can promise."""

from itertools import accumulate
from operator import mul

from rich.console import Console
from rich.table import Table

from ...models.agreement import MEANINGS
from ...payloads.calibration import Calibration, every_ladder
from ...payloads.codecs import codec_named
from ...payloads.delivery import stage_files
from ...stages.model import SplitModel
from ..plan_view import size_text
from .search import mean_bytes


def verdict(calibration: Calibration) -> str:
    """What the held-out inputs promise."""
    count, budget = calibration.held_out_count, f"{100 * calibration.budget:g}%"
    if calibration.budget == 1:
        return "Nothing lossy can be shown to agree always, so everything travels exactly."
    if calibration.certified:
        boxed = f", {calibration.boxed_count} of them with boxes" if calibration.boxed_count else ""
        return (
            f"Certified: each choice keeps at least {budget} agreement at 95% confidence, by an exact test on {count} "
            f"inputs that nothing was fitted on{boxed}. That holds for inputs like these."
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
    """Print the smallest choice of each cut that has a lossy one, and the size of the weights."""
    table, ways = Table(box=None, pad_edge=False), list(every_ladder(calibration.cuts, calibration.ladders))
    for heading in ("cut", "raw, kB", "smallest", "kB", "ratio", "rounds", "agreement", "others"):
        table.add_column(heading, justify="left" if heading in ("smallest", "others") else "right")
    for cut in sorted({cut for cut, ladder in ways if not codec_named(ladder[0].codec).exact}):
        best, *others = sorted((ladder for at, ladder in ways if at == cut), key=mean_bytes)
        raw_bytes = next(choice.size_bytes for choice in calibration.cuts[cut] if choice.codec == "raw")
        table.add_row(
            str(cut),
            f"{raw_bytes / 1e3:,.1f}",
            best[0].codec + "+" * (len(best) > 1),
            f"{mean_bytes(best) / 1e3:,.2f}",
            f"{raw_bytes / (mean_bytes(best) or 1):.1f}",
            f"{1 + sum(accumulate((rung.more_share for rung in best), mul)):.2f}",
            f"{best[0].agreement:.1%}",
            " ".join(ladder[0].codec + "+" * (len(ladder) > 1) for ladder in others),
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
    console.print(f"Agreement ({calibration.metric}) is {MEANINGS[calibration.metric]}.")
    console.print(f"Weights travel as {calibration.weights}: {size_text(sent_bytes)} of {size_text(whole_bytes)}.")
