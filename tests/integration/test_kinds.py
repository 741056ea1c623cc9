"""What a model's output means is stated or read from its graph, once, and its answers can be used by a program."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import timm
import torch
from calibration_cases import picture_file
from detector_cases import build as torchvision_detector
from PIL import Image
from runtime_cases import until
from split_cases import Net
from torch import nn
from torch.nn import functional
from torchvision.models.detection import SSDLite320_MobileNet_V3_Large_Weights as Coco

from splitwire.base.errors import InputError
from splitwire.device import Device, Observer
from splitwire.edge import EdgeServer
from splitwire.lab.calibration.search import calibrate
from splitwire.models import load_model, split
from splitwire.models.answers import kind_judging
from splitwire.models.detector_names import fitted_names
from splitwire.models.inputs import Input
from splitwire.models.zoo import LoadedModel
from splitwire.payloads.calibration import CALIBRATION
from splitwire.stages.engines import engine_named
from splitwire.stages.head import Head
from splitwire.stages.specs import TensorSpec

X = torch.zeros(1, 8)
NAMES = ("fire", "smoke", "person")
WITH_GAPS = tuple(Coco.DEFAULT.meta["categories"])
WITHOUT_GAPS = tuple(name for name in WITH_GAPS[1:] if name != "N/A")
FRIGATES = (*WITH_GAPS[1:], "hair brush")


def passing(count=3, after=lambda y: y):
    """A model whose last layer returns its input's first values."""
    last = nn.Linear(8, count, bias=False)
    last.weight.data = torch.eye(count, 8)
    return Net(lambda self, x: after(self.last(x)), last=last)


def given(*values):
    return functional.pad(torch.tensor([values], dtype=torch.float32), (0, 8 - len(values)))


def results(module, inputs, reply="output", **facts):
    """Each input's result from the edge, then from the device."""
    loaded = LoadedModel(module, X, "net", False, None, facts.pop("labels", ()), **facts)
    with EdgeServer(loaded) as edge, Device(edge.address, placed="all", reply=reply) as device:
        return [device.infer(x, cut=cut) for cut in (0, edge.stage_count) for x in inputs]


def listed(result, count=5):
    return [(one.label, pytest.approx(one.score, abs=1e-5)) for one in result.top(count)]


@pytest.mark.parametrize(
    ("after", "kind"),
    [
        (lambda y: y, "classes"),
        (lambda y: y.softmax(1), "classes"),
        (lambda y: y.log_softmax(1) / 2, "classes"),
        (torch.sigmoid, "labels"),
        (torch.relu, "embedding"),
        (functional.normalize, "embedding"),
        (lambda y: functional.layer_norm(y, (3,)), "embedding"),
        (lambda y: {"image_embeds": y}, "embedding"),
        (lambda y: (y.relu(), y), "classes"),
        (lambda y: y[:, :1], "values"),
    ],
)
def test_the_graph_decides_where_nothing_is_stated(after, kind):
    assert split(passing(after=after), X).manifest.answer == kind


def test_a_network_without_its_classifier_has_an_embedding_and_no_class():
    x = torch.rand(1, 3, 32, 32)
    module = timm.create_model("test_resnet", num_classes=0).eval()
    with EdgeServer(module, x) as edge, Device(edge.address, reply="embedding") as device:
        result = device.infer(x, cut=0)
        with pytest.raises(InputError, match="has no classes"):
            Device(edge.address, reply="classes")
    assert (result.top1, result.score, result.top()) == (None, None, ())
    assert np.allclose(result.embedding, module(x)[0].detach())


@pytest.mark.parametrize("reply", ["output", "classes:2"])
def test_logits_between_0_and_1_are_still_logits_and_chances_still_chances(reply):
    x = given(0.1, 0.7, 0.2)
    chances = x[0, :3].softmax(0).tolist()
    for module in (passing(), passing(after=lambda y: y.softmax(1))):
        for result in results(module, [x], reply, labels=NAMES):
            assert listed(result, 2) == [("smoke", chances[1]), ("person", chances[2])]
            assert result.score == pytest.approx(chances[1])


