"""`splitwire paper`: the paper's figures, and its numbers beside ours."""

from pathlib import Path
from typing import TYPE_CHECKING

import click
from rich import box
from rich.table import Table
from rich.text import Text

from ..base.csv_writer import write_csv
from .help import Command
from .output import console

if TYPE_CHECKING:
    from ..lab.paper.claims import Claim


@click.command(cls=Command)
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), default="paper-figures", help="The folder to write to."
)
@click.option("--format", "image_format", type=click.Choice(["png", "svg", "pdf"]), default="png", help="Image format.")
def command(out: Path, image_format: str) -> None:
    """Redraw the paper's figures and check its numbers.

    Writes Figures 7 to 14 of Yan, Bi and Zhang, "Optimal Model Placement and Online Model Splitting for Device-Edge
    Co-Inference", with a CSV for each, and claims.csv with the table that is printed.
    """
    from ..lab.paper.claims import CLOSE, check_claims
    from ..lab.paper.figures import write_figures
    from ..lab.paper.results import DISTANCES_M, FITTED_FLOOR_DB, USES, compute_study

    study = compute_study()
    claims = check_claims(study)
    write_csv(
        out / "claims.csv",
        ["figure", "statement", "paper", "snr_floor_db", "ours", "verdict"],
        [
            [claim.figure, claim.statement, claim.paper, floor_db, ours, claim.verdicts[floor_db]]
            for claim in claims
            for floor_db, ours in claim.ours.items()
        ],
    )
    written = write_figures(study, out, image_format)
    console.print(_table(claims))
    console.print(
        "\nOdd figures are of the autoencoder and even ones of AlexNet. The gap is the extra cost over the optimal "
        f"rule. The paper has no SNR floor, and without one its costs are infinite; {FITTED_FLOOR_DB:g} dB was fitted "
        "to the one number so marked. A number is reproduced if ours rounds to it. We read 'close' and 'stable' as "
        f"within {CLOSE:.0%}, and beside 'always' give the share of points at which it holds. Distances "
        f"({DISTANCES_M[0]} to {DISTANCES_M[-1]} m) and K ({', '.join(f'{uses:g}' for uses in USES)}) are our choice, "
        "and the verdicts on Figures 11 to 14 depend on them.\n"
    )
    console.print(f"Wrote {len(written)} figures, a CSV for each, and claims.csv to {out}", soft_wrap=True)


def _table(claims: "list[Claim]") -> Table:
    from ..lab.paper.claims import NOT_REPRODUCED
    from ..lab.paper.results import FLOORS_DB, floor_name

    table = Table(box=box.SIMPLE_HEAD, padding=0, show_edge=False)
    table.add_column("fig", justify="right")
    table.add_column("statement")
    table.add_column("paper", justify="right")
    for floor_db in FLOORS_DB:
        table.add_column(f" at {floor_name(floor_db)}")
    for claim in claims:
        cells = (
            Text.assemble(f"{claim.ours[floor_db]:>7} ", (verdict, "red" if verdict == NOT_REPRODUCED else "green"))
            for floor_db, verdict in claim.verdicts.items()
        )
        table.add_row(str(claim.figure), claim.statement, claim.paper, *cells)
    return table
