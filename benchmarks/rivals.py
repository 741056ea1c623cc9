"""What a user would run without splitwire: one ONNX Runtime graph on the device, or pictures to a plain socket server.

Nothing here uses splitwire's stages, codecs or protocol. Its emulated processor and links slow these alike.
"""

import io
import multiprocessing
import os
import socket
import struct
import sys
import threading
import time
import warnings
import zlib
from contextlib import contextmanager

import numpy as np
from PIL import Image

from splitwire.device.emulation.clock import Clock
from splitwire.device.emulation.processor import SlowProcessor
from splitwire.device.model.processor import Processor, Work
from splitwire.link.pacing import sleep_until
from splitwire.models.answers import kind_judging, kind_replying
from splitwire.stages.structure import Outputs

os.environ["ORT_DISABLE_TELEMETRY"] = "1"

NEVER = threading.Event()
REPLIES = {"classes": "classes:1", "labels": "labels", "embedding": "embedding", "boxes": "boxes:0.3", "map": "map"}
# From the fewest bytes to the most. From 90 up, halving the colour's resolution would be the larger loss.
QUALITIES = (5, 10, 20, 30, 40, 50, 60, 75, 85, 90, 95, 98, 100)
FORMATS = {
    "JPEG": [{"quality": q, "optimize": True, "subsampling": 0 if q >= 90 else 2} for q in QUALITIES],
    "WEBP": [{"quality": q, "method": 2} for q in QUALITIES],
}


def export(loaded, path):
    """Write a model as one ONNX graph, with torch's own exporter."""
    import torch

    from splitwire.models.outputs import with_one_output

    module = with_one_output(loaded.module.eval(), loaded.output)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.onnx.export(module, (loaded.example_input,), path, input_names=["x"], dynamo=False)


class Model:
    """A graph, with the resizing before it and the few lines after it that keep only the answer.

    An answer is a list of arrays, as in splitwire's shortest `reply` that the model's metric can judge.
    """

    def __init__(self, path, manifest):
        import onnxruntime

        recipe = manifest.preprocessing
        if manifest.tail or recipe is None or recipe.layout != "batch":
            sys.exit(f"{manifest.name} has no plain script to compare with. Give one graph that takes one picture.")
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.path = path
        self.manifest = manifest
        self.recipe = recipe
        self.reply = REPLIES.get(manifest.answer, "output")
        self.reader = kind_replying(manifest, self.reply)
        self.example = self.reader.from_whole(self.reader.example).arrays
        self._session = onnxruntime.InferenceSession(path, options)
        self._mean, self._std = (np.array(one, np.float32)[:, None, None] for one in (recipe.mean, recipe.std))
        self._mode = "RGB" if len(recipe.mean) == 3 else "L"
        self._resampling = Image.Resampling[recipe.interpolation.upper()]

    def prepare(self, source):
        """A file or a picture, resized and cropped as the model's own pipeline does."""
        image = source if isinstance(source, Image.Image) else Image.open(source)
        return Image.fromarray(self.recipe.pixels(image).squeeze())

    def prepare_quickly(self, source):
        """The same as a careful script would: a large JPEG is shrunk as it is decoded, and only the crop is resized."""
        image = Image.open(source)
        width, height, left, top = self.recipe.placement(image.size)
        image.draft(None, (int(1.25 * width), int(1.25 * height)))
        size = self.recipe.width, self.recipe.height
        if width < size[0] or height < size[1]:  # it is padded
            return self.prepare(image)
        image = image if image.mode == self._mode else image.convert(self._mode)
        across, down = image.width / width, image.height / height
        right, bottom = min((left + size[0]) * across, image.width), min((top + size[1]) * down, image.height)
        return image.resize(size, self._resampling, (left * across, top * down, right, bottom))

    def answer(self, picture):
        """The answer to a prepared picture."""
        planes = np.atleast_3d(picture).transpose(2, 0, 1)
        values = np.ascontiguousarray(planes[::-1] if self.recipe.bgr else planes, np.float32)
        values /= 255
        values -= self._mean
        values /= self._std
        arrays = self._session.run(None, {"x": values.reshape(self.recipe.input_spec.shape)})
        arrays = [self.manifest.head.read(arrays[0])] if self.manifest.head else arrays
        return self.reader.from_whole(Outputs(self.manifest.output_structure, arrays)).arrays

    def classify(self, picture):
        """A classifier's best class."""
        return self.answer(picture)[0].item()

    def in_source(self, answer, photo):
        """An answer with its boxes or its map in the photograph's own pixels, as splitwire gives it."""
        is_placed = self.manifest.answer in ("boxes", "map")
        return self.reader.for_caller(self._outputs(answer), Image.open(photo).size).arrays if is_placed else answer

    def agreement(self, got, expected, spreads=()):
        """By the model's own metric: a share, and its weight."""
        compared = (self.reader.compared(self._outputs(one)) for one in (got, expected))
        return kind_judging(self.manifest).agreement(*compared, spreads)

    def _outputs(self, answer):
        structure = self.reader.short_structure if self.reader.is_short else self.manifest.output_structure
        return Outputs(structure, list(map(np.asarray, answer)))


