"""Helpers for the tests of splitting."""

import numpy as np
import torch
from torch import nn

from splitwire.models import split
from splitwire.stages.engines import engine_named
from splitwire.stages.verification import through_wire


class Net(nn.Module):
    """A module from a function of (self, *inputs) and its parts."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, *inputs):
        return self.function(self, *inputs)


def load_stages(model):
    """Every stage, loaded as a device loads it."""
    engine, manifest = engine_named("torch"), model.manifest
    return [
        engine.load(manifest, index, bytes(model.blob(stage.program.digest)), model.weights(index))
        for index, stage in enumerate(manifest.stages)
    ]


def tensors_in(value):
    return [leaf for leaf in torch.utils._pytree.tree_leaves(value) if isinstance(leaf, torch.Tensor)]


def assert_exact_at_every_cut(module, *inputs):
    """Split `module` on other values than `inputs`, and run each cut to the end, twice from the same bytes."""
    examples = tuple(torch.rand_like(x) if x.is_floating_point() else x.flip(-1) for x in inputs)
    model = split(module, examples)
    with torch.no_grad():
        expected, other = (tensors_in(module.eval()(*(x.clone() for x in given))) for given in (inputs, examples))
    assert not all(map(torch.equal, expected, other)), "the output must depend on the input"
    stages, edge = load_stages(model), engine_named("torch").serve(model)
    arrays = model.manifest.flatten_input(inputs)
    for cut in range(len(stages) + 1):
        before = [array.copy() for array in arrays]
        sent = [through_wire(array) for array in arrays]
        for given in (sent, sent, arrays):
            for got, wanted in zip(edge.run(cut, given), expected, strict=True):
                np.testing.assert_array_equal(got, wanted.detach().numpy(), strict=True, err_msg=f"cut {cut}")
        following = stages[cut](arrays) if cut < len(stages) else None
        for array, copy in zip(arrays, before, strict=True):
            np.testing.assert_array_equal(array, copy, err_msg=f"the tensors at cut {cut} were changed")
        arrays = following
    return model
