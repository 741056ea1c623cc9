"""One input, from what the user gave to the tensors that the model takes."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image

from ...base.errors import InputError
from ...base.lazy import changed
from ...base.stored import PathLike, read_bytes
from ...base.tuning import Streams
from ...stages.deep_pictures import DeepPicture, Picture, ValueRange, in_8_bits
from ...stages.made_up import made_up_pixels, made_up_tensors
from ...stages.manifest import Manifest
from ...stages.picture_files import Shrinking, open_frames, open_image
from ...stages.preprocessing import SHRINKING_MARGINS, Decoding, Preprocessing, in_range, source_size, upright
from ...stages.specs import Array, check_arrays
from .arrays import arrays_in_file, as_stack, refuse_stack, tensors_for
from .pictures import PICTURES, from_array, is_picture, pictures_in, pixels_for, preprocessing_of
from .signatures import begins_as_video, head_of

if TYPE_CHECKING:
    from .videos.coded import Coded
    from .videos.shown import ShownFrame

_IS_VIDEO = "This is a video. Give it to Device.stream or `splitwire device`, which answer each frame."
_LARGE_BYTES = 16 << 20


@dataclass(frozen=True, eq=False)
class Input:
    """An input, read only as far as has been asked. It never changes: `with_file` and `decoded` return a new one.

    Attributes:
        name: What its result and its errors call it. Without one, it is named for what it turns out to be.
        path: Its file, if it was given as one.
        load: Gives a picture, a list of them, or tensors. A frame that is dropped is thus never converted.
        frame: Gives a video's frame before it is made a picture.
        coded: That frame's own packets, if its read keeps them. It is then decoded only when `frame` is called.
        when_taken: Called once a stream has chosen to answer it.
        channels: The order of the colours in the arrays that `load` gives.
        file: The bytes of its file, once they are read.
        pixels: A picture, once it is decoded: resized, 8 bits a value.
        decoding: How those pixels were got from its file or its frame.
        size: That picture's own width and height, upright.
        arrays: Anything else, once it is decoded: the tensors at cut 0.
        number: Its place in a stream, from 0. Dropped and damaged frames count.
        timestamp_s: Its time in a video, if it has one.
        arrived_at: When a stream first had it, on the `perf_counter`.
        skipped: How many frames its stream had passed over by then, to keep up.
        follows_break: Its source was lost just before it, so it is no neighbour of the frame before.
    """

    name: str = ""
    path: PathLike | None = None
    load: Callable[[], Any] = field(default=lambda: None, repr=False)
    file: bytes | None = field(default=None, repr=False)
    pixels: Array | None = field(default=None, repr=False)
    decoding: Decoding = "exact"
    size: tuple[int, int] | None = None
    arrays: list[Array] | None = field(default=None, repr=False)
    number: int | None = None
    timestamp_s: float | None = None
    arrived_at: float = 0.0
    skipped: int = 0
    channels: str = "rgb"
    follows_break: bool = False
    frame: "Callable[[], ShownFrame] | None" = field(default=None, repr=False)
    coded: "Coded | None" = field(default=None, repr=False)
    when_taken: Callable[[], object] = field(default=lambda: None, repr=False)

    @classmethod
    def of(cls, source: Any, channels: str = "rgb") -> "Input":
        """The input for a file, a picture, a list of pictures, or tensors nested like the model's example input.

        A file is a path or its bytes. A picture is a PIL image or a height x width x 3 `uint8` array.
        """
        if isinstance(source, Input):
            return source
        if isinstance(source, str | os.PathLike):
            return cls(os.fspath(source), path=source)
        if isinstance(source, bytes | bytearray | memoryview):
            return cls("bytes", file=bytes(source))
        return cls(load=lambda: source, channels=channels)

    @classmethod
    def of_frame(
        cls, frame: "Callable[[], ShownFrame]", timestamp_s: float, arrived_at: float, coded: "Coded | None" = None
    ) -> "Input":
        """The input for a video's frame."""
        return cls(
            load=lambda: frame().picture(), frame=frame, coded=coded, timestamp_s=timestamp_s, arrived_at=arrived_at
        )

    @classmethod
    def copy_of(cls, source: Any, manifest: Manifest, channels: str = "rgb") -> "Input":
        """The same, but one that stays as it is when the caller's memory changes."""
        if isinstance(source, Input | str | os.PathLike | bytes | bytearray | memoryview):
            return cls.of(source)
        if manifest.preprocessing and isinstance(source, np.ndarray) and is_picture(source, manifest.preprocessing):
            return cls.of(source.copy(), channels)
        if pictures := pictures_in(source, manifest, channels):
            return cls.of([picture.copy() for picture in pictures])
        return cls("tensor", arrays=[array.copy(order="K") for array in _tensors_in(source, manifest)])

    @classmethod
    def made_up(cls, manifest: Manifest, seed: int) -> "Input":
        """A made-up picture for a model that takes pictures, and random tensors for any other."""
        name = f"synthetic-{seed}"
        if manifest.preprocessing:
            return cls(name, pixels=made_up_pixels(manifest.preprocessing, seed))
        return cls(name, arrays=made_up_tensors(manifest, seed))

    @property
    def time_s(self) -> float:
        """Its time in a stream, at the usual rate if its source states none."""
        return (self.number or 0) / Streams.USUAL_FRAME_RATE if self.timestamp_s is None else self.timestamp_s

    def read(self, value_range: ValueRange | None = None) -> Any:
        """What `load` gives, for people: a deep picture is an 8-bit PIL image, like any other frame."""
        source = self.load()
        return source.in_8_bits(value_range) if isinstance(source, DeepPicture) else source

    def with_file(self) -> "Input":
        """This input with its file's bytes, if it has a file. Nothing is decoded."""
        if self.path is None or self.file is not None:
            return self
        return changed(self, file=_read_unless_video(self.path))

    def decoded(self, manifest: Manifest, decoding: Decoding = "exact") -> "Input":
        """This input with its `pixels` or its `arrays`, unless it has them. `decoding` is for files and frames."""
        if self.arrays is not None:
            return self
        # It may have been decoded for another version of the model, whose pictures have another size.
        if self.pixels is not None and (
            not self.file or self.pixels.shape == preprocessing_of(manifest).pixel_spec.shape
        ):
            return self

        if (file := self.with_file().file) is not None:
            try:
                return self._from_file(file, manifest, decoding)
            except InputError as error:
                raise InputError(f"{self.name}: {error}") from None

        if self.frame is not None and decoding == "scaled" and manifest.preprocessing:
            scaled = self._from_memory([self.frame().scaled(manifest.preprocessing, self.name)], manifest)
            return changed(scaled, decoding=decoding)

        source = self.load()
        if self.name and isinstance(source, np.ndarray):  # a part of a file
            return self._from_arrays({"arr_0": source}, manifest)
        if pictures := pictures_in(source, manifest, self.channels):
            return self._from_memory(pictures, manifest)
        return changed(self, name=self.name or "tensor", arrays=_tensors_in(source, manifest))

    def decoded_again(self, manifest: Manifest, decoding: Decoding) -> "Input":
        """The same, but read from its file or its frame once more if that was decoded otherwise."""
        if self.decoding == decoding or (self.file is None and self.path is None and self.frame is None):
            return self.decoded(manifest, decoding)
        return changed(self, pixels=None).decoded(manifest, decoding)

    def model_input(self, manifest: Manifest) -> list[Array]:
        """The tensors at cut 0."""
        own = self.decoded(manifest)
        if own.pixels is not None:
            return preprocessing_of(manifest).model_input(own.pixels)
        check_arrays(own.arrays or [], manifest.cuts[0], manifest.name)
        return list(own.arrays or [])

    def detached(self) -> "Input":
        """A decoded input that shares no memory with its caller."""
        if self.arrays is None:
            return self
        return Input(self.name, arrays=[array.copy() for array in self.arrays])

    def as_frame(self, manifest: Manifest) -> "ShownFrame | None":
        """A video's frame, or one picture in memory as if it were one. None for any other input. It needs PyAV."""
        if self.frame is not None:
            return self.frame()
        if self.path is not None or any(part is not None for part in (self.file, self.pixels, self.arrays)):
            return None
        from .videos.shown import ShownFrame

        source = self.load()
        if isinstance(source, np.ndarray) and source.dtype == np.uint8 and source.shape[2:] == (3,) and source.size:
            return ShownFrame.of_array(source, self.channels[:3])
        pictures = pictures_in(source, manifest, self.channels)
        if len(pictures) != 1:
            return None
        picture = in_range(preprocessing_of(manifest), upright(pictures[0]), self.name)
        return ShownFrame.of_array(np.asarray(picture.convert("RGB")), "rgb")

    def picture(self, recipe: Preprocessing | None = None) -> Image.Image | None:
        """The picture to draw its answer on, or None if it is tensors. A deep one is as the `recipe` maps it."""
        value_range = recipe.value_range if recipe else None
        if self.path is not None or self.file is not None:
            with suppress(InputError):
                picture = open_image(self.with_file().file or b"", value_range)
                return picture.convert("RGB").resize(source_size(picture))  # where the boxes are
            return None
        source = self.load() if self.pixels is None else self.pixels
        if isinstance(source, np.ndarray) and is_picture(source, recipe):
            given = from_array(source, self.channels if self.pixels is None else "rgb")
            return in_8_bits(upright(given), value_range).convert("RGB")
        return None

    def _from_file(self, file: bytes, manifest: Manifest, decoding: Decoding) -> "Input":
        if begins_as_video(file):
            raise InputError(_IS_VIDEO)
        if (arrays := arrays_in_file(self.name, file)) is not None:
            return changed(self._from_arrays(arrays, manifest), path=None, file=None)
        preprocessing = manifest.preprocessing
        count = preprocessing.picture_count if preprocessing else 1
        if count > 1 or decoding == "scaled":  # a clip's file is not kept, so nothing could read it again exactly
            decoding = "exact"
        margin = SHRINKING_MARGINS.get(decoding)
        shrinking = Shrinking(preprocessing, margin) if preprocessing and margin else None
        pictures = open_frames(file, count + 1 if preprocessing else 1, shrinking)
        return changed(
            self,
            file=file if count == 1 else None,
            pixels=pixels_for(manifest, pictures, self.name, decoding),
            decoding=decoding,
            size=source_size(pictures[0]),
        )

    def _from_arrays(self, arrays: Mapping[str, Array], manifest: Manifest) -> "Input":
        if len(arrays) == 1:
            (only,) = arrays.values()
            refuse_stack(only, manifest)
            if pictures := pictures_in(only, manifest):
                return self._from_memory(pictures, manifest)
        return changed(self, arrays=tensors_for(manifest, self.name, arrays))

    def _from_memory(self, pictures: Sequence[Picture], manifest: Manifest) -> "Input":
        pictures = list(map(upright, pictures))
        pixels = pixels_for(manifest, pictures, self.name)
        return changed(self, name=self.name or "image", pixels=pixels, size=source_size(pictures[0]))


