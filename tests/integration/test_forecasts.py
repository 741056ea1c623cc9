import json
import time
from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from camera_cases import EXAMPLE, RECIPE, REUSE, STILL_VIDEO, Blocks, allowing, passing, prefer
from PIL import Image
from runtime_cases import Proxy, small_input, small_model, status
from split_cases import Net
from torch import nn
from video_cases import write_video

from splitwire.base import InputError, machine
from splitwire.device import Device, Parts
from splitwire.device.device import deployment_of
from splitwire.device.emulation.rig import EmulatedRig
from splitwire.device.planning.forecast import Case, Ending
from splitwire.edge import EdgeServer, versions
from splitwire.edge.versions import Version
from splitwire.lab.forecast.charts import Charts
from splitwire.lab.forecast.choices import CHOICES, Rehearsal, choices_of, really_splits
from splitwire.lab.forecast.doubt import wandering
from splitwire.lab.forecast.misses import Run, rehearsal_of
from splitwire.lab.forecast.rehearsal import _Actor, _rehearsals, rehearse
from splitwire.lab.forecast.scripts import file_script
from splitwire.lab.forecast.verdict import verdict
from splitwire.lab.forecast.view import Forecast
from splitwire.lab.report.accuracy import hindsight
from splitwire.lab.report.page import write_report
from splitwire.lab.report.reading import read_run
from splitwire.link import RealLink, parse_link
from splitwire.models.inputs import Input
from splitwire.policy import Objective, Problem, Profile
from splitwire.policy.strategies import policy_named

X = small_input(width=4096)


@pytest.fixture(scope="module")
def served():
    """Its input takes 131 ms at 1 Mbit/s, and its first cut 4 ms."""
    recorded = []
    with EdgeServer(small_model(width=4096), X, on_result=recorded.append) as edge:
        yield edge, recorded


@pytest.fixture
def clocked_edge(clock):
    """The same model, on a clock by which computing takes next to nothing."""
    with EdgeServer(small_model(width=4096), X) as edge:
        yield edge


def write_trace(path, later_mbps):
    path.write_text("".join(f"{second} {8 if second < 10 else later_mbps}\n" for second in range(20)))
    return f"trace:{path},down_mbps=999"


def test_a_forecast_cannot_see_the_run(clocked_edge, tmp_path):
    """The link turns eight times slower just where the run begins."""
    link, log = write_trace(tmp_path / "trace", 1), tmp_path / "run.jsonl"
    with Device(clocked_edge.address, link=link, placed=0, codec="raw", log=log) as device:
        before_s = device.forecast_s
        results = [device.infer(X, start_s=11.0) for _ in range(6)]
        device.place(1)
        results.append(device.infer(X, start_s=11.0))
    assert {result.forecast_s for result in read_run(log).records} == {before_s}
    assert len({result.forecast for result in results}) == 1 and results[0].forecast.total_s == before_s
    assert results[0].forecast.upload_s == pytest.approx(8 * 16_384 / 8e6)
    assert results[5].predicted.upload_s == pytest.approx(8 * 16_384 / 1e6)

    for later_mbps in (1, 8):
        rehearsals = rehearse(
            clocked_edge.address, parse_link(write_trace(tmp_path / "trace", later_mbps)), 0.6, {"codec": "raw"}, print
        ).rehearsals
        edge_only = choices_of(rehearsals)["edge-only"]
        assert edge_only.rehearsals
        assert (edge_only.mean_s, edge_only.p95_s) == pytest.approx([8 * 16_384 / 8e6] * 2, rel=0.05)


def test_where_each_input_chooses_on_a_fading_link_the_forecast_is_the_mean_over_the_fades(served):
    link = parse_link("nakagami:m=3,snr_db=0")
    uploads_s = [link.begin(index, 0.0).upload_s(0, 0.0, 16_384) for index in range(4000)]
    with Device(served[0].address, link=link, policy="quickest", codec="raw", placed=0) as device:
        upload_s = device.infer(X).forecast.upload_s
    assert upload_s == pytest.approx(np.mean(uploads_s), rel=0.05) and upload_s > 1.1 * np.median(uploads_s)


def test_a_forced_cut_has_its_own_forecast(served):
    with Device(served[0].address, link="fixed:mbps=8", placed=1, codec="raw") as device:
        assert [device.infer(X, cut=cut).forecast.upload_s for cut in (0, 1)] == pytest.approx([0.016384, 0.000512])


