"""Coarse first, and more on a near tie; and the audits that watch over it."""

import json
import urllib.request
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest
import torch
from calibration_cases import EXAMPLE, classifier, packed, single, step, unpacked
from runtime_cases import Audits, status, until
from test_replicas import needs_nginx, nginx

from splitwire.device import Device
from splitwire.edge import EdgeServer
from splitwire.lab.calibration.search import calibrate
from splitwire.lab.report.page import write_report
from splitwire.lab.report.reading import read_run
from splitwire.models import split
from splitwire.models.inputs import Input
from splitwire.payloads.calibration import CALIBRATION
from splitwire.payloads.codecs.quantise import Quantiser
from splitwire.payloads.ladders.stored import StoredLadder
from splitwire.policy import Plan
from splitwire.policy.strategies import Policy, RacingRule
from splitwire.stages.engines import engine_named

LINK = "fixed:mbps=5,down_mbps=999"
ALWAYS = 1e9  # a margin that no answer has
CODECS = ("layer6", "layer10", "layer14")


@pytest.fixture(scope="module")
def model():
    return split(classifier(), EXAMPLE)


@pytest.fixture(scope="module")
def samples(model):
    return [Input.made_up(model.manifest, seed) for seed in range(20)]


@pytest.fixture(scope="module")
def calibrated(model, samples, tmp_path_factory):
    """Writes a calibration whose only lossy choices are these ladders, each a list of codecs with their margins."""
    found = calibrate(model, engine_named("torch"), samples, 0.9, exact_weights=True)

    def write(*ladders, cut=1, more_share=0.5):
        lossy = [
            StoredLadder(
                tuple(
                    step(cut, codec, 1000 / len(ladder) ** 3, threshold=least, passed_share=more_share * bool(least))
                    for codec, least in ladder
                )
            )
            for ladder in ladders
        ]
        exact = [single(at, "raw", 1e9 if at == cut else 160) for at in range(len(model.manifest.cuts))]
        path = tmp_path_factory.mktemp("rounds") / "calibration.json"
        bases = {cut: found.bases[cut]} if cut else {}
        CALIBRATION.save(path, replace(found, budget=0.98, flat_ladders=(*exact, *lossy), bases=bases))
        return path

    return write


def ladder(*margins):
    return list(zip(CODECS, [*margins, 0], strict=False))


def at_once(model, path, sample, codec):
    """The answer to one round in this codec, and its bytes."""
    manifest, runner = model.manifest, engine_named("torch").serve(model)
    basis = CALIBRATION.load(path).read_bases(manifest)[1]
    sent = packed(manifest, sample, 1, codec, runner.stages[0](sample.model_input(manifest)), basis)
    return torch.from_numpy(runner.run(1, unpacked(manifest, sent, basis))[0]), sent.size_bytes


def serving(path, **options):
    return EdgeServer(classifier(), EXAMPLE, calibration=path, **options)


@pytest.mark.parametrize("link", [LINK, "real"])
def test_only_close_answers_take_more_rounds_and_each_is_recorded_once(model, samples, calibrated, link):
    coarse = [at_once(model, calibrated(ladder()), sample, CODECS[0])[0] for sample in samples]
    margins = [float(-scores.topk(2).values.diff()) for scores in coarse]
    path, recorded = calibrated(ladder(least := float(np.median(margins)), ALWAYS)), []
    with serving(path, on_result=recorded.append) as edge:
        with Device(edge.address, link=link, placed=1, audit_share=0) as device:
            results = [future.result() for future in [device.submit(sample, cut=1) for sample in samples]]
        counts = status(edge.address)
    assert [result.rounds for result in results] == [3 if one < least else 1 for one in margins]
    for result, sample in zip(results, samples, strict=True):
        expected, size_bytes = at_once(model, path, sample, CODECS[result.rounds - 1])
        assert torch.equal(result.output, expected) and size_bytes <= result.payload_bytes < 1.2 * size_bytes
        assert [torch.equal(one.output, expected) for one in recorded if one.id == result.id] == [True]
    assert (sum(counts.cut_counts), counts.more_rounds) == (20, 20)
    assert counts.received_bytes == sum(result.payload_bytes for result in results)


