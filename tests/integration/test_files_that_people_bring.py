import csv
import io
import json
import os
import struct

import numpy as np
import pytest
from PIL import ExifTags, Image

from splitwire.base import BadInput, InputError
from splitwire.base.csv_writer import write_csv
from splitwire.device import Device
from splitwire.edge import EdgeServer
from splitwire.lab.layer_table import read_layer_table
from splitwire.models import load_model
from splitwire.models.inputs import find_inputs
from splitwire.policy import PaperScenario
from splitwire.stages.picture_files import open_image
from splitwire.stages.preprocessing import source_size


def file_of(picture, image_format, **options):
    picture.save(file := io.BytesIO(), image_format, **options)
    return file.getvalue()


def tiff(entries, body=b""):
    """A little-endian TIFF of (tag, type, count, value), and then the body."""
    fields = b"".join(struct.pack("<HHII", *entry) for entry in entries)
    return b"II*\0" + struct.pack("<IH", 8, len(entries)) + fields + bytes(4) + body


def test_odd_metadata_does_not_spoil_a_good_picture():
    resolution_as_text = (ExifTags.Base.XResolution, 2, 3, int.from_bytes(b"72\0\0", "little"))
    exif = b"Exif\0\0" + tiff([(ExifTags.Base.Orientation, 3, 1, 6), resolution_as_text])
    assert open_image(file_of(Image.new("RGB", (60, 40)), "JPEG", exif=exif)).size == (40, 60)


def test_a_12_bit_tiff_reaches_white():
    sizes = [(256, 3, 1, 2), (257, 3, 1, 1), (258, 3, 1, 12), (259, 3, 1, 1), (262, 3, 1, 1)]
    data = tiff([*sizes, (273, 4, 1, 110), (278, 3, 1, 1), (279, 4, 1, 3)], bytes.fromhex("800fff"))
    assert np.asarray(open_image(data)).tolist() == [[128, 255]]


@pytest.mark.filterwarnings("error")
def test_a_108_megapixel_photograph_is_shrunk_and_keeps_its_size():
    picture = open_image(file_of(Image.new("L", (12_000, 9_000), 99), "JPEG"))
    assert (source_size(picture), picture.size, picture.getpixel((9, 9))) == ((12_000, 9_000), (6_000, 4_500), 99)


def test_heic():
    heif = pytest.importorskip("pillow_heif")
    heif.from_pillow(Image.new("RGB", (64, 48), (200, 30, 90))).save(file := io.BytesIO(), quality=90)
    assert np.asarray(open_image(file.getvalue()))[9, 9] == pytest.approx((200, 30, 90), abs=4)


def test_files_passed_over_in_a_folder_are_counted_aloud(tmp_path, caplog):
    for name in ("a.jpg", "b.mpo", "c.tga", "d.mp4", ".hidden"):
        (tmp_path / name).touch()
    assert [path.name for path in find_inputs([tmp_path])] == ["a.jpg", "b.mpo"]
    assert "Skipped 2 of the 4 files" in caplog.text


def test_stacks_nans_and_odd_names(splitwire, tmp_path):
    (folder := tmp_path / "inputs").mkdir()
    digits = np.random.default_rng(0).integers(256, size=(3, 784), dtype=np.uint8)
    np.save(folder / "a.npy", digits)
    np.save(folder / "b.npy", digits.reshape(3, 28, 28))
    np.save(folder / "c.npy", digits / 255)
    np.save(folder / "d.npy", np.full((1, 784), np.nan))
    (folder / os.fsdecode(b"e\xe9\x1b[31m.png")).write_bytes(file_of(Image.fromarray(digits[0].reshape(28, 28)), "PNG"))
    recorded = []
    with EdgeServer(load_model("autoencoder", "random"), on_result=recorded.append) as edge:
        done = splitwire(
            "device", "inputs", "--edge", edge.address, "--engine", "onnx", "--log", "run.jsonl", "--cut", 0
        )
        with Device(edge.address) as device, pytest.raises(BadInput, match="stack of 3 inputs"):
            device.infer(folder / "a.npy")
    names = [json.loads(line).get("input") for line in (tmp_path / "run.jsonl").read_text().splitlines()]
    stacked = [f"inputs/{file}.npy[{place}]" for file in "abc" for place in range(3)]
    assert list(filter(None, names)) == [*stacked, "inputs/d.npy", "inputs/e\\xe9\x1b[31m.png"]
    outputs = np.array([one.output.numpy() for one in recorded])
    assert np.allclose(outputs[:9].reshape(3, 3, -1), outputs[:3, 0], atol=1e-6) and np.array_equal(
        outputs[0], outputs[10]
    )
    assert not np.allclose(outputs[0], outputs[1], atol=1e-5)
    assert done.stderr.count("784 values that are NaN") == 1 and "\x1b" not in done.stdout


def test_control_characters_reach_neither_the_terminal_nor_a_csv(splitwire, tmp_path):
    (tmp_path / "log.csv").write_text("time,\x1b]0;title\x07,other\n0,1,2\n1,1,2\n")
    assert "]0;title ," in splitwire("trace", "log.csv", ok=False).stderr
    write_csv(tmp_path / "out.csv", ["name"], [["a\x1b[2Jb"], ["\t=1"]])
    assert list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))[1:] == [["a [2Jb"], ["' =1"]]


@pytest.mark.parametrize(("count", "message"), [(2_500, "2,000 stages"), (400_000, "over 2 MiB")])
def test_an_oversized_layer_table_is_refused_by_its_size(tmp_path, count, message):
    (tmp_path / "layers.csv").write_text("name,macs,outputs,params\n" + "a,1,1,x\n" * count)
    with pytest.raises(InputError, match=message):
        read_layer_table(tmp_path / "layers.csv", PaperScenario())
