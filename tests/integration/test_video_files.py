"""Files as cameras, phones and editors make them are read as a player shows them."""

import errno
from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image
from video_cases import STEP, grey_frame, shown, with_odd_metadata, write_video

from splitwire.base import BadInput, InputError, StorageError
from splitwire.device import Video
from splitwire.lab.show.video_writer import VideoWriter
from splitwire.models import Preprocessing
from splitwire.models.inputs import Input, find_inputs
from splitwire.models.inputs.videos.clock import Clock, Pace
from splitwire.models.inputs.videos.sources import is_video
from splitwire.models.inputs.videos.spreading import Recordings, is_sound
from splitwire.models.inputs.videos.video import read_of
from splitwire.stages.preprocessing import fitted_pixels, source_size


def assert_whole(path, count, caplog, period_s=0.04):
    video = Video(path)
    frames = list(video)
    assert [(frame.number, shown(frame)) for frame in frames] == [(number, number) for number in range(count)]
    assert [frame.timestamp_s for frame in frames] == pytest.approx(period_s * np.arange(count))
    assert (video.damaged, caplog.text) == (0, "")


def patch(colour):
    return [np.full((64, 96, 3), colour, np.uint8)] * 2


def first_colour(path):
    return np.asarray(next(iter(Video(path))).read(), int)[32, 48]


@pytest.mark.parametrize(
    ("form", "codec"),
    [
        ("mp4", "libx264"),
        ("avi", "libx264"),  # whose stamps follow the packets, and not the B-frames
        ("mpegts", "libx264"),
        ("matroska", "libx264"),
        ("flv", "libx264"),
        ("h264", "libx264"),
        ("hevc", "libx265"),
        ("asf", "wmv2"),
        ("mxf", "mpeg2video"),
        ("vob", "mpeg2video"),
        ("mpeg2video", "mpeg2video"),
        ("mpjpeg", "mjpeg"),
    ],
)
def test_a_video_is_known_by_its_first_bytes(tmp_path, caplog, form, codec):
    path = write_video(tmp_path / "download", 12, codec=codec, form=form)
    assert is_video(path) and find_inputs([tmp_path]) == [path]
    assert_whole(path, 12, caplog)


def test_a_playlist_on_disk_is_a_video(tmp_path, caplog):
    path = write_video(tmp_path / "index.m3u8", 30, form="hls", muxing={"hls_time": "0.4"}, g="10")
    assert is_video(path)
    assert_whole(path, 30, caplog)


def test_a_large_video_is_refused_as_a_picture_without_being_read(tmp_path, monkeypatch):
    path = write_video(tmp_path / "long.dav", 2, form="h264")
    with open(path, "ab") as file:
        file.truncate(1 << 30)
    monkeypatch.setattr("splitwire.models.inputs.input.read_bytes", None)
    with pytest.raises(InputError, match=r"This is a video.*stream"):
        Input.of(path).with_file()


def test_a_vendors_odd_metadata_is_no_damage(tmp_path, caplog):
    path = write_video(tmp_path / "camera.h264", 20, g="5")
    path.write_bytes(with_odd_metadata(path.read_bytes()))
    with av.open(str(path)) as container, pytest.raises(av.InvalidDataError):
        container.streams.video[0].codec_context.options = {"err_detect": "explode"}
        list(container.decode())
    assert_whole(path, 20, caplog)


@pytest.mark.parametrize(("rotation", "size"), [(0, (192, 64)), (90, (64, 192))])
def test_pixels_are_made_square(tmp_path, rotation, size):
    path = write_video(tmp_path / "cctv.mp4", 2, rotation=rotation, tags={"sample_aspect_ratio": Fraction(2)})
    frame = next(iter(Video(path)))
    recipe = Preprocessing(48, 48, fit="pad")
    scaled = frame.frame().scaled(recipe)
    assert frame.read().size == source_size(scaled) == size
    exact, quick = (fitted_pixels(recipe, picture).astype(int) for picture in (frame.read(), scaled))
    assert np.abs(exact - quick).mean() < 1


def test_the_colour_matrix_is_honoured(tmp_path):
    path = write_video(tmp_path / "hd.mp4", patch((30, 200, 30)), tags={"colorspace": 1})
    assert first_colour(path) == pytest.approx([30, 200, 30], abs=4)