def encode(picture, name, options):
    """A picture's file."""
    picture.save(file := io.BytesIO(), name, **options)
    return file.getvalue()


def least_qualities(model, pictures, truths, budget, formats=FORMATS, spreads=()):
    """For each format, the lowest quality that keeps the budget on these pictures, with no margin for chance."""
    most_lost = (1 - budget) * sum(model.agreement(truth, truth, spreads).weight for truth in truths)
    found = {}
    for name in formats:
        for options in FORMATS[name]:
            lost = 0.0
            for picture, truth in zip(pictures, truths, strict=True):
                answer = model.answer(Image.open(io.BytesIO(encode(picture, name, options))))
                share, weight = model.agreement(answer, truth, spreads)
                if (lost := lost + (1 - share) * weight) > most_lost:
                    break
            else:
                found[name] = options
                break
    return found


def serve(listener, path, manifest):
    """Answer what one connection sends: a crop as it is, and any other picture once it is resized."""
    model = Model(path, manifest)
    connection, _ = listener.accept()
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with connection.makefile("rb") as requests:
        while header := requests.read(5):
            size_bytes, is_crop = struct.unpack("<I?", header)
            file = io.BytesIO(requests.read(size_bytes))
            arrays = model.answer(Image.open(file) if is_crop else model.prepare_quickly(file))
            parts = [zlib.compress(one.tobytes(), 1) if model.reply == "map" else one.tobytes() for one in arrays]
            connection.sendall(b"".join(struct.pack("<I", len(part)) + part for part in parts))


def asker(connection, model):
    """A function that has `serve` answer a picture's file."""
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def received(like):
        (size_bytes,) = struct.unpack("<I", connection.recv(4, socket.MSG_WAITALL))
        data = connection.recv(size_bytes, socket.MSG_WAITALL)
        values = np.frombuffer(zlib.decompress(data) if model.reply == "map" else data, like.dtype)
        return values.reshape((1, -1) if model.reply == "labels" else (-1, *like.shape[1:]))

    def ask(file, is_crop=True):
        connection.sendall(struct.pack("<I?", len(file), is_crop) + file)
        return list(map(received, model.example))

    return ask


@contextmanager
def picture_server(model):
    """A function that has another process classify a picture's file."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        arguments = listener, model.path, model.manifest
        process = multiprocessing.get_context("spawn").Process(target=serve, args=arguments)
        process.start()
        with socket.create_connection(listener.getsockname()) as connection:
            yield asker(connection, model)
        process.join()


def slowed(slowdown):
    """A function that does some work as a device this many times slower would."""
    processor = SlowProcessor(slowdown, Clock()) if slowdown > 1 else Processor()
    return lambda work, warm=True: processor.run(Work("device_s" if warm else "preprocess_s", None, 0, work), NEVER)[0]


def on_device(model, slow, source):
    """The class, and the seconds that it took."""
    began_at = time.perf_counter()
    picture = slow(lambda: model.prepare(source), warm=False)
    return slow(lambda: model.classify(picture)), time.perf_counter() - began_at


def on_edge(model, slow, source, ask, name, options, link, start_s):
    """The class, and the seconds that it took over an emulated link."""
    began_at = time.perf_counter()
    picture = slow(lambda: model.prepare(source), warm=False)
    file, now = slow(lambda: encode(picture, name, options)), time.perf_counter()
    sleep_until(now + link.begin(0, start_s).upload_s(0, now - began_at, len(file)))
    answer = ask(file)[0].item()
    sleep_until(time.perf_counter() + link.round_trip_s)
    return answer, time.perf_counter() - began_at


def as_file(path, ask, link, start_s):
    """The same for the photograph's own file, which costs the device nothing."""
    began_at = time.perf_counter()
    file = path.read_bytes()
    sleep_until(began_at + link.begin(0, start_s).upload_s(0, 0.0, len(file)))
    answer = ask(file, is_crop=False)[0].item()
    sleep_until(time.perf_counter() + link.round_trip_s)
    return answer, time.perf_counter() - began_at
