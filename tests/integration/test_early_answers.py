"""Exits and drafts, from calibration to a device's answers and the edge's records."""

import io
import json
import threading
from collections import Counter
from dataclasses import replace
from functools import cache
from itertools import combinations

import grpc
import numpy as np
import pytest
import torch
from early_cases import EXAMPLE, NAMES, draft, jpeg, large, network, picture, stranger, true_classes, write_pictures
from PIL import Image, ImageEnhance
from rig_cases import inject
from runtime_cases import Audits, Proxy, status, stub, until
from torch import nn

from splitwire.base import InputError
from splitwire.device import DeadlineExceeded, Device, EdgeUnavailable
from splitwire.device.auditor import Auditor
from splitwire.device.costs.formula import Costs, LinkState
from splitwire.device.device import deployment_of
from splitwire.device.planning.forecast import cases_of
from splitwire.edge import EdgeServer
from splitwire.lab.calibration import search
from splitwire.lab.calibration.early_view import early_notes
from splitwire.lab.calibration.search import calibrate
from splitwire.lab.calibration.sources import exit_sources
from splitwire.lab.calibration.trials import read_inputs
from splitwire.lab.calibration.wishes import Wishes
from splitwire.lab.forecast.rehearsal import rehearse
from splitwire.lab.forecast.view import Forecast
from splitwire.lab.report.page import write_report
from splitwire.lab.report.reading import read_run
from splitwire.link import parse_link
from splitwire.models import split
from splitwire.models.inputs import Input
from splitwire.payloads.calibration import CALIBRATION
from splitwire.payloads.ladders import File, Held, Local
from splitwire.payloads.ladders.stored import stored
from splitwire.protos import edge_pb2 as pb
from splitwire.stages.engines import engine_named

BUDGET = 0.95
SLOW = {"link": "fixed:mbps=0.3,down_mbps=9999", "placed": "all", "audit_share": 0}
ALONE = SLOW | {"result_at": "device"}
ENGINE = engine_named("onnx", threads=1)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("early")


@pytest.fixture(scope="module")
def model():
    return split(large(), EXAMPLE)


@pytest.fixture(scope="module")
def inputs(folder, model):
    return read_inputs(write_pictures(folder / "calibrate", range(300)), model.manifest, 300, 0, print)


@pytest.fixture(scope="module")
def unseen(folder):
    return write_pictures(folder / "unseen", range(1000, 1060))


@pytest.fixture(scope="module")
def calibrated(folder, model, inputs):
    """The file of a calibration with one kind of early rung. Which one calibration prefers depends on timing."""
    own, smaller = exit_sources(model)

    @cache
    def made(kind):
        drafts = {"draft": draft, "learnt draft": stranger}
        wishes = Wishes(False, split(drafts[kind](), EXAMPLE)) if kind in drafts else Wishes(True)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(search, "exit_sources", lambda _: [own if kind == "exit" else smaller])
            found = calibrate(model, ENGINE, inputs, BUDGET, exact_weights=kind != "small exit", wishes=wishes)
        CALIBRATION.save(path := folder / f"{kind}.json", found)
        return path

    return made


@pytest.fixture(autouse=True)
def _early_if_allowed(monkeypatch):
    """On so small a model a busy machine's timing could go either way."""
    inject(monkeypatch, narrow=lambda _, ladders: [one for one in ladders if one.early] or ladders)


def agreement(results, truths):
    return np.mean([result.top1 == truth for result, truth in zip(results, truths, strict=True)])


