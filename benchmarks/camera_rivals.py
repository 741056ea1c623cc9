"""What a user with a camera would run without splitwire. Device, link and server work side by side.

From splitwire they take only the reading of YOLO's output, and the rule by which boxes agree.
"""

import io
import json
import os
import queue
import socket
import struct
import threading
import time
from fractions import Fraction

import av
import numpy as np
from av.video.reformatter import VideoReformatter
from PIL import Image

from splitwire.models.answers.boxes import matched_boxes
from splitwire.stages.head import Head
from splitwire.stages.specs import TensorSpec

os.environ["ORT_DISABLE_TELEMETRY"] = "1"

WIDTH, HEIGHT = 640, 384
RAW_RATE = 25
_LEAST_SCORE = 0.3
_scaler = VideoReformatter()


class Detector:
    """One ONNX Runtime graph."""

    def __init__(self, graph):
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(graph, options)
        self._head = Head("yolov5", 0.25, (TensorSpec("float32", (1, 15120, 85)),))

    def boxes(self, pixels):
        """Rows of corners from 0 to 1, a score and a class, for a picture that fits the model's input."""
        height, width = pixels.shape[:2]
        left, top = (WIDTH - width) // 2, (HEIGHT - height) // 2
        values = np.full((1, 3, HEIGHT, WIDTH), 114, np.float32)
        values[0, :, top : top + height, left : left + width] = pixels.transpose(2, 0, 1)
        values /= 255
        table = self._head.read(self._session.run(None, {"x": values})[0])
        table = table[table[:, 4] >= _LEAST_SCORE]
        table[:, :4] = ((table[:, :4] - [left, top] * 2) / ([width, height] * 2)).clip(0, 1)
        return table


def agreement(answers, truths):
    """The share of all sure boxes that agree."""
    pairs = [
        matched_boxes(*(np.array(one).reshape(-1, 6) for one in pair)) for pair in zip(answers, truths, strict=True)
    ]
    return sum(share * weight for share, weight in pairs) / sum(weight for _, weight in pairs)


def frames_of(path):
    """A video's frames, or the raw ones in a .npy file."""
    if path.endswith(".npy"):
        yield from map(av.VideoFrame.from_ndarray, np.load(path, mmap_mode="r"))
    else:
        with av.open(path) as container:
            container.streams.video[0].thread_count = 1
            yield from container.decode(video=0)


def fitted_size(frame):
    ratio = min(WIDTH / frame.width, HEIGHT / frame.height)
    return round(ratio * frame.width), round(ratio * frame.height)


def fitted(frame):
    """Resized and converted in one step."""
    return _scaler.reformat(frame, *fitted_size(frame), "rgb24", threads=1).to_ndarray()


def as_jpeg(path, quality):
    """What a server must know, and then a message for each frame."""
    yield {"codec": "jpeg"}
    for frame in frames_of(path):
        Image.fromarray(fitted(frame)).save(file := io.BytesIO(), "JPEG", quality=quality, optimize=True)
        yield file.getvalue()


def as_x264(path, crf):
    """The same with x264: superfast, no delay, one key frame."""
    yield {"codec": "h264"}
    coder = av.CodecContext.create("libx264", "w")
    coder.options = {"preset": "superfast", "tune": "zerolatency", "crf": str(crf), "g": "99999", "threads": "1"}
    coder.pix_fmt = "yuv420p"
    coder.time_base = Fraction(1, RAW_RATE)
    scaler = VideoReformatter()
    for number, frame in enumerate(frames_of(path)):
        small = scaler.reformat(frame, *fitted_size(frame), "yuv420p", threads=1)
        if not number:
            coder.width, coder.height = small.width, small.height
        small.pts, small.time_base, small.pict_type = number, coder.time_base, 0
        yield b"".join(map(bytes, coder.encode(small)))


def as_it_is(path, _=None):
    """The same for the source's own packets."""
    with av.open(path) as container:
        context = container.streams.video[0].codec_context
        yield {
            "codec": context.name,
            "header": (context.extradata or b"").hex(),
            "size": (context.width, context.height),
        }
        yield from (bytes(packet) for packet in container.demux(video=0) if packet.size)


SENDERS = {"JPEG": as_jpeg, "x264": as_x264, "forward": as_it_is}


def decoder_for(opening):
    """From a message, or from an empty one at the end, to functions that each give a picture."""
    if opening["codec"] == "jpeg":
        return lambda data: [lambda: np.asarray(Image.open(io.BytesIO(data)))] if data else []
    context = av.CodecContext.create(opening["codec"], "r")
    context.thread_count = 1
    if opening.get("header"):
        context.extradata = bytes.fromhex(opening["header"])
    if "size" in opening:
        context.width, context.height = opening["size"]
    return lambda data: [lambda one=one: fitted(one) for one in context.decode(av.Packet(data) if data else None)]


def _write(connection, data):
    connection.sendall(struct.pack("<I", len(data)) + data)


def _messages(connection):
    with connection.makefile("rb") as file:
        while header := file.read(4):
            yield file.read(struct.unpack("<I", header)[0])


def serve(listener, graph):
    """Answer each connection's frames. Of a live one's, it runs the newest whenever it is ready."""
    detector = Detector(graph)
    while True:
        with listener.accept()[0] as connection:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            messages = _messages(connection)
            opening = json.loads(next(messages))
            decode = decoder_for(opening)
            inbox = queue.SimpleQueue()
            threading.Thread(target=lambda: [*map(inbox.put, messages), inbox.put(b"")]).start()  # noqa: B023

            for place, data in enumerate(iter(inbox.get, None)):
                pictures = decode(data)
                if not (opening["live"] and not inbox.empty()):
                    for picture in pictures:
                        _write(connection, struct.pack("<I", place) + detector.boxes(picture()).tobytes())
                if not data:
                    break


def offload(address, messages, period_s=0.0):
    """The answers, their mean age, and the bytes sent. With a period, messages leave as a camera's would."""
    sent_at = []
    sizes_bytes = []

    def send():
        began_at = time.perf_counter()
        for place, data in enumerate(messages):
            sent_at.append(began_at + place * period_s)
            time.sleep(max(sent_at[-1] - time.perf_counter(), 0))
            sizes_bytes.append(len(data))
            _write(connection, data)
        sent_at.append(sent_at[-1])
        connection.shutdown(socket.SHUT_WR)

    with socket.create_connection(address) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        _write(connection, json.dumps(next(messages) | {"live": period_s > 0}).encode())
        threading.Thread(target=send).start()
        answers, ages_s = [], []
        for reply in _messages(connection):
            ages_s.append(time.perf_counter() - sent_at[struct.unpack("<I", reply[:4])[0]])
            answers.append(np.frombuffer(reply[4:], np.float32).tolist())
    return answers, float(np.mean(ages_s)), sum(sizes_bytes)
