"""The clips of `cameras.py`: halves of each video, as a file and as raw frames, and what each side may do with them."""

import itertools
import json
import subprocess
import sys
import time

import av
import camera_rivals as rivals
import numpy as np

from splitwire.models import Preprocessing

BUDGET = 0.98
NOISE = 2  # a sensor's, as a deviation in grey levels. A decoded file's still parts repeat exactly
MOST_SCORED = 240
QUALITIES = {  # the smallest first
    "JPEG": (10, 20, 30, 40, 50, 60, 75, 85, 90, 95),
    "x264": (44, 41, 38, 35, 32, 29, 26, 22, 18, 14),
}
_CHOOSING_FRAMES = 120


def halves(video, form, folder):
    """The file to calibrate on, and that of the frames to score."""
    stem = folder / f"{video.stem}-{form}"
    if form == "file":
        return _remuxed(video, [f"{stem}-{half}{video.suffix}" for half in (1, 2)])

    rng = np.random.default_rng(0)
    frames = list(map(rivals.fitted, rivals.frames_of(str(video))))
    middle = len(frames) // 2
    frames = [(one + rng.normal(0, NOISE, one.shape)).round().clip(0, 255).astype(np.uint8) for one in frames]
    np.save(f"{stem}-2.npy", frames[middle : middle + MOST_SCORED])
    with av.open(f"{stem}-1.nut", "w") as container, av.open(str(video)) as source:
        stream = container.add_stream("rawvideo", source.streams.video[0].guessed_rate, pix_fmt="rgb24")
        stream.height, stream.width = frames[0].shape[:2]
        for pixels in frames[:middle]:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels)))
    return f"{stem}-1.nut", f"{stem}-2.npy"


def _remuxed(video, paths):
    """They meet at the key frame that is nearest the middle."""
    with av.open(str(video)) as source:
        packets = [packet for packet in source.demux(video=0) if packet.size]
        keys = [place for place, packet in enumerate(packets) if packet.is_keyframe]
        middle = min(keys[1:], key=lambda place: abs(place - len(packets) / 2))
        later = next((place for place in keys if place >= middle + MOST_SCORED), None)
        for path, own in zip(paths, (packets[:middle], packets[middle:later]), strict=True):
            with av.open(path, "w") as container:
                stream = container.add_stream_from_template(source.streams.video[0], opaque=True)
                origin = own[0].pts
                for packet in own:
                    packet.stream, packet.pts, packet.dts = stream, packet.pts - origin, packet.dts - origin
                    container.mux(packet)
    return paths


def truths(detector, path, places):
    """The unsplit model's boxes on these frames, read exactly."""
    answers = []
    for place, frame in zip(range(max(places) + 1), rivals.frames_of(path), strict=False):
        if place in places:
            width, height = rivals.fitted_size(frame)
            recipe = Preprocessing(height, width, antialias=False)
            answers.append(detector.boxes(recipe.pixels(frame.to_image())).tolist())
    return answers


def keeps_budget(detector, name, quality, path, places, expected):
    """Whether a script's answers to these frames agree enough, with no margin for chance."""
    messages = rivals.SENDERS[name](path, quality)
    decode = rivals.decoder_for(next(messages))
    pictures = itertools.islice(itertools.chain.from_iterable(map(decode, messages)), max(places) + 1)
    answers = [detector.boxes(picture()) for place, picture in enumerate(pictures) if place in places]
    return rivals.agreement(answers, expected) >= BUDGET


def least_quality(detector, name, choosing, scored):
    """The lowest that keeps the budget on the first half, raised until it does so on the scored frames too."""
    qualities = QUALITIES[name]
    bad, good = -1, len(qualities) - 1
    while good - bad > 1:
        middle = (bad + good) // 2
        if keeps_budget(detector, name, qualities[middle], *choosing):
            good = middle
        else:
            bad = middle
    return next((one for one in qualities[good:-1] if keeps_budget(detector, name, one, *scored)), qualities[-1])


def prepared(video, form, folder, model, labels):
    """All that a clip's cells need. It is kept in the folder."""
    facts_path = folder / f"{video.stem}-{form}.json"
    if not facts_path.exists():
        first, second = halves(video, form, folder)
        detector = rivals.Detector(str(folder / "whole.onnx"))
        count = sum(1 for _ in rivals.frames_of(first))
        places = set(np.linspace(0, count - 1, min(count, _CHOOSING_FRAMES)).astype(int).tolist())
        choosing = (first, places, truths(detector, first, places))
        scored = truths(detector, second, range(MOST_SCORED))
        qualities = {
            name: least_quality(detector, name, choosing, (second, range(len(scored)), scored)) for name in QUALITIES
        }
        qualities |= {"forward": None} if form == "file" else {}

        sizes_bytes = {
            name: sum(map(len, itertools.islice(rivals.SENDERS[name](second, quality), 1, len(scored) + 1)))
            for name, quality in qualities.items()
        }
        example = next(rivals.frames_of(second))
        facts = {"first": first, "path": second, "size": [example.width, example.height], "truths": scored}
        facts_path.write_text(json.dumps(facts | {"qualities": qualities, "bytes": sizes_bytes}))

    facts = json.loads(facts_path.read_text())
    facts["calibration"] = folder / f"{video.stem}-{form}-calibration.json"
    if not facts["calibration"].exists():
        began_at = time.monotonic()
        options = ["--boxes", "yolov5", "--labels", labels, "--input-shape", f"1x3x{rivals.HEIGHT}x{rivals.WIDTH}"]
        command = [sys.executable, "-P", "-m", "splitwire.cli", "calibrate", facts["first"], "--model", model, *options]
        command += ["--engine", "onnx", "--threads", "1", "--no-check", "--out", facts["calibration"]]
        printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        allowed = [line for line in printed.splitlines() if line.startswith("A stream")]
        print(video.stem, form, f"calibrated in {time.monotonic() - began_at:.0f} s", *allowed, sep="\n  ", flush=True)
    return facts
