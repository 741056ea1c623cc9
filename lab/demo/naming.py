"""The demo's second part: a trained model names a real photograph, split between the two ends."""

from collections.abc import Callable
from typing import Any

from PIL import Image
from rich.console import Console

from ...base.errors import InputError
from ...base.text import printable
from ...device.device import deployment_of
from ...link import parse_link
from ...models.zoo.hub import Checkpoint
from ...models.zoo.recipe import extra
from ..preload import preloaded_device
from ..show.plan_view import size_text

MODEL = "timm/resnet18.a1_in1k"
PHOTOS_MODEL, PHOTOS_DRAFT = "timm/resnet50.a1_in1k", "timm/mobilenetv3_large_100.ra_in1k"  # as in the Makefile
STAND_IN = "alexnet"  # with random weights, it needs no download
_CROP_SHARE = 224 / 256


def why_unavailable(model: str = MODEL) -> str | None:
    """Why a trained model is neither in the hub's cache nor to be had from the hub. None once it is here."""
    try:
        extra("timm", "hf")
        Checkpoint(model).weights_files()
    except InputError as error:
        return str(error)
    return None


def obtainable(
    model: str, weights: str, draft: str | None, say: Callable[[str], object]
) -> tuple[str, str, str | None]:
    """The same, less those of the demo's own models that cannot be had. For a user's model that is an error instead."""
    if model in (MODEL, PHOTOS_MODEL) and weights == "default" and (reason := why_unavailable(model)):
        say(f"{reason} The demo goes on with an untrained {STAND_IN}.")
        return STAND_IN, "random", None
    if draft == PHOTOS_DRAFT and (reason := why_unavailable(draft)):
        say(f"{reason} The demo goes on without a draft.")
        return model, weights, None
    return model, weights, draft


def name_a_photograph(console: Console, edge: str, link: str, options: dict[str, Any]) -> None:
    """`options` go to the Device. Matplotlib ships the photograph."""
    from matplotlib.cbook import get_sample_data

    path = str(get_sample_data("grace_hopper.jpg", asfileobj=False))
    with Image.open(path) as portrait:  # a border, or the model's crop would leave little but the face
        side = round(max(portrait.size) / _CROP_SHARE)
        picture = Image.new("RGB", (side, side))
        picture.paste(portrait, ((side - portrait.width) // 2, (side - portrait.height) // 2))

    with preloaded_device(edge, parse_link(link), placed="all", codec="raw", **options) as device:
        manifest = deployment_of(device).offer.manifest
        if manifest.untrained or manifest.answer != "classes" or manifest.preprocessing is None:
            console.print(
                f"This part is left out, as the edge at {edge} serves no trained classifier of pictures. If it was "
                f"started with --model {MODEL}, its log says why it could not get that.",
                soft_wrap=True,
            )
            return
        picture_bytes = manifest.preprocessing.pixel_spec.size_bytes
        cuts = range(1, manifest.stage_count)
        result = device.infer(picture, cut=next((cut for cut in cuts if manifest.cut_bytes(cut) < picture_bytes), 0))

    console.print(
        f"The device ran {result.cut} of {device.stage_count} stages on a portrait of Rear Admiral Grace Hopper, "
        f"and sent {size_text(result.payload_bytes)}. The edge ran the rest.\n{path}",
        soft_wrap=True,
    )
    console.print(f"The answer: {printable(str(result.label))} ({result.score:.0%})", style="bold")