def rates_reported(monkeypatch, method):
    """A list that gets the rate of each transfer of some size that a real link is told of."""
    rates_bps = []
    record = getattr(RealLink, method)

    def watched(link, size_bytes, elapsed_s):
        if size_bytes >= 4096:
            rates_bps.append(8 * size_bytes / elapsed_s)
        record(link, size_bytes, elapsed_s)

    monkeypatch.setattr(RealLink, method, watched)
    return rates_bps


def test_a_rehearsal_measures_the_link_both_ways_fetches_no_weights_and_leaves_no_result(served, monkeypatch):
    monkeypatch.setattr("splitwire.lab.forecast.rehearsal._MOST_IN_A_SPELL", 5)  # a count ends it, and not the time
    uploads_bps = rates_reported(monkeypatch, "record_upload")
    downloads_bps = rates_reported(monkeypatch, "record_download")
    edge, recorded = served
    results, before = len(recorded), status(edge.address)
    with Proxy(edge.address, rate_bps=8e6) as proxy:
        rehearsals = rehearse(proxy.address, parse_link("real"), 200, {}, print).rehearsals
    channel, choices, after = rehearsals["split"].problem.channel, choices_of(rehearsals), status(edge.address)
    # A busy machine slows the transfers themselves, so the least rates are those that were seen.
    assert min(uploads_bps) / 2 < channel.median_rate_bps() < 12e6
    assert min(downloads_bps) / 2 < channel.downlink_bps < 12e6
    # The file script rests on edge-only's rehearsal only if that sent what the script would.
    counts = [choices[name].rehearsals for name in (*CHOICES, "graph script")]
    assert counts[:3] in ([25, 25, 25], [50, 50, 25], [50, 25, 50]) and counts[3] in (25, counts[2])
    assert (len(recorded), after.cut_counts) == (results, before.cut_counts)
    assert after.pushed_bytes - before.pushed_bytes < 20_000 < 2e6 < choices["device-only"].download_bytes


@pytest.mark.parametrize(
    ("link", "slowdown", "uses", "best", "words"),
    [
        ("fixed:mbps=1000", 1e4, 1e9, "edge-only", "A plain script will do: sending the input"),
        ("fixed:mbps=0.002,down_mbps=99", 1, 1e9, "device-only", "A plain script will do: running the whole"),
        ("fixed:mbps=1,down_mbps=0.1", 1, 100, "edge-only", "A plain script will do: sending the input"),
    ],
)
def test_the_verdict(clocked_edge, link, slowdown, uses, best, words):
    options = {"slowdown": slowdown, "result_at": "device"}
    choices = Forecast(rehearse(clocked_edge.address, parse_link(link), 0.3, options, print), "", 0.0).shown
    found = verdict(choices, uses)
    assert found.best == best and found.is_clear and words in found.sentence
    if paid := choices["device-only"].payback_uses:
        saved_s = choices["edge-only"].mean_s - choices["device-only"].mean_s
        assert (paid - 1) * saved_s < choices["device-only"].download_s <= paid * saved_s


class Funnel(nn.Module):
    """A cheap stage that leaves 32 bytes of the input, and then a billion multiply-adds on few weights."""

    def __init__(self):
        super().__init__()
        self.narrow = nn.Linear(4096, 8)
        self.widen = nn.Linear(8, 256)
        self.labour = nn.Linear(256, 256)

    def forward(self, x):
        rows = self.widen(self.narrow(x)).repeat(16_384, 1)
        return self.labour(rows).mean(0)[:10]


def test_the_verdict_is_to_split_where_that_clearly_wins():
    """The input takes two minutes to send and the first cut a quarter second. The rest is slow on this device."""
    with EdgeServer(Funnel().eval(), X) as edge:
        rehearsals = rehearse(
            edge.address, parse_link("fixed:mbps=0.001,down_mbps=999"), 0, {"slowdown": 1000}, print
        ).rehearsals
    choices = choices_of(rehearsals)
    found = verdict(choices, 1000)
    assert (found.best, found.gains, choices["split"].cut) == ("split", True, 1)
    assert found.sentence.startswith("Use splitwire: ")


