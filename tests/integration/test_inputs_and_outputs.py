"""Pictures, clips and named tensors on their way in, and answers on their way out."""

import dataclasses
import json
from collections import OrderedDict

import numpy as np
import pytest
import torch
from detector_cases import picture
from runtime_cases import FAST
from split_cases import Net
from torch import nn
from torchvision import models
from torchvision.transforms.functional import pil_to_tensor

from splitwire.base import BadInput
from splitwire.device import Device
from splitwire.edge import EdgeServer
from splitwire.models import Preprocessing, load_model, split
from splitwire.models.inputs import Input
from splitwire.models.zoo.catalogue import named_recipe
from splitwire.models.zoo.recipe import Wanted
from splitwire.stages.verification import verify

FRAMES = [picture(60, 40, seed) for seed in range(4)]


@pytest.mark.parametrize("size", [(500, 375), (301, 640), (90, 77)])
@pytest.mark.parametrize("mode", ["squash", "border", "center"])
def test_timms_crops_are_its_own(mode, size, monkeypatch):
    timm = pytest.importorskip("timm")
    config = timm.models.PretrainedCfg(input_size=(3, 96, 128), crop_pct=0.9, crop_mode=mode, interpolation="bicubic")
    monkeypatch.setattr(timm.models, "get_pretrained_cfg", lambda _: config)
    ours, image = named_recipe("timm:resnet18", Wanted(None, None, None, None)).preprocessing, picture(*size)
    theirs = timm.data.create_transform((3, 96, 128), crop_pct=0.9, crop_mode=mode, interpolation="bicubic")
    np.testing.assert_array_equal(ours.normalise(ours.pixels(image))[0], theirs(image))


def test_a_calibration_made_under_the_old_crop_still_fits():
    old, module = Preprocessing(8, 8), nn.Conv2d(3, 2, 1)
    new = dataclasses.replace(old, fit="squash", scaled=(9, 9))
    before, after = (split(module, torch.rand(1, 3, 8, 8), preprocessing=one).manifest for one in (old, new))
    assert after.version != before.version and after.answers_to(before.version) and not before.answers_to(after.version)


@pytest.mark.parametrize("name", ["r3d_18", "swin3d_t"])
def test_a_clip_is_prepared_as_torchvision_does(name):
    ours, frames = (
        named_recipe(name, Wanted(None, None, None, None)).preprocessing,
        [picture(400, 300, seed) for seed in range(2)] * 8,
    )
    theirs = models.get_model_weights(name).DEFAULT.transforms()(torch.stack(list(map(pil_to_tensor, frames))))
    values = ours.normalise(np.concatenate(list(map(ours.pixels, frames))))
    assert np.abs(values[0] - theirs.numpy()).max() <= 1.01 / 255 / min(ours.std)  # one level, from rounding


@pytest.mark.parametrize(
    ("name", "shape", "arguments"),
    [
        ("ssdlite320_mobilenet_v3_large", None, {"num_classes": 4}),
        ("r3d_18", (1, 3, 4, 32, 32), {}),
        ("raft_small", (1, 3, 128, 128), {}),
    ],
)
def test_a_member_of_each_kind_is_exact_at_every_cut(name, shape, arguments):
    loaded = load_model(name, "random", shape, model_args=arguments)
    found = verify(loaded.module, loaded.split())
    assert found.max_error == 0 and found.depends_on_input and found.box_count != 0 and loaded.preprocessing


@pytest.mark.parametrize("layout", ["clip", "pair"])
def test_frames_come_as_a_list_an_array_or_one_file(layout, tmp_path):
    frames = FRAMES if layout == "clip" else FRAMES[:2]
    preprocessing = Preprocessing(40, 60, (0.0,) * 3, (1.0,) * 3, layout=layout, frames=4 if layout == "clip" else 1)
    tensors = [pil_to_tensor(frame)[None] / 255 for frame in frames]
    inputs = (torch.stack(tensors, 2),) if layout == "clip" else tuple(tensors)
    module = nn.Conv3d(3, 2, 2) if layout == "clip" else Net(lambda self, x, y: self.a(x) - y, a=nn.Conv2d(3, 3, 1))
    module.preprocessing = preprocessing
    frames[0].save(tmp_path / "stack.tif", save_all=True, append_images=frames[1:])
    np.save(tmp_path / "stack.npy", np.stack(frames))
    with EdgeServer(module, inputs) as edge, Device(edge.address, link=FAST, placed=1, codec="lossless") as device:
        for source in (frames, np.stack(frames), tmp_path / "stack.tif", tmp_path / "stack.npy"):
            assert all(torch.equal(device.submit(source, cut=cut).result().output, module(*inputs)) for cut in (0, 1))
        with pytest.raises(BadInput, match=f"takes {len(frames)} frames at a time, and this has only 1"):
            device.infer(frames[0])


