"""Helpers for the tests of the ONNX engine."""

import numpy as np
import torch
from split_cases import tensors_in

from splitwire.stages.engines import engine_named
from splitwire.stages.engines.onnx import stage_graphs
from splitwire.stages.verification import through_wire

TOLERANCE = 1e-4  # of the largest output


def assert_close(got, wanted, note=""):
    wanted = np.asarray(wanted)
    assert (got.dtype, got.shape) == (wanted.dtype, wanted.shape), note
    scale = np.abs(wanted[np.isfinite(wanted)]).max() if wanted.dtype.kind == "f" else 0
    np.testing.assert_allclose(got, wanted, rtol=0, atol=TOLERANCE * scale, err_msg=note)


def assert_matches(module, model, inputs, cut_step=1):
    """Run `model` as a device up to each cut and as an edge from there, and compare with the eager module."""
    with torch.no_grad():
        expected = tensors_in(module.eval()(*(x.clone() for x in inputs)))
    engine, manifest = engine_named("onnx", threads=1), model.manifest
    edge, arrays = engine.serve(model), [x.numpy() for x in inputs]
    for cut, graph in enumerate([*stage_graphs(model), None]):
        if cut % cut_step == 0 or graph is None:
            for got, wanted in zip(edge.run(cut, [through_wire(array) for array in arrays]), expected, strict=True):
                assert_close(got, wanted.detach(), f"cut {cut}")
        if graph:
            arrays = engine.load(manifest, cut, graph, model.weights(cut))(arrays)