@pytest.mark.parametrize("engine", ["torch", "onnx"])
@pytest.mark.parametrize("kind", ["exit", "small exit", "draft", "learnt draft"])
def test_easy_inputs_are_answered_on_the_device_in_every_form(calibrated, unseen, kind, engine):
    with (
        EdgeServer(large(), EXAMPLE, calibration=calibrated(kind)) as edge,
        Device(edge.address, engine=engine, **ALONE) as device,
    ):
        from_files = list(map(device.infer, unseen))
        from_arrays = [device.infer(np.asarray(Image.open(path))) for path in unseen]
        streamed = list(device.stream(unseen))
        assert status(edge.address).received_bytes == sum(
            one.payload_bytes for one in from_files + from_arrays + streamed
        )

    for results in (from_files, from_arrays, streamed):
        early = [one for one in results if one.way == kind.split()[-1]]
        assert 0.5 < len(early) / len(unseen) < 1 and agreement(results, true_classes(unseen)) >= 0.93
        assert {(one.payload_bytes, one.rounds, one.cut > 0) for one in early} == {(0, 0, kind == "exit")}
    best = early[0]
    assert best.output.shape == (1, 4) and best.label == NAMES[best.top1] == best.top(4)[0].label
    assert sum(one.score for one in best.top(4)) == pytest.approx(1) and best.score == pytest.approx(
        best.top()[0].score
    )
    assert best.measured.total_s == pytest.approx(best.latency_s) and best.predicted.device_s > 0


def test_a_stream_that_is_planned_for_throughput_answers_early_too(calibrated, unseen):
    with (
        EdgeServer(large(), EXAMPLE, calibration=calibrated("small exit")) as edge,
        Device(edge.address, optimize="throughput", **SLOW) as device,
    ):
        results = list(device.stream(map(Image.open, unseen)))
    assert sum(one.way == "exit" for one in results) > 30 and agreement(results, true_classes(unseen)) >= 0.93


def test_no_stage_that_an_exit_has_run_is_run_again(calibrated, unseen, monkeypatch):
    from splitwire.device.model.processor import Processor

    ran = []

    class Counting(Processor):
        def run(self, work, cancel):
            ran.extend(work.stages)
            return super().run(work, cancel)

    inject(monkeypatch, narrow=lambda _, all_: [one for one in all_ if one.early and type(one.last) is Local] or all_)
    monkeypatch.setattr("splitwire.device.emulation.rig.EmulatedRig.processor", lambda _: Counting())
    with EdgeServer(large(), EXAMPLE, calibration=calibrated("exit")) as edge, Device(edge.address, **ALONE) as device:
        for path in unseen[:30]:
            ran.clear()
            result = device.infer(path)
            assert ran == list(range(result.cut)) and (result.cut == device.stage_count) == (result.way == "device")


def test_every_ladder_keeps_the_budget_with_any_rungs_skipped(calibrated, model, inputs):
    """The held-out inputs go through each rung by hand, as a device and an edge would take them."""
    found = CALIBRATION.load(calibrated("draft"))
    tested = inputs[-found.early_count :]
    small, runner = draft(), ENGINE.serve(model)
    truths = [runner.run(0, one.model_input(model.manifest))[0].argmax() for one in tested]

    @cache
    def scores(rung, place):
        given = tested[place]
        arrays = given.model_input(model.manifest)
        if rung.name == "draft":
            side = found.proposers[0].network.preprocessing.height
            resized = Image.fromarray(given.pixels).resize((side, side), Image.Resampling.BILINEAR)
            arrays = found.proposers[0].network.preprocessing.model_input(np.asarray(resized))
            return small(torch.tensor(arrays[0])).log().numpy()[0, [1, 3, 0, 2]]
        if rung.name == "picture":
            arrays = rung.unpack(model.manifest, rung.pack(Held(model.manifest, given)), None)
        return runner.run(0, arrays)[0][0]

    def wrong_count(steps):
        answers = (
            next(
                row.argmax() for rung, gate, *_ in steps if np.diff(np.sort(row := scores(rung, place))[-2:]) >= gate[0]
            )
            for place in range(len(tested))
        )
        return sum(answer != truth for answer, truth in zip(answers, truths, strict=True))

    ladders = [
        one.steps for one in found.ladders if one.early and not any(step.rung.name == "features" for step in one.steps)
    ]
    skipping = {
        (*some, steps[-1])
        for steps in ladders
        for count in range(len(steps))
        for some in combinations(steps[:-1], count)
    }
    lost_count = sum(one.tested - one.kept for one in found.classes)
    assert found.certified and len(tested) == 240 and lost_count <= 6  # the most that 240 inputs allow at 95%
    assert 0 < max(map(wrong_count, skipping)) <= lost_count
    assert [one.count for one in found.classes] == np.bincount(true_classes([one.path for one in inputs])).tolist()


