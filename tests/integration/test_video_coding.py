"""H.264 and H.265 as their standards allow them. Decoding every packet and keeping the packets must agree."""

import re

import av
import numpy as np
import pytest
import torch
from video_cases import grey_frame, shown, write_video

from splitwire.device import Device, Video
from splitwire.edge import EdgeServer, Limits
from splitwire.models import Preprocessing
from splitwire.models.inputs.damage import DamagedFrame
from splitwire.models.inputs.videos.video import read_of
from splitwire.payloads.sequences.reordering import hides_its_depth
from splitwire.payloads.sequences.units import ParameterSets, units_in

PIXELS = np.kron(np.random.default_rng(0).integers(0, 256, (12, 16, 3), np.uint8), np.ones((8, 8, 1), np.uint8))
EXAMPLE = torch.zeros(1, 3, 64, 64)
CODERS = {"h264": ("libx264", "x264-params"), "hevc": ("libx265", "x265-params")}


def quadrants():
    model = torch.nn.Sequential(torch.nn.Conv2d(3, 1, 1), torch.nn.AdaptiveAvgPool2d(2), torch.nn.Flatten()).eval()
    model.preprocessing = Preprocessing(64, 64)
    return model


def coded(codec, settings, count=12):
    """The packets of a moving picture."""
    name, option = CODERS[codec]
    coder = av.CodecContext.create(name, "w")
    coder.height, coder.width, coder.pix_fmt = *PIXELS.shape[:2], "yuv420p"
    quiet = "log-level=none:open-gop=0:" * (codec == "hevc")
    coder.options = {"tune": "zerolatency", option: f"{quiet}repeat-headers=1:scenecut=0:{settings}"}
    for number in range(count):
        frame = av.VideoFrame.from_ndarray(np.roll(PIXELS, number, 1))
        frame.pts = number
        yield from map(bytes, coder.encode(frame))
    yield from map(bytes, coder.encode(None))


def pictures(frames):
    found = {}
    for frame in frames:
        try:
            found[frame.number] = np.asarray(frame.read())
        except DamagedFrame:
            continue
    return found


@pytest.mark.parametrize(
    ("codec", "other"), [("h264", "crf=33"), ("h264", "cabac=0"), ("hevc", "signhide=0:cbqpoffs=6")]
)
def test_a_later_key_frame_is_decoded_with_the_newest_parameter_sets(tmp_path, codec, other):
    def sent_once(settings):
        first, *later = coded(codec, f"keyint=4:min-keyint=4:{settings}")
        sets = (7, 8) if codec == "h264" else (32, 33, 34)
        return [
            first,
            *(b"".join(one.whole for one in units_in(data, codec, b"") if one.kind not in sets) for data in later),
        ]

    (path := tmp_path / f"joined.{codec}").write_bytes(b"".join([*sent_once("crf=18"), *sent_once(other)]))
    truths = pictures(Video(path))
    found = pictures(frame for frame in read_of(Video(path), True) if frame.coded and frame.number in (6, 21))
    assert len(truths) == 24 and found.keys() == {6, 21}
    assert all(np.array_equal(picture, truths[number]) for number, picture in found.items())


def test_parameter_sets_with_other_ids_are_all_kept():
    first, other, again = (b"\0\0\1\x68" + body for body in (b"\xce\x38", b"\x53\x8e", b"\xee\x3c"))
    sets = ParameterSets()
    sets.note(list(units_in(first + other + again, "h264", b"")))
    assert sets.lacking(b"", b"") == again + other and sets.lacking(other + again, b"") == b""


@pytest.mark.parametrize("keeps_packets", [False, True])
@pytest.mark.parametrize("kept_share", [0, 0.25])
def test_a_frame_that_has_lost_a_slice_is_never_given(tmp_path, keeps_packets, kept_share):
    packets = list(coded("h264", "keyint=1:slices=3"))
    units = re.split(b"(?=\0\0\1)", packets[6])
    units[-2] = units[-2][: int(kept_share * len(units[-2]))]
    packets[6] = b"".join(units)
    (path := tmp_path / "spoilt.h264").write_bytes(b"".join(packets))
    assert set(range(12)) - pictures(read_of(Video(path), keeps_packets)).keys() == {6}


def test_a_packet_without_a_stamp_keeps_its_place_among_b_frames(tmp_path):
    """Two packets are put into one of MPEG-TS's, which has a single stamp."""
    plain = write_video(tmp_path / "plain.ts", 16, **{"x264-params": "bframes=2:b-adapt=0:scenecut=0"})
    with av.open(str(plain)) as source, av.open(str(path := tmp_path / "joined.ts"), "w") as out:
        stream = out.add_stream_from_template(source.streams.video[0])
        packets = [one for one in source.demux() if one.size]
        for number, old in enumerate(packets):
            if number not in (4, 8):
                new = av.Packet(bytes(old) + (bytes(packets[number + 1]) if number in (3, 7) else b""))
                new.pts, new.dts, new.time_base, new.stream = old.pts, old.dts, old.time_base, stream
                new.is_keyframe = old.is_keyframe
                out.mux(new)
    with av.open(str(path)) as container:
        assert sum(one.pts is None for one in container.demux() if one.size) == 2
    for keeps_packets in (False, True):
        assert list(map(shown, read_of(Video(path), keeps_packets))) == list(range(16))