@pytest.mark.parametrize(("transfer", "paper", "grey"), [(18, 0.75, 0.38), (16, 0.58, 0.38)])
def test_high_dynamic_range_is_mapped(tmp_path, transfer, paper, grey):
    """The levels are ITU-R BT.2408's, for white paper and for a grey card of 26 nits."""
    tags = {"colorspace": 9, "color_primaries": 9, "color_trc": transfer}
    for level, expected in ((paper, 250), (grey, 108)):
        path = write_video(tmp_path / "phone.mp4", patch(round(255 * level)), tags=tags)
        assert first_colour(path) == pytest.approx([expected] * 3, abs=5)


def test_joined_files_go_on_in_time(tmp_path, caplog):
    frames = list(map(grey_frame, range(30)))
    parts = [write_video(tmp_path / "part.ts", frames[at : at + 10]).read_bytes() for at in (0, 10, 20)]
    (tmp_path / "joined.ts").write_bytes(b"".join(parts))
    assert_whole(tmp_path / "joined.ts", 30, caplog)


def test_a_transport_streams_leap_is_a_new_clock_and_another_files_is_a_pause(tmp_path, caplog):
    stamps = [*range(10), *range(2000, 2010)]
    assert_whole(write_video(tmp_path / "leap.ts", stamps=stamps, bf="0"), 20, caplog)
    frames = list(Video(write_video(tmp_path / "pause.mkv", stamps=stamps), live=True))
    assert frames[10].timestamp_s == 80 and frames[10].arrived_at - frames[9].arrived_at == pytest.approx(0.04)


def test_a_live_sources_times_rise_when_its_stamps_repeat_or_begin_anew():
    clock = Clock()
    frames = [(7.0, 0.0, False), (7.0, 0.1, False), (7.1, 0.2, False), (9.0, 2.0, True), (999.0, 2.1, False)]
    times_s = [clock.time_s(stamp_s, at, is_anew=is_anew, may_leap=True) for stamp_s, at, is_anew in frames]
    assert times_s == pytest.approx([0, 0.1, 0.2, 2, 2.1])


def test_a_frame_that_its_source_held_back_is_not_late():
    pace = Pace()
    assert [pace.due_at(*one) for one in [(0, 5, False), (1, 9, False), (2, 9, True), (3, 9, False)]] == [5, 6, 9, 10]


def test_frames_that_a_recorder_skipped_are_no_damage(tmp_path, caplog):
    assert_whole(write_video(tmp_path / "slow.avi", 10, codec="mjpeg", stamps=range(0, 30, 3)), 10, caplog, 0.12)


def test_an_open_first_group_is_no_damage(tmp_path, caplog):
    options = {"x264-params": "open-gop=1:keyint=10:min-keyint=10:scenecut=0:b-adapt=0:bframes=3"}
    whole = write_video(tmp_path / "whole.mkv", 30, **options)
    with av.open(str(whole)) as source, av.open(str(tmp_path / "cut.mkv"), "w") as cut:
        stream = cut.add_stream_from_template(source.streams.video[0])
        packets = [packet for packet in source.demux() if packet.size]
        start = [place for place, packet in enumerate(packets) if packet.is_keyframe][1]
        assert packets[start + 1].pts < packets[start].pts
        for packet in packets[start:]:
            packet.stream = stream
            cut.mux(packet)
    video = Video(tmp_path / "cut.mkv")
    for frames in (video, read_of(video, keeps_packets=True)):
        assert [(frame.number, shown(frame)) for frame in frames] == list(enumerate(range(10, 30)))
    assert (video.damaged, caplog.text) == (0, "")


