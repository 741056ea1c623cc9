"""Where a device's time goes on trained EfficientNet-Lite0, and what could shorten it. One thread, warm.

python benchmarks/device_time.py PHOTOS... [--cut 14]

The rival is torch's own ONNX export, cut off after the same layer. The 8-bit graph is ONNX Runtime's static
quantisation of that, fitted on 100 photographs and scored on the others.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnx
import rivals
from measuring import compared, interleaved, print_table, timed
from PIL import Image

from splitwire.models import load_model
from splitwire.models.inputs import Input, find_inputs
from splitwire.payloads.delivery import stage_programs
from splitwire.stages.engines import engine_named
from splitwire.stages.engines.interface import Runner
from splitwire.stages.engines.onnx.session import runtime

FITTING = 100


def graph_runner(path):
    """A function from a graph's one input to its one output."""
    options = runtime().SessionOptions()
    options.intra_op_num_threads = 1
    session = runtime().InferenceSession(path, options)
    return lambda x: session.run(None, {"x": x})[0]


def head_of(loaded, x, feature, folder):
    """The path of the exported graph, up to the tensor that has these values."""
    rivals.export(loaded, whole := f"{folder}/whole.onnx")
    model = onnx.load(whole)
    names = [node.output[0] for node in model.graph.node if node.op_type in ("Conv", "Add")]
    outputs = [onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [None] * 4) for name in names]
    model.graph.output.extend(outputs)
    values = runtime().InferenceSession(model.SerializeToString()).run(names, {"x": x})
    for name, value in zip(names, values, strict=True):
        if value.shape == feature.shape and np.allclose(value, feature, atol=1e-2):
            onnx.save(onnx.utils.Extractor(model).extract_model(["x"], [name]), head := f"{folder}/head.onnx")
            return head
    raise SystemExit("No single tensor of the exported graph is that cut. Give another --cut.")


def quantised(head, inputs, folder):
    """The path of the same graph with 8-bit weights and activations."""
    from onnxruntime import quantization

    reader = SimpleNamespace(get_next=partial(next, ({"x": x} for x in inputs), None))
    path = f"{folder}/small.onnx"
    quantization.quantize_static(head, path, reader, per_channel=True, activation_type=quantization.QuantType.QUInt8)
    return path


def main(paths, cut, folder):
    loaded, engine = load_model("efficientnet-lite0"), engine_named("onnx", threads=1)
    model = loaded.split()
    manifest, edge, programs = model.manifest, engine.serve(model), stage_programs(model, "onnx")
    joined = engine.join(manifest, range(cut), [(programs[index][1], model.weights(index)) for index in range(cut)])
    inputs = [Input.of(path).decoded(manifest).model_input(manifest)[0] for path in paths]
    x, scored = inputs[0], inputs[FITTING:]
    head = head_of(loaded, x, joined([x])[0], folder)
    exact, small = graph_runner(head), graph_runner(quantised(head, inputs[:FITTING], folder))
    Image.open(paths[0]).convert("RGB").resize((4000, 3000)).save(large := Path(folder, "large.jpg"), quality=90)

    def row(what, ours, theirs):
        return compared(what, *interleaved([partial(timed, ours), partial(timed, theirs)], 40), 1e3)

    def read(path, decoding="exact"):
        return Input.of(path).decoded(manifest, decoding)

    plain = rivals.Model(f"{folder}/whole.onnx", loaded.split().manifest)
    rows = [
        row(f"to cut {cut}, joined", partial(joined, [x]), partial(exact, x)),
        row(f"to cut {cut}, stage by stage", partial(Runner(edge.stages[:cut]).run, 0, [x]), partial(exact, x)),
        row(f"to cut {cut}, in 8 bits", partial(small, x), partial(exact, x)),
        row("reading a photograph", partial(read, paths[0]), partial(plain.prepare, paths[0])),
        row("reading 12 megapixels", partial(read, large), partial(plain.prepare, large)),
        row("the same with --quick-decode", partial(read, large, "shrunk"), partial(plain.prepare, large)),
    ]
    print_table(["what", "ms", "one graph, or Pillow, ms", "ratio"], rows)
    same = [len({edge.run(cut, [run(one)])[0].argmax() for run in (exact, small)}) == 1 for one in scored]
    print(f"\n8 bits keep the best class of {np.mean(same):.1%} of {len(same)} photographs.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("photos", nargs="+", help="folders of photographs")
    parser.add_argument("--cut", type=int, default=14)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(find_inputs(given.photos), given.cut, scratch)
