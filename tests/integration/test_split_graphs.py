"""Graphs that are awkward to cut, the structure of inputs and outputs, and models that must be refused."""

import collections
import copy
import dataclasses
import threading

import numpy as np
import pytest
import torch
from safetensors.torch import load as load_safetensors
from split_cases import Net, assert_exact_at_every_cut, load_stages
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

from splitwire.base.errors import InputError
from splitwire.models import split
from splitwire.stages.engines import engine_named
from splitwire.stages.manifest import MANIFEST
from splitwire.stages.program import read_program
from splitwire.stages.verification import verify


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def dense(function, **parts):
    return Net(function, a=nn.Linear(16, 16), b=nn.Linear(16, 16), c=nn.Linear(16, 16), **parts)


def programs(model):
    return [read_program(model.blob(stage.program.digest)) for stage in model.manifest.stages]


def run(model, value):
    manifest = MANIFEST.loads(MANIFEST.dumps(model.manifest))
    arrays = engine_named("torch").serve(model).run(0, manifest.flatten_input(value))
    return manifest.output_structure.build(map(torch.tensor, arrays))


def skip(self, x):
    first = self.a(x)
    return torch.cat([self.c(self.b(first).relu_()) + first, x], -1)


def writes_across_a_cut(self, x):
    first = self.a(x)
    first += self.b(first)
    first *= self.c(first)
    return first


def writes_through_a_view(self, x):
    whole = self.a(x)
    part = whole[:2]
    part += self.b(part)
    return self.c(whole)


def writes_its_input(self, x):
    return self.b(self.a(x.mul_(2))) + x.add_(1)


def fills_a_tensor(self, x):
    result = torch.empty(3, *x.shape)
    for index, layer in enumerate((self.a, self.b, self.c)):
        result[index] = x = layer(x)
    return result


def changes_a_constant(self, x):
    mask = torch.ones(16)
    mask[:4] = 0
    x = self.a(x * mask)
    mask[8:] = 3
    return self.c(self.b(x) * mask)


def with_grad_modes(self, x):
    with torch.enable_grad():
        x = self.a(x)
    with torch.autocast("cpu", enabled=False):
        return self.b(x).detach()


AWKWARD = [skip, writes_across_a_cut, writes_through_a_view, writes_its_input, fills_a_tensor, changes_a_constant]


@pytest.mark.parametrize("function", [*AWKWARD, with_grad_modes])
def test_awkward_graphs_are_exact_at_every_cut(function):
    model = assert_exact_at_every_cut(dense(function), torch.randn(4, 16))
    assert model.manifest.stage_count >= 2


def test_a_skip_connection_crosses_as_several_tensors():
    model = split(dense(skip), torch.randn(4, 16))
    assert [len(specs) for specs in model.manifest.cuts] == [1, 2, 3, 1]


@pytest.mark.parametrize(
    "view",
    [lambda x: x.transpose(0, 1), lambda x: x[1:, ::2], lambda x: x[:1].expand(2, -1, -1), lambda x: x[..., 1:17]],
    ids=["transposed", "strided", "broadcast", "offset"],
)
def test_layouts_are_restored_after_a_cut(view):
    def function(self, x):
        seen = view(self.wide(x))[..., :16]
        return self.a(seen).sum() + seen.sigmoid().sum(-1)

    model = assert_exact_at_every_cut(dense(function, wide=nn.Linear(16, 19)), torch.randn(3, 6, 16))
    assert model.manifest.stage_count == 2


def test_channels_last_weights_and_features_are_exact():
    module = nn.Sequential(
        nn.Conv2d(8, 32, 3), nn.GELU(), nn.Conv2d(32, 32, 3), nn.GroupNorm(4, 32), nn.Conv2d(32, 4, 1)
    )
    model = assert_exact_at_every_cut(module.to(memory_format=torch.channels_last), torch.randn(1, 8, 24, 24))
    assert programs(model)[1].inputs[0].strides[1] == 1


def test_shared_weights_go_with_each_stage_that_uses_them():
    model = assert_exact_at_every_cut(dense(lambda self, x: self.a(self.b(self.a(x)))), torch.randn(1, 16))
    first, _, last = model.manifest.stages
    assert first.weights == last.weights
    assert (first.name, last.name) == ("a", "a #2")


