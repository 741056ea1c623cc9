"""One look for every figure, and one way to write it. No pyplot, so no window opens and no global state changes.

with figure() as drawing:
    drawing.subplots().plot(x, y, label=name)
    save(drawing, "out.png")
"""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from ...base.errors import InputError
from ...base.stored import PathLike, write_atomic

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
FORMATS = ("png", "svg", "pdf")

_STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 11,
    "font.size": 10,
    "grid.color": "#E4E4E4",
    "legend.frameon": False,
    "savefig.dpi": 150,
    "svg.hashsalt": "splitwire",  # the same figure gives the same file
    "text.parse_math": False,  # a "$" in a user's stage name is a dollar sign
    "text.usetex": False,
}


@contextmanager
def figure(width_in: float = 7.0, height_in: float = 4.2) -> Iterator[Figure]:
    """A figure in the house style. Draw and save it inside the block, since ticks are made only when it is saved."""
    with matplotlib.rc_context(_STYLE):
        yield Figure(figsize=(width_in, height_in), layout="constrained")


def log_scale(axis: Any) -> None:
    """Make `axes.xaxis` or `axes.yaxis` logarithmic. Matplotlib's own labels for that are mathtext, which is off."""
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def format_of(path: PathLike) -> str:
    """The image format that a path's extension names. Call it early to refuse a bad path before any work."""
    extension = Path(path).suffix.lower().removeprefix(".")
    if extension not in FORMATS:
        raise InputError(f"Cannot tell the image format of {path}. End the name in .png, .svg or .pdf.")
    return extension


def render(drawing: Figure, image_format: str) -> bytes:
    """The figure as the content of an image file, without a date in it."""
    buffer = io.BytesIO()
    undated: dict[str, dict[str, Any]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")  # the character is drawn as a box
        drawing.savefig(buffer, format=image_format, metadata=undated.get(image_format))
    return buffer.getvalue()


def save(drawing: Figure, path: PathLike) -> None:
    """Write the figure in the format that the path's extension names."""
    write_atomic(path, render(drawing, format_of(path)))