def test_pictures_rise_in_quality(model, samples, calibrated):
    path = calibrated([("jpeg40", ALWAYS), ("jpeg90", ALWAYS), ("lossless", 0)], cut=0)
    with serving(path) as edge, Device(edge.address, link=LINK, placed=0) as device:
        result = device.infer(samples[0])
    truth = classifier()(torch.from_numpy(samples[0].model_input(model.manifest)[0]))
    assert (result.rounds, result.codec) == (3, "lossless") and torch.equal(result.output, truth)


def test_a_long_round_trip_gets_fewer_rounds(samples, calibrated):
    with serving(calibrated(ladder(ALWAYS, ALWAYS), [(CODECS[2], 0)])) as edge:

        def run(rtt_ms):
            with Device(edge.address, link=f"fixed:mbps=0.2,down_mbps=999,rtt_ms={rtt_ms}", placed=1) as device:
                return device.problem.profile.payload_bytes[1], device.infer(samples[0], cut=1).rounds

        assert run(0) == (pytest.approx(1000 / 27 * 1.75), 3) and run(200) == (1000, 1)


class SendAtOne(RacingRule, Policy):
    """Sends at cut 1, and with `races` computes on meanwhile without ever switching."""

    name = "one"

    def __init__(self, races):
        self.races = races

    def plan(self, problem, placed=None):
        return Plan(self.name, placed, self, 1, (1,) * 4, (1,) + (0,) * placed, 1, 0, 0)

    def should_send(self, cut, readings):
        return cut == 1

    def should_continue(self, cut, readings, upload):
        return self.races

    def should_switch(self, cut, readings, upload):
        return False


@pytest.mark.parametrize("races", [False, True])
@pytest.mark.parametrize("result_at", ["device", "edge"])
def test_a_device_that_holds_every_stage_finishes_alone_if_that_is_sooner(model, samples, calibrated, result_at, races):
    recorded, options = [], {"link": LINK + ",rtt_ms=50", "policy": SendAtOne(races), "result_at": result_at}
    path = calibrated(ladder(ALWAYS, ALWAYS), more_share=1)
    with serving(path, on_result=recorded.append) as edge, Device(edge.address, placed=3, **options) as device:
        result = device.infer(samples[0])
    assert (result.cut, result.rounds, result.local) == (3, 1 + (result_at == "edge"), False)
    assert torch.equal(result.output, classifier()(torch.from_numpy(samples[0].model_input(model.manifest)[0])))
    assert [one.cut for one in recorded] == [3] * (result_at == "edge")


@pytest.mark.parametrize("link", [LINK, "real"])
def test_a_race_sends_more_of_the_cut_that_it_left_from(model, samples, calibrated, link):
    path = calibrated(ladder(ALWAYS, ALWAYS))
    with (
        serving(path) as edge,
        Device(edge.address, link=link, placed=2, policy=SendAtOne(True), slowdown=30) as device,
    ):
        for sample in samples[:4]:
            result = device.infer(sample)
            assert (result.cut, result.rounds, len(result.rates_bps)) == (1, 3, 3)
            assert torch.equal(result.output, at_once(model, path, sample, CODECS[2])[0])


@needs_nginx
def test_a_replica_that_lacks_the_earlier_layers_gets_them_whole(model, samples, calibrated, tmp_path):
    path, recorded = calibrated(ladder(ALWAYS, ALWAYS)), []
    with ExitStack() as stack:
        edges = [stack.enter_context(serving(path, on_result=recorded.append)) for _ in range(2)]
        address = stack.enter_context(nginx(tmp_path, edges))
        with Device(address, link=LINK, placed=1, audit_share=0) as device:
            results = [device.infer(sample, cut=1) for sample in samples[:8]]
    assert sorted(result.rounds for result in results) == [3] * 7 + [4]  # it learns from the first
    assert [one.id for one in recorded] == [result.id for result in results]
    for result, sample in zip(results, samples, strict=False):
        assert torch.equal(result.output, at_once(model, path, sample, CODECS[2])[0])


