"""Many devices on one edge: they share plans, and its load moves their cut."""

import math
import random
import statistics
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from types import SimpleNamespace

import grpc
import pytest
import torch
from rig_cases import inject
from runtime_cases import FAST, STAGES, infer_request, small_input, small_model, stub, until

from splitwire.base.tuning import Reviews
from splitwire.device import Device
from splitwire.device.emulation.link import EmulatedGauge
from splitwire.device.model.cache import StageCache
from splitwire.device.policies.plan_source import PlanSource
from splitwire.device.trace import Span, Trace
from splitwire.edge import EdgeServer, Limits
from splitwire.edge.queue import ComputeQueue
from splitwire.edge.solver import Solver
from splitwire.edge.versions import Version
from splitwire.link import parse_link
from splitwire.payloads.ladders import Needs
from splitwire.policy import Objective, Problem, Profile
from splitwire.policy.latency import LatencyModel
from splitwire.policy.strategies import policy_named
from splitwire.protos import edge_pb2 as pb
from splitwire.protos.documents import PLAN, PROBLEM

X = small_input()
# So slow that it sends at once to an idle edge, however this machine's timings wander.
SLOW = {"link": FAST, "slowdown": 300, "placed": STAGES}


def problem(stage_s=0.01, link="rayleigh:snr_db=10", uses=math.inf):
    ones = (1.0,) * STAGES
    profile = Profile((stage_s,) * STAGES, (1e-4,) * STAGES, ones, ones, (1e5, 1e4, 1e3, 1e2, 10.0))
    return Problem(profile, parse_link(link).channel(), Objective(uses=uses))


def ask(edge, asked):
    caller, document = pb.Caller(device_id="test"), PROBLEM.dumps(asked)
    request = pb.PlanRequest(caller=caller, version=edge.version, policy="optimal", problem=document)
    return stub(edge.address).Plan.future(request, timeout=60)


@pytest.fixture
def solved(monkeypatch):
    """The problems that reach the solver, which waits while `go_on` is clear."""
    kind = type(policy_named("optimal"))
    seen, plan = SimpleNamespace(problems=[], go_on=threading.Event()), kind.plan

    def held(policy, asked, placed=None):
        seen.problems.append(asked)
        seen.go_on.wait(60)
        return plan(policy, asked, placed)

    monkeypatch.setattr(kind, "plan", held)
    seen.go_on.set()
    yield seen
    seen.go_on.set()


def test_like_devices_share_a_plan_and_others_get_their_own(solved):
    with EdgeServer(small_model(), X) as edge:
        alike = [ask(edge, problem(0.01 * (1 + number / 2000))) for number in range(20)]
        assert len({call.result().plan for call in alike}) == len(solved.problems) == 1
        for other in (problem(0.011), problem(link="rayleigh:snr_db=11")):
            made_for = PLAN.loads(ask(edge, other).result().plan, "The plan").problem
            assert (made_for.profile.device_s, made_for.channel) == (other.profile.device_s, other.channel)
        assert len(solved.problems) == 3


def test_sharing_allows_for_a_creeping_uses_but_never_changes_an_exact_problem():
    planner = Solver(1)
    first = planner.plan(problem(uses=1000), "optimal", None, exact=False)
    assert planner.plan(problem(uses=1001), "optimal", None, exact=False) == first
    assert planner.plan(problem(uses=1100), "optimal", None, exact=False) != first
    assert planner.plan(problem(uses=1001), "optimal", None, exact=True) != first


def test_a_rush_for_plans_holds_up_neither_inferences_nor_shared_plans(solved):
    with EdgeServer(small_model(), X, limits=Limits(calls=8)) as edge:
        known = ask(edge, problem()).result().plan
        solved.go_on.clear()
        rush = []
        for number in range(8):
            rush.append(ask(edge, problem(number + 1.0)))
            until(lambda: sum(not call.done() for call in rush) <= 2)
        assert ask(edge, problem()).result().plan == known
        assert stub(edge.address).Infer(infer_request(edge.version, X), timeout=30).data
        assert sum(not call.done() for call in rush) == 2
        solved.go_on.set()
        refused = [call for call in rush if call.code() != grpc.StatusCode.OK]
        assert len(refused) == 6 and all("busy planning" in call.details() for call in refused)


def test_load_moves_the_cut_there_and_back(monkeypatch):
    inject(monkeypatch, reviews=Reviews(review_s=(0.05, 0.1)))
    calm, finish = threading.Event(), Version.finish

    def slow_for_zeros(version, cut, arrays, made_up):
        if not arrays[0][0].any():
            calm.wait(0.2)
        return finish(version, cut, arrays, made_up)

    monkeypatch.setattr(Version, "finish", slow_for_zeros)
    model = small_model()
    with (
        EdgeServer(model, X) as edge,
        Device(edge.address, **SLOW) as aware,
        Device(edge.address, follow_drift=False, **SLOW) as blind,
        ThreadPoolExecutor(8) as pool,
    ):

        def cut(device):
            result = device.infer(X)
            assert torch.equal(result.output, model(X))
            return result.cut

        def crowd(name):
            infer = stub(edge.address).Infer
            while not calm.is_set():
                infer(infer_request(edge.version, X * 0, device_id=name), timeout=60)

        assert cut(aware) < STAGES
        try:
            others = pool.map(crowd, "abcdefgh")
            until(lambda: cut(aware) == STAGES, 60)
            assert max(cut(blind), cut(blind)) < STAGES
        finally:
            calm.set()
        list(others)
        until(lambda: cut(aware) < STAGES, 60)