@pytest.mark.parametrize("reply", ["output", "classes:2"])
def test_the_edge_records_an_early_answer_from_a_few_bytes(calibrated, unseen, tmp_path, reply):
    recorded = []
    serving = {"calibration": calibrated("exit"), "on_result": recorded.append, "results": tmp_path / "results.jsonl"}
    with EdgeServer(large(), EXAMPLE, **serving) as edge:
        with Device(edge.address, reply=reply, log=tmp_path / "run.jsonl", **SLOW) as device:
            results = list(map(device.infer, unseen[:20]))
        counts = status(edge.address).cut_counts
        assert status(edge.address).early_answers == sum(one.way == "exit" for one in results)

    assert [(one.id, one.cut, one.top1) for one in recorded] == [(one.id, one.cut, one.top1) for one in results]
    assert [one.early_way for one in recorded] == ["exit" if one.way == "exit" else None for one in results]
    assert {one.payload_bytes for one in results if one.way == "exit"} == {32}
    assert Counter(one.cut for one in results) == {cut: count for cut, count in enumerate(counts) if count}
    lines = map(json.loads, (tmp_path / "results.jsonl").read_text().splitlines())
    assert [line["early_way"] for line in lines] == [one.early_way for one in recorded]
    page = write_report(read_run(tmp_path / "run.jsonl")).page.read_text()
    assert "Where inputs stopped" in page and f"exit after cut {results[0].cut or results[1].cut}" in page


def test_the_edge_refuses_scores_that_do_not_fit(calibrated):
    def ask(classes, **changes):
        arrays = [np.array(classes, np.int32), np.ones(len(classes), np.float32)]
        headers = [pb.TensorHeader(dtype=one.dtype.name, shape=one.shape, size_bytes=one.nbytes) for one in arrays]
        fields = {"cut": last, "form": "scores", "early_way": "exit", "early_cut": 1} | changes
        data = b"".join(one.tobytes() for one in arrays)
        request = pb.InferRequest(inference_id="a", version=version, codec="raw", tensors=headers, data=data, **fields)
        request.caller.device_id = "test"
        return stub(edge.address).Infer(request)

    recorded = []
    with EdgeServer(large(), EXAMPLE, on_result=recorded.append) as edge:
        version, last = status(edge.address).conditions.version, status(edge.address).stage_count
        for classes, changes in [
            ([4], {}),
            ([-1], {}),
            ([], {}),
            ([0] * 5, {}),
            ([0], {"cut": 1}),
            ([0], {"early_way": ""}),
            ([0], {"early_cut": 99}),
        ]:
            with pytest.raises(grpc.RpcError) as refusal:
                ask(classes, **changes)
            assert refusal.value.code() == grpc.StatusCode.INVALID_ARGUMENT
        ask([2])
    assert [one.output.tolist() for one in recorded] == [[[-np.inf, -np.inf, 1, -np.inf]]]


@pytest.mark.parametrize("placed", ["all", 2])
def test_features_only_sends_no_picture_for_an_answer_or_an_audit(calibrated, unseen, placed, monkeypatch):
    from splitwire.edge.service import Service

    forms, audits = set(), Audits()
    infer = Service.infer
    monkeypatch.setattr(
        Service,
        "infer",
        lambda self, one, wanted: forms.add((one.message.form, one.message.cut > 0)) or infer(self, one, wanted),
    )
    found = CALIBRATION.load(calibrated("draft"))
    # One more ladder, for a device that cannot finish alone.
    first = next(one for one in found.ladders if one.early)
    features = next(one for one in found.ladders if one.first.cut == 2)
    mixed = replace(first, steps=(first.steps[0], *features.steps))
    CALIBRATION.save(
        path := calibrated("draft").with_name("features.json"),
        replace(found, flat_ladders=found.flat_ladders + stored([mixed])),
    )

    options = SLOW | {"link": "fixed:mbps=99", "placed": placed, "audit_share": 1, "observer": audits}
    with (
        EdgeServer(large(), EXAMPLE, calibration=path) as edge,
        Device(edge.address, features_only=True, **options) as device,
    ):
        results = []
        for count, one in enumerate(unseen[:10], 1):
            results.append(device.infer(one))
            until(lambda count=count: len(audits.seen) == count)
    assert "draft" in {one.way for one in results} <= {"draft", "features", "device"}
    assert forms == {("scores", True), ("tensors", True)}
    assert [one.agreement for one in audits.seen] == [
        one.top1 == truth for one, truth in zip(results, true_classes(unseen), strict=False)
    ]


