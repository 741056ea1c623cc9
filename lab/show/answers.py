"""An inference's answer for people: a few words in the terminal, and files to open."""

import colorsys
import io
import itertools
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ...base.stored import write_atomic
from ...device import Detection, Device, Result
from ...device.device import deployment_of
from ...device.records import contents_of
from ...models.answers import Kind
from ...models.answers.boxes import caption
from ...models.answers.geometry import source_maps
from ...models.answers.maps import class_shares
from ...models.answers.saving import save_outputs
from ...models.inputs import Input
from ...stages.specs import Array
from ...stages.structure import Outputs, Structure, to_array
from .labels import Rectangle, label_places

_CLASSES_NAMED = 10
_LEAST_SIDE = 480  # smaller pictures are enlarged, so that names fit on them
_TINT = 0.5
_SUFFIXES = ("npz", "png", "mp4", "jsonl")


class Answers:
    """Describes a device's results, and saves them in any `folder`. Boxes under `min_score` are not shown."""

    def __init__(self, device: Device, folder: Path | None, min_score: float) -> None:
        self._device = device
        self._folder = folder
        self._min_score = min_score
        self._given_names: set[str] = set()

    def summary(self, result: Result) -> str:
        """The answer in a few words, as its kind describes it."""
        ranking = contents_of(result).ranking
        if ranking is None or result.top1 is None:
            return self._kind.describe(_outputs(result), self._min_score)
        return self._kind.describe_ranking(ranking, self._min_score)

    def save(self, result: Result, source: Input) -> None:
        """Write NAME.npz, and NAME.png if there is anything to draw. No file is overwritten."""
        if self._folder is None:
            return
        folder = self._folder
        outputs = _outputs(result)
        name = self.free_name(result.input)
        save_outputs(folder / f"{name}.npz", outputs)
        read = partial(source.picture, self._device.preprocessing)
        drawn = self._drawn(result, outputs, read)
        if drawn is None and result.top1 is not None and self._device.preprocessing and (picture := read()):
            drawn = self.on_frame(result, picture)
        if drawn is not None:
            drawn.save(file := io.BytesIO(), "PNG", compress_level=1)
            write_atomic(folder / f"{name}.png", file.getvalue())

    def free_name(self, source: str) -> str:
        """A name like the source's that no saved file has, and no video that is under way."""
        folder = self._folder or Path()
        stem = re.sub(r'[\x00-\x1f:*?"<>|\ud800-\udfff]', "_", Path(source).stem)[:60]
        names = (stem if number == 1 else f"{stem}-{number}" for number in itertools.count(1))
        return next(
            name
            for name in names
            if name not in self._given_names and not any((folder / f"{name}.{suffix}").exists() for suffix in _SUFFIXES)
        )

    def video_path(self, source: str) -> Path | None:
        """Where to save a video, if anywhere. Its file appears only with its first frame."""
        if self._folder is None:
            return None
        name = self.free_name(source)
        self._given_names.add(name)
        return self._folder / f"{name}.mp4"

    def on_frame(self, result: Result, picture: Image.Image) -> Image.Image:
        """A video's frame with its boxes or its mask drawn on it, or else the answer in words."""
        picture = picture.convert("RGB")
        if (drawn := self._drawn(result, _outputs(result), lambda: picture)) is not None:
            return drawn
        picture, _, draw, font = _canvas(picture)
        _tag(draw, font, (4, 4), self.summary(result), (255, 255, 255))
        return picture

    def _drawn(self, result: Result, outputs: Outputs, source: Callable[[], Image.Image | None]) -> Image.Image | None:
        preprocessing = self._device.preprocessing
        classes = self._kind.class_map(outputs)
        if preprocessing is None or (classes is None and result.detections is None) or not (picture := source()):
            return None
        if classes is not None:
            if not (preprocessing.fit == "pad" and classes.shape[::-1] == picture.size):
                classes = source_maps(classes + 1, preprocessing, picture.size) - 1
            return self._with_mask(picture, classes)
        return self._with_boxes(
            picture, self._sure(result), {name.rpartition(".")[2]: one for name, one in outputs.named()}
        )

    def _with_mask(self, picture: Image.Image, classes: Array) -> Image.Image:
        shown = [index for index, _ in class_shares(classes) if "background" not in self._kind.class_name(index)]
        for index in shown:
            picture = _tinted(picture, classes == index, _colour(index))
        picture, _, draw, font = _canvas(picture)
        for row, index in enumerate(shown[:_CLASSES_NAMED]):
            _tag(draw, font, (4, 4 + row * 1.4 * font.size), self._kind.class_name(index), _colour(index))
        return picture

    def _with_boxes(self, picture: Image.Image, sure: Sequence[Detection], parts: dict[str, Array]) -> Image.Image:
        kept = np.flatnonzero(parts["scores"] >= self._min_score) if parts["scores"].ndim == 1 else np.zeros(0, int)
        for index in kept if "masks" in parts and parts["masks"].shape[-2:] == picture.size[::-1] else ():
            picture = _tinted(
                picture, parts["masks"][index].reshape(picture.size[::-1]) > 0.5, _colour(int(parts["labels"][index]))
            )
        picture, scale, draw, font = _canvas(picture)
        line = max(round(font.size / 7), 1)
        for x, y in scale * parts["keypoints"][kept][..., :2].reshape(-1, 2) if "keypoints" in parts else ():
            draw.ellipse((x - line, y - line, x + line, y + line), "white", "black")
        shown = [one for one in sure if one.box[0] <= one.box[2] and one.box[1] <= one.box[3]]
        boxes = [Rectangle(*(scale * side for side in one.box)) for one in shown]
        for one, box in reversed(list(zip(shown, boxes, strict=True))):  # the surest lies on top
            draw.rectangle(box, outline=_colour(one.index), width=line)

        places = label_places(boxes, [_tag_size(draw, font, caption(one)) for one in shown], picture.size)
        labelled = [(one, box, place) for one, box, place in zip(shown, boxes, places, strict=True) if place]
        for one, box, place in labelled:  # a label that had to move is tied to its box
            draw.line((box.left, box.top, *place.nearest(box.left, box.top)), _colour(one.index), line)
        for one, _, place in labelled:
            _tag(draw, font, (place.left, place.top), caption(one), _colour(one.index))
        return picture

    @property
    def _kind(self) -> Kind:
        return deployment_of(self._device).kind

    def _sure(self, result: Result) -> list[Detection]:
        return [one for one in result.detections or () if one.score >= self._min_score]


