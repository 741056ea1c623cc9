"""A device's steady memory with one stage placed, for models whose first stages are alike and whose rest is not.

python benchmarks/device_memory.py
"""

import subprocess
import sys
import tempfile

import psutil
from measuring import print_table

from splitwire.lab.edge_process import EdgeProcess

# VGG-16, and the same network cut short after its first block.
SHORT = f"{__file__}:first_block"


def first_block():
    """VGG-16's first two convolutions, with a tiny head."""
    from torch import nn
    from torchvision.models.vgg import cfgs, make_layers

    return nn.Sequential(*make_layers(cfgs["D"])[:5], nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 1000))


def steady_mb(address: str, cache: str) -> float:
    """Resident memory of a device process after 20 inferences."""
    command = [sys.executable, "-m", "splitwire.cli", "device", "--edge", address, "--cache", cache, "--threads", "1"]
    options = ["--link", "fixed:mbps=10000", "--cut", "1", "--count", "100000", "--json"]
    with subprocess.Popen([*command, *options], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as device:
        for _ in range(20):
            device.stdout.readline()
        size_mb = psutil.Process(device.pid).memory_info().rss / 1e6
        device.kill()
    return size_mb


def row(name: str, model: str) -> list[object]:
    """The first start, which times every stage on stand-in weights, and a restart."""
    arguments = ("--model", model, "--weights", "random", "--input-shape", "1x3x224x224", "--threads", 1)
    with EdgeProcess(*arguments) as edge, tempfile.TemporaryDirectory() as cache:
        return [name, *(f"{steady_mb(edge.address, cache):.0f}" for _ in range(2))]


if __name__ == "__main__":
    models = {"VGG-16's first block (0.4 MB of weights)": SHORT, "VGG-16 (553 MB)": "vgg16"}
    print_table(["model", "first start, MB", "restart, MB"], (row(*model) for model in models.items()))