def by_hand(link, misses_s=()):
    """The figures for sending 100 kB, on which the edge then works for 20 ms."""
    profile = Profile((1.0,), (0.02,), (0.0,), (1e3,), (1e5, 10.0))
    problem = Problem(profile, parse_link(link).channel(), Objective(1, 0))
    rehearsal = Rehearsal(problem, policy_named("edge-only").plan(problem), ["picture", "device"], misses_s)
    return choices_of(dict.fromkeys(CHOICES, rehearsal))["edge-only"]


STEADY = "fixed:mbps=10"
STEADY_S = 8 * 1e5 / 10e6 + 0.02


def test_an_interval_from_profiles_alone_allows_for_their_error_and_no_more():
    found = by_hand(STEADY)
    assert found.mean_s == pytest.approx(STEADY_S)
    assert 0.7 * STEADY_S < found.low_s < 0.8 * STEADY_S
    assert 1.2 * STEADY_S < found.high_s < 1.3 * STEADY_S


def test_a_steady_rehearsal_moves_the_interval_to_what_it_saw_and_narrows_it():
    found = by_hand(STEADY, [[0.04, 0.06]] * 4)
    true_s = STEADY_S + 0.05
    assert found.rehearsals == 8
    assert 0.9 * true_s < found.low_s < 0.97 * true_s
    assert 1.03 * true_s < found.high_s < 1.1 * true_s


def test_the_interval_widens_with_the_machines_wandering():
    spells_s = [0.07, 0.09, 0.11, 0.13]
    found = by_hand(STEADY, [[miss_s] * 5 for miss_s in spells_s])
    true_s = STEADY_S + 0.1
    # Student's t for four spells, and the error of their mean along with a later run's own wandering.
    half_s = 3.182 * np.std(spells_s, ddof=1) * np.sqrt(1 / 4 + 1)
    assert found.high_s - true_s == pytest.approx(half_s, rel=0.05)
    assert found.low_s == pytest.approx(true_s * np.exp(-half_s / true_s), rel=0.02)


def test_a_later_run_at_a_speed_of_its_own_is_within_the_doubt_19_times_in_20():
    speeds = np.random.default_rng(0).normal(1, 0.1, (2000, 6))
    holds = [abs(later - np.mean(spells)) <= wandering(spells) for *spells, later in speeds]
    assert np.mean(holds) == pytest.approx(0.95, abs=0.015)


def test_a_rehearsal_that_met_only_small_files_still_forecasts_the_mean_one(served, tmp_path):
    files = {kb: Input.of(tmp_path / f"{kb}.jpg") for kb in range(10, 101, 10)}
    for kb, given in files.items():
        given.path.write_bytes(bytes(1000 * kb))
    with Device(served[0].address, link=STEADY, placed=0) as device:
        result = device.infer(X)

        def mean_s(met_kb):
            runs = [Run(replace(result, id=str(kb), latency_s=1 + kb / 100), files[kb]) for kb in met_kb]
            rehearsal = rehearsal_of(device, [runs], list(files.values()), emulated=False)
            return choices_of(dict.fromkeys(CHOICES, rehearsal))["edge-only"].mean_s

        assert mean_s(range(10, 61, 10)) == pytest.approx(1.55) == mean_s(range(50, 101, 10))


@pytest.mark.parametrize(("odd_cut", "mean_s", "count"), [(0, 1.5, 20), (1, 1.0, 10)])
def test_a_split_that_only_sends_the_input_adds_to_edge_onlys_rehearsal(served, odd_cut, mean_s, count):
    with (
        Device(served[0].address, policy="edge-only") as device,
        Device(served[0].address, policy="device-only") as whole,
    ):
        result = device.infer(X)
        devices = dict.fromkeys(CHOICES, device) | {"device-only": whole}

        def spell(latency_s, cuts):
            return [[Run(replace(result, latency_s=latency_s, cut=cut), Input.of(X)) for cut in cuts]]

        spells = {
            "split": spell(2.0, [0] * 9 + [odd_cut]),
            "edge-only": spell(1.0, [0] * 10),
            "device-only": spell(5.0, [device.problem.profile.stage_count] * 10),
        }
        choices = choices_of(_rehearsals(devices, spells, [Input.of(X)], emulated=False))
    assert [choices[name].mean_s for name in CHOICES] == pytest.approx([mean_s, mean_s, 5.0])
    assert [choices[name].rehearsals for name in CHOICES] == [count, count, 10]