def test_with_the_edge_away_early_answers_go_on(calibrated, unseen):
    with EdgeServer(large(), EXAMPLE, calibration=calibrated("draft")) as edge:
        whole = Device(edge.address, **SLOW)
        part = Device(edge.address, **ALONE | {"placed": 0, "timeout_s": 0.1})
    with whole, part:
        results = list(map(whole.infer, unseen[:20]))
        for path, result in zip(unseen, results, strict=False):
            if result.way == "draft":
                assert part.infer(path).top1 == result.top1
            else:
                with pytest.raises(EdgeUnavailable):
                    part.infer(path)
    assert {(one.way, one.local) for one in results} == {("draft", True), ("device", True)}

    with Device(edge.address, **ALONE) as restarted:
        assert [restarted.infer(path).way for path in unseen[:20]] == [one.way for one in results]


@pytest.mark.parametrize("kind", ["exit", "draft"])
def test_with_a_deadline_every_input_has_an_answer_while_the_edge_is_away(calibrated, unseen, kind, tmp_path):
    with EdgeServer(large(), EXAMPLE, calibration=calibrated(kind)) as edge:
        with Device(edge.address, **ALONE) as whole:
            is_sure = [whole.infer(path).way == kind for path in unseen[:20]]
            placed = max(one.proposer.cut for one in deployment_of(whole).offer.proposers)
        device = Device(edge.address, deadline_s=60, log=tmp_path / "run.jsonl", **SLOW | {"placed": placed})
    with device:
        alone, streamed = list(map(device.infer, unseen[:20])), list(device.stream(unseen[:20]))
    for results in (alone, streamed):
        assert [not one.provisional for one in results] == is_sure and not all(is_sure)
        assert {(one.way, one.local) for one in results} == {(kind, True)}
        assert agreement(results, true_classes(unseen[:20])) >= 0.8

    report = write_report(read_run(tmp_path / "run.jsonl"))
    assert f"{2 * is_sure.count(False)} answers are provisional" in report.page.read_text()
    assert report.table.read_text().splitlines()[0].endswith(",provisional")
    lines = [json.loads(line) for line in (tmp_path / "run.jsonl").read_text().splitlines()]
    assert {(one["provisional"], one["format_version"]) for one in lines if "way" in one} == {(False, 1), (True, 4)}


@pytest.mark.parametrize("kind", ["exit", "draft"])
def test_a_plan_without_an_early_rung_keeps_one_in_reserve(calibrated, unseen, kind, monkeypatch):
    inject(
        monkeypatch, narrow=lambda _, ladders: [one for one in ladders if one.cuts == {0} and not one.early] or ladders
    )
    with (
        EdgeServer(large(), EXAMPLE, calibration=calibrated(kind)) as edge,
        Proxy(edge.address) as proxy,
        Device(proxy.address, audit_share=0) as device,
    ):
        assert device.infer(unseen[0], deadline_s=60).way in ("picture", "file")
        until(lambda: deployment_of(device).issued.has_reserve)
        proxy.rate_bps = 100
        late = device.infer(unseen[0], deadline_s=1)
        assert late.way in (kind, "device") and late.top1 == true_classes(unseen[:1])[0] and late.abandoned_bytes


