import json
from pathlib import Path

from PIL import Image

OWN_MODEL = Path(__file__).parents[2] / "examples" / "own_model.py"


def test_json_lists_and_verifies_the_stages(splitwire):
    done = splitwire("inspect", "resnet18", "--input-shape", "1,3,64,64", "--verify", "--json")
    found = json.loads(done.stdout)
    stages = found["stages"]
    assert [stage["name"] for stage in stages[:3]] == ["conv1", "layer1.0", "layer1.1"]
    assert (found["input_bytes"], stages[0]["output_bytes"], stages[-1]["output_bytes"]) == (64 * 64 * 3, 65536, 4000)
    assert sum(stage["parameter_count"] for stage in stages) == 11_689_512
    assert found["max_error"] == 0 and len(found["cut_errors"]) == len(stages) + 1 and found["input_effect"] > 0.01
    assert "untrained" in done.stderr


def test_table_and_plot_of_an_own_model(splitwire, tmp_path):
    done = splitwire("inspect", f"{OWN_MODEL}:build", "--verify", "--plot", "stages.png")
    assert "stem.0" in done.stdout and "bit-equal" in done.stdout
    assert Image.open(tmp_path / "stages.png").width > 1000


def test_verify_fails_when_the_export_froze_python_state(splitwire, tmp_path):
    (tmp_path / "net.py").write_text(
        "import itertools, torch\ncalls = itertools.count(1)\n"
        "class Net(torch.nn.Module):\n"
        "    def forward(self, x, y):\n        print('noise')\n        return x * next(calls) + y\n"
    )
    shapes = ("--input-shape", "1x4", "--input-shape", "1x4:int64")
    done = splitwire("inspect", "net.py:Net", *shapes, "--verify", "--json", ok=False)
    assert json.loads(done.stdout)["max_error"] > 0 and "differs from the unsplit" in done.stderr


def test_a_bad_shape_is_refused(splitwire):
    assert "1x3x224x224" in splitwire("inspect", "alexnet", "--input-shape", "big", ok=False).stderr