def test_a_split_shows_only_what_its_last_plan_can_do(served, monkeypatch):
    placements = iter([2, 0])
    infer = _Actor.infer
    monkeypatch.setattr(
        "splitwire.lab.forecast.rehearsal._plan_again", lambda devices: devices["split"].place(next(placements))
    )
    monkeypatch.setattr(_Actor, "infer", lambda device, given, **_: infer(device, given, cut=device.plan.placed))
    split = choices_of(rehearse(served[0].address, RealLink(), 2.0, {}, print).rehearsals)["split"]
    assert split.cut == split.placed == split.download_bytes == 0


def test_the_charts_have_the_stage_times_that_device_only_met(served, monkeypatch, tmp_path):
    rehearsed, drawn = rehearse(served[0].address, parse_link(STEADY), 0.0, {}, print), {}
    own = rehearsed.rehearsals["device-only"]
    met_s = (7.0,) * own.problem.profile.stage_count
    problem = replace(own.problem, profile=replace(own.problem.profile, device_s=met_s))
    rehearsed.rehearsals["device-only"] = replace(own, problem=problem)
    monkeypatch.setattr("splitwire.lab.show.pages.render_page", lambda _, **given: drawn.update(given) or b"")
    Forecast(rehearsed, "", 0.0).write_page(tmp_path / "forecast.html")
    assert drawn["charts"].costs.reach_s[-1] == sum(met_s)


def test_a_new_device_expects_the_edges_present_speed(served, monkeypatch):
    monkeypatch.setattr(Version, "stage_s", lambda version: (3.0,) * version.manifest.stage_count)
    with Device(served[0].address, placed=0) as device:
        assert device.infer(X).forecast.edge_s == pytest.approx(3.0 * device.stage_count)


def test_a_tail_is_expected_and_rehearsed_to_take_as_long_as_on_real_inputs(monkeypatch):
    """The made-up input's time is absurd here, and waits are only noted, so that no clock decides the test."""
    waits_s = []
    monkeypatch.setattr(versions, "_time_tail", lambda *_: 1000.0)
    monkeypatch.setattr(versions, "time", SimpleNamespace(**vars(time) | {"sleep": waits_s.append}))
    given = torch.ones(1, 8)
    model = Net(lambda self, x: self.a(x).relu().nonzero(), a=nn.Linear(8, 8)).eval()

    def rehearsed_and_expected_s():
        with _Actor(edge.address, placed=1, wait=True) as actor:
            actor.infer(given, cut=1)
        with Device(edge.address, placed=0) as device:
            return waits_s.pop(), deployment_of(device).estimator.costs.finish_s[1]

    with EdgeServer(model, given) as edge:
        assert rehearsed_and_expected_s() == pytest.approx((1000, 1000))
        with Device(edge.address, placed=0) as device:
            device.infer(given)
        rehearsed_s, expected_s = rehearsed_and_expected_s()
    assert 0 < rehearsed_s < 100 and expected_s == pytest.approx(rehearsed_s)


def case(way, share, size_bytes):
    return Case(Ending(way), share, Parts(edge_s=0.1), size_bytes)


@pytest.mark.parametrize(("file_count", "is_shown"), [(20, False), (19, False), (8, True), (0, False)])
def test_a_choice_between_the_ends_for_each_input_is_shown(file_count, is_shown):
    problem = Problem(Profile((1.0,), (0.02,), (0.0,), (1e3,), (1e5, 10.0)), parse_link(STEADY).channel(), Objective())
    cases = [case("file", file_count / 20, 1000), case("device", 1 - file_count / 20, 0)]
    plan = replace(policy_named("edge-only").plan(problem), policy="quickest")
    rehearsal = Rehearsal(problem, plan, ["file", "device"], cases=[one for one in cases if one.share])
    split = choices_of(dict.fromkeys(CHOICES, rehearsal))["split"]
    assert really_splits(rehearsal) == is_shown
    assert (split.size_bytes, split.ways.get("file", 0)) == (50 * file_count, file_count / 20)


def test_the_logged_forecast_lets_each_file_choose_its_way(tmp_path):
    rng = np.random.default_rng(0)
    for name, shape in (("small.png", (16, 24, 3)), ("large.png", (300, 450, 3))):
        Image.fromarray(rng.integers(0, 256, shape, np.uint8)).save(tmp_path / name)
    examples = [Input.of(tmp_path / name) for name in ("small.png", "large.png")]
    options = {"link": "fixed:mbps=2,down_mbps=999", "policy": "quickest", "placed": 0, "example": examples}
    with EdgeServer(Blocks(), EXAMPLE) as edge, Device(edge.address, **options) as device:
        results = list(map(device.infer, examples))
    assert [one.way for one in results] == ["file", "picture"]
    mean_bytes = sum(one.payload_bytes for one in results) / 2
    assert results[0].forecast.upload_s == pytest.approx(8 * mean_bytes / 2e6, rel=0.3)