@pytest.mark.parametrize("reply", ["output", "classes:2"])
def test_a_coarse_round_that_the_gate_passed_on_is_given_at_the_deadline(calibrated, unseen, reply):
    found = CALIBRATION.load(calibrated("exit"))
    gated = next(one for one in found.ladders if one.first.name == "picture" and one.steps[1:])
    never = gated.steps[0]._replace(gate=gated.steps[0].gate._replace(threshold=1e9, passed_share=0.01))
    ladders = [*(one for one in found.ladders if one.is_exact), replace(gated, steps=(never, gated.steps[-1]))]
    CALIBRATION.save(
        path := calibrated("exit").with_name("coarse.json"), replace(found, flat_ladders=stored(ladders), proposers=())
    )

    may_answer = threading.Event()
    with (
        EdgeServer(large(), EXAMPLE, calibration=path, on_result=lambda _: may_answer.wait(60)) as edge,
        Device(edge.address, reply=reply, **SLOW | {"placed": 0, "policy": "quickest"}) as device,
    ):
        picture = Image.open(unseen[0])
        with pytest.raises(DeadlineExceeded, match="calibration with an exit"):
            device.infer(picture, deadline_s=1e-3)
        coarse = device.infer(picture, deadline_s=2)
        may_answer.set()
        fine = device.infer(picture, deadline_s=60)
    assert (coarse.provisional, coarse.rounds, coarse.codec) == (True, 1, never.rung.codec)
    assert (fine.provisional, fine.rounds, fine.top1) == (False, 2, coarse.top1)


def test_no_early_answer_outlives_its_model(calibrated, unseen):
    """The new weights name each class otherwise, so an old head would be wrong every time."""
    turned = network((16, 96, 96, 96), 0, order=(1, 2, 3, 0))
    with (
        EdgeServer(large(), EXAMPLE, calibration=calibrated("small exit")) as edge,
        Device(edge.address, **SLOW | {"link": "fixed:mbps=99,down_mbps=9999"}) as device,
    ):
        first = device.version

        def frames():
            for module, calibration in ((turned, None), (large(), calibrated("draft")), (None, None)):
                yield from unseen[:12]
                if module is not None:
                    before = device.version
                    edge.publish(module, calibration=calibration)
                    until(lambda before=before: device.infer(unseen[0]).version != before)

        results = list(device.stream(frames(), in_flight=1))

    ways = [{one.way for one in results[start : start + 12]} & {"exit", "draft"} for start in (0, 12, 24)]
    assert ways == [{"exit"}, set(), {"draft"}]
    truths = {True: true_classes(unseen[:12]), False: true_classes(unseen[:12], turned)}
    assert agreement(results, [truths[one.version == first][place % 12] for place, one in enumerate(results)]) > 0.9


def test_a_slow_download_of_the_draft_is_not_awaited_and_is_weighed_against_its_uses(calibrated, unseen, tmp_path):
    options = ALONE | {"link": "fixed:mbps=0.3,down_mbps=0.02", "placed": 0, "wait": False}
    with (
        EdgeServer(large(), EXAMPLE, calibration=calibrated("draft"), uses=1) as edge,
        Device(edge.address, cache=tmp_path / "once", **options) as device,
    ):
        assert "draft" not in {device.infer(path).way for path in unseen[:3]}
    with (
        EdgeServer(large(), EXAMPLE, calibration=calibrated("draft"), uses=1e9) as edge,
        Device(edge.address, cache=tmp_path / "often", **options) as device,
    ):
        assert device.infer(unseen[0]).way != "draft"
        until(lambda: "draft" in {device.infer(path).way for path in unseen[:3]})


def test_a_forced_cut_a_codec_and_a_policy_take_no_early_answer(calibrated, unseen, caplog):
    with EdgeServer(large(), EXAMPLE, calibration=calibrated("small exit")) as edge:
        with Device(edge.address, **ALONE) as device:
            ways = {device.infer(path, cut=cut).way for path in unseen[:4] for cut in (0, device.stage_count)}
        for options in ({"codec": "lossless"}, {"policy": "optimal"}):
            with Device(edge.address, **ALONE | options) as device:
                ways |= {device.infer(path).way for path in unseen[:4]}
    assert "exit" not in ways and caplog.text.count("Give --policy quickest") == 1