def _outputs(result: Result) -> Outputs:
    leaves: list[Any] = []
    return Outputs(Structure.of(result.output, leaves), list(map(to_array, leaves)))


def _colour(index: int) -> tuple[int, ...]:
    """Steps of the golden ratio keep neighbouring classes apart."""
    return tuple(round(255 * part) for part in colorsys.hsv_to_rgb(index * 0.618 % 1, 0.7, 1.0))


def _tinted(picture: Image.Image, where: Array, colour: tuple[int, ...]) -> Image.Image:
    mask = Image.fromarray((where * round(255 * _TINT)).astype(np.uint8))
    return Image.composite(Image.new("RGB", picture.size, colour), picture, mask)


def _canvas(picture: Image.Image) -> tuple[Image.Image, float, ImageDraw.ImageDraw, Any]:
    scale = max(_LEAST_SIDE / max(picture.size), 1.0)
    picture = picture.resize((round(scale * picture.width), round(scale * picture.height)))
    return picture, scale, ImageDraw.Draw(picture), ImageFont.load_default(max(picture.size) // 36)


def _tag_size(draw: ImageDraw.ImageDraw, font: Any, text: str) -> tuple[float, float]:
    return draw.textlength(text, font) + 6, 1.25 * font.size


def _tag(draw: ImageDraw.ImageDraw, font: Any, corner: tuple[float, float], text: str, colour: tuple[int, ...]) -> None:
    width, height = _tag_size(draw, font, text)
    left = max(min(corner[0], draw.im.size[0] - width), 0)
    draw.rectangle((left, corner[1], left + width, corner[1] + height), colour)
    draw.text((left + 3, corner[1]), text, "black", font)