def test_values_that_the_codec_cannot_take_go_exactly_in_one_round(calibrated):
    with serving(calibrated(ladder(ALWAYS, ALWAYS))) as edge, Device(edge.address, link=LINK, placed=1) as device:
        result = device.infer(torch.full_like(EXAMPLE, torch.nan), cut=1)
    assert (result.rounds, result.top1) == (1, None)


@pytest.mark.parametrize(("link", "reply"), [("fixed:mbps=200", "output"), ("real", "classes")])
def test_audits_tighten_thresholds_that_let_wrong_answers_through(model, samples, calibrated, tmp_path, link, reply):
    def pair(sample):
        exact = classifier()(torch.from_numpy(sample.model_input(model.manifest)[0]))
        return sample, int(exact.argmax()), at_once(model, coarse, sample, "layer0")[0]

    coarse = calibrated([("layer0", 0)])
    sample, truth, scores = next(one for one in map(pair, samples) if one[1] != one[2].argmax())
    path = calibrated([("layer0", float(-scores.topk(2).values.diff()) / 1.8), ("layer40", 0)])
    audits, recorded, log = Audits(), [], tmp_path / "run.jsonl"
    options = {"link": link, "reply": reply, "audit_share": 1, "observer": audits, "log": log}
    with serving(path, on_result=recorded.append, metrics="127.0.0.1:0") as edge:
        with Device(edge.address, placed=1, **options) as device:
            right = []
            for count in range(1, 5):
                right.append(device.infer(sample, cut=1).top1 == truth)
                until(lambda count=count: len(audits.seen) == count)
        counts = status(edge.address)
        metrics = urllib.request.urlopen(f"http://{edge.metrics_address}/metrics").read().decode()
    assert right == [audit.agreement for audit in audits.seen] == [False, False, True, True]
    assert (len(recorded), sum(counts.cut_counts), counts.audits, counts.audits_agreed) == (4, 4, 4, 2)
    assert counts.audit_bytes == sum(audit.payload_bytes for audit in audits.seen) > 0
    assert "splitwire_audits_agreed_total 2.0" in metrics
    report = write_report(read_run(log))
    assert report.audited.agreement == 0.5 and "50.0%</span> agreement" in report.page.read_text()
    assert {json.loads(line)["format"] for line in log.read_text().splitlines()} >= {"splitwire.run-audit"}


def test_audits_withdraw_a_codec_that_has_no_threshold_and_later_try_it_again(samples, calibrated):
    with (
        serving(calibrated([("layer6", 0)])) as edge,
        Device(edge.address, link="real", placed=1, audit_share=1) as device,
    ):
        for _ in range(2):
            device._runtime.updater.deployment.estimator.audited(1.0, 0.02)
        codecs = [device.infer(samples[0], cut=1).codec for _ in range(60)]
    assert set(codecs[:45]) == {"raw"} and "layer6" in codecs


def test_coding_times_are_this_devices_and_not_the_calibrating_machines(calibrated, clock):
    clock.delay(Quantiser, "_encode", 0.25)
    found = CALIBRATION.load(path := calibrated(ladder()))
    exact = [one for one in found.flat_ladders if one.steps[0].codec == "raw"]
    CALIBRATION.save(path, replace(found, bases={}, flat_ladders=(*exact, single(1, "q4", 1000, encode_s=600))))
    with EdgeServer(classifier(), EXAMPLE, calibration=path) as edge, Device(edge.address, link=LINK) as device:
        assert device.problem.profile.encode_s[1] == pytest.approx(0.25, rel=0.01)
