"""Small videos whose frames say which they are, a model that reads that, and a real RTSP server."""

import subprocess
from contextlib import contextmanager
from pathlib import Path

import av
import numpy as np
import pytest
import torch
from conftest import ROOT
from torch import nn

from splitwire.models import Preprocessing

STEP = 4  # grey levels from one frame to the next
PASSWORD = "s3cr3t"
_PYTHON = "/usr/bin/python3"  # the one with Debian's GStreamer bindings


def write_video(path, count=20, rate=25, rotation=0, codec="libx264", **options):
    """Frame n is grey at n * STEP, with a white top left corner."""
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate, options=options)
        stream.width, stream.height, stream.pix_fmt = 96, 64, "yuvj420p" if codec == "mjpeg" else "yuv420p"
        if rotation:
            stream.set_display_rotation(rotation)
        for number in range(count):
            pixels = np.full((64, 96, 3), number * STEP % 256, np.uint8)
            pixels[:16, :16] = 255
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels)))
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
