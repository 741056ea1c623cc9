"""A video's forecast. splitwire really streams its start, and plain scripts are modelled from their timed parts."""

import statistics
import time
from collections import Counter, deque
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...base.tuning import Sequences
from ...device import Device, Result, Video
from ...device.device import deployment_of
from ...device.planning.deployment import Deployment
from ...models.inputs import Input
from ...models.inputs.videos.spreading import Recordings, is_sound
from ...models.inputs.videos.video import read_of
from ...payloads import ladders
from . import doubt
from .choices import GRAPH_SCRIPT
from .scripts import run_graph, script_clock

OURS = "splitwire"

_SETTLING_PARTS = 4  # the first of so many parts of a live run holds its key frame
_LEAST_FRAMES = 3
# Judgements, for the frames that were streamed. A script's parts were timed, but never ran together.
_STREAMED_DOUBT = 0.1
_MODELLED_DOUBT = 0.15
_FILE_SHARE, _LIVE_SHARE, _GRAPH_SHARE = 0.6, 0.3, 0.1  # of the time


@dataclass(frozen=True)
class Flow:
    """One way to answer a video.

    Attributes:
        frame_rate: Frames a second when it is read as a file. `low_rate` and `high_rate` are its 95% interval.
        age_s: The mean age of an answer when it plays by its own clock. None if the answers fall ever further behind.
        size_bytes: What a frame sends, on average.
        ways: The share of the frames that took each way.
        rehearsals: How many frames it rests on. With none, it is modelled.
    """

    frame_rate: float
    low_rate: float
    high_rate: float
    age_s: float | None
    size_bytes: float
    ways: dict[str, float]
    rehearsals: int = 0


class _Path(NamedTuple):
    """What a script's frame meets after the device."""

    rate_bps: float
    trip_s: float
    edge_s: float
    interval_s: float

    def flow(self, way: str, device_s: float, size_bytes: float = 0.0) -> Flow:
        """Device, link and edge work side by side. A live script drops frames where it can, which packets cannot."""
        upload_s = 8 * (size_bytes + Sequences.FRAME_BYTES) / self.rate_bps
        parts_s = [device_s, upload_s, self.edge_s] if size_bytes else [device_s]
        period_s = max(parts_s)
        age_s = sum(parts_s) + (self.trip_s if size_bytes else 0.0)
        if period_s > self.interval_s:  # the newest frame has then waited
            age_s += self.interval_s / 2
        piles_up = way == "packets" and upload_s > self.interval_s
        rates = _rates(period_s, _MODELLED_DOUBT * period_s)
        return Flow(*rates, None if piles_up else age_s, size_bytes, {way: 1.0})


def flows_of(device: Device, video: Path, seconds: float, slowdown: float, round_trip_s: float) -> dict[str, Flow]:
    """Those of splitwire, whose device holds every stage, and of each script that could keep the budget."""
    flows = {OURS: _streamed(device, video, seconds)}
    deployment = deployment_of(device)
    model = deployment.estimator.costs
    recordings = Recordings([video])
    path = _Path(
        rate_bps=device.problem.channel.median_rate_bps(),
        trip_s=round_trip_s + deployment.estimator.first.call.fixed_s,
        edge_s=model.finish_s[0],
        interval_s=recordings.duration_s / recordings.count,
    )

    def mean_s(work: Callable[[Input], object], share: float) -> float:
        return _mean_s(video, work, script_clock(slowdown), share * seconds, flows[OURS].rehearsals)

    if not model.has_tail:
        flows[GRAPH_SCRIPT] = path.flow("device", mean_s(lambda frame: run_graph(deployment, frame), _GRAPH_SHARE))
    flows["forwarding script"] = path.flow("packets", 0.0, _packet_bytes(recordings, video))
    sizes_bytes: list[int] = []
    if code := _coding(deployment, sizes_bytes):
        coding_s = mean_s(code, _FILE_SHARE)  # on the same frames, since their sizes vary
        flows["x264 script"] = path.flow("video", coding_s, statistics.fmean(sizes_bytes[1:] or [1]))
    return flows


