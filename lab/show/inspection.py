"""A model's stages as a table and as JSON."""

from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ...models.settling import told_kind
from ...stages.manifest import Manifest
from ...stages.model import SplitModel
from ...stages.specs import TensorSpec

if TYPE_CHECKING:
    from ...stages.verification import Verification


def input_specs(manifest: Manifest) -> tuple[TensorSpec, ...]:
    """What cut 0 sends: the 8-bit picture if the model takes one, and otherwise its input."""
    return (manifest.preprocessing.pixel_spec,) if manifest.preprocessing else manifest.cuts[0]


def describe(model: SplitModel, verification: "Verification | None") -> dict[str, Any]:
    """The stages, and the result of verifying them, as plain data. All sizes are of raw values."""
    manifest = model.manifest
    document: dict[str, Any] = {
        "model": manifest.name,
        "version": manifest.version,
        "untrained": manifest.untrained,
        "input_bytes": sum(spec.size_bytes for spec in input_specs(manifest)),
        "inputs": _tensors(manifest.cuts[0]),
        "answer": manifest.answer,
        "stages": [
            {
                "name": stage.name,
                "multiply_adds": stage.multiply_adds,
                "parameter_count": stage.parameter_count,
                "weights_bytes": sum(spec.size_bytes for spec in stage.weight_specs.values()),
                "output_bytes": manifest.cut_bytes(cut),
                "outputs": _tensors(manifest.cuts[cut]),
            }
            for cut, stage in enumerate(manifest.stages, 1)
        ],
        "tail": None,
    }
    if manifest.tail and model.tail:
        names = [".".join(map(str, path)) or "output" for path in manifest.tail.structure.paths()]
        document["tail"] = {"after": manifest.tail.after, "reason": model.tail.reason, "returns": names}
    if verification:
        document |= {
            "verified": verification.passed,
            "max_error": verification.max_error,
            "cut_errors": verification.cut_errors,
            "unfused_error": verification.unfused_error,
            "input_effect": verification.input_effect,
        }
    return document


def show_stages(console: Console, model: SplitModel) -> None:
    """Print one row for each cut: the stage before it, and what crosses it."""
    manifest, document = model.manifest, describe(model, None)
    stages = document["stages"]
    table = Table(box=box.SIMPLE, show_edge=False, pad_edge=False, collapse_padding=True, show_footer=True)
    table.add_column("cut", justify="right", no_wrap=True)
    table.add_column("after stage", "total", overflow="fold")
    table.add_column("mult-adds", _si(sum(s["multiply_adds"] for s in stages)), justify="right", no_wrap=True)
    table.add_column("weights", _si(sum(s["weights_bytes"] for s in stages), "B"), justify="right", no_wrap=True)
    table.add_column("sends", justify="right", no_wrap=True)
    table.add_column("tensors", overflow="fold")
    table.add_row("0", "(input)", "", "", _si(document["input_bytes"], "B"), _shapes(input_specs(manifest)))
    for cut, stage in enumerate(stages, 1):
        sends = Text(
            _si(stage["output_bytes"], "B"), "green" if stage["output_bytes"] < document["input_bytes"] else ""
        )
        sizes = _si(stage["multiply_adds"]), _si(stage["weights_bytes"], "B")
        table.add_row(str(cut), Text(stage["name"]), *sizes, sends, _shapes(manifest.cuts[cut]))
    if tail := document["tail"]:
        table.add_row("", "(tail, on the edge)", "", "", "", Text(", ".join(tail["returns"])))
    untrained = ", untrained" if manifest.untrained else ""
    console.print(Text(f"{manifest.name}: {len(stages)} stages, version {manifest.version}{untrained}", "bold"))
    console.print(table)
    console.print(Text(told_kind(manifest)))
    if tail:
        console.print(
            Text(f"All that follows {tail['after']} runs on the edge as your own code, since {tail['reason']}.")
        )


def verdict(verification: "Verification") -> str:
    """The result of verifying, in words."""
    cuts = len(verification.cut_errors)
    if not verification.passed:
        worst = verification.cut_errors.index(verification.max_error)
        return (
            f"The split model differs from the unsplit one, by up to {verification.max_error:.3g} (at cut {worst}). "
            "Look in forward for Python state or randomness, which an export freezes."
        )
    text = f"All {cuts} cuts are bit-equal to the unsplit model"
    if verification.max_error:
        text += f" without PyTorch's fused attention, and within {verification.max_error:.2g} of it with"
    if not verification.depends_on_input:
        return f"{text}, but that proves little: the output hardly depends on the input. Try --weights random."
    return f"{text}. Another input moves the output by {verification.input_effect:.3g}."


def _tensors(specs: tuple[TensorSpec, ...]) -> list[dict[str, Any]]:
    return [{"dtype": spec.dtype, "shape": spec.shape} for spec in specs]


def _shapes(specs: tuple[TensorSpec, ...]) -> str:
    shapes = [str(spec).removesuffix(" float32") for spec in specs]
    return ", ".join(shapes) if len(shapes) < 3 else f"{shapes[0]} and {len(shapes) - 1} more"


def _si(value: float, unit: str = "") -> str:
    for prefix in ("", "k", "M", "G"):
        if value < 999.5:
            return f"{value:.3g} {prefix}{unit}".rstrip()
        value /= 1000
    return f"{value:.3g} T{unit}"