def test_many_frames_never_get_one_answer_in_silence(tmp_path):
    manifest = load_model("autoencoder").split().manifest
    for name in ("clip.gif", "stack.tif", "clip.webp", "clip.png"):
        FRAMES[0].save(tmp_path / name, save_all=True, append_images=FRAMES[1:])
    with (tmp_path / "camera.mjpeg").open("wb") as file:
        for frame in FRAMES:
            frame.save(file, "JPEG")
    for path in list(tmp_path.iterdir()):
        with pytest.raises(ValueError, match="takes 1 frame at a time"):
            Input.of(path).decoded(manifest)
    FRAMES[0].save(tmp_path / "phone.jpg", "MPO", save_all=True, append_images=FRAMES[1:2])
    FRAMES[0].save(tmp_path / "thumbnail.tif", save_all=True, append_images=[picture(6, 4)])
    for source in (tmp_path / "phone.jpg", tmp_path / "thumbnail.tif", np.asarray(FRAMES[0])):
        assert Input.of(source).decoded(manifest).size == (60, 40)


@dataclasses.dataclass
class Output(OrderedDict):
    loss: None = None
    logits: torch.Tensor = None

    def __post_init__(self):
        self["logits"] = self.logits


class Reader(nn.Module):
    def __init__(self):
        super().__init__()
        self.words = nn.Embedding(9, 3)

    def forward(self, input_ids, past=None, attention_mask=None):
        return Output(logits=(self.words(input_ids) * attention_mask[..., None]).sum(1))


def test_named_inputs_come_from_npz_and_named_outputs_keep_their_attributes(tmp_path):
    ids, mask, model = np.array([[5, 8, 1]]), np.array([[1, 1, 0]]), Reader()
    expected = model(torch.tensor(ids), attention_mask=torch.tensor(mask)).logits
    np.savez(tmp_path / "good.npz", attention_mask=mask.astype(np.int32), token_type_ids=mask, input_ids=ids[0])
    np.savez(tmp_path / "bad.npz", ids=ids, mask=mask)
    example = {"input_ids": torch.tensor(ids), "attention_mask": torch.ones(1, 3).long()}
    with EdgeServer(model, example) as edge, Device(edge.address, link=FAST) as device:
        output = device.infer(tmp_path / "good.npz").output
        with pytest.raises(BadInput, match=r"savez\(path, input_ids=..., attention_mask=...\)"):
            device.infer(tmp_path / "bad.npz")
    assert output.logits is output[0] is output["logits"] and torch.equal(output.logits, expected)
    assert output.loss is None and list(output) == ["logits"] and not hasattr(output, "other")


def test_unnamed_inputs_are_never_guessed_from_names(tmp_path):
    x, y = np.ones((1, 2), np.float32), np.zeros((1, 2), np.float32)
    manifest = split(Net(lambda self, x, y: self.a(x) - y, a=nn.Linear(2, 2)), (x, y)).manifest
    np.savez(tmp_path / "ordered.npz", x, y)
    np.savez(tmp_path / "named.npz", second=y, first=x)
    assert [array.sum() for array in Input.of(tmp_path / "ordered.npz").decoded(manifest).arrays] == [2, 0]
    with pytest.raises(ValueError, match="without names, or name them on the edge"):
        Input.of(tmp_path / "named.npz").decoded(manifest)


def test_a_segmenter_keeps_its_output_unless_asked_to_keep_the_aspect(tmp_path, caplog):
    image, results = picture(120, 60), tmp_path / "results.jsonl"
    for keep_aspect, shape, save in ((None, (64, 64), None), (True, (60, 120), tmp_path / "kept")):
        caplog.clear()
        loaded = load_model("lraspp_mobilenet_v3_large", "random", (1, 3, 64, 64), keep_aspect=keep_aspect)
        with (
            EdgeServer(loaded, results=results, save=save) as edge,
            Device(edge.address, link=FAST, placed=0) as device,
        ):
            outputs = [device.infer(image).output["out"] for _ in range(2)]
        assert outputs[0].shape == (1, 21, *shape) and caplog.text.count("left out of the results") == (save is None)
    line = json.loads(results.read_text().splitlines()[-1])
    np.testing.assert_array_equal(np.load(save / line["file"])["out"], outputs[1])