def test_a_small_picture_may_end_in_the_file(calibrated, unseen, monkeypatch):
    found = CALIBRATION.load(calibrated("exit"))
    gated = next(one for one in found.ladders if one.first.name == "picture" and one.steps[1:])
    never = gated.steps[0]._replace(gate=gated.steps[0].gate._replace(threshold=1e9, passed_share=0.01))
    ending = replace(gated, steps=(never, never._replace(rung=File(0, "raw"), gate=type(never.gate)())))
    exact = [one for one in found.ladders if one.is_exact]
    changed = replace(found, flat_ladders=stored([*exact, ending]), proposers=())
    CALIBRATION.save(path := calibrated("exit").with_name("file.json"), changed)

    with (
        EdgeServer(large(), EXAMPLE, calibration=path) as edge,
        Device(edge.address, example=unseen[0], **SLOW | {"placed": 0, "policy": "quickest"}) as device,
    ):
        from_file, from_memory = device.infer(unseen[0]), device.infer(Image.open(unseen[0]))
    assert (from_file.way, from_file.rounds, from_memory.way, from_memory.rounds) == ("file", 2, "picture", 1)
    assert torch.equal(from_file.output, from_memory.output)


def test_a_shift_that_breaks_the_budget_switches_the_rung_off(calibrated, caplog):
    """The draft and the model part ways on pictures that are far too bright."""
    bright = [jpeg(ImageEnhance.Brightness(picture(seed)).enhance(2.2)) for seed in range(2000, 2100)]
    with EdgeServer(large(), EXAMPLE, calibration=calibrated("draft")) as edge:

        def lost_share(audit_share, count):
            options = ALONE | {"link": "fixed:mbps=999", "audit_share": audit_share}
            with Device(edge.address, engine="onnx", **options) as device:
                truths = [device.infer(file, cut=device.stage_count).top1 for file in bright]
                results = [device.infer(bright[place % 100]) for place in range(count)]
            return 1 - agreement(results[-100:], truths)

        assert lost_share(0, 100) > 2 * (1 - BUDGET) and "is off for" not in caplog.text
        assert lost_share(0.02, 500) <= 1 - BUDGET and "is off for 500 inputs" in caplog.text


def test_a_class_that_calibration_never_saw(model, inputs, folder, tmp_path):
    without = [one for one, truth in zip(inputs, true_classes([one.path for one in inputs]), strict=True) if truth != 2]
    careful, bold = (
        calibrate(model, ENGINE, without, BUDGET, exact_weights=True, wishes=Wishes(exits)) for exits in (None, True)
    )
    (refusal,) = early_notes(careful, model.manifest, Wishes())
    (warning,) = early_notes(bold, model.manifest, Wishes(True))
    assert not careful.proposers and "too few of blue (0)" in refusal and "--exits" in refusal
    assert bold.proposers and warning.startswith("Beware") and "blue (0)" in warning

    blue = write_pictures(folder / "blue", range(3000, 3040), colour=2)
    CALIBRATION.save(tmp_path / "bold.json", bold)
    with (
        EdgeServer(large(), EXAMPLE, calibration=tmp_path / "bold.json") as edge,
        Device(edge.address, **ALONE) as device,
    ):
        results = list(map(device.infer, blue))
    assert agreement(results, true_classes(blue)) >= 0.95


def test_a_protected_class_is_certified_alone_or_refused(model, inputs):
    with pytest.raises(
        InputError, match=r"for blue: that takes 59 held-out inputs of it, and \d+ of its \d+ are. Give about \d+ more"
    ):
        calibrate(model, ENGINE, inputs[:150], BUDGET, wishes=Wishes(protect=["Blue"]))
    with pytest.raises(InputError, match=r"no class 'blu'\. Did you mean blue"):
        calibrate(model, ENGINE, inputs, BUDGET, wishes=Wishes(protect=["blu"]))

    found = calibrate(model, ENGINE, inputs, 0.9, exact_weights=True, wishes=Wishes(True, protect=["2"]))
    (blue,) = (one for one in found.classes if one.is_protected)
    assert (
        found.proposers and blue.index == 2 and 29 <= blue.tested < 46 and blue.kept == blue.tested
    )  # none may be lost


