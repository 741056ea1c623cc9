import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from calibration_cases import EXAMPLE, classifier, packed, single, unpacked
from runtime_cases import status
from torch import nn

from splitwire.base.errors import InputError
from splitwire.device import Device
from splitwire.edge import EdgeServer
from splitwire.lab.calibration.cuts import pareto
from splitwire.lab.calibration.search import calibrate
from splitwire.models import split
from splitwire.models.answers import Values, kind_judging
from splitwire.models.answers.classes import closest_lead
from splitwire.models.inputs import Input
from splitwire.payloads.calibration import CALIBRATION
from splitwire.payloads.delivery import pack_weights, received_weights, stage_files
from splitwire.payloads.ladders import Cost, Features, Ladder
from splitwire.stages.engines import engine_named

ENGINE = engine_named("torch")


@pytest.fixture(scope="module")
def model():
    return split(classifier(), EXAMPLE)


@pytest.fixture(scope="module")
def samples(model):
    return [Input.made_up(model.manifest, seed) for seed in range(60)]


@pytest.fixture(scope="module")
def calibration(model, samples):
    return calibrate(model, ENGINE, samples, 0.9)


def lossy(calibration, cut):
    return [ladder.steps for ladder in calibration.ladders if ladder.first.cut == cut and not ladder.is_exact]


def test_stored_agreement_is_what_a_device_and_an_edge_would_get(model, samples, calibration):
    manifest, edge = model.manifest, ENGINE.serve(model)
    device = [
        ENGINE.load(manifest, index, program, received_weights(weights, manifest, index)[0])
        for index, ((_, program), (_, weights)) in enumerate(stage_files(model, "torch", calibration))
    ]
    bases = calibration.read_bases(manifest)
    assert calibration.weights == "float16" and bases and calibration.certified
    assert all(lossy(calibration, cut) for cut in range(manifest.stage_count)) and not lossy(
        calibration, manifest.stage_count
    )
    for ladder in calibration.ladders:
        cut = ladder.first.cut
        same, more = [], []
        for sample in samples[30:]:
            arrays = sample.model_input(manifest)
            truth = edge.run(0, arrays)[0].argmax()
            for stage in device[:cut]:
                arrays = stage(arrays)
            for rung, gate, *_ in ladder.steps:
                sent = packed(manifest, sample, cut, rung.codec, arrays, bases.get(cut))
                scores = np.sort((answer := edge.run(cut, unpacked(manifest, sent, bases.get(cut)))[0])[0])
                if scores[-1] - scores[-2] >= gate.threshold:
                    break
            same.append(answer.argmax() == truth)
            more.append(rung is not ladder.first)
        assert (ladder.agreement, ladder.steps[0].gate.passed_share) == pytest.approx((np.mean(same), np.mean(more)))


class FirstTwo(nn.Module):
    """Its class is whichever of two inputs is larger."""

    def forward(self, x):
        return x[:, :2] * 2


def rows(leads):
    values = np.random.default_rng(0).uniform(-1, 1, (len(leads), 1, 400)).astype(np.float32)
    values[:, 0, 1] = values[:, 0, 0] + leads
    return [Input("row", arrays=[row]) for row in values]


def test_a_choice_that_fails_on_held_out_inputs_is_not_offered():
    model = split(FirstTwo(), torch.zeros(1, 400), answer="classes")
    assert any(len(ladder) == 1 for ladder in lossy(calibrate(model, ENGINE, rows([3] * 40), 0.9), 0))
    # What is left are ladders, which see a near tie for themselves.
    assert all(ladder[1:] for ladder in lossy(calibrate(model, ENGINE, rows([3] * 20 + [1e-6] * 20), 0.9), 0))


def test_a_codec_that_passes_only_for_want_of_near_ties_is_not_chosen():
    found = calibrate(split(FirstTwo(), torch.zeros(1, 400), answer="classes"), ENGINE, rows([0.2] * 40), 0.99)
    assert not found.certified and found.needed_count == 373
    assert {ladder[0].rung.codec for ladder in lossy(found, 0) if not ladder[1:]} == {"float16"}  # even q4 flips none