def test_a_stage_is_a_safetensors_slice_of_the_state_dict():
    module = nn.Sequential(nn.Conv2d(3, 5, 3), nn.BatchNorm2d(5), nn.ReLU(), nn.Flatten(), nn.Linear(20, 3))
    model = split(module, torch.randn(1, 3, 4, 4))
    first, last = (load_safetensors(bytes(model.blob(stage.weights.digest))) for stage in model.manifest.stages)
    assert set(last) == {"4.weight", "4.bias"}
    state = {key: tensor for key, tensor in module.state_dict().items() if "num_batches" not in key}
    torch.testing.assert_close(first | last, state, rtol=0, atol=0)
    assert [(s.multiply_adds, s.parameter_count) for s in model.manifest.stages] == [(20 * 27, 150), (60, 63)]


@pytest.mark.parametrize(
    ("module", "shape"),
    [
        (nn.ConvTranspose2d(4, 6, 3, 2, groups=2), (1, 4, 5, 5)),
        (Net(lambda _, x: torch.einsum("...ij,...kj->...ik", x, x)), (2, 3, 5)),
        (nn.GRU(5, 4, 2), (3, 2, 5)),
        (Net(lambda _, x: nn.functional.scaled_dot_product_attention(x, x, x)), (2, 3, 5)),
    ],
)
def test_multiply_adds_agree_with_torchs_counter(module, shape):
    with FlopCounterMode(display=False) as counter, sdpa_kernel(SDPBackend.MATH):
        module(torch.randn(shape))
    counted = sum(stage.multiply_adds for stage in split(module, torch.randn(shape)).manifest.stages)
    assert 2 * counted == counter.get_total_flops() > 0


def test_buffers_that_are_only_scratch_or_counters_work():
    def function(self, x):
        self.calls += 1
        self.scratch.copy_(self.a(x))
        return self.c(self.b(self.scratch) + self.scratch)

    module = dense(function, calls=nn.Buffer(torch.zeros(())), scratch=nn.Buffer(torch.zeros(1, 16)))
    split(module, torch.randn(1, 16))
    assert module.calls == 0 and not module.scratch.any()
    assert_exact_at_every_cut(module, torch.randn(1, 16))


def test_a_model_that_remembers_is_refused():
    module = dense(lambda self, x: self.b(self.memory.add_(self.a(x))), memory=nn.Buffer(torch.zeros(1, 16)))
    with pytest.raises(InputError, match=r"keeps state between inferences, in memory"):
        split(module, torch.randn(1, 16))


def test_the_callers_module_and_input_are_left_alone():
    module = dense(writes_its_input, norm=nn.BatchNorm1d(16), lock=threading.Lock()).train()
    module.b.eval()
    x = torch.randn(2, 16)
    before, x_before, rng = copy.deepcopy(module.state_dict()), x.clone(), torch.get_rng_state()
    model = split(module, x)
    assert module.training and module.norm.training and not module.b.training
    assert torch.equal(x, x_before) and torch.equal(rng, torch.get_rng_state())
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)
    answer = run(model, x)
    module.a.weight.data.zero_()
    assert torch.equal(run(model, x), answer)


def test_only_changed_stages_get_new_digests():
    module, x = dense(skip), torch.randn(1, 16)
    old = split(module, x).manifest
    assert split(nn.DataParallel(copy.deepcopy(module)), x + 1, name="other").manifest.version == old.version
    module.c.bias.data += 1
    new = split(module, x).manifest
    assert new.version != old.version
    assert [a == b for a, b in zip(old.stages, new.stages, strict=True)] == [True, True, False]


def test_an_output_never_exposes_the_weights():
    model = split(dense(lambda self, x: (self.a(x), self.b.bias)), torch.randn(1, 16))
    (stage,) = load_stages(model)
    stage([np.ones((1, 16), np.float32)])[1][:] = 7
    assert (stage([np.ones((1, 16), np.float32)])[1] != 7).all()


Pair = collections.namedtuple("Pair", "left right")


@dataclasses.dataclass
class Boxed:
    scores: torch.Tensor


