"""Cameras and files over HTTP, as they really answer, and a camera on this machine."""

import itertools
import threading
import time
from contextlib import closing

import av
import pytest
from video_cases import jpeg_frame, mjpeg_reply, shown, web_camera, write_video

from splitwire.base import BadInput, InputError
from splitwire.base.tuning import Streams
from splitwire.device import Video

FRAGMENTS = {"movflags": "frag_every_frame+empty_moov"}


def first(video, count):
    with closing(video):
        return list(itertools.islice(video, count))


def whole_file(data):
    return [{"Content-Length": len(data)}, data]


def slowly(data, seconds):
    """Without a length, and as slowly as it was filmed."""
    yield {}
    step = len(data) // 20 + 1
    for at in range(0, len(data), step):
        yield data[at : at + step]
        time.sleep(seconds / 20)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.ts", {}),
        ("a.h264", {}),
        ("a.mjpeg", {"codec": "mjpeg"}),
        ("a.webm", {"codec": "libvpx", "muxing": {"live": "1"}}),
        ("a.mp4", {"muxing": FRAGMENTS}),
    ],
)
def test_a_file_over_http_ends_though_it_states_no_duration(tmp_path, caplog, name, options):
    data = write_video(tmp_path / name, **options).read_bytes()
    with web_camera(lambda _: whole_file(data)) as url:
        video = Video(f"{url}/{name}")
        assert [frame.number for frame in first(video, 21)] == list(range(20))
    assert (video.live, caplog.text) == (False, "")


def test_a_file_that_states_no_length_either_is_not_replayed(tmp_path, caplog):
    data = write_video(tmp_path / "a.ts", 50, rate=2).read_bytes()
    with web_camera(lambda _: [{}, data]) as url:
        assert list(map(shown, first(Video(url), 51))) == list(range(50))
    assert "states no length" in caplog.text


@pytest.mark.parametrize(
    ("name", "muxing"),
    [("a.mp4", FRAGMENTS), ("a.mp4", {"movflags": "frag_keyframe"}), ("a.flv", {}), ("a.mkv", {"live": "1"})],
)
def test_a_live_stream_goes_on_after_its_connection_is_cut(tmp_path, caplog, name, muxing):
    data = write_video(tmp_path / name, 20, muxing=muxing, g="5", tune="zerolatency").read_bytes()
    with web_camera(lambda _: slowly(data, 0.8)) as url:
        frames = first(video := Video(url), 22)
    times_s = [frame.timestamp_s for frame in frames]
    assert (len(frames), video.reconnects) == (22, 1) and "Lost" in caplog.text
    assert times_s == sorted(set(times_s))


@pytest.mark.parametrize("leading_boundary", [True, False])
def test_mjpeg_has_the_times_at_which_it_came(caplog, leading_boundary):
    with web_camera(lambda _: mjpeg_reply(range(99), 0.2, leading_boundary=leading_boundary)) as url:
        frames = first(Video(url), 4)
    assert list(map(shown, frames)) == [0, 1, 2, 3] and caplog.text == ""
    assert frames[3].timestamp_s > 0.59  # and not the 0.12 s of 25 frames a second
    assert frames[3].timestamp_s - frames[2].timestamp_s == pytest.approx(
        frames[3].arrived_at - frames[2].arrived_at, abs=0.005
    )


def test_a_page_is_no_camera():
    page = b"<html><img src=video></html>"
    with web_camera(lambda _: whole_file(page)) as url, pytest.raises(BadInput, match="Check the URL"):
        Video(url)


def test_a_snapshot_is_asked_for_again_and_again_without_a_word(caplog):
    numbers = itertools.count()
    with web_camera(lambda _: whole_file(jpeg_frame(next(numbers)))) as url:
        frames = first(video := Video(f"{url}/snapshot.jpg"), 4)
    seen = list(map(shown, frames))
    assert seen == sorted(set(seen)) and not any(frame.follows_break for frame in frames)
    assert (len(seen), video.live, video.reconnects, caplog.text) == (4, True, 0, "")


