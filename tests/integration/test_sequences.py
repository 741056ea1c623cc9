"""The ways that need a frame's neighbours: packets, video and reused."""

import gc
import itertools
import math
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from fractions import Fraction

import grpc
import numpy as np
import pytest
from camera_cases import (
    EXAMPLE,
    REUSE,
    STILL_VIDEO,
    VIDEO,
    Blocks,
    Spotter,
    allowing,
    answer_of,
    passing,
    prefer,
    scene,
    share_some,
    slow_down_edges,
)
from PIL import Image
from rig_cases import inject
from runtime_cases import FAST, Audits, Proxy, free_address, status, stub, until
from video_cases import with_odd_metadata, write_damaged_video, write_video

from splitwire.base.tuning import Sequences
from splitwire.device import Device, EdgeUnavailable, Video
from splitwire.device.frames import Frames
from splitwire.device.planning.frames import Sharing
from splitwire.device.rungs.frame_requests import FrameCall
from splitwire.device.transport.gauge import Prober
from splitwire.edge import EdgeServer, Limits
from splitwire.edge.long_calls import LongCalls
from splitwire.edge.service import Service
from splitwire.lab.report.page import write_report
from splitwire.lab.report.reading import read_run
from splitwire.link import Link, RealLink, parse_link
from splitwire.models.inputs.videos.video import read_of
from splitwire.payloads import ladders
from splitwire.payloads.ladders import Cost, Gate, Reuse, Step
from splitwire.payloads.ladders import Video as Coded
from splitwire.protos import edge_pb2 as pb

MODEL = Blocks()
CODED_ERROR = 0.06  # of a block's mean. A wrong reference leaves a white square, which is ten times that


@pytest.fixture(scope="module")
def plain():
    with EdgeServer(MODEL, EXAMPLE) as edge:
        yield edge


@pytest.fixture(scope="module")
def calibration(tmp_path_factory):
    return allowing(tmp_path_factory.mktemp("calibration") / "blocks.json", MODEL, REUSE, STILL_VIDEO)


@pytest.fixture(scope="module")
def calibrated(calibration):
    with EdgeServer(MODEL, EXAMPLE, calibration=calibration) as edge:
        yield edge


@pytest.fixture(scope="module")
def spotter(tmp_path_factory):
    path = allowing(tmp_path_factory.mktemp("calibration") / "spotter.json", Spotter(), REUSE, STILL_VIDEO)
    with EdgeServer(Spotter(), EXAMPLE, calibration=path) as edge:
        yield edge


@pytest.fixture
def clip(tmp_path):
    return write_video(tmp_path / "clip.mp4", passing(60), g="25")


@contextmanager
def device_on(address, **options):
    with Device(address, **{"link": FAST, "placed": 0, "audit_share": 0} | options) as device:
        yield device


def assert_right(results, pictures, models=None):
    """Each frame has its own answer: exactly, within the coding's error, or that of the last frame that was run."""
    assert [result.frame for result in results] == list(range(len(pictures)))
    last_run = None
    for result, picture in zip(results, pictures, strict=True):
        truth = answer_of(models[result.version] if models else MODEL, picture)
        if result.way == "reused":
            assert result.version == last_run.version and np.array_equal(result.output, last_run.output)
        else:
            last_run = result
        error = np.abs(np.asarray(result.output) - truth).max()
        assert error <= (CODED_ERROR if result.way in ("video", "reused") else 0), (result.frame, result.way)


def pictures_of(path):
    return [frame.read() for frame in Video(path)]


def ways_of(results):
    return {result.way for result in results}


