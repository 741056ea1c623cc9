"""A result works out its diagnostics late, and is a plain frozen dataclass all the same."""

import copy
import dataclasses
import gc
import pickle
import weakref

import pytest
from runtime_cases import FAST, STAGES, small_input, small_model

from splitwire.device import Device, Result
from splitwire.device.device import deployment_of
from splitwire.edge import EdgeServer

X = small_input()


@pytest.fixture(scope="module")
def edge():
    with EdgeServer(small_model(), X) as edge:
        yield edge


@pytest.mark.parametrize(
    "again", [copy.copy, copy.deepcopy, dataclasses.replace, lambda result: pickle.loads(pickle.dumps(result))]
)
def test_a_copy_is_whole_though_nothing_had_been_asked_of_it(edge, again):
    with Device(edge.address, link=FAST, placed=1) as device:
        result = device.infer(X, cut=1)
    copied = again(result)
    assert copied == result and copied.top(2) == result.top(2) and copied.payload_bytes == 512


def test_it_has_every_field_and_stays_frozen(edge):
    with Device(edge.address, link=FAST, placed=0) as device:
        by_vars, by_dict = vars(device.infer(X)), dataclasses.asdict(result := device.infer(X))
    names = {field.name for field in dataclasses.fields(Result)}
    assert by_dict.keys() == names and {name for name in by_vars if not name.startswith("_")} == names
    assert result.measured.total_s == pytest.approx(result.latency_s)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.predicted_s = 0.0


@pytest.mark.parametrize("policy", ["quickest", "optimal"])
def test_one_that_is_kept_keeps_no_stage_in_memory(edge, policy):
    with Device(edge.address, link=FAST, policy=policy, placed=STAGES) as device:
        results = [device.infer(X), *device.stream([X])]
        stages = weakref.ref(deployment_of(device).segments[0].run)
    del device
    gc.collect()
    assert stages() is None and all(result.predicted_s > 0 for result in results)
