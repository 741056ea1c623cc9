"""A model is served with its own answers, or refused with the cause. Its owner's module stays as it was."""

import copy
import random

import numpy as np
import pytest
import torch
from runtime_cases import FAST
from split_cases import Net, assert_exact_at_every_cut
from torch import nn
from torchvision import transforms

from splitwire.base import InputError
from splitwire.device import Device
from splitwire.edge import EdgeServer
from splitwire.lab.report.reading import read_run
from splitwire.models import split
from splitwire.stages.engines import engine_named

X = torch.linspace(-1, 1, 8)[None]
TAPS = {}


def net(function, **parts):
    torch.manual_seed(0)
    return Net(function, a=nn.Linear(8, 8), b=nn.Linear(8, 3), **parts)


def answer(model, *inputs):
    return model.finish(engine_named("torch").serve(model).run(0, [x.numpy() for x in inputs])).arrays[0]


def recurrent(self, x):
    self.h = self.a(x) if self.h is None else self.a(x) + self.h / 2
    return self.b(self.h)


def history(self, x):
    self.seen.append(self.a(x))
    return self.b(torch.stack(self.seen[-3:]).mean(0))


def every_tenth(self, x):
    self.calls += 1
    return self.b(self.a(x)) * (2 if self.calls % 10 == 0 else 1)


def warming_up(self, x):
    self.calls += 1
    return self.b(self.a(x)) * (2 if self.calls > 500 else 1)


def in_closure():
    kept = [0.0]

    def forward(self, x):
        kept[0] = kept[0] / 2 + self.a(x)
        return self.b(kept[0])

    return forward


@pytest.mark.parametrize(
    ("function", "parts", "cause"),
    [
        (recurrent, {"h": None}, "state between inferences, in h"),
        (recurrent, {"h": torch.zeros(1, 8)}, "state between inferences, in h"),
        (history, {"seen": []}, "state between inferences, in seen"),
        (every_tenth, {"calls": 0}, "after many calls.*in calls"),
        (warming_up, {"calls": 0}, "after many calls.*in calls"),
        (warming_up, {"calls": nn.Buffer(torch.tensor(0))}, "in calls"),
        (in_closure(), {}, "a global or a closure"),
        (lambda self, x: self.a(x) * random.random(), {}, "random numbers"),
    ],
)
def test_state_in_any_form_is_refused_and_the_module_is_untouched(function, parts, cause):
    module = net(function, **parts).train()
    before = copy.deepcopy({name: getattr(module, name) for name in parts})
    with pytest.raises(InputError, match=cause):
        split(module, X)
    assert repr({name: getattr(module, name) for name in parts}) == repr(before) and module.a.training


def test_a_value_that_export_froze_is_refused_unless_the_check_is_off():
    module = net(lambda self, x: self.a(x) * (1 if torch.compiler.is_exporting() else 2))
    with pytest.raises(InputError, match=r"does not give the module's answer.*--no-check"):
        EdgeServer(module, X)
    EdgeServer(module, X, check=False).close()


def test_real_inputs_reach_what_made_up_ones_do_not(tmp_path):
    def clipped_when_large(self, x):
        return self.a(x if torch.compiler.is_exporting() else x.clamp(max=50))

    module = net(clipped_when_large)
    np.save(tmp_path / "large.npy", 100 * X.numpy())
    with EdgeServer(module, X) as edge:
        for given in ([100 * X], [tmp_path]):
            with pytest.raises(InputError, match="does not give the module's answer"):
                edge.publish(module, check_inputs=given)


def test_harmless_bookkeeping_is_served():
    def counting(self, x):
        self.calls, self.last = self.calls + 1, self.a(x)
        return self.b(self.last)

    module = net(counting, calls=0, last=None)
    model = split(module, X)
    assert (module.calls, module.last) == (0, None)
    np.testing.assert_array_equal(answer(model, -X), module(-X).detach())


def test_the_check_costs_a_few_forward_passes():
    runs = []
    module = net(lambda self, x: runs.append(1) or self.a(x))
    split(module, X, check=False)
    unchecked = len(runs)
    split(module, X)
    assert len(runs) - 2 * unchecked == 3


