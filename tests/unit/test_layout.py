"""The rules of the layout, checked on the source."""

import ast
import graphlib
import re
import tomllib
from functools import cache

import pytest
from conftest import ROOT

LAYERS = ["base", "policy", "stages link", "payloads", "models", "protos", "edge device", "lab", "cli"]
RANK = {folder: rank for rank, folders in enumerate(LAYERS) for folder in folders.split()}
SOURCES = [path for folder in RANK for path in (ROOT / folder).rglob("*.py") if "_pb2" not in path.name]


def imports(path):
    """Each imported module as a tuple of names, with our own beginning with "splitwire"."""
    package = ("splitwire", *path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            yield from ((*base, *filter(None, (node.module or "").split(".")), alias.name) for alias in node.names)


def test_imports_run_one_way():
    pairs = {
        (path.relative_to(ROOT).parts[0], name[1])
        for path in SOURCES
        for name in imports(path)
        if name[0] == "splitwire"
    }
    assert ("cli", "lab") in pairs
    assert [(user, used) for user, used in pairs if user != used and RANK[user] <= RANK[used]] == []


# Within a folder too, each part imports only those before it.
PARTS = {
    "device": [
        "errors settings records trace",
        "metrics observer threads",
        "transport",
        "model",
        "rungs",
        "costs",
        "auditor",
        "planning",
        "policies results run_log",
        "job",
        "loop rig",
        "deadlines",
        "frames",
        "stream",
        "runtime emulation",
        "device",
        "gateway",
    ],
    "models": [
        "inputs answers outputs usual_preprocessing",
        "detectors detector_names labels settling ultralytics_models",
        "timing splitting proposing",
        "zoo",
    ],
    "payloads": ["codecs sequences", "payload", "ladders", "proposers", "calibration", "delivery"],
    "lab": [
        "streams preload profiles edge_process layer_table",
        "simulation",
        "show",
        "calibration comparison forecast paper report",
        "demo",
    ],
}


@pytest.mark.parametrize("folder", PARTS)
def test_imports_run_one_way_within_a_folder(folder):
    rank = {part: place for place, parts in enumerate(PARTS[folder]) for part in parts.split()}
    pairs = {
        (name[2], used[2])
        for name, uses in module_graph().items()
        for used in uses
        if name[1] == used[1] == folder and len(name) > 2 and len(used) > 2
    }
    assert len(pairs) > 3
    assert [(user, used) for user, used in pairs if user != used and rank[user] <= rank[used]] == []


def test_the_real_path_knows_nothing_of_emulation():
    real = [
        path
        for part in ("costs", "model", "planning", "rungs", "transport")
        for path in (ROOT / "device" / part).glob("*.py")
    ]
    real += [
        ROOT / "device" / f"{name}.py"
        for name in ("auditor", "frames", "loop", "results", "runtime", "settings", "stream")
    ]
    assert len(real) > 20
    for path in real:
        assert not any("emulation" in name for name in imports(path)), path
        assert not re.search(r"(?i)paper|scenario|rehears|slowdown|\.emulated\b", path.read_text()), path


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {".".join(("splitwire", *path.relative_to(ROOT).parts[:-1])) for path in SOURCES}


@cache
def module_graph():
    """Each of our modules, and those that it imports anywhere in its text."""
    named = {("splitwire", *path.relative_to(ROOT).with_suffix("").parts): path for path in SOURCES}
    named = {name[:-1] if name[-1] == "__init__" else name: path for name, path in named.items()}
    return {
        name: {used if used in named else used[:-1] for used in imports(path) if "_pb2" not in used[-1]} & named.keys()
        for name, path in named.items()
    }


def test_imports_form_no_circle():
    assert len(list(graphlib.TopologicalSorter(module_graph()).static_order())) == len(SOURCES)


def test_each_part_of_the_device_is_at_most_seven_modules_deep():
    graph, depths = module_graph(), {}
    for name in graphlib.TopologicalSorter(graph).static_order():
        if name[1] == "device" and len(name) > 3:
            depths[name] = 1 + max((depths.get(used, 0) for used in graph[name] if used[:3] == name[:3]), default=0)
    assert 1 < max(depths.values()) <= 7


def test_the_light_distribution_is_the_same_code_with_fewer_dependencies():
    full, light = (tomllib.loads((folder / "pyproject.toml").read_text()) for folder in (ROOT, ROOT / "light"))
    own, whole = light["project"], full["project"]
    assert all(own[key] == whole[key] for key in ("version", "requires-python", "scripts"))
    assert set(own["dependencies"]) < {*whole["dependencies"], *whole["optional-dependencies"]["onnx"]}
    assert own["optional-dependencies"].items() <= whole["optional-dependencies"].items()
    assert light["tool"]["setuptools"] == {"package-data": full["tool"]["setuptools"]["package-data"]}
    marked = {marker.parent.name for marker in ROOT.glob("*/py.typed")}  # how light/backend.py finds the code
    assert marked == set(full["tool"]["setuptools"]["package-dir"].values())