def test_the_map_of_gains_lets_each_file_choose_its_way(tmp_path, monkeypatch):
    rng, drawn = np.random.default_rng(0), []
    for name, shape in (("small.png", (16, 24, 3)), ("large.png", (300, 450, 3))):
        Image.fromarray(rng.integers(0, 256, shape, np.uint8)).save(tmp_path / name)
    options = {"example": [Input.of(tmp_path / name) for name in ("small.png", "large.png")]}
    with EdgeServer(Blocks(), EXAMPLE) as edge:
        rehearsed = rehearse(edge.address, parse_link("fixed:mbps=0.2,down_mbps=999"), 0.0, options, print)
    costs = rehearsed.estimator.costs
    slow = replace(costs, stage_s=(99.0,) * len(costs.stage_s))
    monkeypatch.setattr("splitwire.lab.forecast.charts.draw_ratios", lambda _, cells, *__: drawn.extend(cells))
    Charts(slow, rehearsed.rehearsals["split"].problem.channel, 0.0, 1.0, {}).ratio_map()
    ratio, ways, script = drawn[1][0]
    assert set(ways.split(", ")) == {"file", "picture"} and script == "file" and ratio < 0.5


def test_placing_counts_what_each_file_gains_by_choosing_its_way(tmp_path, monkeypatch):
    """The model takes 1.5 times the mean file's upload. Even so, it is by far the quicker way for the large file."""
    rng = np.random.default_rng(0)
    for number in range(4):
        Image.fromarray(rng.integers(0, 256, (4, 6, 3) if number else (44, 66, 3), np.uint8)).save(
            tmp_path / f"{number}.png"
        )
    examples = [Input.of(path) for path in tmp_path.glob("*.png")]
    whole_s = 1.5 * np.mean([8 * one.path.stat().st_size / 1e4 for one in examples])
    estimator = EmulatedRig.estimator

    def knowing(rig, first, *others):
        return estimator(rig, replace(first, stage_s=[whole_s, *first.stage_s[1:]]), *others)

    monkeypatch.setattr(EmulatedRig, "estimator", knowing)
    options = {"link": "fixed:mbps=0.01,down_mbps=1", "policy": "quickest", "result_at": "device", "wait": True}
    model = nn.Sequential(nn.Conv2d(3, 16, 1), nn.ReLU(), nn.Conv2d(16, 2, (64, 96)), nn.Flatten()).eval()
    model.preprocessing = RECIPE
    with EdgeServer(model, EXAMPLE) as edge, Device(edge.address, example=examples, **options) as device:
        assert device.placed == device.stage_count
        assert device.forecast_s < 0.4 * whole_s


@pytest.mark.parametrize("way", ["video", "packets"])
def test_a_streams_forecast_is_that_of_its_camera_ladder(tmp_path, monkeypatch, way):
    prefer(monkeypatch, lambda: way)
    video = write_video(tmp_path / "door.mp4", passing(40))
    with (
        EdgeServer(
            Blocks(), EXAMPLE, calibration=allowing(tmp_path / "door.json", Blocks(), STILL_VIDEO, REUSE)
        ) as edge,
        Device(edge.address, link="fixed:mbps=1", placed=0, audit_share=0, log=tmp_path / "run.jsonl") as device,
    ):
        results = list(device.stream(video))
    rungs = {one.way: one.rung_forecast for one in results}
    assert {name: one.share for name, one in rungs.items()} == pytest.approx({way: 0.2, "reused": 0.8})
    assert rungs["reused"].latency_s < rungs[way].latency_s
    (forecast_s,) = {one.forecast_s for one in results}
    assert forecast_s == pytest.approx(sum(one.share * one.latency_s for one in rungs.values()))
    assert forecast_s < device.forecast_s / 2
    rows = write_report(read_run(tmp_path / "run.jsonl")).stops.rows
    assert {row.forecast for row in rows} == set(rungs.values())


