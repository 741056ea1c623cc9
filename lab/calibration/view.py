"""A calibration as a table, with what its sample can promise."""

import math

from rich.console import Console
from rich.table import Table
from scipy.stats import beta

from ...payloads.calibration import Calibration
from ...payloads.delivery import stage_files
from ...stages.model import SplitModel
from ..plan_view import size_text
from .agreement import MEANINGS


def lower_bound(agreement: float, count: int) -> float:
    """The one-sided 95% Clopper-Pearson bound on a share that was observed on `count` inputs."""
    return float(beta.ppf(0.05, agreement * count, (1 - agreement) * count + 1)) if agreement > 0 else 0.0


def caveat(calibration: Calibration) -> str:
    """How little the held-out inputs can promise."""
    count, budget = calibration.held_out_count, calibration.budget
    if calibration.metric != "top1":
        unseen = 1 - lower_bound(1.0, count)
        return (
            f"Agreement is a mean over {count} held-out inputs. At 95% confidence, up to {unseen:.1%} of inputs "
            "could fare worse than any of them."
        )
    least = math.ceil(budget * count - 1e-9) / count
    return (
        f"{count} held-out inputs promise little: at 95% confidence, a codec that just passed on them agrees on "
        f"at least {lower_bound(least, count):.1%} of inputs like them, and one that never differed on at least "
        f"{lower_bound(1.0, count):.1%}. More inputs narrow that."
    )


def show_calibration(console: Console, calibration: Calibration, model: SplitModel) -> None:
    """Print each cut's smallest choice, its other choices, and the size of the weights."""
    table = Table(box=None, pad_edge=False)
    for heading in ("cut", "raw, kB", "smallest", "kB", "ratio", "coding, ms", "agreement", "others"):
        table.add_column(heading, justify="left" if heading in ("smallest", "others") else "right")
    for cut, (*others, best) in enumerate(calibration.cuts):
        raw_bytes = next(choice.size_bytes for choice in (*others, best) if choice.codec == "raw")
        table.add_row(
            str(cut),
            f"{raw_bytes / 1e3:,.1f}",
            best.codec,
            f"{best.size_bytes / 1e3:,.2f}",
            f"{raw_bytes / (best.size_bytes or 1):.1f}",
            f"{(best.encode_s + best.decode_s) * 1e3:.2f}",
            f"{best.agreement:.1%}",
            " ".join(choice.codec for choice in reversed(others)),
        )
    console.print(table)
    whole_bytes = sum(stage.weights.size_bytes for stage in model.manifest.stages)
    sent_bytes = sum(blob.size_bytes for _, (blob, _) in stage_files(model, "torch", calibration))
    console.print(f"Agreement ({calibration.metric}) is {MEANINGS[calibration.metric]}.")
    console.print(f"Weights travel as {calibration.weights}: {size_text(sent_bytes)} of {size_text(whole_bytes)}.")
