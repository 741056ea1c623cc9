"""Make 12-megapixel files from small photographs, with a sensor's noise, so that they are as large as a camera's.

python benchmarks/enlarge.py OUT PHOTOS...
"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image, ImageChops

from splitwire.models.inputs import find_inputs

SIZE = (4000, 3000)

if __name__ == "__main__":
    out = Path(sys.argv[1])
    out.mkdir(exist_ok=True)
    grain = np.random.default_rng(0).normal(128, 3, SIZE[::-1]).round().astype(np.uint8)
    noise = Image.fromarray(grain).convert("RGB")
    for path in find_inputs(sys.argv[2:]):
        large = Image.open(path).convert("RGB").resize(SIZE, Image.Resampling.BILINEAR)
        ImageChops.add(large, noise, offset=-128).save(out / f"{path.stem}.jpg", quality=90)
