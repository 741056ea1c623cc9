"""What a user would run without splitwire: one ONNX Runtime graph on the device, or pictures to a plain socket server.

Nothing here uses splitwire's stages, codecs or protocol. Its emulated processor and links slow these alike.
"""

import io
import multiprocessing
import os
import socket
import struct
import threading
import time
import warnings
from contextlib import contextmanager

import numpy as np
from PIL import Image

from splitwire.device.answering.processor import Processor, Work
from splitwire.device.emulation.processor import SlowProcessor
from splitwire.link.pacing import sleep_until

os.environ["ORT_DISABLE_TELEMETRY"] = "1"

NEVER = threading.Event()
# From the fewest bytes to the most. From 90 up, halving the colour's resolution would be the larger loss.
FORMATS = {
    "JPEG": [{"quality": q, "optimize": True, "subsampling": 0 if q >= 90 else 2} for q in (75, 85, 90, 95, 98, 100)],
    "WEBP": [{"quality": q, "method": 2} for q in (75, 90, 95, 100)],
}


def export(loaded, path):
    """Write a model as one ONNX graph, with torch's own exporter."""
    import torch

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.onnx.export(loaded.module.eval(), (loaded.example_input,), path, input_names=["x"], dynamo=False)


class Model:
    """A graph, and the usual resize, centre crop and normalisation."""

    def __init__(self, path, recipe):
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.path, self.recipe, self._session = path, recipe, onnxruntime.InferenceSession(path, options)
        self._mean, self._std = (np.array(one, np.float32)[:, None, None] for one in (recipe.mean, recipe.std))

    def prepare(self, source):
        """A file or a picture, resized and cropped."""
        image = source if isinstance(source, Image.Image) else Image.open(source)
        image, side = image if image.mode == "RGB" else image.convert("RGB"), self.recipe.height
        width, height = (int(self.recipe.resize * one / min(image.size)) for one in image.size)
        left, top = round((width - side) / 2), round((height - side) / 2)
        return image.resize((width, height), Image.Resampling.BILINEAR).crop((left, top, left + side, top + side))

    def prepare_quickly(self, source):
        """The same as a careful script would: a large JPEG is shrunk as it is decoded, and only the crop is resized."""
        image = Image.open(source)
        side, resize = self.recipe.height, self.recipe.resize
        width, height = (int(resize * one / min(image.size)) for one in image.size)
        image.draft(None, (int(1.25 * width), int(1.25 * height)))
        image = image if image.mode == "RGB" else image.convert("RGB")
        left, top = round((width - side) / 2), round((height - side) / 2)
        across, down = image.width / width, image.height / height
        box = (left * across, top * down, (left + side) * across, (top + side) * down)
        return image.resize((side, side), Image.Resampling.BILINEAR, box)

    def classify(self, picture):
        """The best class."""
        values = np.ascontiguousarray(np.asarray(picture).transpose(2, 0, 1), np.float32)
        values /= 255
        values -= self._mean
        values /= self._std
        return int(self._session.run(None, {"x": values[None]})[0].argmax())


def encode(picture, name, options):
    """A picture's file."""
    picture.save(file := io.BytesIO(), name, **options)
    return file.getvalue()


def least_qualities(model, pictures, truths, budget, formats=FORMATS):
    """For each format, the lowest quality that keeps the budget on these pictures, with no margin for chance."""
    found = {}
    for name in formats:
        for options in FORMATS[name]:
            wrong = 0
            for picture, truth in zip(pictures, truths, strict=True):
                wrong += model.classify(Image.open(io.BytesIO(encode(picture, name, options)))) != truth
                if wrong > (1 - budget) * len(pictures):
                    break
            else:
                found[name] = options
                break
    return found


def serve(listener, path, recipe):
    """Classify what one connection sends: a crop as it is, and any other picture once it is resized."""
    model = Model(path, recipe)
    connection, _ = listener.accept()
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with connection.makefile("rb") as requests:
        while header := requests.read(5):
            size_bytes, is_crop = struct.unpack("<I?", header)
            file = io.BytesIO(requests.read(size_bytes))
            picture = Image.open(file) if is_crop else model.prepare_quickly(file)
            connection.sendall(struct.pack("<I", model.classify(picture)))


def asker(connection):
    """A function that has `serve` classify a picture's file."""
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def ask(file, is_crop=True):
        connection.sendall(struct.pack("<I?", len(file), is_crop) + file)
        return struct.unpack("<I", connection.recv(4, socket.MSG_WAITALL))[0]

    return ask


@contextmanager
def picture_server(model):
    """A function that has another process classify a picture's file."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        process = multiprocessing.get_context("spawn").Process(target=serve, args=(listener, model.path, model.recipe))
        process.start()
        with socket.create_connection(listener.getsockname()) as connection:
            yield asker(connection)
        process.join()


def slowed(slowdown):
    """A function that does some work as a device this many times slower would."""
    processor = SlowProcessor(slowdown) if slowdown > 1 else Processor()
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
    answer = ask(file)
    sleep_until(time.perf_counter() + link.round_trip_s)
    return answer, time.perf_counter() - began_at


def as_file(path, ask, link, start_s):
    """The same for the photograph's own file, which costs the device nothing."""
    began_at = time.perf_counter()
    file = path.read_bytes()
    sleep_until(began_at + link.begin(0, start_s).upload_s(0, 0.0, len(file)))
    answer = ask(file, is_crop=False)
    sleep_until(time.perf_counter() + link.round_trip_s)
    return answer, time.perf_counter() - began_at
