"""Device.stream, and the sources that feed it."""

import functools
import gc
import http.server
import itertools
import signal
import threading
import weakref
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from rig_cases import WatchedClock
from runtime_cases import FAST, free_address, small_input, small_model, until
from torch import nn
from video_cases import PASSWORD, STEP, needs_rtsp, reader, rtsp_server, write_damaged_video, write_video

from splitwire.base import BadInput, InputError
from splitwire.device import Device, DeviceClosed, Video
from splitwire.edge import EdgeServer
from splitwire.link import Link, parse_link
from splitwire.models import Preprocessing
from splitwire.models.inputs.videos.sources import shown_name

EXAMPLE = torch.zeros(1, 3, 16, 16)


@pytest.fixture(scope="module")
def edge():
    with EdgeServer(reader(), EXAMPLE) as edge:
        yield edge


@pytest.fixture
def device(edge):
    with Device(edge.address, link=FAST, placed=1) as device:
        yield device


def grey(number):
    return np.full((20, 30, 3), number * STEP, np.uint8)


def test_results_come_in_order_and_equal_those_of_infer(device):
    def reused():
        buffer = grey(0)
        for number in range(30):
            buffer[:] = number * STEP
            yield buffer if number % 2 else Image.fromarray(buffer)

    results = list(device.stream(reused(), cut=1, in_flight=6))
    assert [(one.frame, one.top1, one.cut, one.dropped) for one in results] == [(n, n, 1, 0) for n in range(30)]
    assert all(torch.equal(one.output, device.infer(grey(one.frame), cut=1).output) for one in results)
    assert all(one.age_s >= one.latency_s for one in results) and device.infer(grey(0)).frame is None


def test_an_endless_iterable_is_read_only_as_far_as_in_flight_allows(device):
    read = []
    results = device.stream((read.append(number) or grey(1) for number in itertools.count()), in_flight=3)
    assert not read
    kept = weakref.ref(next(results))
    for _ in range(9):
        next(results)
    until(lambda: len(read) == 12)
    results.close()
    until(
        lambda: (
            not any(thread.name.startswith(("splitwire-stream", "splitwire-frame")) for thread in threading.enumerate())
        )
    )
    gc.collect()
    assert len(read) == 12 and kept() is None


def test_a_source_that_waits_for_each_answer_gets_it(device):
    answered = threading.Semaphore()

    def careful():
        for number in range(5):
            assert answered.acquire(timeout=30)
            yield grey(number)

    assert [answered.release() or result.top1 for result in device.stream(careful())] == list(range(5))


def test_errors_come_in_their_turn(device):
    def frames():
        yield from (grey(0), "no such file", grey(2))
        raise KeyError("the source's own")

    failed, results = [], device.stream(frames())
    assert next(results).frame == 0
    with pytest.raises(BadInput, match="no such file"):
        next(results)
    results = device.stream(frames(), on_error=lambda number, _: failed.append(number))
    assert [next(results).frame, next(results).frame, failed] == [0, 2, [1]]
    with pytest.raises(KeyError):
        next(results)
    results = device.stream(itertools.repeat(grey(0)))
    next(results)
    device.close()
    with pytest.raises(DeviceClosed):
        list(results)


def test_a_live_source_gets_its_newest_frame_answered_and_the_rest_counted(edge, monkeypatch):
    uploading = threading.Event()
    filmed = threading.Event()

    def upload_until_filmed():
        uploading.set()
        filmed.wait(60)

    def camera():
        yield grey(0)
        assert uploading.wait(60)
        yield from map(grey, range(1, 60))
        filmed.set()

    clock = WatchedClock(monkeypatch)
    with Device(edge.address, link=FAST, placed=1) as device:
        clock.before_wait = upload_until_filmed
        results = list(device.stream(camera(), cut=1, in_flight=2, live=True))
    frames = [result.frame for result in results]
    assert frames == sorted(set(frames)) == [result.top1 for result in results] and frames[-1] == 59
    assert [result.dropped for result in results] == [frame - place for place, frame in enumerate(frames)]
    assert frames[0] == 0 and len(frames) <= 3  # those in flight, and the newest