OPEN_GROUPS = {"x264-params": "open-gop=1:keyint=10:scenecut=0:b-adapt=0:bframes=3"}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("b-frames.mp4", {"g": "12"}),
        ("open.mkv", OPEN_GROUPS),
        ("refreshed.ts", {"x264-params": "intra-refresh=1:keyint=10:bframes=0"}),
        ("turned.mp4", {"rotation": 90, "tags": {"sample_aspect_ratio": Fraction(4, 3), "colorspace": 1}}),
        ("hdr.mp4", {"codec": "libx265", "tags": {"colorspace": 9, "color_trc": 18}}),
        ("camera.avi", {"codec": "mjpeg"}),
        ("odd.h264", {"bf": "0", "g": "10"}),
        ("joined.ts", {}),
    ],
)
def test_forwarded_packets_give_the_answers_of_the_devices_own_decoding(plain, tmp_path, monkeypatch, name, options):
    path = write_video(tmp_path / name, passing(30), **options)
    if name == "odd.h264":
        path.write_bytes(with_odd_metadata(path.read_bytes()))
    if name == "joined.ts":
        path.write_bytes(2 * path.read_bytes())
    frames = list(Video(path))
    kept = list(read_of(Video(path), keeps_packets=True))
    assert all(kept[at].read() == frames[at].read() for at in (17, 3, 29, 28, 4))  # in any order

    prefer(monkeypatch, lambda: "packets")
    monkeypatch.setattr("splitwire.models.inputs.videos.coded.Track._decode", None)  # the device decodes nothing
    with device_on(plain.address) as device:
        results = list(device.stream(path))
    assert ways_of(results) == {"packets"}
    assert [one.timestamp_s for one in results] == pytest.approx([one.timestamp_s for one in frames])
    assert_right(results, [frame.read() for frame in frames])


def test_a_damaged_packet_is_reported_and_skipped_as_on_the_device(plain, tmp_path, monkeypatch, caplog):
    prefer(monkeypatch, lambda: "packets")
    with device_on(plain.address) as device:
        results = list(device.stream(video := Video(write_damaged_video(tmp_path / "damaged.mp4"))))
    assert [(one.frame, one.way) for one in results] == [(frame, "packets") for frame in range(10) if frame != 4]
    assert video.damaged == 1 and "Frame 4 of" in caplog.text


def test_two_devices_that_share_a_log_have_their_dropped_frames_counted_once(plain, tmp_path):
    with device_on(plain.address, log=tmp_path / "log") as device:
        list(device.stream(passing(5)))
    run = read_run(tmp_path / "log")
    records = [replace(one, id=f"{name}-{one.frame}", dropped=3) for one in run.records for name in "ab"]
    assert write_report(replace(run, records=records)).stream.dropped == 6


def test_decoding_an_old_frame_spoils_no_later_one(tmp_path, monkeypatch):
    monkeypatch.setattr(Sequences, "MOST_CHAINED", (70, 1 << 20))
    path = write_video(tmp_path / "one-key.mp4", passing(200), g="999", sc_threshold="0")
    frames = read_of(Video(path), keeps_packets=True)
    early = list(itertools.islice(frames, 180))
    pictures = [early[3].read(), *(frame.read() for frame in frames)]
    truths = pictures_of(path)
    assert [one.tobytes() for one in pictures] == [one.tobytes() for one in (truths[3], *truths[180:])]


def test_a_stream_that_is_left_while_a_frame_begins_leaves_no_job(plain, monkeypatch):
    start = Frames.start
    has_begun, is_left = threading.Event(), threading.Event()

    def slowly(frames, job):
        if job.number:
            has_begun.set()
            is_left.wait()
        return start(frames, job)

    monkeypatch.setattr(Frames, "start", slowly)
    with device_on(plain.address) as device:
        stream = device.stream(passing(5))
        next(stream)
        has_begun.wait()
        stream.close()
        is_left.set()
        until(lambda: not device._runtime.resources.unanswered)


def test_a_frame_that_was_to_run_here_survives_a_version_that_places_fewer_stages(calibration, monkeypatch):
    prefer(monkeypatch, lambda: "device")
    limits = Limits(old_version_s=0.01)
    with (
        EdgeServer(MODEL, EXAMPLE, calibration=calibration, limits=limits) as edge,
        Device(edge.address, link=FAST, policy="quickest", placed="all") as device,
    ):
        updater = device._runtime.updater
        monkeypatch.setattr(updater, "_tend", lambda: None)
        updater._pinned = 0
        version = edge.publish(Blocks(0.5))
        until(lambda: list(status(edge.address).versions) == [version])
        results = list(device.stream(passing(3)))
    assert [one.version for one in results] == [version] * 3


def test_a_source_whose_key_frame_is_long_past_loses_no_frame(plain, tmp_path, monkeypatch):
    monkeypatch.setattr(Sequences, "MOST_CHAINED", (70, 1 << 20))
    prefer(monkeypatch, lambda: "packets")
    path = write_video(tmp_path / "one-key.mp4", passing(120), g="999", sc_threshold="0")
    with Proxy(plain.address) as proxy, device_on(proxy.address) as device:
        results = [result for result in device.stream(path) if result.frame != 90 or not proxy.cut()]
    assert (results[85].way, results[-1].way) == ("packets", "picture")
    assert_right(results, pictures_of(path))


