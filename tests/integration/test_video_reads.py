"""A Video is read any number of times, and each read can be ended by itself."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from PIL import Image
from runtime_cases import free_address, until
from video_cases import PASSWORD, STEP, needs_rtsp, rtsp_server, shown, write_damaged_video, write_video

from splitwire.base import BadInput, InputError
from splitwire.device import Video


def times_open(path):
    return sum(file.path == str(path) for file in psutil.Process().open_files())


def connections_to(address):
    port = int(address.rpartition(":")[2])
    return sum(one.raddr[1:] == (port,) for one in psutil.Process().net_connections())


@pytest.fixture
def clip(tmp_path):
    return write_video(tmp_path / "clip.mp4", 10)


@pytest.fixture
def animation(tmp_path):
    pictures = [Image.new("L", (30, 20), number * STEP) for number in range(10)]
    pictures[0].save(tmp_path / "clip.gif", save_all=True, append_images=pictures[1:], duration=20)
    return tmp_path / "clip.gif"


@pytest.mark.parametrize("source", ["clip", "animation"])
def test_a_video_is_whole_after_a_peek_and_on_every_read(request, source):
    video = Video(request.getfixturevalue(source))
    assert shown(next(iter(video))) == 0

    for _ in range(2):
        assert [(frame.number, shown(frame)) for frame in video] == [(number, number) for number in range(10)]
    assert (video.damaged, video.reconnects) == (0, 0)


def test_closing_one_read_releases_its_file_and_leaves_the_others(clip):
    video = Video(clip)
    first = iter(video)
    second = iter(video)
    assert [shown(next(read)) for read in (first, first, second)] == [0, 1, 0]
    assert times_open(clip) == 2

    first.close()
    until(lambda: times_open(clip) == 1)
    assert list(first) == []
    assert list(map(shown, second)) == list(range(1, 10))
    assert times_open(clip) == 0


@pytest.mark.parametrize("frames", [0, 1])
def test_a_read_that_is_dropped_releases_its_file(clip, frames):
    video = Video(clip)
    read = iter(video)
    for _ in range(frames):
        next(read)
    assert times_open(clip) == 1

    del read
    until(lambda: times_open(clip) == 0)


@pytest.mark.parametrize("count", [0, 2])
def test_a_closed_video_ends_its_reads_and_gives_no_more(clip, count):
    video = Video(clip)
    reads = [iter(video) for _ in range(count)]
    assert [next(read).number for read in reads] == [0] * count

    video.close()
    until(lambda: times_open(clip) == 0)
    assert [list(read) for read in (*reads, video)] == [[]] * (count + 1)


def test_damage_is_summed_over_the_reads(tmp_path):
    video = Video(write_damaged_video(tmp_path / "damaged.mp4"))
    assert [(len(list(video)), video.damaged) for _ in range(2)] == [(9, 1), (9, 2)]


def test_a_file_that_has_gone_by_the_second_read_says_so(clip):
    video = Video(clip)
    assert len(list(video)) == 10

    clip.unlink()
    with pytest.raises(BadInput, match=r"clip.mp4 after 0 frames: No such file.*Check the path"):
        list(video)


def test_a_read_from_before_a_fork_says_so(clip, monkeypatch):
    read = iter(Video(clip))
    monkeypatch.setattr(os, "getpid", os.getppid)
    with pytest.raises(InputError, match="before a fork"):
        next(read)


@needs_rtsp
def test_each_read_of_a_camera_has_a_connection_of_its_own():
    address = free_address()
    with rtsp_server(address):
        video = Video(f"rtsp://viewer:{PASSWORD}@{address}/camera")
        for _ in range(2):
            read = iter(video)
            assert next(read).timestamp_s == 0
            assert connections_to(address) == 1

            read.close()
            until(lambda: connections_to(address) == 0)
    assert video.reconnects == 0


@needs_rtsp
@pytest.mark.parametrize("whole", [False, True])
def test_another_thread_ends_a_read_whose_source_has_stalled(monkeypatch, caplog, whole):
    monkeypatch.setattr("splitwire.base.tuning.Streams.STALL_S", 3600)  # so that only closing can end the wait
    address = free_address()
    with ThreadPoolExecutor(1) as pool, rtsp_server(address) as server:
        video = Video(f"rtsp://viewer:{PASSWORD}@{address}/camera")
        read = iter(video)
        next(read)

        server.send_signal(signal.SIGSTOP)
        rest = pool.submit(list, read)
        with pytest.raises(TimeoutError):
            rest.result(1)

        (video if whole else read).close()
        until(rest.done)
        assert rest.exception() is None

    until(lambda: connections_to(address) == 0)
    assert "Lost" not in caplog.text