@pytest.mark.parametrize(("other_count", "borrowed_count"), [(1, 20), (8, 0)])
def test_the_file_script_takes_no_gain_from_ways_that_it_lacks(served, other_count, borrowed_count):
    with Device(served[0].address, link=STEADY, placed=0) as device:
        model = deployment_of(device).estimator.costs
        planned = Rehearsal(device.problem, device.plan, [])
    _, way = file_script(model, planned, 0.0)["file script"].usual
    cases = [case(way, 1 - other_count / 20, 1000), case("another", other_count / 20, 100)]
    free = replace(planned, plan=replace(planned.plan, policy="quickest"), misses_s=[[-0.01] * 20], cases=cases)
    script = file_script(model, free, 0.0)["file script"]
    assert sum(map(len, script.misses_s)) == borrowed_count


def test_running_every_stage_before_a_tail_is_no_split():
    problem = Problem(Profile((1.0,), (0.02,), (0.0,), (1e3,), (1e5, 10.0)), parse_link(STEADY).channel(), Objective())
    rehearsal = Rehearsal(problem, policy_named("device-only").plan(problem), ["file", "features"])
    assert not really_splits(rehearsal)


def test_an_interval_never_starts_at_0():
    found = by_hand(STEADY, [[0.0], [0.0], [0.0], [5.0]])
    assert 0 < found.low_s < found.mean_s / 10


def taking(low_s, high_s):
    return replace(by_hand(STEADY), mean_s=(low_s + high_s) / 2, low_s=low_s, high_s=high_s)


SIDES = {"edge-only": (3, 4), "device-only": (5, 6)}


@pytest.mark.parametrize(
    ("spans_s", "best", "is_clear"),
    [
        ({"split": (1, 2)}, "split", True),
        ({"split": (1, 3.1)}, "split", False),
        ({"split": (2.9, 4)}, "edge-only", False),
        ({"split": (1, 2), "graph script": (1.9, 3)}, "split", False),
        ({"split": (2, 3), "JPEG 75 script": (1, 1.5)}, "edge-only", True),
        ({"file script": (2.9, 3.9), "fixed split": (0, 1)}, "edge-only", True),
        ({"edge-only": (3, 5.1)}, "edge-only", False),
    ],
)
def test_no_side_is_clear_whose_interval_meets_that_of_the_next(spans_s, best, is_clear):
    found = verdict({name: taking(*span_s) for name, span_s in (SIDES | spans_s).items()}, 1000)
    assert (found.best, found.is_clear) == (best, is_clear)


@pytest.mark.parametrize(
    ("split_s", "download_s", "start"),
    [
        ((0.9, 1.1), 0, "Use splitwire: it takes 1 s an input, 50% less than sending a JPEG 75 (2 s), and sends"),
        ((0.1, 1.9), 0, "splitwire probably gains: it takes 1 s an input, 50% less than"),
        ((1.8, 2.0), 0, "A plain script will do: sending a JPEG 75 takes 2 s an input, and splitwire 1.9 s."),
        ((0.9, 1.1), 1500, "A plain script will do: sending a JPEG 75 takes 2 s an input, and splitwire 2.5 s, with"),
    ],
)
def test_the_sentence_compares_with_the_best_script(split_s, download_s, start):
    spans_s = SIDES | {"file script": (3, 4), "JPEG 75 script": (1.8, 2.2)}
    choices = {name: taking(*span_s) for name, span_s in spans_s.items()}
    found = verdict(choices | {"split": replace(taking(*split_s), download_s=download_s)}, 1000)
    assert found.sentence.startswith(start) and found.script == "JPEG 75 script"


def test_the_sentence_says_so_if_a_quicker_script_loses_only_by_its_download():
    choices = {name: taking(*span_s) for name, span_s in (SIDES | {"file script": (7, 9)}).items()}
    found = verdict(choices | {"graph script": replace(taking(1, 2), download_s=1e4)}, 1000)
    assert found.gains and found.sentence.endswith("with each download spread over 1,000 inputs (--uses).")


@pytest.mark.parametrize(
    ("link", "count", "is_known"), [(STEADY, 0, False), (STEADY, 5, False), (STEADY, 20, True), ("rayleigh", 0, True)]
)
def test_a_95th_percentile_that_would_be_only_the_mean_is_not_known(link, count, is_known):
    assert by_hand(link, [[0.0] * count]).knows_p95 == is_known