@pytest.mark.parametrize("way", ["packets", "video", "device"])
def test_a_scene_that_stands_still_is_not_run_again(calibrated, clip, monkeypatch, way):
    prefer(monkeypatch, lambda: way)
    before = sum(status(calibrated.address).cut_counts)
    with device_on(calibrated.address, placed=0 if way == "video" else "all") as device:
        results = list(device.stream(clip))
    assert_right(results, pictures_of(clip))
    second_look = way if way == "video" else "reused"  # only a coded frame's answer is in doubt
    assert [one.way for one in results] == 3 * ([way] * 10 + ["reused", second_look] + ["reused"] * 8)
    assert sum(status(calibrated.address).cut_counts) - before == 30 + 3 * (way == "video")


@pytest.mark.parametrize("light", [1, 0.2])
def test_an_object_that_coarse_coding_loses_is_reported_within_three_frames_and_stays(tmp_path, monkeypatch, light):
    prefer(monkeypatch, lambda: "video")
    coarse = (Step(Reuse(0), Gate(36, 0.2)), Step(Coded.at(51), cost=Cost(200)))
    frames = [scene(light=light)] * 5 + [scene(40, side=3, light=light)] * 70
    with (
        EdgeServer(Spotter(), EXAMPLE, calibration=allowing(tmp_path / "coarse.json", Spotter(), coarse)) as edge,
        device_on(edge.address, placed=0) as device,
    ):
        counts = [len(one.detections) for one in device.stream(frames)]
    assert counts == [0] * 7 + [1] * 68


@pytest.mark.parametrize("form", ["rgb", "bgr", "image"])
def test_raw_frames_are_coded_against_each_other(calibrated, monkeypatch, tmp_path, form):
    prefer(monkeypatch, lambda: "video")
    frames = [np.tile(pixels, (2, 2, 1)) for pixels in passing(10)] + passing(10)  # the size changes on the way
    given = {"rgb": frames, "bgr": [one[..., ::-1] for one in frames], "image": map(Image.fromarray, frames)}[form]
    with device_on(calibrated.address, channels="bgr" if form == "bgr" else "rgb", log=tmp_path / "log") as device:
        results = list(device.stream(given))
    assert_right(results, list(map(Image.fromarray, frames)))
    assert ways_of(results) == {"video"} and results[-1].payload_bytes < results[10].payload_bytes / 4
    assert write_report(read_run(tmp_path / "log")).stream.answered == 20


def test_a_reused_answer_is_not_changed_by_its_callers(calibrated, monkeypatch):
    prefer(monkeypatch, lambda: "device")
    with device_on(calibrated.address, placed="all") as device:
        sums = [(float(result.output.sum()), result.output.zero_())[0] for result in device.stream([scene()] * 9)]
    assert sums == [sums[0]] * 9 and sums[0] > 0