@pytest.mark.parametrize("how", ["flag", "config"])
@pytest.mark.parametrize("reply", ["output", "labels"])
def test_labels_have_a_chance_each(how, reply):
    module = passing()
    if how == "config":
        module.config = SimpleNamespace(problem_type="multi_label_classification")
    stated = {"answer": "labels"} if how == "flag" else {}
    found = results(module, [given(-3, -8, -9), given(2, -8, 3)], reply, labels=NAMES, **stated)
    for nothing, two in (found[:2], found[2:]):
        assert nothing.score == pytest.approx(0.04743, abs=1e-5)
        assert listed(two, 2) == [("person", 0.95257), ("fire", 0.88080)]


def test_one_logit_with_a_name_is_a_label():
    for result in results(passing(1), [given(3)], labels=("defect",)):
        assert listed(result) == [("defect", 0.95257)]


def test_a_kind_that_does_not_fit_is_refused():
    with pytest.raises(InputError, match=r"returns output 1x3 float32, and no map of class scores"):
        split(passing(), X, answer="map")
    with pytest.raises(InputError, match="Choose from: boxes, labels"):
        split(passing(), X, answer="class")


def test_the_edge_says_what_it_decided_and_how_to_change_it(caplog):
    caplog.set_level("INFO", "splitwire")
    results(passing(after=torch.relu), [])
    assert "The answer is embedding (inferred from the model): a vector of 3 values. --answer changes" in caplog.text


def test_one_output_is_kept_and_the_others_are_not_computed():
    module = Net(lambda self, x: {"a": self.a(x), "b": (self.b(x), x)}, a=nn.Linear(8, 3), b=nn.Linear(8, 500))
    manifest = split(module, X, output="a").manifest
    assert sum(stage.parameter_count for stage in manifest.stages) == 27 and list(module(X)) == ["a", "b"]
    assert [result.output.shape for result in results(module, [X], output="b.0")] == [(1, 500)] * 2
    with pytest.raises(InputError, match=r"no output 'c'\. Choose from: a, b\.0, b\.1"):
        split(module, X, output="c")


def test_a_cosine_agrees_from_its_floor_and_labels_only_all_together():
    manifest = split(passing(after=torch.relu), X).manifest
    exact, turned = [np.array([[1.0, 0, 0]])], [np.array([[0.993, 0.118, 0]]) * 7]
    shares = [kind_judging(manifest, metric).agreement(turned, exact, ()).share for metric in (None, "cosine:0.995")]
    assert shares == [1, 0]

    judge = kind_judging(split(passing(), X, answer="labels").manifest)
    truth, *others = (
        judge.compared(judge.example._replace(arrays=[np.float32([row])]))
        for row in ([2, -1, 1], [0.1, -9, 5], [2, -1, -0.1])
    )
    assert [judge.agreement(other, truth, ()).share for other in others] == [1, 0]


@pytest.mark.parametrize(("answer", "metric"), [("embedding", "cosine:0.999"), ("labels", "labels")])
def test_each_new_kind_is_calibrated_sent_lossy_and_audited_by_its_own_metric(tmp_path, answer, metric):
    loaded = load_model("timm:test_resnet", "random", (1, 3, 64, 64), model_args={"num_classes": 4}, answer=answer)
    model = loaded.split()
    pictures = [Input.of(picture_file(seed)).decoded(model.manifest) for seed in range(60)]
    calibration = calibrate(model, engine_named("onnx", threads=1), pictures, 0.9, metric=metric)
    assert calibration.metric == metric and bool(calibration.neighbours) == (answer == "embedding")
    assert all(0.5 < share <= 1 for share in calibration.neighbours.values())
    CALIBRATION.save(tmp_path / "calibration.json", calibration)

    audits = []
    observer = Observer()
    observer.audited = audits.append
    how = {"link": "fixed:mbps=1", "policy": "edge-only", "result_at": "device", "audit_share": 1.0}
    with (
        EdgeServer(loaded, calibration=tmp_path / "calibration.json") as edge,
        Device(edge.address, reply=answer, observer=observer, **how) as device,
    ):
        until(lambda: device.infer(picture_file(99)) and audits)
    assert audits[0].agreement == 1