def test_a_snapshot_that_stays_damaged_ends_with_an_error():
    whole = jpeg_frame(0)
    replies = itertools.chain([whole] * 2, itertools.repeat(whole[: whole.index(b"\xff\xda") + 16]))
    with web_camera(lambda _: whole_file(next(replies))) as url, pytest.raises(InputError, match="cannot be decoded"):
        first(Video(f"{url}/snapshot.jpg", timeout_s=1), 10)


@pytest.mark.parametrize("has_outage", [False, True])
def test_a_live_playlist_gives_each_frame_once(tmp_path, monkeypatch, caplog, has_outage):
    monkeypatch.setattr(Streams, "STALL_S", 0.8)  # shorter than a segment
    muxing = {"hls_time": "1", "hls_list_size": "0", "hls_segment_filename": str(tmp_path / "%d.ts")}
    write_video(tmp_path / "all.m3u8", 60, rate=10, form="hls", muxing=muxing, g="10", sc_threshold="0")
    asked = itertools.count()

    def reply(path):
        if path.endswith(".ts"):
            return whole_file((tmp_path / path[1:]).read_bytes())
        number = next(asked)
        if has_outage and number == 2:
            return []
        segments = "".join(f"#EXTINF:1,\n{one}.ts\n" for one in range(2 if number < 3 else 3))
        return whole_file(f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXT-X-MEDIA-SEQUENCE:0\n{segments}".encode())

    with web_camera(reply) as url:
        frames = first(video := Video(f"{url}/live.m3u8"), 24)
    assert list(map(shown, frames)) == list(range(24))
    assert frames[9].arrived_at - frames[5].arrived_at > 0.39  # as they were filmed, and not a segment at once
    assert video.live and video.reconnects == has_outage == ("Lost" in caplog.text)


def test_a_live_source_that_gives_only_rubbish_ends_at_the_timeout(tmp_path):
    data = write_video(tmp_path / "a.h264", 20, tune="zerolatency").read_bytes()
    rubbish = b"\0\0\0\1\x41" + b"\xff" * 2000

    def reply(_):
        yield from ({}, data)
        while True:
            yield rubbish
            time.sleep(0.01)

    with web_camera(reply) as url, pytest.raises(BadInput, match=r"no frame that can be decoded for 0\.5 s"):
        list(Video(url, timeout_s=0.5))


class Driver:
    """Stands in for a camera's driver, which blocks in the kernel once it has given its frames."""

    def __init__(self, path, monkeypatch, opens=True):
        self.options = None
        self.unplugged = threading.Event()
        real_open = av.open

        def open_camera(_name, container_options, **_):
            self.options = container_options
            if not opens:
                self.unplugged.wait()
            self._container = real_open(str(path))
            return self

        monkeypatch.setattr(av, "open", open_camera)

    def __getattr__(self, name):
        return getattr(self._container, name)

    def demux(self, stream):
        yield from itertools.islice(self._container.demux(stream), 3)
        self.unplugged.wait()


def test_a_camera_is_asked_for_a_size_and_a_rate_and_its_stall_ends_at_the_timeout(tmp_path, monkeypatch, caplog):
    driver = Driver(write_video(tmp_path / "a.avi", codec="mjpeg"), monkeypatch)
    frames = iter(Video("/dev/video987", timeout_s=0.5, camera_size=(100, 64), camera_rate=25))
    assert driver.options == {"video_size": "100x64", "framerate": "25"} and "gives 96x64 at 25" in caplog.text
    assert [shown(next(frames)) for _ in range(3)] == [0, 1, 2]
    with pytest.raises(BadInput, match=r"nothing came for 0\.5 s"):
        next(frames)
    driver.unplugged.set()


def test_a_camera_that_never_starts_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(Streams, "CAMERA_START_S", 0.1)
    driver = Driver(write_video(tmp_path / "a.avi", codec="mjpeg"), monkeypatch, opens=False)
    with pytest.raises(BadInput, match=r"Nothing came for 0\.1 s.*plugged in"):
        Video("/dev/video987")
    driver.unplugged.set()