def test_a_split_that_is_the_whole_model_on_the_device_is_not_shown(clocked_edge):
    link = parse_link("fixed:mbps=0.002,down_mbps=9999")
    forecast = Forecast(rehearse(clocked_edge.address, link, 0.3, {"result_at": "device"}, print), "", 0.0)
    document = forecast.document()
    assert document["choices"]["split"]["way"] == "device" and not document["splits"]
    assert list(forecast.sheets()[0].rows) == ["fixed split", "edge-only", "device-only", "file script", "graph script"]
    assert 0 < document["fixed_split"]["cut"] < 4 and document["fixed_split"]["mean_s"] > 0.1


def test_made_up_tensors_do_not_shrink_more_than_real_ones():
    model = nn.Sequential(nn.Linear(8, 40_000), nn.Linear(40_000, 2)).eval()
    with EdgeServer(model, torch.zeros(1, 8)) as edge, Device(edge.address, placed=0) as device:
        sizes_bytes = {one.first.codec: one.mean_bytes for one in deployment_of(device).estimator.costs.ladders[1]}
    assert 0.7 * sizes_bytes["raw"] < sizes_bytes["lossless"] < sizes_bytes["raw"]


def test_a_video_is_streamed_against_the_scripts_and_leaves_no_result(splitwire, tmp_path):
    """The square stands still half of the time, and the link cannot carry the file's own packets."""
    video = write_video(tmp_path / "door.avi", passing(80), codec="mjpeg", qmin="1", qmax="1")
    calibration = allowing(tmp_path / "door.json", Blocks(), STILL_VIDEO)
    recorded = []
    with EdgeServer(Blocks(), EXAMPLE, calibration=calibration, on_result=recorded.append) as edge:
        options = ("--edge", edge.address, "--link", "fixed:mbps=0.05,down_mbps=99", "--seconds", 3, "--out", "page")
        found = json.loads(splitwire("forecast", video, *options, "--json").stdout)["video"]
    flows = found["flows"]
    assert list(flows) == ["splitwire", "graph script", "forwarding script", "x264 script"] and not recorded
    assert flows["splitwire"]["ways"].keys() >= {"video", "reused"} and flows["splitwire"]["age_s"] > 0

    forwarding = flows["forwarding script"]
    assert forwarding["size_bytes"] == pytest.approx(video.stat().st_size / 80, rel=0.15)
    assert forwarding["frame_rate"] == pytest.approx(5e4 / 8 / (forwarding["size_bytes"] + 100))
    assert forwarding["age_s"] is None and flows["splitwire"]["size_bytes"] < forwarding["size_bytes"] / 4
    assert found["verdict"] in (tmp_path / "page" / "forecast.html").read_text()


def test_the_interval_holds_the_means_of_runs_on_a_fading_link_and_is_no_wider():
    spec = "rayleigh:snr_db=10"
    found = by_hand(spec, [[0.0]] * 4)
    link = parse_link(spec, seed=1)
    uploads_s = [link.begin(index, 0.0).upload_s(0, 0.0, 1e5) for index in range(20_000)]
    means_s = np.reshape(uploads_s, (200, 100)).mean(1) + 0.02
    least_s, most_s = np.percentile(means_s, [2.5, 97.5])
    assert np.mean((found.low_s <= means_s) & (means_s <= found.high_s)) >= 0.85
    assert found.high_s - found.low_s <= 1.3 * (most_s - least_s)


def write_profile(path, measured, stages_s):
    """A profile of the measured one's model, in which the stages take these times and nothing else takes any."""

    def timing(mean_s):
        return {"mean_s": mean_s, "std_s": 0, "repeats": 2}

    times = {
        "preprocess": timing(0),
        "stages": list(map(timing, stages_s)),
        "cuts": [cut | {"encode": timing(0), "decode": timing(0)} for cut in measured["cuts"]],
        "call": {"fixed_s": 0, "per_byte_s": 0},
    }
    path.write_text(json.dumps(measured | times))


