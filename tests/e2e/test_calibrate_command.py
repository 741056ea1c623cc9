"""From a folder of pictures to devices that use the calibration, over gRPC."""

import json
import re
from collections import Counter

import calibration_cases
import early_cases
import pytest
import torch
from calibration_cases import classifier, picture_file
from PIL import Image

from splitwire.device import Device
from splitwire.lab.edge_process import EdgeProcess
from splitwire.payloads.calibration import CALIBRATION

MODEL = ("--model", f"{calibration_cases.__file__}:classifier")


def test_devices_use_a_calibration(splitwire, tmp_path):
    folder, out = tmp_path / "photos", tmp_path / "calibration.json"
    folder.mkdir()
    for seed in range(40):
        (folder / f"{seed}.png").write_bytes(picture_file(seed))
    (folder / "[red]broken.jpg").write_text("no picture")
    (folder / "copy.png").write_bytes(picture_file(0))
    done = splitwire("calibrate", *MODEL, folder, "--agreement", 0.9, "--out", out, "--json")
    assert len(json.loads(done.stdout)["skipped"]) == 2
    assert "[red]broken.jpg" in done.stderr and "not certified" in done.stderr and "at least 57 inputs" in done.stderr
    photo = folder / "1.png"

    with EdgeProcess(*MODEL, "--calibration", str(out)) as edge:

        def run(mbps, **options):
            cache = tmp_path / f"cache-{mbps}"
            with Device(edge.address, link=f"fixed:mbps={mbps},down_mbps=999", cache=cache, **options) as device:
                planned = device.problem.profile
                device.place(1)
                result = device.infer(photo, cut=1)
            return planned, result, [file.stat().st_size for file in (cache / "v1" / "files").iterdir()]

        (slow_plan, slow, file_sizes), (fast_plan, fast, _) = run(0.05), run(500_000)
        exact_plan, exact, _ = run(100, codec="lossless")

    assert (slow.codec[:5], fast.codec, exact.codec) == ("layer", "raw", "lossless")
    assert slow_plan.payload_bytes[1] == pytest.approx(
        min(one.mean_bytes for one in CALIBRATION.load(out).ladders if one.first.cut == 1), rel=0.2
    )
    assert slow.payload_bytes < fast.payload_bytes / 4 and fast_plan.payload_bytes[1] == fast.payload_bytes
    assert slow_plan.weights_bytes[0] in file_sizes
    assert slow_plan.weights_bytes[-1] < 0.5 * exact_plan.weights_bytes[-1]

    model = classifier()
    truth = model(torch.from_numpy(model.preprocessing.normalise(model.preprocessing.pixels(Image.open(photo)))))
    assert torch.equal(exact.output, truth)
    assert not torch.equal(fast.output, truth) and torch.allclose(fast.output, truth, atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        (("--agreement", 98, "--out", "out.json"), "give 0.98"),
        (("--agreement", "nan", "--out", "out.json"), "give 0.98"),
        (("--weights", "mine.pt", "--out", "mine.pt"), "overwrite"),
        (("--out", "mine.pt/out.json"), "Cannot write"),
        (("--out", "out.json"), "holds no pictures"),
    ],
)
def test_mistakes_are_refused_before_any_work(splitwire, tmp_path, arguments, hint):
    (tmp_path / "mine.pt").write_text("weights")
    assert hint in splitwire("calibrate", *MODEL, ".", *arguments, ok=False).stderr
    assert (tmp_path / "mine.pt").read_text() == "weights"


def test_it_shows_where_inputs_stop_and_how_each_class_fares(splitwire, tmp_path):
    photos = early_cases.write_pictures(tmp_path / "photos", range(120))
    Image.open(photos[0]).save(tmp_path / "photos" / "again.jpg", quality=80)
    models = ("--model", f"{early_cases.__file__}:large", "--draft", f"{early_cases.__file__}:draft", "--no-exits")
    options = ("--agreement", 0.8, "--protect", "blue", "--exact-weights", "--out", "out.json")
    done = splitwire("calibrate", "photos", *models, *options)

    rows = [line.split() for line in done.stdout.splitlines()]
    counts = {row[0]: int(row[-3]) for row in rows if row and row[0] in early_cases.NAMES}
    assert counts == Counter(early_cases.NAMES[index] for index in early_cases.true_classes(photos))
    assert re.search(r"draft early_cases.py:draft at \S+ +\d+% +#+", done.stdout) and "blue (protected)" in done.stdout
    assert re.search(r"The device does \d+% of the model's work", done.stdout)
    assert done.stderr.index("The metric is top1") < done.stderr.index("left") and "Left out 1 picture" in done.stderr
    assert "protected class keeps that budget" in done.stderr