@pytest.mark.parametrize(
    ("layout", "expected"), [("pair", [(0, 1), (1, 2), (2, 3), (3, 4)]), ("clip", [(0, 2), (2, 4)])]
)
def test_pairs_overlap_and_clips_follow_on(layout, expected, tmp_path):
    class Ends(nn.Module):
        preprocessing = Preprocessing(16, 16, (0, 0, 0), (1, 1, 1), layout=layout, frames=3 if layout == "clip" else 1)

        def forward(self, first, last=None):
            first, last = (first[:, :, 0], first[:, :, -1]) if last is None else (first, last)
            return torch.stack([first[..., 8:, 8:].mean(), last[..., 8:, 8:].mean()]) * 255 / STEP

    example = (EXAMPLE, EXAMPLE + 1) if layout == "pair" else torch.zeros(1, 3, 3, 16, 16)
    with EdgeServer(Ends(), example) as edge, Device(edge.address, link=FAST) as device:
        for source in (map(grey, range(5)), write_video(tmp_path / "five.mp4", 5)):
            results = list(device.stream(source))
            assert [tuple(one.output.round().tolist()) for one in results] == expected
            assert [one.frame for one in results] == [last for _, last in expected]
        with pytest.raises(BadInput, match="has only 1"):
            list(device.stream([grey(0)]))


def test_a_file_answers_every_frame_through_an_update_and_a_restart(tmp_path):
    address, path, seen = free_address(), write_video(tmp_path / "a: b.mp4", 40), []
    with ExitStack() as stack:
        edge = stack.enter_context(EdgeServer(reader(), EXAMPLE, listen=address))
        device = stack.enter_context(Device(address, link=FAST, placed=1))
        for result in device.stream(path):
            seen.append(result)
            if result.frame == 10:
                newer = reader()
                newer.second.bias += 1e-4
                edge.publish(newer)
            if result.frame == 20:
                edge.__exit__(None, None, None)
                stack.enter_context(EdgeServer(newer, EXAMPLE, listen=address))
    assert [(one.frame, one.top1) for one in seen] == [(number, number) for number in range(40)]
    assert [one.timestamp_s for one in seen] == pytest.approx(np.arange(40) / 25) and seen[0].input == str(path)
    assert seen[0].version != seen[-1].version


@pytest.mark.parametrize(("rotation", "corner"), [(0, (0, 0)), (90, (-1, 0)), (180, (-1, -1)), (-90, (0, -1))])
def test_rotation_is_honoured(tmp_path, rotation, corner):
    pixels = np.asarray(next(iter(Video(write_video(tmp_path / "turned.mp4", 2, rotation=rotation)))).read())
    assert pixels.shape[:2] == ((96, 64) if rotation % 180 else (64, 96)) and pixels[corner].min() > 200


@pytest.mark.parametrize("suffix", ["gif", "tiff", "png", "webp"])
def test_pictures_with_several_frames(device, tmp_path, suffix):
    first, *rest = (Image.fromarray(grey(number)) for number in range(4))
    first.save(path := tmp_path / f"stack.{suffix}", save_all=True, append_images=rest, duration=100, lossless=True)
    results = list(device.stream(path))
    assert [result.top1 for result in results] == [0, 1, 2, 3]
    assert results[3].timestamp_s == (None if suffix == "tiff" else pytest.approx(0.3))


def test_a_damaged_frame_is_reported_and_skipped(device, tmp_path, caplog):
    path = write_damaged_video(tmp_path / "damaged.mp4")
    results = list(device.stream(video := Video(path)))
    assert [one.top1 for one in results] == [one.frame for one in results] == [0, 1, 2, 3, 5, 6, 7, 8, 9]
    assert video.damaged == 1 and "Frame 4 of" in caplog.text