def test_outputs_come_back_in_the_models_structure():
    def function(self, x):
        y = self.a(x)
        ordered = collections.OrderedDict(z=y, a=[y + 1, None, ("text", 2, float("inf"), True)])
        return {"ordered": ordered, 3: Pair(x, y), "best": y.max(1), "boxed": Boxed(y)}

    module, x = dense(function), torch.randn(1, 16)
    got, wanted = run(split(module, x), x), module(x)
    assert type(got) is dict and list(got) == list(wanted)
    assert type(got["ordered"]) is collections.OrderedDict and list(got["ordered"]) == ["z", "a"]
    assert got["ordered"]["a"][1:] == [None, ("text", 2, float("inf"), True)]
    assert type(got[3]).__name__ == "Pair" and torch.equal(got[3].right, wanted[3].right)
    assert torch.equal(got["best"].indices, wanted["best"].indices)
    assert torch.equal(got["boxed"].scores, wanted["boxed"].scores)


class Keyed(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(9, 4)

    def forward(self, tokens, mask, scale=1):
        return self.table(tokens) * mask[..., None] * scale


def test_several_inputs_by_position_or_keyword():
    module, tokens, mask = Keyed(), torch.tensor([[1, 8, 3]]), torch.tensor([[True, False, True]])
    assert_exact_at_every_cut(module, tokens, mask)
    model = split(module, {"tokens": tokens, "mask": mask.numpy(), "scale": 2})
    assert torch.equal(run(model, {"scale": 2, "mask": mask, "tokens": tokens}), module(tokens, mask, 2))
    for wrong in ({"tokens": tokens, "mask": mask, "scale": 3}, {"tokens": tokens}, (tokens, mask), "text"):
        with pytest.raises(InputError, match="Nest the input like the example"):
            run(model, wrong)
    with pytest.raises(InputError, match="takes 1x3 int64, not 1x3 int32"):
        run(model, {"tokens": tokens.int(), "mask": mask, "scale": 2})
    with pytest.raises(InputError, match="failed on this input: index out of range"):
        run(model, {"tokens": tokens + 5, "mask": mask, "scale": 2})


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda self, x: self.a(x) if x.sum() > 0 else x, r"depends on the data, at .*test_split_graphs.py:\d+"),
        (lambda self, x: self.a(x[x > -99]), r"depends on the data.*split_cases.py:\d+"),
        (lambda self, x: x * x.sum().item(), "depends on the data"),
        (lambda self, x: self.a(x) + torch.randn_like(x), "draws random numbers"),
        (lambda self, x: x.as_strided((2, 2), (1, 1)), "as_strided"),
        (lambda self, x: nn.functional.dropout(x, 0.5), "dropout"),
        (lambda self, x: torch.from_numpy(np.sin(x.numpy())), r"takes values out of torch.*test_split_graphs.py:\d+"),
        (lambda self, x: self.a(x.T), r"does not run on 1x16 float32.*test_split_graphs.py:\d+"),
        (lambda self, x: None, "returns no tensor"),
        (lambda self, x: {x}, "A set cannot be"),
        (lambda self, x: x.bfloat16(), "bfloat16"),
    ],
)
def test_refusals_are_short_and_say_where(function, message, capfd):
    with pytest.raises(InputError, match=message) as caught:
        split(dense(function), torch.randn(1, 16))
    assert len(str(caught.value)) < 600 and "\n" not in str(caught.value)
    assert capfd.readouterr() == ("", "")


def test_verify_catches_a_wrong_split_and_a_blind_witness():
    module = dense(skip)
    model = split(module, torch.randn(1, 16))
    assert verify(module, model).passed and verify(module, model).depends_on_input
    module.b.weight.data *= 1.001
    assert not verify(module, model).passed and min(verify(module, model).cut_errors) > 0
    blind = dense(lambda self, x: self.b(self.a(x) * 0))
    assert not verify(blind, split(blind, torch.randn(1, 16))).depends_on_input


def test_other_threads_run_undisturbed_during_an_export():
    module = nn.Sequential(nn.Conv2d(16, 32, 5), nn.ReLU(), nn.Conv2d(32, 8, 5)).eval()
    x = torch.randn(1, 16, 48, 48)
    model = split(module, x)
    expected, seen = run(model, x), []

    def meanwhile():
        arrays = [x.numpy()]
        for stage in load_stages(model):
            arrays = stage(arrays)
        seen.extend([arrays[0], module(x).detach().numpy()])

    def pausing(self, x):
        thread = threading.Thread(target=meanwhile)
        thread.start()
        thread.join()
        return self.a(x)

    assert split(dense(pausing), torch.randn(1, 16)).manifest.stage_count == 1
    assert len(seen) >= 2 and all(np.array_equal(array, expected.numpy()) for array in seen)