def test_a_damaged_frame_that_is_shown_later_than_it_is_decoded_leaves_its_own_gap(tmp_path):
    rng = np.random.default_rng(0)
    frames = [rng.integers(0, 255, (64, 96, 3), np.uint8) for _ in range(12)]
    path = write_video(tmp_path / "b.mp4", frames, **{"x264-params": "b-adapt=0:bframes=2:scenecut=0"})
    with av.open(str(path)) as container:
        packet = list(container.demux())[4]
        number = round(25 * packet.pts * packet.time_base)
    with open(path, "r+b") as file:
        file.seek(packet.pos + 30)
        file.write(b"\xff" * (packet.size - 30))

    video = Video(path)
    places = [(frame.number, round(25 * frame.timestamp_s)) for frame in video]
    assert number > 4 and all(place == at != number for place, at in places) and len(places) > 4
    assert len(places) + video.damaged == 12
    assert [frame.number for frame in filter(is_sound, read_of(video, keeps_packets=True))] == [n for n, _ in places]


@pytest.mark.parametrize(("suffix", "has_poster"), [("gif", False), ("png", False), ("webp", False), ("png", True)])
def test_an_animation_with_transparency_has_its_times(tmp_path, caplog, suffix, has_poster):
    pictures = [Image.new("RGBA", (30, 20), (number * STEP,) * 3 + (255,)) for number in (50, 0, 1, 2, 3)]
    for picture in pictures:
        picture.putpixel((0, 0), (0, 0, 0, 0))
    first, *rest = pictures if has_poster else pictures[1:]
    options = {"duration": 200, "lossless": True, "default_image": has_poster}
    first.save(path := tmp_path / f"moving.{suffix}", save_all=True, append_images=rest, **options)
    assert_whole(path, 4, caplog, 0.2)


def test_a_folder_is_read_by_its_numbers(tmp_path):
    for number in range(12):
        Image.fromarray(grey_frame(number)).save(tmp_path / f"frame{number + 1}.png")
    assert [path.name for path in find_inputs([tmp_path])] == [f"frame{number + 1}.png" for number in range(12)]
    assert list(map(shown, Video(tmp_path))) == list(range(12))


def test_the_larger_of_two_streams_is_read_and_that_is_said(tmp_path, caplog):
    with av.open(str(path := tmp_path / "two.mp4"), "w") as container:
        streams = [container.add_stream("libx264", 25, width=width, height=64) for width in (96, 48)]
        for stream, count in zip(streams, (3, 9), strict=True):
            for number in range(count):
                container.mux(stream.encode(av.VideoFrame.from_ndarray(grey_frame(number))))
            container.mux(stream.encode())
    assert [frame.read().width for frame in Video(path)] == [96] * 3
    assert "has 2 video streams" in caplog.text


def test_a_recording_that_was_never_finished_says_so(tmp_path, caplog):
    path = write_video(tmp_path / "cut.mp4")
    path.write_bytes(path.read_bytes().partition(b"moov")[0][:-40])
    with pytest.raises(BadInput, match="never finished"):
        Video(path)

    path = write_video(tmp_path / "cut.mkv", 100, codec="mjpeg")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert 0 < len(list(Video(path))) < 100 and "of its 100 frames" in caplog.text


def test_frames_are_spread_over_the_whole_of_several_videos(tmp_path):
    recordings = Recordings([write_video(tmp_path / f"{name}.mp4", 20) for name in "ab"])
    assert recordings.duration_s == pytest.approx(1.6)
    assert list(map(shown, recordings.spread(4))) == [5, 15, 5, 15]


def test_a_saved_video_states_its_colours_and_shows_its_last_frame_in_full(tmp_path):
    writer = VideoWriter(tmp_path / "saved.mp4")
    for time_s in (0, 5, 10, 15):
        writer.write(Image.new("RGB", (96, 64), (30, 200, 30)), time_s)
    writer.close()
    with av.open(str(writer.path)) as container:
        assert (container.duration, container.streams.video[0].codec_context.colorspace) == (20 * av.time_base, 1)
    assert first_colour(writer.path) == pytest.approx([30, 200, 30], abs=4)


@pytest.mark.parametrize(("number", "cure"), [(errno.ENOMEM, "Free some memory"), (errno.ENOSPC, "Make room")])
def test_a_failure_to_save_names_its_own_cure(tmp_path, monkeypatch, number, cure):
    monkeypatch.setattr(av, "open", lambda *_, **__: av.error.err_check(-number))
    with pytest.raises(StorageError, match=cure):
        VideoWriter(tmp_path / "saved.mp4").write(Image.new("RGB", (96, 64)), 0)
