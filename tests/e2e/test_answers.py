"""What the commands show and save of a detector, a segmenter and a model with named inputs."""

import json

import detector_cases
import numpy as np
from detector_cases import picture
from PIL import Image

from splitwire.lab.edge_process import EdgeProcess

DETECTOR = f"{detector_cases.__file__}:build"
OWN = """
import torch
from splitwire.models import Preprocessing

class Bright(torch.nn.Conv2d):
    preprocessing, labels = Preprocessing(32, 32, (0.0,) * 3, (1.0,) * 3), ("background", "lamp")

    def __init__(self, level):
        super().__init__(3, 2, 1)
        self.weight.data = torch.tensor([[0.0] * 3, [1.0] * 3])[..., None, None]
        self.bias.data = torch.tensor([level, 0])

class Named(torch.nn.Linear):
    def __init__(self):
        super().__init__(4, 4)

    def forward(self, x, unused=None, gain=None):
        return {"y": super().forward(x)[None] * gain}
"""


def test_inspect_shows_the_tail(splitwire):
    shown = splitwire("inspect", DETECTOR, "--weights", "random", "--model-arg", "kind=RetinaNet", "--verify").stdout
    assert "All that follows head runs on the edge" in " ".join(shown.split()) and "bit-equal" in shown


def test_a_light_device_shows_and_saves_boxes(splitwire, tmp_path):
    for folder in ("a", "b"):
        (tmp_path / folder).mkdir()
        picture(600, 400).save(tmp_path / folder / "cat.png")
    with EdgeProcess("--model", DETECTOR, "--weights", "random") as edge:
        device = ("device", "a", "b", "--edge", edge.address, "--engine", "onnx", "--cut", 3)
        first = json.loads(splitwire(*device, "--json").stdout.splitlines()[0])["detections"][0]
        shown = splitwire(*device, "--save", "out", "--min-score", first["score"] - 1e-4).stdout
    assert f"{first['label']} ({first['score']:.0%}) at {first['box'][0]:.0f} " in shown
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        "cat-2.npz",
        "cat-2.png",
        "cat.npz",
        "cat.png",
    ]
    assert np.load(tmp_path / "out" / "cat.npz")["0.boxes"][0].tolist() == first["box"]
    changed = (np.asarray(Image.open(tmp_path / "out" / "cat.png")) != np.asarray(picture(600, 400))).any(2)
    left, top, right, bottom = map(int, first["box"])
    assert changed[(top + bottom) // 2, left + 1] and changed[bottom - 1, (left + right) // 2] and not changed.all()


def test_a_mask_is_summarised_and_drawn_where_it_lies(splitwire, tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    room = Image.new("RGB", (640, 480))
    room.paste((255, 255, 255), (320, 240, 640, 480))
    room.save(tmp_path / "room.png")
    with EdgeProcess("--model", tmp_path / "own.py:Bright", "--model-arg", "level=1.5") as edge:
        shown = splitwire("device", "room.png", "--edge", edge.address, "--engine", "onnx", "--save", "out").stdout
    drawn = Image.open(tmp_path / "out" / "room.png")
    assert "background 75%, lamp 25%" in shown
    assert drawn.getpixel((300, 400)) == (0, 0, 0) and drawn.getpixel((340, 400)) != (255, 255, 255)


def test_inputs_are_named_on_the_command_line(splitwire, tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    np.savez(tmp_path / "zero.npz", gain=np.zeros(1), x=np.ones(4))
    with EdgeProcess("--model", tmp_path / "own.py:Named", "--input-shape", "x=1x4", "--input-shape", "gain=1") as edge:
        shown = splitwire("device", "zero.npz", "--edge", edge.address, "--engine", "onnx", "--save", "out").stdout
    assert (
        "zero.npz: y 0, 0, 0, 0" in shown.replace("-0", "0") and not np.load(tmp_path / "out" / "zero.npz")["y"].any()
    )


def test_each_kind_has_its_line_and_its_json(splitwire, tmp_path):
    (tmp_path / "net.py").write_text(
        "import torch\n"
        "def build():\n"
        "    layers = torch.nn.Sequential(torch.nn.AdaptiveAvgPool2d(1), torch.nn.Flatten(), torch.nn.Linear(3, 3))\n"
        "    layers[2].weight.data *= 1e-5\n"
        "    layers[2].bias.data = torch.tensor([2.0, -1.0, 1.0])\n"
        "    layers.labels = ('fire', 'smoke', 'person')\n"
        "    return layers\n"
    )
    picture().save(tmp_path / "a.png")
    model = ("--model", f"{tmp_path}/net.py:build", "--mean", "0.5", "--input-shape", "1x3x8x8", "--answer")
    best_two = [{"index": 0, "label": "fire", "score": 0.71}, {"index": 2, "label": "person", "score": 0.26}]
    for answer, reply, line, key, value in [
        ("classes", "classes:2", "fire (71%), person (26%)", "top", best_two),
        ("labels", "labels", "fire (88%), person (73%)", "score", 0.88),
        ("embedding", "embedding", "an embedding of 3 values: 2, -1, 1", "embedding", [2, -1, 1]),
        ("values", "output", "output 2, -1, 1", "values", {"output": [[2, -1, 1]]}),
    ]:
        with EdgeProcess(*model, answer) as edge:
            device = ("device", "a.png", "--edge", edge.address, "--engine", "onnx", "--reply", reply)
            assert f"a.png: {line} " in splitwire(*device).stdout
            printed = splitwire(*device, "--json").stdout.splitlines()[0]
            assert json.loads(printed, parse_float=lambda text: round(float(text), 2))[key] == value
            assert f"The answer is {answer} (stated)" in edge.errors()
