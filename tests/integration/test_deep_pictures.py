"""Pictures of more than 8 bits, and the names of a folder's frames."""

import io
import json
import struct
import zlib
from dataclasses import replace

import av
import numpy as np
import pytest
import torch
from camera_cases import EXAMPLE, HEIGHT, RECIPE, REUSE, STILL_VIDEO, WIDTH, Blocks, allowing, prefer, scene
from PIL import ExifTags, Image
from runtime_cases import FAST
from torch import nn

from splitwire.base import InputError
from splitwire.device import Device, Video
from splitwire.edge import EdgeServer
from splitwire.lab.calibration.trials import read_inputs
from splitwire.lab.streams import StreamTally
from splitwire.models import split
from splitwire.models.inputs import Input, inputs_in
from splitwire.payloads.ladders import File, Held
from splitwire.stages.picture_files import open_image

LOW, HIGH = 7000, 7000 + 255 * 4
RANGED = replace(RECIPE, value_range=(LOW, HIGH))
RAMP = np.linspace(0, 1, HEIGHT * WIDTH, dtype=np.float32).reshape(HEIGHT, WIDTH)
COLOUR = np.random.default_rng(0).integers(0, 256, (HEIGHT, WIDTH, 3), np.uint8)
GREY = COLOUR[..., 0]


class Mirror(nn.Module):
    """Returns what it sees."""

    def __init__(self, recipe):
        super().__init__()
        self.preprocessing = recipe
        self.layers = nn.Sequential(*(nn.Conv2d(3, 3, 1, groups=3, bias=False) for _ in range(2)))
        for layer in self.layers:
            nn.init.ones_(layer.weight)

    def forward(self, x):
        return self.layers(x)


@pytest.fixture(scope="module")
def plain():
    with EdgeServer(Mirror(RECIPE), EXAMPLE) as edge:
        yield edge.address


@pytest.fixture(scope="module")
def ranged():
    with EdgeServer(Mirror(RANGED), EXAMPLE) as edge:
        yield edge.address


@pytest.fixture(scope="module")
def device(ranged):
    with Device(ranged, link=FAST, placed=2) as device:
        yield device


@pytest.fixture(scope="module")
def manifest():
    return split(Mirror(RANGED), EXAMPLE).manifest


def deep(levels, dtype=np.uint16):
    return (LOW + 4 * levels.astype(int)).astype(dtype)


def sees(output, levels):
    seen = np.rint(np.asarray(output)[0] * 255).transpose(1, 2, 0)
    return bool((seen == np.atleast_3d(levels)).all())


def warnings_in(caplog):
    return [message for message in caplog.messages if "--value-range LOW:HIGH" in message]


def saved(values, kind, **options):
    Image.fromarray(values).save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def png(values):
    """Pillow writes no 16-bit colour. Each row is filtered against the one above."""
    height, width, count = values.shape
    rows = np.diff(values.astype(">u2").reshape(height, -1).view(np.uint8), axis=0, prepend=np.uint8(0))
    head = struct.pack(">IIBBBBB", width, height, 16, {2: 4, 3: 2, 4: 6}[count], 0, 0, 0)
    chunks = [b"IHDR" + head, b"IDAT" + zlib.compress(np.insert(rows, 0, 2, axis=1).tobytes()), b"IEND"]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks
    )


def tiff(values, order="<", deflated=False, planar=False):
    strips = [plane.astype(order + "u2").tobytes() for plane in (values.transpose(2, 0, 1) if planar else [values])]
    strips = list(map(zlib.compress, strips)) if deflated else strips
    sizes = list(map(len, strips))
    starts = [32 + sum(sizes[:place]) for place in range(3)]
    tags = {256: WIDTH, 257: HEIGHT, 258: 16, 259: 8 if deflated else 1, 262: 2, 277: 3, 284: 1 + planar}
    tags |= {273: 8, 279: 20} if planar else {273: 32, 279: sizes[0]}
    entries = [
        struct.pack(order + "HHII", tag, 4, len(strips) if tag in (273, 279) else 1, tags[tag]) for tag in sorted(tags)
    ]
    head = (b"II*\0" if order == "<" else b"MM\0*") + struct.pack(
        order + "7I", 32 + sum(sizes), *starts, *(sizes * 3)[:3]
    )
    return b"".join([head, *strips, struct.pack(order + "H", len(tags)), *entries, bytes(4)])


