import json
import re

import pytest

from splitwire.base.errors import InputError
from splitwire.lab.layer_table import read_layer_table
from splitwire.policy import Layer, LayerTable, PaperScenario
from splitwire.policy.architectures import builtin_table

HEADER = "name,multiply_adds,output_values,parameter_count\n"
CLEAN = HEADER + "input,0,784,0\nentrée,100352,128,100480\nhead,1280,10,1290\n"
EXPECTED = LayerTable(784, (Layer("entrée", 100352, 128, 100480), Layer("head", 1280, 10, 1290)))
LAYERS = [vars(layer) for layer in EXPECTED.layers]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "layers.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_layer_table(path, PaperScenario(), **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", ";").replace("100352", "1,00352E+05").encode("cp1252"),
        "My network,,,\n,,,\n" + CLEAN + ",,,\nTotal,101632,,101770\n",
        'Params,Layer,MACs,Output values,Note\n,Input,,784,\n100480,entrée,"100,352.0",128,x\n1290,head,1280,10,\n',
        "name,cycles,output_bytes,parameter_bytes\nx,0,6272,0\nentrée,10035200,1024,803840\nhead,128000,80,10320\n",
        json.dumps({"input_values": 784, "layers": LAYERS}).encode("utf-8-sig"),
        json.dumps([{"name": "input", "macs": 0, "outputs": 784, "params": None}, *LAYERS]),
    ],
    ids=["clean", "bom", "utf16", "semicolons", "title-total", "aliases", "bytes", "json", "json-rows"],
)
def test_saved_forms_read_alike(read, content):
    assert read(content) == EXPECTED


def test_the_input_size_can_come_from_outside(read):
    assert read(CLEAN.replace("input,0,784,0\n", ""), input_values=784) == EXPECTED
    assert read(CLEAN.replace("784", "5"), input_values=784) == EXPECTED


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (CLEAN.replace("output_values", "size"), "no output_values"),
        (CLEAN.replace("1280", "-1"), "line 4, column 'multiply_adds' is -1"),
        (CLEAN.replace("1290", ""), "line 4, column 'parameter_count' has no number"),
        (CLEAN.replace("1290", "NaN"), "line 4, column 'parameter_count'"),
        (CLEAN.replace("1290", "many"), "line 4, column 'parameter_count'"),
        (CLEAN.replace("input,0,784,0\n", ""), "--input-values"),
        (HEADER + "input,0,784,0\n", "no stages"),
        ("0,784,0\n1,2,3\n", "no header"),
        ('{"layers": [', "not JSON"),
        ('{"layers": 3}', "no list of layers"),
        (json.dumps([LAYERS[0], {"macs": 1, "params": 1}]), "layer 2 has no output_values"),
        (json.dumps([{**LAYERS[0], "output_values": float("nan")}]), "layer 1, field 'output_values' is nan"),
        (json.dumps([{**LAYERS[0], "output_values": True}]), "is true"),
    ],
    ids=range(13),
)
def test_a_bad_table_is_refused_with_its_place_named(read, content, named):
    with pytest.raises(InputError, match=re.escape(named)):
        read(content)


@pytest.mark.parametrize("model", ["mlp:width=0", "mlp:depth=2001", "mlp:height=3", "mlp:width=1.5", "mlp:width"])
def test_bad_mlp_options_are_refused(model):
    with pytest.raises(InputError, match=r"width|depth"):
        builtin_table(model)
