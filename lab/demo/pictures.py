"""Which of a folder's pictures the demo runs. Calibration gets the others, in whichever process or container."""

import random
from collections.abc import Sequence
from pathlib import Path

_MOST_RUN = 100
_PARTS = 6


def divided(paths: Sequence[Path]) -> tuple[list[Path], list[Path]]:
    """Those to calibrate on, and those to run: a sixth, and at least one."""
    shuffled = random.Random(0).sample(sorted(paths), len(paths))
    count = min(max(len(paths) // _PARTS, 1), _MOST_RUN)
    return shuffled[count:], shuffled[:count]