def test_the_command_with_an_edge_and_with_profiles(served, splitwire, tmp_path):
    at, link = ("--edge", served[0].address, "--engine", "onnx"), ("--link", "fixed:mbps=1,down_mbps=99")
    done = splitwire("forecast", *at, *link, "--seconds", 1, "--out", "page")
    *_, left_out, sentence, _, command = done.stdout.splitlines()
    assert sentence.startswith(("Use splitwire: ", "splitwire probably gains: ", "A plain script will do: "))
    assert "Nothing was calibrated" in left_out and command.startswith("  splitwire calibrate PICTURES --model MODEL")
    assert (tmp_path / "page" / "forecast.html").read_text().count("data:image/svg") == 3
    splitwire("profile", *at, "--repeats", 2, "--out", "profile.json")
    profile = json.loads((tmp_path / "profile.json").read_text())
    write_profile(tmp_path / "device.json", profile, [0.002, 1, 1, 1])
    write_profile(tmp_path / "edge.json", profile, [0.001] * 4)
    stored = ("--device-profile", "device.json", "--edge-profile", "edge.json")
    found = json.loads(splitwire("forecast", *stored, *link, "--json").stdout)
    means_s = {name: one["mean_s"] for name, one in found["choices"].items()}
    expected_s = {"split": 0.002 + 8 * 512 / 1e6 + 0.003, "edge-only": 8 * 16_384 / 1e6 + 0.004, "device-only": 3.002}
    assert means_s == pytest.approx(expected_s, abs=0.001)
    assert found["best"] == "split" and found["verdict"].startswith("Use splitwire: ")
    assert set(found["choices"]["split"]) >= {"mean_s", "low_s", "high_s", "p95_s"}
    assert "Say what to forecast" in splitwire("forecast", ok=False).stderr
    assert "--link such as" in splitwire("forecast", *stored, ok=False).stderr


def test_estimates_made_afterwards_get_no_credit_for_emulated_time(clock, clocked_edge, monkeypatch, tmp_path):
    real_s = [0.01, 0.03, 0.02, 0.05, 0.02]
    delays_s = iter(real_s)
    finish = Version.finish
    with Device(clocked_edge.address, link="fixed:mbps=2", placed=0, log=tmp_path / "run.jsonl") as device:
        monkeypatch.setattr(Version, "finish", lambda *args: clock.sleep(next(delays_s)) and finish(*args))
        for _ in real_s:
            device.infer(X)
    run = read_run(tmp_path / "run.jsonl")
    found = hindsight(run.records, run.plan)
    steps_s = [abs(later - earlier) for earlier, later in pairwise(real_s)]
    assert found.real_mean_s == pytest.approx(np.mean(real_s[1:]), abs=1e-3)
    assert found.naive_error * found.real_mean_s == pytest.approx(np.mean(steps_s), abs=1e-3)


@pytest.fixture
def system(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_ROOT", tmp_path / "root")

    def write(files):
        for name, text in files.items():
            (tmp_path / "root" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "root" / name).write_text(text)

    return write


CAP = {
    f"sys/devices/system/cpu/cpufreq/policy0/{name}_max_freq": khz
    for name, khz in (("scaling", "600000"), ("cpuinfo", "1800000"))
}


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/a/b\n",
            "sys/fs/cgroup/a/b/cpu.max": "max 100000",
            "sys/fs/cgroup/a/cpu.max": "2000 8000",
        },
        {"proc/self/cgroup": "0::/a/b\n", "sys/fs/cgroup/a/b/cpu.max": "2000 8000", "sys/fs/cgroup/cpu.max": "9 10"},
        {
            "proc/self/cgroup": "3:cpu,cpuacct:/docker/x\n",
            "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "2000",
            "sys/fs/cgroup/cpu/cpu.cfs_period_us": "8000",
        },
    ],
)
def test_the_tightest_quota_on_the_way_up_is_found(system, files):
    system(files)
    assert machine.cpu_quota() == (0.25, 0.008)


def test_real_limits_are_logged_and_key_the_profile_and_a_clock_rate_is_emulated(served, system, tmp_path):
    options = {"link": "fixed:mbps=99", "placed": 0, "cache": tmp_path / "cache"}
    Device(served[0].address, slowdown=2, **options).close()
    system(CAP)
    with Device(served[0].address, cpu_mhz=150, log=tmp_path / "run.jsonl", **options) as device:
        device.infer(X)
    plan = read_run(tmp_path / "run.jsonl").plan
    assert (plan.slowdown, plan.cpu_mhz) == (4, 150) and plan.machine.endswith("capped at 600 MHz")
    assert len(list((tmp_path / "cache").glob("v1/records/profile-*"))) == 2
    with pytest.raises(InputError, match="up to 600 MHz"):
        Device(served[0].address, cpu_mhz=700)
