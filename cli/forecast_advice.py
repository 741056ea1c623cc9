"""What a forecast had to leave out, and the command to run after it."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import click

from ..lab.calibration.certifying import LEAST_INPUTS, Test
from ..lab.calibration.classes import ENOUGH_OF_A_CLASS
from ..lab.forecast.view import Forecast, NextStep
from ..payloads.calibration import CALIBRATION, Calibration
from .own_edge import OwnEdge
from .scenario_options import given_flags

_ENOUGH_INPUTS = Test(0.98, 0, binary=True).needed_count
_MOST_NAMED_INPUTS = 3
_FOR_THE_DEVICE = ("result_at", "reply", "tls", "authority", "certificate", "key", "token_file", "insecure")


@dataclass(frozen=True)
class Asked:
    """What the command was given.

    Attributes:
        edge: It has a calibration only if that lasts.
        wishes: The flags for a calibration, and `made` the one that it made.
    """

    edge: OwnEdge
    inputs: Sequence[str]
    file_count: int
    has_video: bool
    may_calibrate: bool
    wishes: Sequence[str]
    made: Calibration | None = None

    def why_not_calibrating(self) -> str:
        """The reason with its cure, or "" if it calibrates."""
        edge = self.edge
        if edge.calibration:
            return "--calibration names one already."
        if not edge.model:
            return "that takes the model itself. Give --model and your pictures, or the edge a --calibration."
        if not self.may_calibrate:
            return "--no-calibrate was given."
        if edge.chosen_weights == "random":
            return "the weights are random. Give --weights default, or your own."
        if self.has_video:
            return "a video takes long. Run `splitwire calibrate` on it, and give that as --calibration."
        if self.file_count < LEAST_INPUTS:
            return (
                f"that takes at least {LEAST_INPUTS} inputs, and there are {self.file_count}. "
                f"Give {_ENOUGH_INPUTS - self.file_count} more to certify 98%."
            )
        return ""

    def with_calibration(self, path: str, is_kept: bool) -> Self:
        """The same, once it has made this one."""
        return replace(
            self, edge=replace(self.edge, calibration=path if is_kept else None), made=CALIBRATION.load(path)
        )

    def advise(self, forecast: Forecast) -> None:
        """Fill in its `left_out` and its `next_step`."""
        if not forecast.is_calibrated:
            forecast.left_out.append(
                "Left out: early answers, small uploads, and the JPEG and WebP scripts. Most of the gain is there. "
                f"Nothing was calibrated, since {self.why_not_calibrating()}"
            )
        elif (made := self.made) and not made.certified:
            more_count = max(made.needed_count - made.input_count, 1)
            forecast.left_out.append(
                f"With {made.input_count} inputs the agreement is not certified, and ladders lean safe. "
                f"Give {more_count} more. Exits are left out until then, and do best with over 1,000."
            )
        elif forecast.lacks_picture_scripts and not self.has_video:
            cure = "" if made else " If the calibration is older than this program, make it again."
            forecast.left_out.append(f"The calibration knows no JPEG or WebP script that reaches its budget.{cure}")
        if (made := self.made) and made.certified and made.classes and not made.proposers:
            forecast.left_out.append(
                "Left out: early answers, where most of the gain is. The calibration found none. Exits need "
                f"{ENOUGH_OF_A_CLASS} or more inputs of every class. Or give a much smaller model as --draft."
            )
        forecast.next_step = self._next_step(forecast)

    def _next_step(self, forecast: Forecast) -> NextStep:
        edge = self.edge
        inputs = list(self.inputs) if 0 < len(self.inputs) <= _MOST_NAMED_INPUTS else ["PICTURES"]
        model = edge.model_flags if edge.model else ["--model", "MODEL"]
        lead = "Next:" if forecast.verdict.gains or forecast.video_verdict else "To run splitwire even so:"
        if not forecast.is_calibrated:
            lead = f"Next, with {'your video' if self.has_video else f'{_ENOUGH_INPUTS} inputs or more'}:"
            model = ["default" if word == "random" else word for word in model]
            return _step(lead, "calibrate", *inputs, *model, "--out", "calibration.json")
        if edge.address:
            return _step(lead, "device", *inputs, "--edge", edge.address, "--engine", edge.engine, *_device_flags())
        if edge.calibration:
            return _step(lead, "edge", *model, "--calibration", edge.calibration)
        return _step(lead, "calibrate", *inputs, *model, *self.wishes, "--out", "calibration.json")


def _step(lead: str, *words: str) -> NextStep:
    return NextStep(lead, shlex.join(["splitwire", *words]))


def _device_flags() -> list[str]:
    """Those that were given, and without which a device would not connect or would do something else."""
    values = click.get_current_context().params
    words = []
    for name in _FOR_THE_DEVICE:
        if flag := given_flags([name]):
            words += [flag] if values[name] is True else [flag, str(values[name])]
    return words
