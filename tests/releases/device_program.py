"""A user's program, written against the first release. Prints a line of JSON for each inference.

python device_program.py EDGE CACHE
"""

import json
import sys

import torch

from splitwire.device import Device

edge, cache = sys.argv[1:]
x = torch.randn(1, 256, generator=torch.Generator().manual_seed(0))
for options in (
    {"link": "real"},
    {"link": "fixed:mbps=500", "codec": "lossless"},
    {"link": "real", "policy": "race"},
    {"link": "fixed:mbps=500", "engine": "onnx"},
):
    with Device(edge, cache=cache, placed=4, threads=1, **options) as device:
        for cut in (None, 0, 1, 2, 3, 4):
            result = device.infer(x, cut=cut)
            facts = {"version": result.version, "local": result.local, "downloaded_bytes": result.downloaded_bytes}
            print(json.dumps({**facts, "output": result.output[0].tolist()}))