@pytest.mark.parametrize("called_before", [False, True])
@pytest.mark.parametrize("tap", ["closure", "default argument", "global"])
def test_a_feature_tapped_by_a_hook_is_served(tap, called_before):
    module = net(
        lambda self, x: self.b(self.a(x).relu()) + self.b((TAPS if tap == "global" else self.taps)["a"]), taps={}
    )
    hooks = {
        "closure": lambda _, __, out: module.taps.update(a=out),
        "default argument": lambda _, __, out, taps=module.taps: taps.update(a=out),
        "global": lambda _, __, out: TAPS.update(a=out),
    }
    module.a.register_forward_hook(hooks[tap])
    if called_before:
        module(X + 1)
    before = dict(module.taps)
    model = split(module, X)
    assert module.taps == before and all(type(one) is torch.Tensor for one in TAPS.values())
    np.testing.assert_array_equal(answer(model, -X), module(-X).detach())


def test_a_padding_mask_is_announced_where_pytorch_has_two_answers(caplog):
    padding = torch.arange(6)[None] >= 4
    for nested in (False, True):
        encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 16, batch_first=True), 1, None, nested)
        module = Net(lambda self, x, mask: self.e(x, src_key_padding_mask=mask).mean(1), e=encoder)
        split(module, (torch.randn(1, 6, 8), padding))
        assert ("enable_nested_tensor=False" in caplog.text) == nested


def test_checks_on_constants_are_no_control_flow():
    normalised = nn.Sequential(transforms.Normalize([0.5] * 3, [0.2] * 3), nn.Conv2d(3, 4, 3))
    assert assert_exact_at_every_cut(normalised, torch.rand(1, 3, 8, 8)).tail is None
    scaled = net(lambda self, x: self.b(self.a(x) * self.gain.item()), gain=nn.Buffer(torch.tensor(2.0)))
    assert assert_exact_at_every_cut(scaled, X).tail is None
    encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 16, batch_first=True), 1).eval()
    causal = Net(lambda self, x: self.e(x, mask=self.m), e=encoder, m=nn.Buffer(torch.full((5, 5), -torch.inf).triu(1)))
    model, x = split(causal, torch.randn(1, 5, 8)), torch.randn(1, 5, 8)
    assert model.tail is None and answer(model, x) == pytest.approx(causal(x).detach().numpy(), abs=1e-5)


def test_a_module_that_torch_export_made_is_served(tmp_path, splitwire):
    (tmp_path / "net.py").write_text(
        "import torch\n"
        "def build():\n"
        "    return torch.export.export(torch.nn.Sequential(torch.nn.Linear(8, 3)), (torch.rand(1, 8),)).module()\n"
    )
    assert "bit-equal" in splitwire("inspect", "net.py:build", "--input-shape", "1x8", "--verify").stdout


@pytest.mark.parametrize(
    ("function", "labels", "expected"),
    [
        (lambda self, x: {"embedding": (e := self.a(x)), "out": self.b(e)}, ("cat", "dog", "bird"), "b"),
        (lambda self, x: (nn.functional.normalize(e := self.a(x)), self.b(e)), (), "b"),
        (lambda self, x: (self.b(e := self.a(x)), e), (), "b"),
        (lambda self, x: {"features": self.a(self.a(x)) + 1, "logits": self.b(self.a(x))}, (), "b"),
        (lambda self, x: (self.a(self.a(x)), self.b(x)), (), None),  # a reconstruction and its code
    ],
)
@pytest.mark.parametrize("rows", [1, 4])
def test_the_class_comes_from_the_scores_of_each_row(function, labels, expected, rows, tmp_path):
    module, x = net(function, labels=labels), 5 * torch.randn(rows, 8)
    x[1:2] = torch.nan
    best = [None if row.isnan().any() else int(row.argmax()) for row in module.b(module.a(x))]
    seen = []
    with (
        EdgeServer(module, torch.randn(rows, 8), on_result=seen.append) as edge,
        Device(edge.address, link=FAST, placed=0, log=tmp_path / "run.jsonl") as device,
    ):
        result = device.infer(x)
    assert result.top1 == seen[0].top1 == (expected and (best[0] if rows == 1 else tuple(best)))
    assert not labels or (result.label if rows == 1 else result.label[0]) == labels[best[0]]
    assert read_run(tmp_path / "run.jsonl").records[0].top1 == result.top1
