"""Serve a model of your own. The device needs none of this code.

python examples/own_model.py
splitwire inspect examples/own_model.py:build --verify
splitwire edge --model examples/own_model.py:build
"""

import tempfile

import torch
from torch import nn

from splitwire.device import Device
from splitwire.edge import EdgeServer
from splitwire.models import Preprocessing


class Sorter(nn.Module):
    """An untrained network with a skip connection and two heads."""

    # Optional. With these a device takes image files and prints class names, and no --input-shape is needed.
    preprocessing = Preprocessing(64, 64, resize=72)
    labels = ("paper", "glass", "metal")

    def __init__(self) -> None:
        super().__init__()
        self.stem = nn.Sequential(nn.Conv2d(3, 16, 5, stride=2), nn.BatchNorm2d(16), nn.ReLU(), nn.MaxPool2d(3))
        self.block = nn.Sequential(nn.Conv2d(16, 16, 3, padding=1), nn.ReLU(), nn.Conv2d(16, 16, 3, padding=1))
        self.kind = nn.Linear(16, len(self.labels))
        self.mass = nn.Linear(16, 1)

    def forward(self, picture: torch.Tensor) -> dict[str, torch.Tensor]:
        features = self.stem(picture)
        pooled = (features + self.block(features)).mean((2, 3))
        return {"kind": self.kind(pooled), "mass": self.mass(pooled)}


def build() -> nn.Module:
    """The factory for --model. Load your trained weights here, or give them with --weights."""
    return Sorter().eval()


def main() -> None:
    """Run every cut over gRPC, and compare it with the module."""
    model, picture = build(), torch.randn(1, 3, 64, 64)
    with torch.no_grad():
        expected = model(picture)
    with (
        tempfile.TemporaryDirectory() as cache,
        EdgeServer(model, picture, listen="127.0.0.1:0") as edge,
        Device(edge.address, link="fixed:mbps=50", cache=cache) as device,
    ):
        device.place(device.stage_count)
        for cut in range(device.stage_count + 1):
            result = device.infer(picture, cut=cut)
            same = all(torch.equal(result.output[key], expected[key]) for key in expected)
            print(f"cut {cut}: {1000 * result.latency_s:5.1f} ms, {'equal' if same else 'DIFFERENT'}")


if __name__ == "__main__":
    main()
