import io

import numpy as np
import pytest
import torch
from calibration_cases import EXAMPLE, classifier, picture_file
from detector_cases import detector, picture
from PIL import ExifTags, Image
from runtime_cases import FAST, Proxy
from torch import nn

from splitwire.base import InputError
from splitwire.device import Device
from splitwire.edge import EdgeServer
from splitwire.models import Preprocessing, split
from splitwire.models.answers import kind_replying
from splitwire.models.inputs import Input
from splitwire.stages.specs import TensorSpec


def both(edge, source, reply, cut=0, **options):
    """The whole answer and the part, each with the bytes that came down for it."""
    found = []
    for part in ("output", reply):
        with (
            Proxy(edge.address) as proxy,
            Device(proxy.address, link=FAST, placed=cut, reply=part, **options) as device,
        ):
            before = proxy.down_bytes
            found += [device.infer(source, cut=cut), proxy.down_bytes - before]
    return found


@pytest.mark.parametrize("cut", [0, 1])
def test_the_best_classes_of_each_row(cut):
    recorded, x = [], torch.randn(3, 8, generator=torch.Generator().manual_seed(0))
    x[1] = torch.nan
    with EdgeServer(nn.Linear(8, 4000), x.nan_to_num(), on_result=recorded.append) as edge:
        whole, _, part, part_bytes = both(edge, x, "classes:2", cut)
    best = whole.output[::2].topk(2)
    assert part.top1 == whole.top1 and part.top1[1] is None and part_bytes < 2000
    assert part.output["classes"][::2].tolist() == best.indices.tolist() and part.output["classes"][1].tolist() == [
        -1,
        -1,
    ]
    assert torch.equal(part.output["scores"][::2], best.values)
    assert [one.output.shape for one in recorded] == [(3, 4000)] * 2


def test_boxes_without_their_masks():
    with EdgeServer(detector()) as edge:
        whole, whole_bytes, part, part_bytes = both(edge, picture(200, 100), "boxes")
        least = sorted(one.score for one in whole.detections)[-2]
        sure = both(edge, picture(200, 100), f"boxes:{least}")[2]
    assert part.detections == whole.detections and part_bytes < whole_bytes / 20
    assert sure.detections == whole.detections[:2] and set(part.output) == {"boxes", "scores", "labels"}


@pytest.mark.parametrize("fit", [None, "pad"])
def test_a_class_map(fit):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Conv2d(3, 21, 5, padding=2))
    model.preprocessing = Preprocessing(64, 64, fit=fit)
    with EdgeServer(model, EXAMPLE) as edge:
        whole, whole_bytes, part, part_bytes = both(edge, picture(64, 32), "map")
    assert part.output["map"].tolist() == whole.output[0].argmax(0).tolist() and part_bytes < whole_bytes / 50


def test_a_part_that_the_model_lacks_is_refused_at_the_start():
    with EdgeServer(classifier(), EXAMPLE) as edge:
        with pytest.raises(InputError, match="no boxes, scores and labels"):
            Device(edge.address, reply="boxes")
        for bad in ("top", "classes:0", "classes:1.5", "boxes:2", "map:1", "classes:nan"):
            with pytest.raises(InputError, match="no reply"):
                Device(edge.address, reply=bad)


def test_tensors_that_are_not_the_part_asked_for_are_refused():
    manifest = split(classifier(), EXAMPLE).manifest
    for name, specs in {
        "classes": [TensorSpec("int32", (1, 0)), TensorSpec("float32", (1, 0))],
        "boxes": [TensorSpec("float32", (2, 4)), TensorSpec("float32", (3,)), TensorSpec("int64", (2,))],
        "map": [TensorSpec("uint8", (1, 20_000, 20_000))],
    }.items():
        for wrong in (specs, []):
            with pytest.raises(InputError, match="were asked for"):
                kind_replying(manifest, name).check_short(wrong)


@pytest.mark.parametrize("orientation", [1, 6])
def test_quick_decoding_keeps_the_picture_and_its_size(tmp_path, orientation):
    manifest, exif, path = split(classifier(), EXAMPLE).manifest, Image.Exif(), tmp_path / "large.jpg"
    exif[ExifTags.Base.Orientation] = orientation
    Image.open(io.BytesIO(picture_file(0))).resize((1200, 900)).save(path, exif=exif)
    exact, quick = Input.of(path).decoded(manifest), Input.of(path).decoded(manifest, "shrunk")
    assert quick.size == exact.size == ((1200, 900) if orientation == 1 else (900, 1200))
    assert 0 < np.abs(quick.pixels.astype(int) - exact.pixels).mean() < 2