def without_depth(data):
    """x264's packet, with the last fields of its sequence set left out."""
    units = list(units_in(data, "h264", b""))
    for unit in filter(lambda unit: unit.kind == 7, units):
        bits = "".join(f"{byte:08b}" for byte in unit.payload)
        bits, count = re.subn(r"1111(0001[01]{3}|00001[01]{4})\1(1|01[01])(01[01]|001[01]{2})10*$", "01", bits)
        assert count == 1
        payload = int(bits.ljust(-(-len(bits) // 8) * 8, "0"), 2).to_bytes(-(-len(bits) // 8))
        data = data.replace(unit.body, unit.body[:1] + re.sub(b"\0\0(?=[\0-\3])", b"\0\0\3", payload))
    return data


@pytest.mark.parametrize("keeps_packets", [False, True])
def test_no_frame_is_lost_where_the_header_does_not_state_the_depth_of_reordering(tmp_path, keeps_packets):
    """The B-frames begin too late for FFmpeg's first look."""
    settings = "bframes=3:b-adapt=0:b-pyramid=normal"
    packets = [*coded("h264", f"{settings}:keyint=2", 120), *coded("h264", settings, 24)]
    (stated := tmp_path / "stated.h264").write_bytes(b"".join(packets))
    (unstated := tmp_path / "unstated.h264").write_bytes(b"".join(map(without_depth, packets)))
    with av.open(str(unstated)) as container:
        assert sum(1 for _ in container.decode(video=0)) < 144
    truths, found = pictures(Video(stated)), pictures(read_of(Video(unstated), keeps_packets))
    assert len(found) == 144 and all(np.array_equal(found[number], truths[number]) for number in found)


@pytest.mark.parametrize(
    "settings",
    [
        "",
        "cqm=jvt:sar=7/5:interlaced=1",
        "nal-hrd=vbr:vbv-maxrate=900:vbv-bufsize=90:colorprim=bt709:overscan=show:chromaloc=2",
    ],
)
def test_the_stated_depth_is_found_behind_any_other_fields(settings):
    first = next(coded("h264", f"bframes=2:{settings}"))
    assert not hides_its_depth("h264", first) and hides_its_depth("h264", without_depth(first))
    assert not hides_its_depth("h264", without_depth(next(coded("h264", "bframes=0"))))


def turning(across, down, quarters, lasts=True):
    """H.264's SEI message on a picture's orientation."""
    bits = f"0{across:d}{down:d}{quarters << 14:016b}" + ("01001" if lasts else "10100")
    return b"\0\0\1\x06\x2f\x03" + int(bits, 2).to_bytes(3) + b"\x80"


@pytest.mark.parametrize(("across", "down"), [(False, False), (True, False), (False, True)])
def test_a_turn_in_an_sei_message_holds_until_the_next_one_or_a_key_frame(tmp_path, across, down):
    packets = list(coded("h264", "keyint=6:min-keyint=6"))
    (tmp_path / "plain.h264").write_bytes(b"".join(packets))
    for number, quarters, lasts in ((0, 1, True), (3, 2, True), (8, 3, False), (10, 1, True)):
        *before, rest = re.split(b"(?=\0\0\1[\x41\x65])", packets[number], maxsplit=1)
        packets[number] = b"".join([*before, turning(across, down, quarters, lasts), rest])
    (path := tmp_path / "turns.h264").write_bytes(b"".join(packets))

    turns = [1, 1, 1, 2, 2, 2, None, None, 3, None, 1, 1]
    truths = [
        plain if quarters is None else np.rot90(plain[:: -1 if down else 1, :: -1 if across else 1], quarters)
        for plain, quarters in zip(pictures(Video(tmp_path / "plain.h264")).values(), turns, strict=True)
    ]
    for keeps_packets in (False, True):
        found = pictures(read_of(Video(path), keeps_packets)).values()
        assert all(np.array_equal(*pair) for pair in zip(found, truths, strict=True))

    with EdgeServer(quadrants(), EXAMPLE) as edge, Device(edge.address, link="fixed:mbps=2", placed=0) as device:
        results = list(device.stream(Video(path)))
        assert all(
            torch.equal(one.output, device.infer(truth).output) for one, truth in zip(results, truths, strict=True)
        )
    assert {one.way for one in results} == {"packets"}


@pytest.mark.parametrize(
    ("sizes", "ways"), [([(330, 250)], {"packets"}), ([(96, 64), (332, 250), (700, 500)], {"packets", "picture"})]
)
def test_a_frame_at_or_over_the_edges_limit_is_answered(tmp_path, sizes, ways):
    parts = [
        write_video(tmp_path / "part.h264", [grey_frame(n, size) for n in range(6)], bf="0").read_bytes()
        for size in sizes
    ]
    (path := tmp_path / "growing.h264").write_bytes(b"".join(parts))
    with (
        EdgeServer(quadrants(), EXAMPLE, limits=Limits(stream_pixels=330 * 250)) as edge,
        Device(edge.address, link="fixed:mbps=2", placed=0) as device,
    ):
        results = list(device.stream(video := Video(path)))
        truths = [device.infer(frame.read()).output for frame in Video(path)]
    assert video.damaged == 0 and {one.way for one in results} == ways
    assert all(torch.equal(one.output, truth) for one, truth in zip(results, truths, strict=True))
