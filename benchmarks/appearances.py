"""How soon a stream reports an object that appears in a still scene, in bright and in dim light.

    python benchmarks/appearances.py CALIBRATION VIDEO... --objects PHOTOS --model yolov5n.py:build --labels coco.names

The calibration is one that `cameras.py` made. A scene is one frame of a video, repeated with a sensor's noise. An
object that the model found in a photograph is pasted into it, and stays. Only those count that the exact model is sure
of, in the frame in which they appear. The device is a real one, on loopback, and is held to the ladder that reuses
answers and codes video. An object is reported by a box of its class that overlaps it by half.
"""

import argparse
import random
import tempfile
from collections import defaultdict
from functools import partial
from itertools import count, islice
from unittest.mock import patch

import camera_rivals
import numpy as np
import rivals
from camera_clips import NOISE
from measuring import print_table
from PIL import Image

from splitwire.device import Device
from splitwire.device.rig import Rig
from splitwire.lab.edge_process import EdgeProcess
from splitwire.models import load_model
from splitwire.models.inputs import find_inputs
from splitwire.payloads.ladders import Video

SIDES, LIGHTS = (48, 64, 96, 128), (1, 0.25)
BEFORE, WITHIN, AFTER = 8, 3, 30  # frames. The last one has an answer of its own, since none is reused for so long
SURE, PRESENT = 0.5, 0.3  # as in the agreement of boxes


def score_of(table, box, kind):
    """The best score among the boxes of this class that overlap `box` by half."""
    table = table[table[:, 5] == kind]
    shared = (np.minimum(table[:, 2:4], box[2:]) - np.maximum(table[:, :2], box[:2])).clip(0).prod(1)
    union = (table[:, 2:4] - table[:, :2]).prod(1) + (box[2:] - box[:2]).prod() - shared
    return table[shared >= union / 2, 4].max(initial=0)


def objects_in(photos, detector):
    """Cut-outs of what the model is very sure of, each with its class."""
    for path in photos:
        photo = Image.open(path).convert("RGB")
        (small := photo.copy()).thumbnail((camera_rivals.WIDTH, camera_rivals.HEIGHT))
        for *box, score, kind in detector.boxes(np.asarray(small)):
            if score > 0.7 and min((cut := photo.crop(tuple(np.array(box) * (photo.size * 2)))).size) > 30:
                yield cut, kind


def appearances(scenes, objects, detector, rng):
    """Without end: an object's side and light, the frames, its box from 0 to 1, and its class."""

    def filmed(pixels, light):
        return (light * pixels + NOISE * rng.standard_normal(pixels.shape, np.float32)).round().clip(0, 255).astype("B")

    for number in count():
        side, light = SIDES[number % len(SIDES)], LIGHTS[number // len(SIDES) % len(LIGHTS)]
        while True:
            empty = scenes[rng.integers(len(scenes))]
            cut, kind = objects[rng.integers(len(objects))]
            (cut := cut.copy()).thumbnail((side, side))
            size = np.array(empty.shape[1::-1])
            left, top = corner = rng.integers(size - cut.size)
            (scene := empty.copy())[top : top + cut.height, left : left + cut.width] = cut
            box = np.concatenate([corner / size, (corner + cut.size) / size])
            if score_of(detector.boxes(first := filmed(scene, light)), box, kind) >= SURE:
                break
        later = [filmed(scene, light) for _ in range(WITHIN)]
        frames = [*(filmed(empty, light) for _ in range(BEFORE)), first, *(later * AFTER)[:AFTER]]
        yield side, light, frames, box, kind


def scores(device, frames, box, kind):
    """The object's score in each answer from its appearance on, and the bytes that those took."""
    results = list(device.stream(frames))[BEFORE:]
    size = frames[0].shape[1::-1] * 2
    tables = ([[*np.divide(one.box, size), one.score, one.index] for one in result.detections] for result in results)
    found = [score_of(np.array(table).reshape(-1, 6), box, kind) for table in tables]
    return found, sum(result.payload_bytes for result in results)


def row(name, trials):
    found = np.array([one for one, _ in trials])
    soon = found[:, :WITHIN].max(1)
    counts = (found[:, 0] >= PRESENT, soon >= PRESENT, soon >= SURE, found[:, -1] >= PRESENT)
    return [*name, len(trials), *map(np.count_nonzero, counts), f"{np.mean([size for _, size in trials]):,.0f}"]


def main():
    """Print a row for each size and light, and one for all."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("calibration")
    parser.add_argument("videos", nargs="+")
    parser.add_argument("--objects", required=True, help="a folder of photographs")
    parser.add_argument("--model", required=True)
    parser.add_argument("--labels", required=True)
    parser.add_argument("--count", type=int, default=200)
    given = parser.parse_args()

    shape = (1, 3, camera_rivals.HEIGHT, camera_rivals.WIDTH)
    flags = [
        "--model",
        given.model,
        "--boxes",
        "yolov5",
        "--labels",
        given.labels,
        "--input-shape",
        "x".join(map(str, shape)),
    ]
    coded = partial(filter, lambda ladder: isinstance(ladder.last, Video))
    with (
        tempfile.TemporaryDirectory() as scratch,
        EdgeProcess(
            *flags, "--engine", "onnx", "--threads", "1", "--no-check", "--calibration", given.calibration
        ) as edge,
        patch.object(Rig, "narrow", lambda _, ladders: list(coded(ladders)) or ladders),
        Device(edge.address, cache=scratch, engine="onnx", placed=0, audit_share=0) as device,
    ):
        rivals.export(load_model(given.model, input_shape=shape), graph := f"{scratch}/whole.onnx")
        detector = camera_rivals.Detector(graph)
        scenes = [
            camera_rivals.fitted(one)
            for video in given.videos
            for one in islice(camera_rivals.frames_of(video), 0, None, 25)
        ]
        photos = find_inputs([given.objects])
        random.Random(0).shuffle(photos)
        objects = list(islice(objects_in(photos, detector), 60))

        trials = defaultdict(list)
        for side, light, *trial in islice(
            appearances(scenes, objects, detector, np.random.default_rng(0)), given.count
        ):
            trials[light, side].append(scores(device, *trial))
    rows = [*(row(*item) for item in trials.items()), row(("all", ""), [one for own in trials.values() for one in own])]
    header = [
        "light",
        "side",
        "objects",
        "reported at once",
        f"within {WITHIN} frames",
        "and sure",
        f"after {AFTER}",
        "bytes",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
