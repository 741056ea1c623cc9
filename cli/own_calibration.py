"""Flags for commands that calibrate their own edge's model, in a process that ends before anything is timed."""

import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import click

from ..base.errors import InputError
from .network_options import with_options
from .output import notes
from .scenario_options import given_flags

own_calibration_options = with_options(
    click.option(
        "--agreement",
        type=click.FloatRange(0, 1, min_open=True),
        default=0.98,
        metavar="SHARE",
        help="The budget to calibrate for.",
    ),
    click.option("--draft", metavar="MODEL", help="A smaller model to calibrate with, as for `splitwire calibrate`."),
)


def wish_flags(agreement: float, draft: str | None) -> list[str]:
    """The flags that were given for the calibration, to give them again."""
    return (["--agreement", repr(agreement)] if given_flags(["agreement"]) else []) + (
        ["--draft", draft] if draft else []
    )


def calibrated(inputs: Sequence[str], out: Path, flags: Sequence[str]) -> str:
    """The path of a new calibration: `out`, or a name like it if that is taken."""
    names = (out if number == 1 else out.with_stem(f"{out.stem}-{number}") for number in range(1, 10**9))
    path = next(one for one in names if not one.exists())
    flags = [*flags, "--out", str(path), "--json", "--for-caller"]
    command = [sys.executable, "-P", "-m", "splitwire.cli", "calibrate", *flags, "--", *inputs]
    if status := subprocess.run(command, stdout=subprocess.DEVNULL).returncode:
        if status < 0:
            raise InputError("Calibration was killed. Check the free memory, or give fewer pictures.")
        raise click.exceptions.Exit(status)  # it has said why
    return str(path)


def calibrated_for_demo(inputs: Sequence[str], out: Path, flags: Sequence[str], is_trained: bool) -> str | None:
    """The same, on those of the pictures that the demo does not run. None if there is nothing to calibrate."""
    from ..lab.calibration.certifying import LEAST_INPUTS
    from ..lab.demo.pictures import divided
    from ..models.inputs import find_inputs

    count = len(divided(find_inputs(inputs))[0])
    if not is_trained:
        notes.print("The weights are random, so nothing is calibrated, and little can be gained.")
    elif count < LEAST_INPUTS:
        notes.print("There are too few pictures to calibrate on, so little can be gained. Give some hundreds.")
    else:
        notes.print(f"Calibrating on {count} of the pictures. The others are run afterwards.")
        return calibrated(inputs, out, [*flags, "--for-demo"])
    return None


def refuse_unused(why: str) -> None:
    """Refuse the flags for a calibration that will not be made."""
    if flags := given_flags(["agreement", "draft"]):
        raise InputError(f"{flags} would have no effect, since nothing is calibrated: {why}")
