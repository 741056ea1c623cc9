"""Streams of frames: how well the pipeline fills, what it gains over its rivals, and whether it stays level.

python benchmarks/streams.py pipeline
python benchmarks/streams.py rivals --videos FILE... [--traces FILE...]
python benchmarks/streams.py endurance

rivals: Frames are decoded beforehand, as a camera would hand them over, and offered live at 100 a second, which no
column can serve. Every column takes the newest frame when it is ready, and overlaps device, link and edge. The first
half of each video calibrates splitwire and chooses each rival's quality, which is its highest if none keeps the budget.
The second half is run. H.264 codes the resized crop without delay.
"""

import argparse
import io
import itertools
import queue
import statistics
import tempfile
import threading
import time
from contextlib import ExitStack
from dataclasses import replace
from fractions import Fraction

import av
import numpy as np
import psutil
import rivals
from headline import BUDGET, Bench, add_model_options
from measuring import print_table
from PIL import Image

from splitwire.device import Device, Video
from splitwire.lab.edge_process import EdgeProcess
from splitwire.lab.streams import StreamTally
from splitwire.link import parse_link
from splitwire.link.pacing import sleep_until
from splitwire.models.inputs import Input

OFFERED_RATE = 100
SLOWDOWN = 10
H264_QUALITIES = (28, 23, 18, 14, 10, 6, 2)  # x264's CRF
SMALL = ("--model", "mobilenet_v2", "--weights", "random", "--engine", "onnx", "--threads", 1, "--uses", "inf")


def camera(pictures, count, rate):
    """Pictures in turn, each at its time."""
    began_at = time.perf_counter()
    for number, picture in zip(range(count), itertools.cycle(pictures)):
        time.sleep(max(began_at + number / rate - time.perf_counter(), 0))
        yield replace(Input.of(picture), number=number, timestamp_s=number / rate, arrived_at=began_at + number / rate)


def pipeline():
    """ResNet-18 at cut 2. The slowdown and the link are set to make the three parts about equal."""
    edge_options = ("--model", "resnet18", *SMALL[2:])
    with EdgeProcess(*edge_options) as edge:
        options, rng = {"engine": "onnx", "threads": 1, "placed": 2, "reply": "output"}, np.random.default_rng(0)
        frames = [rng.standard_normal((1, 3, 224, 224), np.float32) for _ in range(8)] * 40

        def parts_s(results):
            every = [
                (one.preprocess_s + one.device_s + one.encode_s, one.upload_s, one.decode_s + one.edge_s)
                for one in (result.measured for result in results)
            ]
            return np.median(every, axis=0)

        with Device(edge.address, link="fixed:mbps=10000", **options) as device:
            device_s, _, edge_s = parts_s(plain := [device.infer(frame, cut=2) for frame in frames[:30]])
        link = f"fixed:mbps={8e-6 * plain[0].payload_bytes / edge_s},down_mbps=10000"
        with Device(edge.address, link=link, slowdown=max(edge_s / device_s, 1), **options) as device:
            for _ in range(3):
                alone, began_at = [device.infer(frame, cut=2) for frame in frames[:32]], time.perf_counter()
                results = list(device.stream(frames, cut=2))
                rate, times_s = len(frames) / (time.perf_counter() - began_at), parts_s(alone)
                equal = all(np.array_equal(one.output, alone[one.frame % 8].output) for one in results)
                cells = (f"{1e3 * time_s:.1f}" for time_s in times_s)
                yield *cells, f"{1 / times_s.max():.1f}", f"{rate:.1f}", f"{rate * times_s.max():.2f}", equal