def netpbm(values, most):
    return b"P%d %d %d %d\n" % (3 + values.ndim, WIDTH, HEIGHT, most) + values.astype(">u2").tobytes()


def with_alpha(values, alpha):
    return np.dstack([values, np.full((HEIGHT, WIDTH), alpha, values.dtype)])


FILES = {
    "grey.png": (saved(deep(GREY), "PNG"), GREY),
    "grey.tif": (saved(deep(GREY), "TIFF"), GREY),
    "big-endian-grey.tif": (saved(deep(GREY, ">u2"), "TIFF"), GREY),
    "float.tif": (saved(deep(GREY, np.float32), "TIFF"), GREY),
    "int.tif": (saved(deep(GREY, np.int32), "TIFF"), GREY),
    "grey.pgm": (netpbm(deep(GREY), 16383), GREY),
    "colour.ppm": (netpbm(deep(COLOUR), 65535), COLOUR),
    "colour.png": (png(deep(COLOUR)), COLOUR),
    "opaque.png": (png(with_alpha(deep(COLOUR), 65535)), COLOUR),
    "opaque-grey.png": (png(with_alpha(deep(GREY), 65535)), GREY),
    "clear.png": (png(with_alpha(deep(COLOUR), 0)), 255),
    "colour.tif": (tiff(deep(COLOUR)), COLOUR),
    "big-endian.tif": (tiff(deep(COLOUR), ">"), COLOUR),
    "deflated.tif": (tiff(deep(COLOUR), ">", deflated=True), COLOUR),
    "planar.tif": (tiff(deep(COLOUR), planar=True), COLOUR),
    "8-bit.png": (saved(COLOUR, "PNG"), COLOUR),
}


@pytest.mark.parametrize("name", FILES)
def test_a_files_range_is_the_models(device, tmp_path, caplog, name):
    file, levels = FILES[name]
    (path := tmp_path / name).write_bytes(file)
    with Image.open(path) as image:
        results = [device.infer(source) for source in (path, file, image, image)]
        results += [device.submit(image).result(), *device.stream([image, path]), *device.stream(tmp_path)]
    assert all(sees(result.output, levels) for result in results) and not warnings_in(caplog)
    assert (np.asarray(Input.of(path).picture(RANGED)) == np.atleast_3d(levels)).all()


@pytest.mark.parametrize("dtype", [np.uint16, ">u2", np.int16, np.int32, np.float32, np.float64])
def test_so_is_an_arrays(device, manifest, tmp_path, dtype):
    for array, levels in [
        (deep(GREY, dtype), GREY),
        (deep(COLOUR, dtype), COLOUR),
        (with_alpha(deep(COLOUR, dtype), HIGH), COLOUR),
    ]:
        np.save(one := tmp_path / "one.npy", array)
        np.save(stack := tmp_path / "stack.npy", np.stack([array] * 2))
        results = [device.infer(source) for source in (array, one, *inputs_in(stack, manifest))]
        results += [device.submit(array).result(), *device.stream([array])]
        assert len(results) == 6 and all(sees(result.output, levels) for result in results)


def test_blue_may_come_first(ranged):
    with Device(ranged, link=FAST, channels="bgr") as device:
        assert sees(device.infer(deep(COLOUR)[..., ::-1]).output, COLOUR)
        assert sees(device.infer(deep(GREY)).output, GREY)


def test_the_models_own_input_is_no_picture(device):
    tensor = torch.rand_like(EXAMPLE)
    assert torch.equal(device.infer(tensor.numpy()).output, tensor)


def test_a_float_array_without_a_range_is_told_of_the_flag(plain):
    with Device(plain, link=FAST) as device, pytest.raises(InputError, match="--value-range LOW:HIGH"):
        device.infer(RAMP)


