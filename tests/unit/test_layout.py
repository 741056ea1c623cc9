"""The rules of the layout, checked on the source."""

import ast
import tomllib

from conftest import ROOT

LAYERS = [["base"], ["policy"], ["models", "link"], ["protos"], ["edge", "device"], ["lab"], ["cli"]]
RANK = {folder: rank for rank, folders in enumerate(LAYERS) for folder in folders}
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


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {".".join(("splitwire", *path.relative_to(ROOT).parts[:-1])) for path in SOURCES}
