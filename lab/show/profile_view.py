"""A machine's profile, in the terminal."""

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ...base.text import printable
from ...models.timing import MachineProfile, Timing
from .plan_view import size_text


def show_profile(console: Console, profile: MachineProfile) -> None:
    """Print each stage's time and the cost of sending after it."""
    console.print(printable(f"{profile.model} on {profile.machine}, {profile.engine} engine"), style="bold")
    table = Table(box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0))
    table.add_column("cut", justify="right")
    table.add_column("after", max_width=20, no_wrap=True)
    for heading in ("time, ms", f"sends ({profile.codec})", "encode, ms", "decode, ms"):
        table.add_column(Text(printable(heading)), justify="right")
    steps = zip(("preprocessing", *profile.stage_names), (profile.preprocess, *profile.stages), strict=True)
    for number, ((name, time), cut) in enumerate(zip(steps, profile.cuts, strict=True)):
        coding = (f"{part.mean_s * 1e3:.3f}" for part in (cut.encode, cut.decode))
        table.add_row(str(number), Text(printable(name)), _with_spread(time), size_text(cut.size_bytes), *coding)
    console.print(table)
    console.print(f"All stages: {sum(stage.mean_s for stage in profile.stages) * 1e3:.2f} ms. +- is the deviation.")
    if call := profile.call:
        console.print(
            f"A call to the edge: {call.fixed_s * 1e3:.2f} ms, and {call.per_byte_s * 1e9:.2f} ms for each MB"
        )


def _with_spread(time: Timing) -> str:
    return f"{time.mean_s * 1e3:.3f} +- {time.std_s * 1e3:.3f}"
