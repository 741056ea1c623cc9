"""A calibration's inputs from videos."""

import hashlib
import random
from dataclasses import dataclass, replace

from ...models.inputs import Input
from ...models.inputs.videos.spreading import Recordings
from ...stages.manifest import Manifest

STRETCH_S = 2.0  # frames this far apart are taken as independent trials
_LEAST_FRAMES = 80  # of a short video, whose choices can only lean safe


@dataclass(frozen=True)
class Frames:
    """Frames from all over some videos, decoded and shuffled.

    Attributes:
        scaled: The same in the quick reading, if the model takes single frames.
        are_apart: They lie far enough from each other to certify anything.
    """

    exact: list[Input]
    scaled: list[Input] | None
    are_apart: bool
    recordings: Recordings


def read_frames(recordings: Recordings, manifest: Manifest, most: int, seed: int) -> Frames:
    """Up to `most` different ones. None keeps its source, which may be many times larger."""
    apart_count = int(recordings.duration_s / STRETCH_S)
    count = min(max(apart_count, _LEAST_FRAMES), most)
    found: dict[bytes, list[Input]] = {}
    for frame in recordings.spread(count):
        readings = [frame.decoded(manifest)]
        if frame.frame is not None:
            readings.append(frame.decoded(manifest, "scaled"))
        assert readings[0].pixels is not None
        digest = hashlib.sha256(readings[0].pixels.tobytes()).digest()
        found[digest] = [replace(one, frame=None, coded=None, load=lambda: None) for one in readings]

    shuffled = random.Random(seed).sample(list(found.values()), len(found))
    can_scale = all(len(readings) == 2 for readings in shuffled)
    scaled = [readings[1] for readings in shuffled] if can_scale else None
    return Frames([readings[0] for readings in shuffled], scaled, count <= apart_count, recordings)