def test_labels_that_hold_together_have_exits_too(inputs, unseen, tmp_path):
    module = network((16, 96, 96, 96), 0, last=nn.Sigmoid())
    model = split(module, EXAMPLE)
    found = calibrate(model, ENGINE, inputs, BUDGET, exact_weights=True, wishes=Wishes(True))
    CALIBRATION.save(tmp_path / "labels.json", found)
    recorded = []
    with (
        EdgeServer(module, EXAMPLE, calibration=tmp_path / "labels.json", on_result=recorded.append) as edge,
        Device(edge.address, **SLOW) as device,
    ):
        results = list(map(device.infer, unseen))
        truths = [device.infer(path, cut=device.stage_count).output >= 0.5 for path in unseen]
    assert found.metric == "labels" and sum(one.way == "exit" for one in results) > 20
    assert np.mean([torch.equal(one.output >= 0.5, truth) for one, truth in zip(results, truths, strict=True)]) >= 0.93
    assert all(torch.equal(one.output, own.output) for one, own in zip(results, recorded, strict=False))


def test_without_exits_none_is_learnt_and_other_kinds_are_refused(model, inputs):
    found = calibrate(model, ENGINE, inputs[:100], BUDGET, exact_weights=True, wishes=Wishes(False))
    assert not (found.proposers or found.files or list(early_notes(found, model.manifest, Wishes(False))))
    with pytest.raises(InputError, match="one row of class scores"):
        calibrate(split(large(), EXAMPLE, answer="embedding"), ENGINE, inputs, BUDGET, wishes=Wishes(True))
    with pytest.raises(InputError, match="The draft Linear takes 1x4"):
        calibrate(model, ENGINE, inputs, BUDGET, wishes=Wishes(draft=split(nn.Linear(4, 4), torch.zeros(1, 4))))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda document: document["proposers"].clear(),
        lambda document: document["proposers"].extend(document["proposers"]),
        lambda document: document["proposers"][0].update(cut=3),
        lambda document: document["proposers"][0].update(work_share="NaN"),
        lambda document: document["proposers"][0]["pooling"].update(axis=9),
        lambda document: document["proposers"][0]["head_specs"].pop("reach"),
        lambda document: document["files"].popitem(),
        lambda document: document["files"].update({next(iter(document["files"])): "AAAA"}),
        lambda document: next(one for one in document["flat_ladders"] if one["steps"][0]["way"] == "exit")["steps"][
            0
        ].update(threshold=0),
    ],
)
def test_a_spoilt_exit_is_refused_when_the_edge_starts(calibrated, spoil, tmp_path):
    document = json.loads(calibrated("small exit").read_text())
    spoil(document)
    (tmp_path / "spoilt.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="alibrat"):
        EdgeServer(large(), EXAMPLE, calibration=tmp_path / "spoilt.json")


def test_a_runs_forecast_gives_each_rung_its_calibrated_share(calibrated, unseen, tmp_path):
    examples = list(map(Input.of, unseen))
    with (
        EdgeServer(large(), EXAMPLE, calibration=calibrated("draft")) as edge,
        Device(edge.address, example=examples, slowdown=10, log=tmp_path / "run.jsonl", **ALONE) as device,
    ):
        results = list(map(device.infer, unseen))
    early = [one for one in results if one.way == "draft"]
    (forecast,) = {one.rung_forecast for one in early}
    shares = [1 - one.steps[0].gate.passed_share for one in CALIBRATION.load(calibrated("draft")).ladders if one.early]
    assert min(abs(forecast.share - share) for share in shares) < 1e-9 and forecast.payload_bytes == 0
    assert len(early) / len(results) == pytest.approx(forecast.share, abs=0.2)

    report = write_report(read_run(tmp_path / "run.jsonl"), pictures=[*unseen, tmp_path / "absent.jpg"])
    assert report.stops.rows[0].forecast == forecast
    page = report.page.read_text()
    assert page.count("data:image/jpeg") == sum(min(row.inferences, 8) for row in report.stops.rows)
    assert page.partition("<h3>draft")[2].partition('alt="')[2].startswith(early[0].input)


def test_a_forecast_counts_the_audits_that_the_device_runs_itself(calibrated):
    with (
        EdgeServer(large(), EXAMPLE, calibration=calibrated("draft")) as edge,
        Device(edge.address, **ALONE | {"link": "fixed:mbps=0.001,down_mbps=9999", "audit_share": 0.1}) as device,
    ):
        costs = deployment_of(device).estimator.costs
        ladder = next(one for one in costs.ladders[-1] if [step.rung.name for step in one.steps] == ["draft", "device"])
    link = LinkState(1e3)
    audited, unaudited = (list(cases_of(one, ladder, link)) for one in (costs, replace(costs, audit_share=0)))
    more_s = [one.parts.total_s - other.parts.total_s for one, other in zip(audited, unaudited, strict=True)]
    assert more_s == pytest.approx([0.1 * (costs.read_s + sum(costs.stage_s)), 0])


def test_a_rehearsal_forecasts_audits_and_runs_none(calibrated, unseen, monkeypatch):
    monkeypatch.setattr("splitwire.lab.forecast.rehearsal._MOST_IN_A_SPELL", 4)
    submitted = []
    monkeypatch.setattr(Auditor, "submit", submitted.append)
    monkeypatch.setattr(Costs, "audit_work_s", lambda *_: 2.0)
    options = {"engine": "onnx", "result_at": "device", "example": list(map(Input.of, unseen)), "audit_share": 0.2}
    with EdgeServer(large(), EXAMPLE, calibration=calibrated("draft")) as edge:
        rehearsed = rehearse(edge.address, parse_link("fixed:mbps=0.01,down_mbps=999"), 200, options, print)
    split = Forecast(rehearsed, "", 0).shown["split"]
    assert not submitted and rehearsed.estimator.costs.audit_share == 0.2
    assert split.rehearsals and split.mean_s == pytest.approx(2 * split.ways["draft"], abs=0.5)


@pytest.mark.parametrize("kind", ["exit", "small exit", "draft"])
def test_a_rehearsal_takes_early_answers_without_their_weights(calibrated, unseen, kind, monkeypatch, tmp_path):
    monkeypatch.setattr("splitwire.lab.forecast.rehearsal._MOST_IN_A_SPELL", 8)  # a count ends it, and not the time
    options = {"engine": "onnx", "result_at": "device", "slowdown": 3, "example": list(map(Input.of, unseen))}
    taken = []
    infer = Device.infer
    monkeypatch.setattr(Device, "infer", lambda *given, **named: taken.append(infer(*given, **named)) or taken[-1])
    with EdgeServer(large(), EXAMPLE, calibration=calibrated(kind)) as edge:
        forecast = Forecast(
            rehearse(edge.address, parse_link("fixed:mbps=0.01,down_mbps=999"), 200, options, print), "", 0
        )
    way = kind.split()[-1]
    ours = forecast.shown["split"]
    assert ours.ways[way] > 0.4 and way not in forecast.shown["edge-only"].ways and ours.agreement >= BUDGET
    assert Counter(one.way for one in taken)[way] >= ours.ways[way] * 40 - 2

    scripts = {name: one for name, one in forecast.shown.items() if name.startswith(("JPEG", "WebP"))}
    stored = CALIBRATION.load(calibrated(kind)).scripts
    assert [one.size_bytes for one in scripts.values()] == [one.size_bytes for one in stored] and len(stored) == 2
    assert all(one.mean_s > 8 * one.size_bytes / 1e4 for one in scripts.values())
    forecast.write_page(tmp_path / "forecast.html")
    assert f'<td class="text">{way}' in (tmp_path / "forecast.html").read_text()


def test_each_script_has_the_lowest_quality_that_reaches_the_budget(calibrated, inputs):
    model = large()
    crops = [Image.fromarray(one.pixels) for one in inputs]

    def classes(pictures):
        rows = np.concatenate([model.preprocessing.normalise(np.asarray(one)) for one in pictures])
        return model(torch.tensor(rows)).argmax(1).numpy()

    def agreement_at(quality):
        files = [io.BytesIO() for _ in crops]
        for crop, file in zip(crops, files, strict=True):
            crop.save(file, "JPEG", quality=quality)
        return np.mean(classes(map(Image.open, files)) == classes(crops))

    script, _ = CALIBRATION.load(calibrated("draft")).scripts
    quality = int(script.codec.removeprefix("jpeg"))
    assert script.agreement == pytest.approx(agreement_at(quality), abs=0.004) and script.agreement >= BUDGET
    assert all(agreement_at(lower) < BUDGET for lower in (5, 10, 20, 30, 40) if lower < quality)