def test_a_budget_of_one_allows_nothing_lossy(model, samples):
    found = calibrate(model, ENGINE, samples[:12], 1.0)
    assert found.weights == "lossless" and not any(lossy(found, cut) for cut in range(len(model.manifest.cuts)))


def test_a_margin_is_the_closest_rows_and_chances_count_by_their_logarithms():
    assert closest_lead(np.array([[1.0, 4.0, 2.0], [0.0, 0.5, -3.0]])) == 0.5
    assert closest_lead(np.array([[0.8, 0.1, 0.1]]), are_chances=True) == pytest.approx(np.log(8))
    assert closest_lead(np.array([[np.nan, 4.0]])) == 0


def test_weights_stay_exact_where_rounding_breaks_the_model():
    layer = nn.Linear(400, 2, bias=False).requires_grad_(False)
    layer.weight[:] = 1 + 1e-4 * torch.rand(2, 400, generator=torch.Generator().manual_seed(0))
    assert calibrate(split(layer, torch.zeros(1, 400)), ENGINE, rows([0] * 20), 0.9).weights == "lossless"


def test_tensors_that_do_not_fit_in_memory_are_recomputed(model, samples, monkeypatch):
    def agreements():
        found = calibrate(model, ENGINE, samples[:10], 0.5, metric="values")
        return [one.agreement for one in found.ladders if one.first.cut in (1, 2) and one.first.codec.startswith("q")]

    monkeypatch.setattr("splitwire.lab.calibration.cuts.pareto", list)
    kept = agreements()
    monkeypatch.setattr("splitwire.lab.calibration.trials._MAX_KEPT_BYTES", 0)
    assert kept == agreements() and 0 < kept[0] < 1


@pytest.mark.parametrize(("channels", "metric"), [(7, "pixels"), (3, "values")])
def test_models_that_are_not_classifiers(channels, metric):
    torch.manual_seed(0)
    model = split(nn.Sequential(nn.Conv2d(3, 3, 3), nn.ReLU(), nn.Conv2d(3, channels, 3)), torch.zeros(1, 3, 20, 20))
    inputs = [Input.made_up(model.manifest, seed) for seed in range(12)]
    loose, tight = (calibrate(model, ENGINE, inputs, budget) for budget in (0.8, 0.99))
    loose_bytes, tight_bytes = (min(way[0].cost.size_bytes for way in lossy(one, 1)) for one in (loose, tight))
    assert loose.metric == metric and loose_bytes < tight_bytes and not any(way[1:] for way in lossy(loose, 1))


def test_values_are_judged_against_their_variation_and_not_their_offset(model):
    truths = [[np.array([1001.0, np.inf])], [np.array([999.0, np.inf])]]

    def score(*values):
        judge = Values(model.manifest)
        return judge.agreement([np.array(values)], truths[0], judge.spreads(truths)).share

    assert score(1001.25, np.inf) == pytest.approx(0.75) and score(1001.0, 0) == score(np.nan, np.inf) == 0


def test_refusals(model, samples, calibration):
    with pytest.raises(InputError, match="at least 10"):
        calibrate(model, ENGINE, samples[:9], 0.9)
    with pytest.raises(InputError, match="--metric values"):
        kind_judging(model.manifest, "pixels").check_metric()
    for other in (
        replace(calibration, version="0" * 16),
        replace(calibration, flat_ladders=(*calibration.flat_ladders, single(len(model.manifest.cuts), "raw", 1))),
    ):
        with pytest.raises(InputError, match="does not fit"):
            list(stage_files(model, "torch", other))


