"""The way `file`, and the promise of `features_only`."""

import io
from dataclasses import replace

import grpc
import numpy as np
import pytest
import torch
from calibration_cases import EXAMPLE, Grain, classifier, picture_file, single
from PIL import ExifTags, Image
from runtime_cases import Audits, stub, until
from torch import nn

from splitwire.base import BadInput, InputError
from splitwire.device import Device
from splitwire.edge import EdgeServer, Limits
from splitwire.edge.service import Service
from splitwire.edge.versions import Version
from splitwire.lab.calibration.search import calibrate
from splitwire.lab.calibration.trials import read_inputs
from splitwire.models import Preprocessing, split
from splitwire.models.inputs import Input
from splitwire.payloads.calibration import CALIBRATION, Calibration
from splitwire.protos import edge_pb2 as pb
from splitwire.stages.engines import engine_named

# Decoding is dear and the link is quick, so any file that may go does.
SLOW_DEVICE = {"link": "fixed:mbps=2000", "slowdown": 30, "placed": 0}
LARGE = picture_file(0, (640, 480), "JPEG", quality=90)


def truth(file):
    model = classifier()
    return model(
        torch.from_numpy(model.preprocessing.normalise(model.preprocessing.pixels(Image.open(io.BytesIO(file)))))
    )


@pytest.fixture(scope="module")
def edge():
    with EdgeServer(classifier(), EXAMPLE) as edge:
        yield edge


@pytest.fixture
def requests(monkeypatch):
    """The cut, form and bytes of all that reaches any edge."""
    seen = []
    infer = Service.infer

    def noting(service, received, wanted):
        seen.append((received.message.cut, received.message.form, bytes(received.data)))
        return infer(service, received, wanted)

    monkeypatch.setattr(Service, "infer", noting)
    return seen


@pytest.mark.parametrize("given", [bytes, bytearray, "path"])
def test_a_large_turned_file_goes_undecoded_without_its_metadata(edge, requests, monkeypatch, tmp_path, given):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    exif[ExifTags.Base.Artist] = "a secret"
    file = picture_file(0, (640, 480), "JPEG", exif=exif)
    (path := tmp_path / "photo.jpg").write_bytes(file)
    with Device(edge.address, **SLOW_DEVICE) as device:
        monkeypatch.setattr(Input, "decoded", None)
        source = path if given == "path" else given(file)
        results = [device.infer(source), device.submit(source).result(), *device.stream([source])]
    assert {result.way for result in results} == {"file"} and not any(b"secret" in data for *_, data in requests)
    assert all(torch.equal(result.output, truth(file)) for result in results)


def test_the_edge_is_told_the_upright_size(edge, monkeypatch):
    sizes = []
    infer = Service.infer

    def noting(service, received, wanted):
        sizes.append((received.message.source_width, received.message.source_height))
        return infer(service, received, wanted)

    monkeypatch.setattr(Service, "infer", noting)
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 8
    with Device(edge.address, **SLOW_DEVICE) as device:
        ways = [device.infer(file).way for file in (LARGE, picture_file(0, (640, 480), "JPEG", exif=exif))]
    assert (ways, sizes) == (["file"] * 2, [(640, 480), (480, 640)])


def test_each_input_takes_its_own_way(edge):
    small = picture_file(0, (96, 80), "JPEG", quality=20)
    with Device(edge.address, link="fixed:mbps=1", placed=0) as device:
        results = [device.infer(source) for source in (small, LARGE, Image.open(io.BytesIO(small)), small)]
    assert [result.way for result in results] == ["file", "picture", "picture", "file"]
    assert torch.equal(results[0].output, results[2].output) and torch.equal(results[1].output, truth(LARGE))
    assert results[1].codec == "lossless"


@pytest.mark.parametrize("options", [{"codec": "raw"}, {"policy": "edge-only"}, {"codec": "jpeg75"}])
def test_a_codec_or_a_policy_says_otherwise(edge, options):
    with Device(edge.address, **SLOW_DEVICE, **options) as device:
        result = device.infer(LARGE)
    assert (result.way, result.codec) == ("picture", options.get("codec", "raw"))


def test_a_file_beyond_the_edges_limit_is_decoded_here_and_refused_there():
    with EdgeServer(classifier(), EXAMPLE, limits=Limits(file_pixels=200_000)) as edge:
        with Device(edge.address, **SLOW_DEVICE) as device:
            ways = [device.infer(file).way for file in (LARGE, picture_file(0, (400, 400), "JPEG"))]
        assert ways == ["picture", "file"]

        strip = picture_file(0, (300, 2), "JPEG")
        for file in (LARGE, strip, picture_file(0, image_format="JPEG") + b"more", picture_file(0, (20, 20), "GIF")):
            header = pb.TensorHeader(dtype="uint8", shape=(64, 64, 3), size_bytes=len(file))
            request = pb.InferRequest(
                inference_id="one", version=edge.version, codec="raw", form="file", tensors=[header], data=file
            )
            request.caller.device_id = "test"
            with pytest.raises(grpc.RpcError, match=r"too large to send as a file|not one plain"):
                stub(edge.address).Infer(request)


def test_a_refused_file_is_decoded_here_and_a_damaged_one_is_bad_input(edge, monkeypatch):
    damaged = picture_file(0, (200, 200))
    damaged = damaged[:2000] + bytes(50) + damaged[2050:]
    with Device(edge.address, **SLOW_DEVICE) as device:
        for file, cause in (
            (damaged, "damaged"),
            (LARGE[:-999], "damaged"),
            (LARGE + LARGE, "1 frame"),
            (b"x", "known"),
        ):
            with pytest.raises(BadInput, match=cause):
                device.infer(file)

        def refuse(*_):
            raise InputError("Not this one.")

        monkeypatch.setattr(Version, "check_file", refuse)
        result = device.infer(LARGE)
    assert result.way == "picture" and torch.equal(result.output, truth(LARGE))


