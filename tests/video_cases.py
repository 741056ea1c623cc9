"""Small videos whose frames say which they are, a model that reads that, and a real RTSP server."""

import http.server
import io
import itertools
import subprocess
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import av
import numpy as np
import pytest
import torch
from conftest import ROOT
from PIL import Image
from torch import nn

from splitwire.models import Preprocessing

STEP = 4  # grey levels from one frame to the next
MATRICES = {1: "ITU709", 9: "BT2020"}
PASSWORD = "s3cr3t"
_PYTHON = "/usr/bin/python3"  # the one with Debian's GStreamer bindings


def grey_frame(number, size=(96, 64)):
    """Grey at number * STEP, with a white top left corner."""
    pixels = np.full((size[1], size[0], 3), number * STEP % 256, np.uint8)
    pixels[:16, :16] = 255
    return pixels


def shown(frame):
    """The number that a frame's pixels stand for."""
    return round(np.asarray(frame.read().convert("L"))[-1, -1] / STEP)


def write_video(
    path, count=20, rate=25, rotation=0, codec="libx264", *, form=None, muxing=None, tags=None, stamps=None, **options
):
    """Of `grey_frame`s, or of the arrays in `count`. `tags` are set on the encoder, and `stamps` count frames."""
    frames = list(map(grey_frame, range(count))) if isinstance(count, int) else count
    with av.open(str(path), "w", format=form, container_options=muxing or {}) as container:
        stream = container.add_stream(codec, rate, options=options)
        stream.height, stream.width = frames[0].shape[:2]
        stream.pix_fmt = "yuvj420p" if codec == "mjpeg" else "yuv420p"
        for name, value in (tags or {}).items():
            setattr(stream.codec_context, name, value)
        if rotation:
            stream.set_display_rotation(rotation)
        for number, pixels in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(pixels)
            if matrix := MATRICES.get(stream.codec_context.colorspace):
                frame = frame.reformat(format=stream.pix_fmt, dst_colorspace=matrix)
            frame.pts = stamps[number] if stamps else number
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def write_damaged_video(path):
    """Ten frames, of which number 4 cannot be decoded. Each is a key frame, so the others can."""
    write_video(path, 10, g="1")
    with av.open(str(path)) as container:
        packet = [one for one in container.demux() if one.size][4]
        data = bytearray(path.read_bytes())
        data[packet.pos : packet.pos + packet.size] = b"\xff" * packet.size
    path.write_bytes(data)
    return path


class _Reader(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Conv2d(3, 3, 1), nn.Conv2d(3, 3, 1)
        for layer in (self.first, self.second):
            nn.init.dirac_(layer.weight)
            nn.init.zeros_(layer.bias)
        self.register_buffer("numbers", torch.arange(64.0)[None])

    def forward(self, x):
        grey = self.second(self.first(x))[..., 8:, 8:].mean((1, 2, 3))[:, None]
        return -(grey * 255 / STEP - self.numbers).abs()


def reader():
    """Its class is the number of the frame."""
    model = _Reader().eval().requires_grad_(False)
    model.preprocessing = Preprocessing(16, 16, mean=(0, 0, 0), std=(1, 1, 1))
    return model


@contextmanager
def web_camera(reply):
    """The URL of a server on loopback. `reply(path)` gives its headers, and then each piece of its body."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            pieces = iter(reply(self.path))
            headers = next(pieces, None)
            self.send_response(404 if headers is None else 200)
            for name, value in (headers or {}).items():
                self.send_header(name, str(value))
            self.end_headers()
            for piece in itertools.takewhile(lambda _: not closed.is_set(), pieces):
                self.wfile.write(piece)

        def log_message(self, *_):
            pass

    closed = threading.Event()
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            closed.set()
            server.shutdown()


def jpeg_frame(number, size=(96, 64)):
    Image.fromarray(grey_frame(number, size)).save(file := io.BytesIO(), "JPEG")
    return file.getvalue()


def mjpeg_reply(numbers, period_s, size=(96, 64), leading_boundary=True):
    """As an ESP32 or mjpg-streamer sends it."""
    yield {"Content-Type": "multipart/x-mixed-replace; boundary=frame"}
    for number in numbers:
        file = jpeg_frame(number, size)
        part = b"Content-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n%s\r\n" % (len(file), file)
        yield b"--frame\r\n" + part if leading_boundary else part + b"--frame\r\n"
        time.sleep(period_s)


def with_odd_metadata(raw_h264):
    """A message that claims more bytes than it has, as some cameras put before each key frame."""
    return raw_h264.replace(b"\0\0\1\x65", b"\0\0\1\x06\xe5\x40\x01\x02\x80\0\0\1\x65")


def _has_rtsp():
    check = "import gi; gi.require_version('GstRtspServer', '1.0')"
    return Path(_PYTHON).exists() and not subprocess.call([_PYTHON, "-c", check], stderr=subprocess.DEVNULL)


needs_rtsp = pytest.mark.skipif(not _has_rtsp(), reason="GStreamer's RTSP server is not installed")


@contextmanager
def rtsp_server(address):
    command = [_PYTHON, ROOT / "tests" / "rtsp_server.py", address.split(":")[1], "viewer", PASSWORD]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline()
            yield process
        finally:
            process.kill()