def test_the_pareto_set_keeps_what_suits_a_slow_device():
    costs = {"raw": (100, 2, 2), "lossless": (90, 1, 1), "q8": (50, 2, 9), "q4": (40, 3, 1), "q5": (45, 4, 1)}
    kept = pareto([Ladder.of(Features(1, name), Cost(*cost)) for name, cost in costs.items()])
    assert [ladder.first.codec for ladder in kept] == ["raw", "lossless", "q8", "q4"]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda ladders: ladders["1"][0][-1].update(min_margin=1),
        lambda ladders: ladders["1"][0][0].update(min_margin="NaN"),
        lambda ladders: ladders["1"][0][0].update(more_share=2),
        lambda ladders: ladders["1"][0].clear(),
        lambda ladders: ladders["1"].extend(ladders["1"] * 200),
        lambda ladders: ladders.update({"3": ladders["0"]}),
    ],
)
def test_spoilt_ladders_are_refused(calibration, spoil):
    document = json.loads(CALIBRATION.dumps(calibration))
    spoil(document["ladders"])
    with pytest.raises(InputError):
        CALIBRATION.loads(json.dumps(document))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda cuts: cuts[0][0].update(codec="pickle"),
        lambda cuts: cuts[0][0].update(size_bytes="NaN"),
        lambda cuts: cuts[0][0].update(encode_s="Infinity"),
        lambda cuts: cuts[0][0].update(decode_s=-1),
        lambda cuts: cuts[0][0].update(agreement=0.5),
        lambda cuts: cuts[0].append(cuts[0][0]),
        lambda cuts: cuts[0].clear(),
        lambda cuts: cuts[-1].append(cuts[0][0] | {"codec": "q2"}),
        lambda cuts: cuts.extend(cuts * 100),
    ],
)
def test_a_spoilt_file_is_refused(calibration, spoil):
    document = json.loads(CALIBRATION.dumps(calibration))
    assert CALIBRATION.loads(json.dumps(document)) == calibration
    spoil(document["cuts"])
    with pytest.raises(InputError):
        CALIBRATION.loads(json.dumps(document))


@pytest.mark.parametrize("bases", [{}, {"1": "no base64"}, {"0": ""}])
def test_spoilt_bases_are_refused(calibration, bases):
    document = json.loads(CALIBRATION.dumps(calibration))
    document["bases"] = document["bases"] | bases if bases else {}
    with pytest.raises(InputError):
        CALIBRATION.loads(json.dumps(document))


def test_a_device_follows_a_new_calibration_of_the_same_weights(model, samples, calibration, tmp_path):
    def only_fitted(name, found):
        kept = [one for one in found.flat_ladders if one.steps[0].codec.startswith(("layer", "raw", "lossless"))]
        CALIBRATION.save(tmp_path / name, replace(found, flat_ladders=tuple(kept)))
        return tmp_path / name

    other = calibrate(model, ENGINE, samples[::-1], 0.9)
    cut = min(calibration.bases.keys() & other.bases.keys())
    assert calibration.bases[cut] != other.bases[cut]
    with EdgeServer(classifier(), EXAMPLE, calibration=only_fitted("first", calibration)) as edge:
        with Device(edge.address, link="fixed:mbps=0.1,down_mbps=9999", placed=cut) as device:
            truth = ENGINE.serve(model).run(0, samples[0].model_input(model.manifest))[0]
            results = [device.infer(samples[0], cut=cut)]
            edge.publish(classifier(), calibration=only_fitted("second", other))
            results.append(device.infer(samples[0], cut=cut))
        assert status(edge.address).refusals == {"FAILED_PRECONDITION": 1}
    for result in results:
        assert result.codec.startswith("layer") and 0 < np.abs(result.output.numpy() - truth).max() < 0.5 * np.ptp(
            truth
        )


def test_a_fitted_codec_cannot_be_asked_for_by_name():
    with pytest.raises(InputError, match="comes with a calibration"):
        Device("127.0.0.1:1", codec="fit12")


def test_weights_files(model):
    manifest, last = model.manifest, model.manifest.stage_count - 1
    stage, weights = manifest.stages[last], model.weights(last)
    exact, half = pack_weights(weights, "lossless"), pack_weights(weights, "float16")
    assert len(half) < 0.5 * stage.weights.size_bytes < len(exact) < stage.weights.size_bytes
    for name, array in weights.items():
        assert np.array_equal(received_weights(exact, manifest, last)[0][name], array)
        rounded = array.astype(np.float16) if array.ndim > 1 else array
        assert np.array_equal(received_weights(half, manifest, last)[0][name], rounded)
    no_basis = pack_weights(weights, "float16", bytes(99))
    for bad in (half[:10], half[:-1], half + b"\0", pack_weights(model.weights(0), "float16"), no_basis):
        with pytest.raises(InputError, match="damaged"):
            received_weights(bad, manifest, last)
