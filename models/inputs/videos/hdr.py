"""Maps high dynamic range to an ordinary picture, by the formulas of ITU-R BT.2100 and BT.2408."""

from functools import cache

import numpy as np
from PIL import ImageFilter

from ....stages.specs import Array

PQ = 16  # FFmpeg's numbers for the transfers
HLG = 18

_TABLE_SIDE = 65
_WHITE_NITS = 203  # of a sheet of paper
_KNEE = 0.85  # of that white. Anything brighter is squeezed into what is left, rather than cut off
_GAMMA = 2.4
_FROM_BT2020 = np.array([[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]])


@cache
def tone_map(transfer: int) -> ImageFilter.Color3DLUT:
    """A filter for RGB pictures with this transfer."""
    steps = np.linspace(0, 1, _TABLE_SIDE)
    blue, green, red = np.meshgrid(steps, steps, steps, indexing="ij")
    coded = np.stack([red, green, blue], -1)

    nits = _pq_nits(coded) if transfer == PQ else _hlg_nits(coded)
    light = (nits / _WHITE_NITS @ _FROM_BT2020.T).clip(0)
    room = 1 - _KNEE
    light = np.where(light > _KNEE, _KNEE + room * np.tanh((light - _KNEE) / room), light)
    return ImageFilter.Color3DLUT(_TABLE_SIDE, (light ** (1 / _GAMMA)).astype(np.float32))


def _pq_nits(coded: Array) -> Array:
    root = coded ** (1 / 78.84375)
    return np.asarray(10_000 * ((root - 0.8359375).clip(0) / (18.8515625 - 18.6875 * root)) ** (1 / 0.1593017578125))


def _hlg_nits(coded: Array) -> Array:
    """On a display of 1,000 nits, whose gamma of 1.2 acts on each colour by itself."""
    scene = np.where(coded <= 0.5, coded**2 / 3, (np.exp((coded - 0.55991073) / 0.17883277) + 0.28466892) / 12)
    return np.asarray(1000 * scene**1.2)