@pytest.mark.parametrize("name", ["grey.png", "colour.png"])
def test_every_way_and_a_calibration_see_the_same(device, manifest, tmp_path, name):
    file, levels = FILES[name]
    results = [device.infer(Image.open(io.BytesIO(file)), cut=cut) for cut in range(3)]
    assert [result.way for result in results] == ["picture", "features", "device"]
    assert all(sees(result.output, levels) for result in results)

    payload = File(0, "raw").pack(Held(manifest, Input.of(file)))
    assert sees(File.unpack(manifest, payload, None)[0], levels)
    (path := tmp_path / name).write_bytes(file)
    (given,) = read_inputs([path], manifest, 1, 0, pytest.fail)
    assert sees(given.model_input(manifest)[0], levels)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("kind", ["PNG", "TIFF"])
def test_a_deep_picture_is_turned_like_any(kind, orientation):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    turned = open_image(saved(deep(GREY), kind, exif=exif), (LOW, HIGH))
    assert np.array_equal(turned, open_image(saved(GREY, "PNG", exif=exif)))


def test_without_a_range_16_bit_colour_is_read_as_older_edges_read_it():
    for count in (2, 3, 4):
        file = png(np.random.default_rng(0).integers(0, 65536, (9, 9, count)))
        pillows = Image.open(io.BytesIO(file)).copy()
        assert np.array_equal(open_image(file), open_image(saved(np.asarray(pillows), "PNG")))


@pytest.mark.parametrize(("form", "levels"), [("gray16le", GREY), ("gray14le", GREY), ("gbrp16le", COLOUR)])
def test_a_deep_video_and_a_stack_of_pages(device, tmp_path, form, levels):
    with av.open(str(video := tmp_path / "thermal.mkv"), "w") as container:
        stream = container.add_stream("ffv1", 25, width=WIDTH, height=HEIGHT, pix_fmt=form)
        for _ in range(2):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(deep(levels), form)))
        container.mux(stream.encode())
    pages = tmp_path / "pages.tif"
    pages.write_bytes(saved(deep(GREY), "TIFF", save_all=True, append_images=[Image.fromarray(deep(255 - GREY))]))

    assert [sees(result.output, levels) for result in device.stream(video)] == [True] * 2
    first, second = device.stream(pages)
    assert sees(first.output, GREY) and sees(second.output, 255 - GREY)
    assert all(isinstance(next(iter(Video(path))).read(), Image.Image) for path in (video, pages))


def with_one(values, value):
    values = values.copy()
    values[0, 0] = value
    return values


TWELVE_BITS = (RAMP * 4095).astype(np.uint16)