def lossy_at(cut, model, path, **fields):
    """Write a calibration that has devices quantise one cut."""
    manifest = split(model, EXAMPLE).manifest
    ladders = (*(single(at, "raw", 1e7) for at in range(len(manifest.cuts))), single(cut, "q8", 100))
    found = Calibration(manifest.name, manifest.version, "torch", "top1", 0.9, 1, 1, "lossless", ladders, method=2)
    CALIBRATION.save(path, replace(found, **fields))
    return path


@pytest.mark.parametrize(
    "options", [{}, {"link": "fixed:mbps=999,down_mbps=0.5", "wait": False}, {"optimize": "throughput"}]
)
def test_with_features_only_no_input_leaves_even_for_an_audit_or_in_an_update(tmp_path, requests, options):
    audits = Audits()
    small = picture_file(0, image_format="JPEG", quality=10)
    with (
        EdgeServer(classifier(), EXAMPLE, calibration=lossy_at(1, classifier(), tmp_path / "one.json")) as edge,
        Device(edge.address, features_only=True, audit_share=1, observer=audits, **options) as device,
    ):
        results = [device.infer(small), *device.stream([small] * 3), device.infer(small, cut=1)]
        until(lambda: audits.seen)
        retrained = classifier()
        retrained[0].weight += 0.01
        version = edge.publish(retrained)
        until(lambda: device.infer(small).version == version)
    assert all(result.cut > 0 for result in results) and audits.seen[0].payload_bytes > 1000
    assert len(requests) > 6 and all(cut > 0 and form == "tensors" for cut, form, _ in requests)


@pytest.mark.parametrize("options", [{"placed": 0}, {"policy": "edge-only"}])
def test_features_only_refuses_what_would_send_the_input(edge, requests, options):
    with pytest.raises(InputError, match="may show the input"):
        Device(edge.address, features_only=True, **options)
    with Device(edge.address, features_only=True) as device:
        for attempt in (lambda: device.infer(LARGE, cut=0), lambda: device.place(0)):
            with pytest.raises(InputError, match="may show the input"):
                attempt()
        assert device.infer(LARGE).cut > 0
    assert [cut for cut, *_ in requests if cut == 0] == []


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm = nn.BatchNorm2d(3)
        self.inner = nn.Sequential(nn.Conv2d(3, 4, 3, padding=1), nn.ReLU(), nn.Conv2d(4, 3, 3, padding=1))
        self.head = nn.Sequential(nn.Conv2d(3, 5, 3, 4), nn.ReLU(), nn.Conv2d(5, 2, 3, 4))

    def forward(self, x):
        x = self.norm(x)
        return self.head(x + self.inner(x))


def test_a_cut_that_carries_the_input_along_counts_as_the_input():
    manifest = split(Residual().eval(), EXAMPLE).manifest
    carrying = {cut for cut, specs in enumerate(manifest.cuts) if any(spec.shape == (1, 3, 64, 64) for spec in specs)}
    assert len(carrying) > 1 and manifest.input_like_cuts == carrying < set(range(len(manifest.cuts)))


class Tint(nn.Module):
    """Its class is a picture's strongest colour, which no way of reading disturbs."""

    preprocessing = Preprocessing(64, 64, resize=72)

    def forward(self, x):
        return x.mean((2, 3))


@pytest.mark.parametrize(
    ("make", "size", "options", "expected"),
    [
        (Tint, (400, 300), {}, {"shrunk"}),
        (Tint, (120, 90), {}, {"cropped"}),
        (Tint, (400, 300), {"exact_weights": True}, {"exact"}),
        (lambda: Grain(resize=72, interpolation="nearest"), (400, 300), {}, {"cropped", "exact"}),
    ],
    ids=["large", "never shrunk", "asked to be exact", "harmed"],
)
def test_quick_reading_is_certified_only_where_it_was_tested_and_holds(tmp_path, make, size, options, expected):
    paths = [tmp_path / f"{seed}.jpg" for seed in range(50)]
    for seed, path in enumerate(paths):
        path.write_bytes(picture_file(seed, size, "JPEG", quality=90))
    model = split(make(), EXAMPLE, answer="classes")
    found = calibrate(model, engine_named("torch"), read_inputs(paths, model.manifest, 50, 0, print), 0.85, **options)
    assert found.decoding in expected


def test_a_device_reads_as_certified_and_an_audit_reads_exactly(tmp_path, requests):
    audits = Audits()
    path = lossy_at(1, classifier(), tmp_path / "one.json", decoding="shrunk")
    with (
        EdgeServer(classifier(), EXAMPLE, calibration=path) as edge,
        Device(edge.address, link="fixed:mbps=50", policy="device-only", audit_share=1, observer=audits) as device,
    ):
        whole = device.infer(LARGE)
        device.infer(LARGE, cut=1)
        until(lambda: audits.seen)
        with Device(edge.address, placed=0, codec="lossless") as exact:
            exact.infer(Image.open(io.BytesIO(LARGE)))
    assert 0 < np.abs((whole.output - truth(LARGE)).numpy()).max() < 0.05
    assert requests[-2] == requests[-1] and requests[-1][:2] == (0, "pixels")