def video_verdict(flows: Mapping[str, Flow]) -> str:
    """splitwire against the script that answers the most frames."""
    ours = flows[OURS]
    name = max(flows.keys() - {OURS}, key=lambda one: flows[one].frame_rate)
    theirs = flows[name]
    rates = f"answers {ours.frame_rate:,.1f} frames a second, and the {name} {theirs.frame_rate:,.1f}."
    if ours.low_rate > theirs.high_rate:
        return f"Use splitwire: it {rates}"
    if theirs.low_rate > ours.high_rate:
        return f"Use a plain script: splitwire {rates}"
    return (
        f"Too close to call: splitwire answers {ours.low_rate:,.1f} to {ours.high_rate:,.1f} frames a second, "
        f"and the {name} {theirs.low_rate:,.1f} to {theirs.high_rate:,.1f}."
    )


def _streamed(device: Device, video: Path, seconds: float) -> Flow:
    """The first frame is left out, since a stream sends its key frame only once."""
    began_at = time.perf_counter()
    results, times_s = _results(device, Video(video), _FILE_SHARE * seconds)
    gaps_s = np.diff(times_s if len(results) > 1 else [began_at, *times_s])
    results = results[-len(gaps_s) :]

    period_s = float(gaps_s.mean())
    rates = _rates(period_s, _STREAMED_DOUBT * period_s)
    ways = {way: count / len(results) for way, count in Counter(one.way for one in results).most_common()}

    live, _ = _results(device, Video(video, live=True), _LIVE_SHARE * seconds)
    age_s = statistics.fmean(one.age_s or 0.0 for one in live[len(live) // _SETTLING_PARTS :])
    return Flow(*rates, age_s, statistics.fmean(one.payload_bytes for one in results), ways, len(results))


def _results(device: Device, video: Video, seconds: float) -> tuple[list[Result], list[float]]:
    """Those of so long a time from the first on, and when each came."""
    results: list[Result] = []
    times_s: list[float] = []
    with closing(device.stream(video)) as stream:
        for result in stream:
            results.append(result)
            times_s.append(time.perf_counter())
            if times_s[-1] - times_s[0] > seconds and len(results) >= _LEAST_FRAMES:
                break
    return results, times_s


def _rates(period_s: float, doubt_s: float) -> tuple[float, float, float]:
    low_s, high_s = doubt.interval(period_s, doubt_s)
    return 1 / period_s, 1 / high_s, 1 / low_s


def _mean_s(
    video: Path, work: Callable[[Input], object], clock: Callable[[], float], seconds: float, most: int
) -> float:
    """The time to decode a frame and work on it. Kept packets are decoded on this thread, where the clock sees it."""
    count = 0
    with closing(read_of(Video(video), keeps_packets=True)) as frames:
        end_at = time.perf_counter() + seconds
        began_s = clock()
        for frame in filter(is_sound, frames):
            work(frame)
            count += 1
            if count >= _LEAST_FRAMES and (count >= most or time.perf_counter() > end_at):
                break
        return (clock() - began_s) / count


def _packet_bytes(recordings: Recordings, video: Path) -> float:
    """The file's own size counts its sound too, so it serves only where the packets are not kept."""
    coded = deque(recordings, maxlen=1)[0].coded
    return coded.mean_bytes if coded else video.stat().st_size / recordings.count


def _coding(deployment: Deployment, sizes_bytes: list[int]) -> Callable[[Input], None] | None:
    """A script that codes every frame as coarsely as the calibration allows, which holds only for our coder."""
    from ...payloads.sequences.coder import VideoCoder, can_code

    crf = next((one.last.crf for one in deployment.offer.camera_ladders if isinstance(one.last, ladders.Video)), None)
    recipe = deployment.offer.manifest.preprocessing
    if not (recipe and crf and can_code()):
        return None
    coder = VideoCoder(crf)

    def code(frame: Input) -> None:
        assert frame.frame is not None
        _, packet = coder.code(frame.frame().small(recipe))
        sizes_bytes.append(len(packet))

    return code