def _read_unless_video(path: PathLike) -> bytes:
    """A video may be larger than the memory."""
    with suppress(OSError):
        if os.path.getsize(path) > _LARGE_BYTES and begins_as_video(head_of(path)):
            raise InputError(f"{path}: {_IS_VIDEO}")
    return read_bytes(path)


def _tensors_in(source: Any, manifest: Manifest) -> list[Array]:
    try:
        return manifest.flatten_input(source)
    except InputError as error:
        if manifest.preprocessing is None:
            raise
        if source is None:
            raise InputError(f"The input is None, as after a camera's failed read. Give {PICTURES}.") from None
        more = ""
        if isinstance(source, np.ndarray) and is_picture(source, changed(manifest.preprocessing, value_range=(0, 1))):
            more = f" A picture of {source.dtype} needs the edge's --value-range LOW:HIGH."
        raise InputError(f"{error} A picture will do too: {PICTURES}.{more}") from None


def inputs_in(path: PathLike, manifest: Manifest) -> Iterable[Input]:
    """The file itself, or each input of a `.npy` file that holds a stack of them."""
    if Path(path).suffix.lower() == ".npy":
        with suppress(Exception):  # reading it as one input will say what is wrong
            if (stack := as_stack(np.load(path, mmap_mode="r", allow_pickle=False), manifest)) is not None:
                return (Input(f"{path}[{place}]", load=partial(np.array, one)) for place, one in enumerate(stack))
    return [Input.of(path)]
