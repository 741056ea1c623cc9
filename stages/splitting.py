"""Cuts a module into stages, with a tail if it needs one, and checks the result. This imports torch."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import nn

from ..base.errors import InputError
from ..base.progress import slow_step
from .engines.torch.engine import TorchEngine
from .export.capture import capture, example_tensors
from .export.checking import Differs, check, run_module
from .export.failures import NotExportable, wrong_input
from .export.graph import Graph
from .export.origins import graph_origins, watched_origins
from .export.preserving import preserved
from .export.snapshot import snapshot
from .export.stages import build_stages
from .export.tail_search import digest, tails
from .manifest import Manifest, TailInfo
from .model import SplitModel, Tail
from .specs import Array, TensorSpec
from .structure import Structure

_MOST_TAILS = 4  # each costs an export and a check


def cut_module(
    module: nn.Module,
    example_input: Any,
    inputs_for: Callable[[Manifest], Sequence[Sequence[Array]]] | None,
    **facts: Any,
) -> SplitModel:
    """`facts` go into the manifest. `inputs_for` gives real inputs for the check, and None switches the check off."""
    structure, tensors = example_tensors(example_input)
    example = [tensor.numpy() for tensor in tensors]

    def checked(manifest: Manifest, blobs: dict[str, bytes | memoryview], tail: Tail | None = None) -> SplitModel:
        model = SplitModel(manifest.versioned(), blobs, tail)
        if inputs_for is not None:
            with slow_step("checking the stages against the model"):
                check(module, model, example, inputs_for(model.manifest))
        return model

    try:
        with slow_step("cutting the model into stages"):
            manifest, blobs = _staged(capture(module, structure, tensors), facts)
        return checked(manifest, blobs)
    except NotExportable as error:
        whole = error
    _run_plainly(module, structure, tensors)
    failure: InputError = whole
    name = digest(module)
    with preserved(module), slow_step("looking for a part of the model that can be exported"):
        for graph, tail, after in islice(tails(module, structure, tensors), _MOST_TAILS):
            manifest, blobs = _staged(graph, facts)
            tail.reason = whole.reason
            try:
                last = TorchEngine(None, "cpu").serve(SplitModel(manifest, blobs)).run(0, example)
                outputs, origins = watched_origins(partial(tail, last))
            except InputError:
                continue
            info = TailInfo(after, name, outputs.structure, tuple(map(TensorSpec.of, outputs.arrays)))
            try:
                return checked(replace(manifest, tail=info, output_depths=(), output_origins=origins), blobs, tail)
            except Differs as error:
                failure = error
    raise failure


def _staged(graph: Graph, facts: dict[str, Any]) -> tuple[Manifest, dict[str, bytes | memoryview]]:
    stages, cuts, blobs = build_stages(graph)
    structures: dict[str, Any] = {"input_structure": graph.input_structure, "output_structure": graph.output_structure}
    return Manifest(
        version="0" * 16,
        stages=stages,
        cuts=cuts,
        output_depths=graph.output_depths(),
        output_origins=graph_origins(graph),
        **structures,
        **facts,
    ), blobs


def _run_plainly(module: nn.Module, structure: Structure, tensors: Sequence[torch.Tensor]) -> None:
    """Refuse a model that fails without any exporting, or whose output cannot travel."""
    try:
        with preserved(module), torch.random.fork_rng(devices=[]):
            run_module(snapshot(module, rebind=True, own_weights=True), structure, [one.numpy() for one in tensors])
    except InputError:
        raise
    except Exception as error:  # the model's own code runs here
        raise wrong_input(error, tensors) from None
