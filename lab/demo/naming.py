"""The demo's second part: a trained model names a real photograph, split between the two ends."""

from typing import Any

from PIL import Image
from rich.console import Console

from ...base.errors import InputError
from ...base.text import printable
from ...link import parse_link
from ..preload import preloaded_device
from ..show.plan_view import size_text

MODEL = "efficientnet-lite0"
_CUT = 14  # the first whose tensor is far smaller than the picture
_CROP_SHARE = 224 / 256


def name_a_photograph(console: Console, edge: str, link: str, options: dict[str, Any]) -> None:
    """`options` go to the Device. Matplotlib ships the photograph, so nothing is downloaded."""
    from matplotlib.cbook import get_sample_data

    path = str(get_sample_data("grace_hopper.jpg", asfileobj=False))
    with Image.open(path) as portrait:  # a border, or the model's crop would leave little but the face
        side = round(max(portrait.size) / _CROP_SHARE)
        picture = Image.new("RGB", (side, side))
        picture.paste(portrait, ((side - portrait.width) // 2, (side - portrait.height) // 2))

    with preloaded_device(edge, parse_link(link), placed=_CUT, codec="raw", **options) as device:
        if device.model_name != MODEL or device.untrained:
            raise InputError(f"The edge at {edge} does not serve trained {MODEL}. Start it with --model {MODEL}.")
        result = device.infer(picture, cut=_CUT)

    console.print(
        f"The device ran {result.cut} of {device.stage_count} stages on a portrait of Rear Admiral Grace Hopper, "
        f"and sent {size_text(result.payload_bytes)}. The edge ran the rest.\n{path}",
        soft_wrap=True,
    )
    console.print(f"The answer: {printable(str(result.label))} ({result.score:.0%})", style="bold")