@pytest.fixture
def planning(monkeypatch):
    """Makes a device's planning without its background thread, on a real edge whose reported delay the test sets."""
    queue = SimpleNamespace(delay_s=0.0)
    monkeypatch.setattr(ComputeQueue, "delay_s", property(lambda _: queue.delay_s))
    monkeypatch.setattr("splitwire.device.planning.updater.Updater._run", lambda _: None)
    with EdgeServer(small_model(), X) as edge, Device(edge.address, **SLOW) as device:
        client, first = device._runtime.client, device._runtime.updater.deployment

        def make(policy="optimal", **tuning):
            gauge = EmulatedGauge(client, parse_link(FAST))
            reviews = Reviews(**{"payback": 0, **tuning})  # the payback depends on this machine's speed
            options = {"policy": policy, "key": policy, "tuning": reviews, "rng": random.Random(0)}
            plans = PlanSource(device._options.rig.settings, client, gauge, StageCache(None), None, None, **options)
            methods = {name: getattr(plans, name) for name in ("fresh", "reviewed", "store", "stored")}
            return SimpleNamespace(
                **{name: partial(one, first.offer, first.estimator) for name, one in methods.items()}
            )

        def report(delay_s):
            queue.delay_s = delay_s
            client.probe(0)

        yield make, first, client, report


def is_replaced(plans, issued):
    return plans.reviewed(issued, pinned=True).id != issued.id


def test_a_fleet_settles_where_the_queue_is_as_slow_as_a_device(planning):
    make, first, client, report = planning
    # A model of the queue: each device in it adds a tenth of what finishing alone costs, heard late and with noise.
    alone_s, sent_s = LatencyModel(first.issued.problem).fixed_s[[-1, 0]]
    plans, each_s = make(), (alone_s - sent_s) / 10
    fleet, rng, delay_s, counts = [first.issued] * 30, random.Random(0), 0.0, []
    for _ in range(600):
        counts.append(sum(issued.plan.cut_probabilities[-1] < 0.5 for issued in fleet))
        delay_s += (counts[-1] * each_s - delay_s) * 2 / len(fleet)
        report(delay_s * rng.gauss(1, 0.2))
        client.inferences += 1
        index = rng.randrange(len(fleet))
        fleet[index] = plans.reviewed(fleet[index], pinned=True)
    settled = counts[300:]
    assert counts[0] == 30 and 8 <= statistics.fmean(settled) <= 13
    assert sum(before != after for before, after in pairwise(settled)) < 45  # about 100 if each took any gain


def test_the_expectation_follows_the_estimates_under_one_plan(clock, monkeypatch):
    inject(monkeypatch, reviews=Reviews(mean_drift=1e30, cut_drift=1e30))
    with EdgeServer(small_model(), X) as edge, Device(edge.address, link=FAST, placed=0) as device:
        first = device.infer(X)
        monkeypatch.setattr(ComputeQueue, "delay_s", 100.0)
        later = until(lambda: (result := device.infer(X)).expected_s > 50 and result)
    assert later.plan_id == first.plan_id and later.expected_s - first.expected_s == pytest.approx(100, abs=0.01)


def test_a_plan_goes_stale_when_the_edges_own_times_were_wrong(planning, monkeypatch):
    make, _, client, _ = planning
    plans = make("edge-only")
    with monkeypatch.context() as stalled:
        stalled.setattr(Version, "stage_s", lambda _: (1.0,) * STAGES)
        wrong = plans.fresh(0)
    client.inferences += 1
    mended = plans.reviewed(wrong, pinned=True)
    client.inferences += 1
    assert mended.id != wrong.id and not is_replaced(plans, mended)


def test_a_plan_goes_stale_when_estimates_move_while_it_is_made(planning, monkeypatch):
    make, first, client, _ = planning
    plans, plan = make(), client.plan

    def meanwhile_slower(request):
        for number in range(10):
            spans = [Span("preprocess_s", 0, 0.0, 10.0, 0.0, 10.0)]
            first.estimator.note(Trace(number, 0.0, read=Needs.DECODED, spans=spans, retried=True))
            first.estimator.learn()  # one batch would count as a single stall, which is hardly believed
        return plan(request)

    monkeypatch.setattr(client, "plan", meanwhile_slower)
    late = plans.fresh(STAGES)
    client.inferences += 1
    assert is_replaced(plans, late)


def test_a_plan_stored_under_load_goes_stale_on_an_idle_edge(planning):
    make, _, client, report = planning
    plans = make()
    report(10.0)
    plans.store(STAGES, plans.fresh(STAGES))
    report(0.0)
    restarted = plans.stored(STAGES)
    client.inferences += 1
    assert restarted.plan.cut_probabilities[-1] == 1 and is_replaced(plans, restarted)


@pytest.mark.parametrize("every_s", [math.inf, 0.0])
def test_a_revised_plan_is_stored_at_once_only_if_it_places_other_stages(planning, every_s):
    make, first, _, report = planning
    plans = make(store_every_s=every_s)

    def kept(issued):
        plans.store(None, issued)
        return plans.stored(None).plan == issued.plan

    assert kept(first.issued)
    report(10.0)
    busy, fewer = plans.fresh(STAGES), plans.fresh(1)
    assert kept(busy) == (every_s == 0) and kept(fewer)