def endurance(count=10_000):
    """A small device on a link that serves a third of the frames."""
    with EdgeProcess(*SMALL) as edge:
        pictures = [Image.fromarray(np.full((240, 320, 3), shade, np.uint8)) for shade in range(0, 250, 10)]
        options = {"engine": "onnx", "threads": 1, "placed": 0, "link": "fixed:mbps=100,down_mbps=1000"}
        with Device(edge.address, optimize="throughput", **options) as device:
            began_at = time.perf_counter()
            rate = sum(1 for _ in device.stream(pictures * 4)) / (time.perf_counter() - began_at)
            results = device.stream(camera(pictures, count, 3 * rate), live=True)
            for fifth, part in itertools.groupby(results, lambda result: 5 * result.frame // count):
                ages_s = [result.age_s for result in part]
                memory_mb, p99_ms = psutil.Process().memory_info().rss / 1e6, 1e3 * np.percentile(ages_s, 99)
                yield f"to {(fifth + 1) * count // 5}", len(ages_s), f"{p99_ms:.1f}", f"{memory_mb:.1f}"


class H264:
    """An encoder and a decoder that hold no frame back."""

    def __init__(self, quality):
        self._encoder, self._decoder = av.CodecContext.create("libx264", "w"), av.CodecContext.create("h264", "r")
        self._encoder.options = {"crf": str(quality), "preset": "ultrafast", "tune": "zerolatency", "threads": "1"}
        self._encoder.width = self._encoder.height = 224
        self._encoder.pix_fmt, self._encoder.time_base, self._numbers = "yuv444p", Fraction(1, 30), itertools.count()

    def encode(self, picture):
        frame = av.VideoFrame.from_ndarray(np.asarray(picture), "rgb24")
        frame.pts = next(self._numbers)
        return b"".join(map(bytes, self._encoder.encode(frame)))

    def decode(self, data):
        (frame,) = self._decoder.decode(av.Packet(data))
        return frame.to_ndarray(format="rgb24")


def least_h264(model, pictures, truths):
    """The lowest quality that keeps the budget on these frames, or the highest."""
    crops = list(map(model.prepare, pictures))
    for quality in H264_QUALITIES:
        coder = H264(quality)
        if np.mean([model.classify(coder.decode(coder.encode(one))) for one in crops] == truths) >= BUDGET:
            break
    return quality


def plain_stream(model, pictures, seconds, link, encode=None, decode=None):
    """A rival's answers as (frame, class, age). With a codec, a thread each carries and classifies the frames."""
    slow, answers, began_at = rivals.slowed(SLOWDOWN), [], time.perf_counter()
    outbox, inbox = queue.Queue(), queue.Queue()

    def answer(number, best):
        answers.append((number, best, time.perf_counter() - began_at - number / OFFERED_RATE))

    def carry():
        while item := outbox.get():
            outbox.task_done()
            now = time.perf_counter()
            sleep_until(now + link.begin(0, now - began_at).upload_s(0, 0.0, len(item[1])))
            inbox.put(item)
        inbox.put(None)

    def classify():
        while item := inbox.get():
            answer(item[0], model.classify(decode(item[1])))

    threads = [threading.Thread(target=job) for job in (carry, classify)]
    for thread in threads:
        thread.start()
    while (number := int((time.perf_counter() - began_at) * OFFERED_RATE)) < seconds * OFFERED_RATE:
        crop = slow(lambda: model.prepare(pictures[number % len(pictures)]), warm=False)
        if encode is None:
            answer(number, slow(lambda crop=crop: model.classify(crop)))
        else:
            outbox.put((number, slow(lambda crop=crop: encode(crop), warm=False)))
            outbox.join()
    outbox.put(None)
    for thread in threads:
        thread.join()
    return answers, time.perf_counter() - began_at


def against_rivals(given):
    """A row for each link."""
    links = {f"{mbps} Mbit/s": f"fixed:mbps={mbps}" for mbps in (1, 10)}
    links |= {trace.rpartition("/")[2][:12]: f"trace:{trace}" for trace in given.traces}
    earlier, pictures = [], []
    for path in given.videos:
        frames = [frame.read() for frame in itertools.islice(Video(path), 800)]
        earlier += frames[: len(frames) // 2 : 3]  # a live device takes frames that lie several apart
        pictures += frames[len(frames) // 2 :]
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        calibrating = [f"{folder}/{number}.png" for number in range(len(earlier))]
        for picture, path in zip(earlier, calibrating, strict=True):
            picture.save(path, compress_level=1)
        bench = Bench(given, calibrating, stack)
        model, crops = bench.model, list(map(bench.model.prepare, earlier))
        known = list(map(model.classify, crops))
        jpeg = rivals.least_qualities(model, crops, known, BUDGET).get("JPEG", rivals.FORMATS["JPEG"][-1])
        quality = least_h264(model, earlier, np.array(known))
        # In spells of a quarter of a second, so that a short run meets every part of every video.
        starts = np.random.default_rng(0).permutation(range(0, len(pictures), 25))
        pictures = [picture for start in starts for picture in pictures[start : start + 25]]
        truths = np.array([model.classify(model.prepare(picture)) for picture in pictures])
        print(f"{len(pictures)} frames. JPEG {jpeg['quality']}, H.264 at CRF {quality}.")

        def cell(answers, took_s):
            numbers, classes, ages_s = np.array(answers).T
            agreement = np.mean(classes == truths[numbers.astype(int) % len(pictures)])
            return len(answers) / took_s, f"{len(answers) / took_s:.1f}, {1e3 * ages_s.mean():.0f} ms, {agreement:.1%}"

        for title, spec in links.items():
            with bench.device(spec, slowdown=SLOWDOWN, optimize="throughput", example=pictures[0]) as device:
                began_at, tally = time.perf_counter(), StreamTally()
                results = list(device.stream(camera(pictures, given.seconds * OFFERED_RATE, OFFERED_RATE), live=True))
                ours = cell([(one.frame, one.top1, one.age_s) for one in results], time.perf_counter() - began_at)
            for result in results:
                tally.add_record(result)
            coder, run = (
                H264(quality),
                lambda *codec, spec=spec: cell(*plain_stream(model, pictures, given.seconds, parse_link(spec), *codec)),
            )
            alone = run()
            as_jpeg = run(lambda crop: rivals.encode(crop, "JPEG", jpeg), lambda file: Image.open(io.BytesIO(file)))
            as_h264, score = run(coder.encode, coder.decode), tally.score()
            cuts = "/".join(map(str, statistics.multimode(one.cut for one in results)))
            busy = f"cut {cuts}; busy {score.device_busy:.0%}, {score.link_busy:.0%}, {score.edge_busy:.0%}"
            yield title, ours[1], alone[1], as_jpeg[1], as_h264[1], f"{ours[0] / max(alone[0], as_jpeg[0]):.2f}", busy


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["pipeline", "rivals", "endurance"])
    parser.add_argument("--videos", nargs="*", default=[])
    parser.add_argument("--traces", nargs="*", default=[], help="uplink traces")
    parser.add_argument("--seconds", type=int, default=16, help="for each column and link")
    add_model_options(parser)
    given = parser.parse_args()
    if given.what == "pipeline":
        print_table(["device, ms", "link", "edge", "allowed, a second", "reached", "ratio", "bit-equal"], pipeline())
    elif given.what == "endurance":
        print_table(["frames", "answered", "p99 age, ms", "memory, MB"], endurance())
    else:
        print("Frames a second, mean age, agreement. The ratio is splitwire's rate over the better of the next two.")
        print_table(["link", "splitwire", "device", "JPEG", "H.264", "ratio", "splitwire's way"], against_rivals(given))
