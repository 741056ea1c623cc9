"""`splitwire inspect`: list a model's stages, and check its cuts."""

import contextlib
import sys
from pathlib import Path
from typing import Any

import click

from ..base.errors import InputError
from .help import Command
from .model_options import check_options, input_shape_option, loading_options, optional_weights_option
from .output import console, notes, print_json


@click.command(cls=Command)
@click.argument("model")
@optional_weights_option
@input_shape_option
@loading_options
@check_options
@click.option("--verify", is_flag=True, help="Run every cut against the unsplit model, and fail if one differs.")
@click.option("--plot", type=click.Path(dir_okay=False, path_type=Path), help="Draw to a .png, .svg or .pdf file.")
@click.option("--json", "as_json", is_flag=True, help="Print only JSON.")
def command(
    model: str,
    weights: str | None,
    input_shape: Any,
    loading: dict[str, Any],
    check: bool,
    check_inputs: tuple[str, ...],
    verify: bool,
    plot: Path | None,
    as_json: bool,
) -> None:
    """List a model's stages, with their work, weights and bytes at each cut.

    MODEL is hf:ORG/NAME, hf:FOLDER, any torchvision model, alexnet-paper, autoencoder, mlp, efficientnet-lite0,
    timm:NAME, file.py:factory or package.module:factory. Stages do not depend on the values of the weights, so
    published ones are downloaded only if you give --weights default.

    \b
    splitwire inspect resnet18 --verify
    splitwire inspect net.py:build --input-shape 1x3x96x96 --plot stages.png
    """
    from ..lab.show.inspection import describe, show_stages, verdict
    from ..models.zoo import load_model, needs_download

    if plot:
        from ..lab.show.plots import format_of

        format_of(plot)
    verification = refusal = None
    # A model's own code may print.
    with contextlib.redirect_stdout(sys.stderr):
        loaded = load_model(
            model, weights or ("random" if needs_download(model) else "default"), input_shape, **loading
        )
        try:
            split = loaded.split(check=check, check_inputs=check_inputs)
        except InputError as error:
            if not (verify and check):
                raise
            refusal, split = error, loaded.split(check=False)  # the figures show how far it is off
        if verify:
            from ..models.outputs import with_one_output
            from ..stages.verification import verify as verify_cuts

            verification = verify_cuts(with_one_output(loaded.module, loaded.output), split)
    if loaded.untrained:
        notes.print(f"{loaded.name} has seeded random weights: it is untrained.")
    if plot:
        from ..lab.show.inspection_plot import plot_stages

        plot_stages(plot, split)
    if as_json:
        print_json(describe(split, verification))
    else:
        show_stages(console, split)
    if verification and not verification.passed:
        raise click.ClickException(verdict(verification))
    if refusal:
        raise refusal
    if verification:
        (notes if as_json else console).print(verdict(verification))