def test_a_calibration_of_the_best_class_is_warned_of_for_an_embedding(tmp_path, caplog):
    module = passing(after=torch.relu)
    model = split(module, X, name="Net")
    as_classes = model.described_as(replace(model.manifest, answer="classes", output_origins=()))
    inputs = [Input.of(x[None]).decoded(model.manifest) for x in torch.rand(20, 8)]
    CALIBRATION.save(tmp_path / "old.json", calibrate(as_classes, engine_named("torch"), inputs, 0.9))
    EdgeServer(module, X, calibration=tmp_path / "old.json").close()
    assert "Calibrate again, with --metric cosine" in caplog.text


@pytest.fixture(scope="module")
def boxes_manifest():
    return replace(split(passing(), X).manifest, answer="boxes")


@pytest.mark.parametrize("names", [WITH_GAPS, WITH_GAPS[1:], WITHOUT_GAPS, ("bg", *WITHOUT_GAPS), FRIGATES], ids=len)
def test_cocos_names_fit_a_detector_with_or_without_its_gaps(boxes_manifest, names):
    manifest = replace(boxes_manifest, labels=names)
    gapped = Net(None, box_predictor=Net(None, cls_score=nn.Linear(1, 91)))
    assert fitted_names(manifest, gapped)[1:] == WITH_GAPS[1:]

    yolos = SimpleNamespace(
        name="yolo", labels=names, head=Head("yolov8", 0.25, (TensorSpec("float32", (1, 84, 900)),))
    )
    assert fitted_names(yolos, None) == WITHOUT_GAPS


def test_a_tuned_detectors_names_need_no_background_and_any_other_count_is_refused():
    detector = torchvision_detector("RetinaNet")
    count = detector.head.classification_head.num_classes
    names = [f"thing {number}" for number in range(1, count)]
    x = ([torch.rand(3, 64, 96)],)
    assert split(detector, x, labels=names, check=False).manifest.labels == ("__background__", *names)
    with pytest.raises(InputError, match=f"{count} classes, the background first, and {count + 2} names"):
        split(detector, x, labels=["a", "b", "c", *names], check=False)


def test_flags_replace_parts_of_a_models_preprocessing():
    how = {"mean": (0.1, 0.2, 0.3), "std": 0.5, "resize": 200, "interpolation": "nearest", "value_range": (0, 4095)}
    recipe = load_model("timm:test_resnet", "random", bgr=True, **how).preprocessing
    assert {name: getattr(recipe, name) for name in how} == how | {"mean": (0.3, 0.2, 0.1), "std": (0.5,) * 3}


@pytest.mark.parametrize(
    ("model", "how", "message"),
    [
        ("timm:test_resnet", {"mean": (123.7, 116.3, 103.5)}, "Divide its values by 255"),
        ("timm:test_resnet", {"std": (0.2, 0.2)}, "has 2 values"),
        ("timm:test_resnet", {"resize": 100}, "leaves too little for the crop of 160x160"),
        ("mlp", {"value_range": (0, 1)}, "With --value-range, give --preprocess too"),
    ],
)
def test_a_picture_flag_that_cannot_be_right_is_refused(model, how, message):
    with pytest.raises(InputError, match=message):
        load_model(model, "random", **how)


@pytest.mark.parametrize(("how", "value"), [({"preprocess": "stretch"}, 0.4), ({"mean": 0.5, "std": 0.25}, -0.4)])
def test_a_model_with_one_channel_takes_pictures(how, value):
    loaded = load_model("timm:test_resnet", "random", (1, 1, 64, 64), model_args={"in_chans": 1}, **how)
    with EdgeServer(loaded) as edge, Device(edge.address) as device:
        result = device.infer(Image.new("RGB", (80, 50), (102,) * 3))
    assert torch.allclose(result.output, loaded.module(torch.full((1, 1, 64, 64), value)), atol=1e-3)