@pytest.mark.parametrize(
    ("file", "words"),
    [
        (saved(TWELVE_BITS, "PNG"), "only 17 of 256 levels. Its values run from 0 to 4095."),
        (saved(with_one(TWELVE_BITS, 65535), "PNG"), "only 18 of"),
        (saved((RAMP * 16383).astype(np.uint16), "PNG"), "from 0 to 16383"),
        (png(np.dstack([TWELVE_BITS] * 3)), "from 0 to 4095"),
        (saved((7500 + RAMP * 500).astype(np.uint16), "TIFF"), "from 7500 to 8000"),
        (saved(with_one(RAMP, 1.01), "TIFF"), "to 1.01."),
        (saved(280 + 30 * RAMP, "TIFF"), "100% of it is clipped. Its values run from 280 to 310."),
        (saved(2 * RAMP - 1, "TIFF"), "50% of it is clipped"),
        (saved(with_one(RAMP, np.nan), "TIFF"), "1 of its 6,144 values are NaN"),
        (saved(RAMP * np.nan, "TIFF"), "It has no other values"),
        (saved((RAMP * 65535).astype(np.uint16), "PNG"), None),
        (saved((RAMP > 0.5) * np.uint16(65535), "PNG"), None),
        (saved(np.where(RAMP > 0.5, 65000, 100).astype(np.uint16) + GREY, "PNG"), None),
        (saved(RAMP, "TIFF"), None),
        (saved(RAMP * 255, "TIFF"), None),
        (saved(GREY // 64, "PNG"), None),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_a_picture_that_loses_much_gets_one_warning(plain, caplog, file, words):
    with Device(plain, link=FAST, placed=0) as device:
        assert len(list(device.stream([file] * 3))) == 3
    assert [words in message for message in warnings_in(caplog)] == ([True] if words else [])


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (TWELVE_BITS, "with 7000 as black and 8020 as white, 100% of it is clipped. Its values run from 0 to 4095."),
        (LOW + 40 * RAMP, "only 11 of"),
        (tiff(deep(COLOUR), deflated=True, planar=True), "Only its high 8 bits"),
    ],
    ids=["clipped", "narrow", "coarse"],
)
def test_so_does_one_that_the_range_does_not_fit(ranged, caplog, source, words):
    with Device(ranged, link=FAST, placed=0) as device:
        device.infer(source)
    assert any(words in message for message in warnings_in(caplog))


def test_an_infinity_leaves_the_rest_of_the_picture(plain, caplog):
    with Device(plain, link=FAST) as device:
        result = device.infer(saved(with_one(GREY / np.float32(255), np.inf), "TIFF"))
    assert sees(result.output, with_one(GREY, 255)) and len(warnings_in(caplog)) == 1


def test_a_device_that_would_send_the_file_still_warns(plain, caplog):
    with Device(plain, link="fixed:mbps=1", placed=0) as device:
        ways = [device.infer(saved(values, "PNG")).way for values in (scene() // 64, TWELVE_BITS // 256 * 256)]
    assert ways == ["file", "picture"] and len(warnings_in(caplog)) == 1


def test_a_stream_that_fades_does_not_flood(plain, caplog):
    with Device(plain, link=FAST) as device:
        list(device.stream(TWELVE_BITS >> shift for shift in range(12)))
    assert len(warnings_in(caplog)) == 3


def folder_of(tmp_path, pictures):
    (folder := tmp_path / "frames").mkdir()
    paths = [folder / f"shot{number}.png" for number in range(len(pictures))]
    for path, picture in zip(paths, pictures, strict=True):
        Image.fromarray(picture).save(path)
    return folder, list(map(str, paths))


def test_coded_and_reused_frames_have_their_range_and_their_files_name(tmp_path, monkeypatch):
    class Ranged(Blocks):
        preprocessing = RANGED

    pictures = [scene(left)[..., 0] for left in (0, 0, 0, 40, 40, 40)]
    folder, paths = folder_of(tmp_path, list(map(deep, pictures)))
    calibration = allowing(tmp_path / "blocks.json", Ranged(), REUSE, STILL_VIDEO)
    prefer(monkeypatch, lambda: "video")
    with (
        EdgeServer(Ranged(), EXAMPLE, calibration=calibration) as edge,
        Device(edge.address, link=FAST, placed=0, audit_share=0, log=tmp_path / "run.jsonl") as device,
    ):
        results = list(device.stream(folder))
        alone = list(map(device.infer, paths))
    assert {"video", "reused"} <= {result.way for result in results}
    assert all((result.output - own.output).abs().max() < 0.06 for result, own in zip(results, alone, strict=True))
    lines = map(json.loads, (tmp_path / "run.jsonl").read_text().splitlines())
    assert [result.input for result in results + alone] == [line["input"] for line in lines if "input" in line]
    assert [result.input for result in results] == paths


def test_dropped_frames_shift_no_name_and_are_counted_once(plain, tmp_path):
    folder, paths = folder_of(tmp_path, [np.full_like(GREY, number) for number in range(20)])
    tally = StreamTally()
    with Device(plain, link="fixed:mbps=5", placed=1) as device:
        results = list(device.stream(folder, live=True, cut=1, in_flight=1))
    for result in results:
        assert result.input == paths[result.frame] and sees(result.output, result.frame)
        tally.add_record(result)
    assert tally.score().dropped == results[-1].dropped > 0
