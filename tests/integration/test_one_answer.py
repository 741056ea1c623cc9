"""The edge's record of an inference is the answer that the device got."""

import pytest
import torch
from runtime_cases import FAST, STAGES, SwitchAt, infer_request, small_input, small_model, status, stub
from torch import nn

from splitwire.device import Device
from splitwire.edge import EdgeServer


def wide_model():
    """Its thousand classes lie so close that any loss changes the best."""
    return nn.Sequential(*list(small_model())[:-1], nn.Linear(32, 1000)).eval().requires_grad_(False)


def both_ends(cut=None, **options):
    """Each inference's result on the device and on the edge."""
    recorded = []
    with EdgeServer(wide_model(), small_input(), on_result=recorded.append) as edge:
        with Device(edge.address, placed=STAGES, **options) as device:
            results = [device.infer(small_input(seed), cut=cut) for seed in range(8)]
        assert sum(status(edge.address).cut_counts) == len(recorded)
    assert [one.id for one in recorded] == [one.id for one in results]
    return list(zip(results, recorded, strict=True))


@pytest.mark.parametrize("codec", ["q2", "float16", "dct10"])
def test_a_lossy_codec_leaves_the_finished_output_alone(codec):
    for result, record in both_ends(STAGES, link=FAST, codec=codec):
        assert torch.equal(result.output, record.output) and result.codec == "lossless"


@pytest.mark.parametrize("link", ["fixed:mbps=100,rtt_ms=100", "fixed:mbps=0.02,down_mbps=999", "real"])
def test_a_race_leaves_one_answer(link):
    for result, record in both_ends(link=link, policy=SwitchAt(3), slowdown=60, codec="q4"):
        assert torch.equal(result.output, record.output) and (record.cut, record.provisional) == (result.cut, False)


def test_a_record_says_when_its_device_may_have_finished_by_itself():
    recorded = []
    with (
        EdgeServer(small_model(), small_input(), on_result=recorded.append) as edge,
        Device(edge.address, link=FAST, placed=STAGES, policy=SwitchAt(STAGES + 1), result_at="device") as device,
    ):
        device.infer(small_input())
        device.infer(small_input(), cut=1)
    assert [one.provisional for one in recorded] == [True, False]


def test_a_call_that_is_tried_again_counts_once():
    with EdgeServer(small_model(), small_input()) as edge:
        for _ in range(2):
            stub(edge.address).Infer(infer_request(edge.version, small_input()))
        assert sum(status(edge.address).cut_counts) == 1