def test_a_file_that_is_cut_short_says_so(device, tmp_path, caplog):
    path = write_video(tmp_path / "short.avi", 20, codec="mjpeg")
    path.write_bytes(path.read_bytes()[: 3 * path.stat().st_size // 4])
    assert 0 < len(list(device.stream(path))) < 20 and "of its 20 frames" in caplog.text


@pytest.mark.parametrize("content", [None, b"", b"not a video" * 99])
def test_what_is_no_video_is_refused(tmp_path, content):
    if content is not None:
        (tmp_path / "clip.mp4").write_bytes(content)
    with pytest.raises(BadInput, match=r"Cannot open .*clip.mp4: .*Check the path"):
        Video(tmp_path / "clip.mp4")


def test_a_camera_that_is_not_there_is_refused():
    with pytest.raises(BadInput, match="plugged in"):
        Video("/dev/video987")


@contextmanager
def web_server(folder):
    """It drops its first connection half way."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        dropped = False

        def copyfile(self, source, output):
            data, Handler.dropped = source.read()[: None if Handler.dropped else len(self.half)], True
            output.write(data)

        def log_message(self, *_):
            pass

    Handler.half = next(folder.iterdir()).read_bytes()[::2]
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_file_over_http_answers_every_frame_though_its_connection_drops(device, tmp_path):
    (folder := tmp_path / "served").mkdir()
    write_video(folder / "clip.mkv", 60, codec="mjpeg")
    with web_server(folder) as address:
        results = list(device.stream(video := Video(f"http://me:{PASSWORD}@{address}/clip.mkv?token={PASSWORD}")))
    assert [result.top1 for result in results] == list(range(60)) and (video.live, video.reconnects) == (False, 1)
    assert results[0].input == f"http://{address}/clip.mkv"


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("rtsp://me:p@ss@host:554/a", "rtsp://host:554/a"),
        ("rtsp://me@host/a?auth=x", "rtsp://host/a"),
        ("rtsp://host/a?sig=P@ss", "rtsp://host/a"),
        ("https://host/cam@2x.mp4", "https://host/cam@2x.mp4"),
        ("rtsp://host/user=me&password=p@ss&channel=1", "rtsp://host/user=me&password=***&channel=1"),
        ("rtsp://me:p@ss/w?rd@host/a", "rtsp://***"),
        ("rtsp://me:123/x=y@host", "rtsp://***"),
        ("rtsp://me:123#x@host", "rtsp://***"),
        ("rtsp://me:x@host/a?auth=P@ss", "rtsp://***"),
    ],
)
def test_no_part_of_a_url_that_may_be_secret_is_shown(url, shown):
    assert shown_name(url) == shown


@settings(derandomize=True, max_examples=500, deadline=None)
@given(st.text("Z7/?#@:=&%[]\n"))
def test_no_password_is_shown_whatever_it_holds(password):
    assert shown_name(f"rtsp://me:{password}@host/a") in ("rtsp://host/a", "rtsp://***")


@needs_rtsp
def test_an_rtsp_stream_goes_on_after_its_server_is_killed_and_after_it_stalls(device, caplog, monkeypatch):
    monkeypatch.setattr("splitwire.base.tuning.Streams.STALL_S", 1.5)
    address, seen = free_address(), []

    def follow(reconnects):
        until(lambda: seen.append(next(results)) or video.reconnects == reconnects)
        seen.extend(itertools.islice(results, 10))

    with rtsp_server(address):
        with pytest.raises(BadInput, match="Unauthorized") as refusal:
            Video(f"rtsp://viewer:not-{PASSWORD}@{address}/camera")
        video = Video(f"rtsp://viewer:{PASSWORD}@{address}/camera")
        results = device.stream(video)
        follow(0)
    with rtsp_server(address) as server:
        follow(1)
        server.send_signal(signal.SIGSTOP)
        until(lambda: caplog.text.count("Lost") == 2)
        server.send_signal(signal.SIGCONT)
        follow(2)
        video._timeout_s = 0.5
    with pytest.raises(BadInput, match="Lost rtsp://127") as loss:
        list(results)
    for values in ([one.frame for one in seen], [one.timestamp_s for one in seen]):
        assert values == sorted(set(values))
    assert video.live and PASSWORD not in caplog.text + str(refusal.value) + str(loss.value) + repr(seen)


def test_a_plan_for_throughput_answers_rightly_and_takes_no_other_policy():
    model, inputs = small_model(), list(map(small_input, range(20)))
    with EdgeServer(model, inputs[0]) as edge:
        for link in ("fixed:mbps=5", "rayleigh:snr_db=10", "real"):
            with Device(edge.address, link=link, optimize="throughput", slowdown=5, wait=True) as device:
                assert device.plan.policy == "throughput"
                assert all(torch.equal(one.output, model(inputs[one.frame])) for one in device.stream(inputs))
        with pytest.raises(InputError, match="Drop --policy"):
            Device(edge.address, optimize="throughput", policy="race")


class Outage(Link):
    """It looks fast, and carries nothing."""

    spec, has_memory = "outage", True

    def channel(self):
        return parse_link(FAST).channel()

    def begin(self, index, start_s):
        passage = parse_link(FAST).begin(index, start_s)
        return type("Stuck", (), {"read": passage.read, "upload_s": lambda *_: 1e4, "carried_bytes": lambda *_: 0})()


def test_a_device_that_holds_every_stage_finishes_the_frames_that_an_outage_holds_up():
    model, inputs = small_model(), list(map(small_input, range(6)))
    options = {"optimize": "throughput", "slowdown": 300, "placed": 4, "result_at": "device"}
    with EdgeServer(model, inputs[0]) as edge, Device(edge.address, link=Outage(), **options) as device:
        assert device.plan.cut_probabilities[4] < 0.5
        results = list(device.stream(inputs))
    assert all(one.cut == 4 and torch.equal(one.output, model(inputs[one.frame])) for one in results)