@pytest.mark.parametrize("way", ["packets", "video", "device"])
def test_what_enters_is_seen_at_once_and_what_creeps_within_the_stated_frames(spotter, tmp_path, monkeypatch, way):
    prefer(monkeypatch, lambda: way)
    entering = [scene()] * 7 + [scene(40)] * 8
    creeping = [scene(8 + number // 4, side=4) for number in range(90)]
    path = write_video(tmp_path / "quick.mp4", entering + creeping, rate=100, crf="10")
    with device_on(spotter.address, placed="all") as device:
        results = list(device.stream(path))

    assert [len(one.detections) for one in results[:15]] == [0] * 7 + [1] * 8 and results[6].way == "reused"
    middles = np.array([one.detections[0].box[0] + 8 for one in results[15:]])
    frames_behind = 4 * (10 + np.arange(90) // 4 - middles)
    assert 2 < frames_behind.max() < Sequences.MOST_REUSED[0]


def test_an_answer_is_reused_for_the_stated_age_at_most(calibrated, tmp_path, monkeypatch):
    prefer(monkeypatch, lambda: "packets")
    with device_on(calibrated.address) as device:
        for rate, step in ((10, 10), (100, 30)):
            results = device.stream(write_video(tmp_path / f"{rate}.mp4", [scene()] * 61, rate=rate))
            assert [one.frame for one in results if one.way != "reused"] == list(range(0, 61, step))


def test_no_frame_is_lost_or_wrong_in_a_move_between_any_two_ways(calibrated, tmp_path, monkeypatch):
    moves = [way for pair in itertools.permutations(["packets", "video", "device", "alone"], 2) for way in pair]
    path = write_video(tmp_path / "long.mp4", passing(7 * len(moves)), g="40")
    taken = []
    prefer(monkeypatch, lambda: moves[min(len(taken) // 7, len(moves) - 1)])
    with device_on(calibrated.address, placed="all") as device:
        for result in device.stream(path):
            taken.append(result)
    assert {"packets", "video", "device", "reused"} <= ways_of(taken)
    assert_right(taken, pictures_of(path))


class Dial(Link):
    """A link whose rate a test sets."""

    spec, has_memory = "dial", True
    mbps = 50

    def channel(self):
        return parse_link(FAST).channel()

    def begin(self, index, start_s):
        return parse_link(f"fixed:mbps={self.mbps}").begin(index, start_s)

    def download_s(self, size_bytes, start_s):
        return 0.0


def test_the_planner_leaves_packets_when_the_link_falls(tmp_path, monkeypatch):
    inject(monkeypatch, frame_review_s=0.0)
    path = write_video(tmp_path / "heavy.avi", passing(40), codec="mjpeg", qmin="1", qmax="1")
    dear_video = ladders.Step(ladders.Video.at(20), cost=ladders.Cost(size_bytes=100, encode_s=0.05))
    calibration = allowing(tmp_path / "video.json", MODEL, (dear_video,))
    link = Dial()
    link.mbps = 1
    with EdgeServer(MODEL, EXAMPLE, calibration=calibration) as edge, device_on(edge.address, link=link) as device:
        results = []
        for result in device.stream(path):
            results.append(result)
            link.mbps = 1 if result.frame < 10 else 0.1
    assert (results[5].way, results[-1].way) == ("packets", "video")
    assert_right(results, pictures_of(path))


@pytest.mark.parametrize(
    ("result_at", "options", "is_shared"),
    [
        ("device", {}, True),
        ("device", {"live": True}, False),
        ("device", {"in_flight": 1}, False),
        ("edge", {}, False),  # this model's answer is larger than its frame
    ],
)
def test_the_device_runs_some_of_a_files_frames_while_a_slow_link_carries_the_others(
    calibrated, monkeypatch, result_at, options, is_shared
):
    prefer(monkeypatch, lambda: "video")
    frames = passing(40)
    link = Dial()
    with device_on(calibrated.address, link=link, placed="all", wait=True, result_at=result_at) as device:
        link.mbps = 0.05
        results = list(device.stream(frames, **options))
    assert ways_of(results) - {"reused"} == ({"video", "device"} if is_shared else {"video"})
    if "live" not in options:
        assert_right(results, list(map(Image.fromarray, frames)))


def test_the_device_takes_a_frame_only_if_the_link_or_the_edge_stays_busy_meanwhile():
    sharing = Sharing(here_s=0.2, edge_s=0.04, rate_bps=1e5)
    assert not sharing.has_time([50_000], 0)  # that one may be all but done
    assert sharing.has_time([300, 4000], 0) and not sharing.has_time([300, 4000], 1)
    assert sharing.has_time([300] * 9, 0) and not sharing.has_time([300] * 8, 0)


def test_a_camera_way_is_priced_with_a_real_links_round_trip(plain, clip, monkeypatch):
    prefer(monkeypatch, lambda: "packets")
    monkeypatch.setattr(Prober, "round_trip_s", 0.3)
    with device_on(plain.address, link="real", placed=0) as device:
        first, *_ = device.stream(clip)
    assert first.way == "packets" and first.predicted.reply_s == pytest.approx(0.3, abs=0.02)


def test_a_camera_that_pauses_on_a_slow_link_is_not_held_up_by_probes(calibrated, monkeypatch):
    def frames():
        for number, pixels in enumerate(passing(30)):
            time.sleep(0.6 if number % 10 == 9 else 0)
            yield pixels

    prefer(monkeypatch, lambda: "video")
    with device_on(calibrated.address, link="real") as device:
        uplink = device._runtime.resources.transport.uplink
        quiet_s = []
        for result in device.stream(frames()):
            if result.frame % 10 == 8:
                time.sleep(0.4)
                quiet_s.append(uplink.quiet_s())
    assert len(quiet_s) == 3 and max(quiet_s) < math.inf


def test_frames_of_less_than_a_packet_show_that_the_link_has_fallen(calibrated, monkeypatch):
    prefer(monkeypatch, lambda: "video")
    monkeypatch.setattr(Prober, "wants_probe", lambda _: False)
    link = RealLink()
    with Proxy(calibrated.address) as proxy, device_on(proxy.address, link=link, in_flight=8) as device:
        assert link.measured_rate_bps > 1e6
        proxy.rate_bps = 4e4
        results = list(device.stream(scene(8 * (number % 10)) for number in range(160)))
    assert max(one.payload_bytes for one in results[1:]) < 400 and link.measured_rate_bps < 1e6


@pytest.mark.parametrize(("way", "placed"), [("packets", 0), ("video", 0), ("video", "all")])
def test_a_stream_resumes_at_a_key_frame_after_a_cut_an_update_and_a_restart(
    calibration, tmp_path, monkeypatch, way, placed
):
    prefer(monkeypatch, lambda: way)
    share_some(monkeypatch)
    path = write_video(tmp_path / "long.mp4", passing(160), g="50")
    newer = Blocks(0.5)
    recalibration = allowing(tmp_path / "newer.json", newer, REUSE, STILL_VIDEO)
    address = free_address()
    results = []
    with ExitStack() as stack:
        limits = Limits(old_versions=0)
        edge = stack.enter_context(EdgeServer(MODEL, EXAMPLE, listen=address, calibration=calibration, limits=limits))
        models = {edge.version: MODEL}
        proxy = stack.enter_context(Proxy(address))
        device = stack.enter_context(device_on(proxy.address, link="real", timeout_s=6, placed=placed))
        for result in device.stream(path):
            results.append(result)
            if result.frame == 13:
                proxy.cut()
            elif result.frame == 40:
                proxy.freeze()
            elif result.frame == 73:
                models[edge.publish(newer, calibration=recalibration)] = newer
            elif result.frame == 113:
                edge.close()
                stack.enter_context(EdgeServer(newer, EXAMPLE, listen=address, calibration=recalibration))
    assert ways_of(results) >= {way, "reused", "device"} if placed else ways_of(results) == {way, "reused"}
    assert results[0].version != results[-1].version
    assert_right(results, pictures_of(path), models)


def test_a_failed_call_leaves_no_decoder_to_the_garbage_collector(plain, clip, monkeypatch, request):
    prefer(monkeypatch, lambda: "packets")
    gc.disable()
    request.addfinalizer(gc.enable)
    tracks = []

    def frames():
        for count in range(4):
            for frame in read_of(Video(clip), keeps_packets=True):
                if frame.number == 30:
                    tracks.append(weakref.ref(frame.coded.track))
                    proxy.cut()
                yield replace(frame, number=60 * count + frame.number)

    with Proxy(plain.address) as proxy, device_on(proxy.address, link="real", timeout_s=6, placed=0) as device:
        for result in device.stream(frames()):
            if result.frame == 200:
                kept = [track() is not None for track in tracks[:3]]
    assert kept == [False] * 3


def test_after_a_failed_call_no_answer_is_reused_across_a_frame_that_went_another_way(calibrated, monkeypatch):
    way = ["video"]
    all_begun = threading.Event()
    receive = FrameCall.receive

    def frames():
        for way[0] in ("video", "alone", "video"):
            yield scene(16)
        all_begun.set()

    def fail_once(*_):
        all_begun.wait()
        monkeypatch.setattr(FrameCall, "receive", receive)
        raise EdgeUnavailable("Cut.")

    prefer(monkeypatch, lambda: way[0])
    monkeypatch.setattr(FrameCall, "receive", fail_once)
    with device_on(calibrated.address) as device:
        assert [result.way for result in device.stream(frames())] == ["video", "picture", "video"]


@pytest.mark.parametrize("placed", [0, "all"])
def test_without_its_edge_a_stream_goes_on_if_it_can_and_otherwise_says_so(calibration, clip, monkeypatch, placed):
    prefer(monkeypatch, lambda: "packets")
    edge = EdgeServer(MODEL, EXAMPLE, calibration=calibration)
    with edge, device_on(edge.address, placed=placed, timeout_s=0.5) as device:
        stream = device.stream(clip)
        results = list(itertools.islice(stream, 5))
        edge.close()
        if not placed:
            with pytest.raises(EdgeUnavailable):
                list(stream)
            return
        results += stream
    assert results[-1].local
    assert_right(results, pictures_of(clip))


@pytest.mark.parametrize(
    ("limits", "options"),
    [({"streams": 0}, {}), ({"stream_pixels": 999}, {}), ({}, {"features_only": True, "placed": None})],
)
def test_no_video_is_sent_where_it_is_not_allowed(calibration, clip, monkeypatch, caplog, limits, options):
    prefer(monkeypatch, lambda: "video" if options else "packets")
    edge = EdgeServer(MODEL, EXAMPLE, calibration=calibration, limits=Limits(**limits))
    with edge, device_on(edge.address, **options) as device:
        results = list(device.stream(clip))
    assert not ways_of(results) & {"packets", "video"} and "another way" not in caplog.text
    assert_right(results, pictures_of(clip))


def test_an_edge_without_pyav_offers_none_and_says_so(calibration, clip, monkeypatch, caplog):
    prefer(monkeypatch, lambda: "packets")
    monkeypatch.setattr("splitwire.edge.long_calls.has_pyav", lambda: False)
    with EdgeServer(MODEL, EXAMPLE, calibration=calibration) as edge, device_on(edge.address) as device:
        assert ways_of(device.stream(clip)) == {"picture"}
    assert "Install the extra `video`" in caplog.text


def test_cameras_beyond_the_limit_send_pictures(clip, monkeypatch, caplog):
    prefer(monkeypatch, lambda: "packets")
    with EdgeServer(MODEL, EXAMPLE, limits=Limits(streams=1)) as edge, device_on(edge.address) as device:
        first = device.stream(clip)
        assert next(first).way == "packets"
        second = list(device.stream(clip))
        assert ways_of(second) == {"picture"} and "raise --max-streams" in caplog.text
        assert_right(second, pictures_of(clip))


def test_an_idle_camera_is_let_go_and_begins_again(clip, monkeypatch):
    prefer(monkeypatch, lambda: "packets")
    limits = Limits(streams=1, stream_idle_s=0.5)
    with EdgeServer(MODEL, EXAMPLE, limits=limits) as edge, device_on(edge.address) as device:
        stream = device.stream(clip)
        results = list(itertools.islice(stream, 9))
        until(lambda: edge._listener._long_calls._places._value == 1)
        results += stream
    assert ways_of(results) == {"packets"}
    assert_right(results, pictures_of(clip))


def test_the_edge_refuses_packets_that_do_not_follow_on(plain, clip):
    coded = [frame.coded for frame in read_of(Video(clip), keeps_packets=True)][5]
    codec, header, _ = coded.track.coding
    opening = pb.FrameOpening(caller=pb.Caller(device_id="test"), version=plain.version, codec=codec, header=header)
    first = pb.FrameRequest(opening=opening, packets=coded.packets[:3], from_key=True)
    replies = stub(plain.address).Follow(iter([first, pb.FrameRequest(first_packet=4, packets=coded.packets[4:])]))
    assert next(replies).answer
    with pytest.raises(grpc.RpcError, match="do not follow on"):
        next(replies)

    first.opening.codec = "gif"
    with pytest.raises(grpc.RpcError, match="not decoded here"):
        next(stub(plain.address).Follow(iter([first])))


def test_the_edge_drops_a_live_frame_only_for_the_very_next_one_that_it_runs(plain, tmp_path, monkeypatch):
    pictures = [scene(left) for left in (0, 16, 32, 32, 48, 64, 0)]
    path = write_video(tmp_path / "clip.mp4", pictures, bf="0", crf="10")
    coded = [frame.coded for frame in read_of(Video(path), keeps_packets=True)][-1]
    requests = [
        pb.FrameRequest(first_packet=n, wanted=n, frame=n, packets=[packet], threshold=40, may_drop=n not in (0, 4))
        for n, packet in enumerate(coded.packets)
    ]
    codec, header, _ = coded.track.coding
    opening = pb.FrameOpening(caller=pb.Caller(device_id="test"), version=plain.version, codec=codec, header=header)
    requests[0].MergeFrom(pb.FrameRequest(opening=opening, from_key=True))

    all_decoded = threading.Event()
    infer = Service.infer
    prepared = LongCalls._prepared
    monkeypatch.setattr(Service, "infer", lambda *given: all_decoded.wait(30) and infer(*given))
    monkeypatch.setattr(
        LongCalls, "_prepared", lambda *given: itertools.chain(prepared(*given), iter(all_decoded.set, None))
    )
    before = status(plain.address).received_bytes
    replies = list(stub(plain.address).Follow(iter(requests)))
    assert status(plain.address).received_bytes - before == sum(map(len, coded.packets))
    fates = ["run" if one.answer else "dropped" if one.is_dropped else "still" * one.is_still for one in replies]
    assert fates == ["run", "dropped", "run", "still", "run", "dropped", "run"]


@pytest.mark.parametrize("edge", ["plain", "calibrated"])
def test_frames_that_a_slow_edge_drops_are_counted_with_their_bytes(edge, tmp_path, monkeypatch, request):
    prefer(monkeypatch, lambda: "packets")
    path = write_video(tmp_path / "clip.mp4", passing(60), rate=50, bf="0")
    pictures = pictures_of(path)
    sent = []
    forwarding = FrameCall.forwarding
    monkeypatch.setattr(FrameCall, "forwarding", lambda *given: sent.append(forwarding(*given)) or sent[-1])
    with device_on(request.getfixturevalue(edge).address) as device:
        slow_down_edges(monkeypatch, 0.15)
        results = list(device.stream(Video(path, live=True)))

    assert len(results) < len(sent) and results[-1].frame == 59
    assert [one.frame - one.dropped for one in results] == list(range(len(results)))
    assert sum(one.payload_bytes for one in results) == sum(len(packet) for one in sent for packet in one.packets)
    in_order = [replace(one, frame=place) for place, one in enumerate(results)]
    assert_right(in_order, [pictures[one.frame] for one in results])


def test_cameras_side_by_side_keep_their_own_references(calibrated, tmp_path, monkeypatch):
    prefer(monkeypatch, lambda: "video")
    paths = [write_video(tmp_path / f"{start}.mp4", passing(60)[start:]) for start in (0, 7, 14)]
    with device_on(calibrated.address, link="real") as device, ThreadPoolExecutor() as pool:
        for path, results in zip(paths, pool.map(lambda path: list(device.stream(path)), paths), strict=True):
            assert_right(results, pictures_of(path))


@pytest.mark.parametrize(("way", "placed"), [("packets", 0), ("video", 0), ("video", "all"), ("device", "all")])
def test_when_changes_grow_faint_audits_bring_the_budget_back(tmp_path, monkeypatch, way, placed):
    """In the dark, a square that jumps changes no block by as much as so loose a threshold."""
    prefer(monkeypatch, lambda: way)
    monkeypatch.setattr("splitwire.base.tuning.Audits.TIME_SHARE", 1e9)
    lefts = [16 * (number // 3 % 5) for number in range(600)]
    path = write_video(tmp_path / "dark.mp4", [scene(left, light=0.1) for left in lefts], rate=100, crf="1")
    loose = (Step(Reuse(0), Gate(200, 0.2)),)
    calibration = allowing(tmp_path / "loose.json", Spotter(), loose, loose + VIDEO)

    def agreement(**options):
        link = "fixed:mbps=20,down_mbps=2000"
        with (
            EdgeServer(Spotter(), EXAMPLE, calibration=calibration) as edge,
            device_on(edge.address, link=link, placed=placed, reply="boxes:0.5", **options) as device,
        ):
            results = list(device.stream(path))[100:]
        return np.mean([abs(one.detections[0].box[0] - lefts[one.frame]) < 4 for one in results])

    audits = Audits()
    assert agreement() < 0.5
    assert agreement(audit_share=0.1, observer=audits) > 0.9  # it tries reuse again now and then
    assert min(audit.agreement for audit in audits.seen) == 0
    assert {audit.payload_bytes > 0 for audit in audits.seen} == {(way, placed) == ("video", 0)}
