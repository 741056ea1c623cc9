"""Builds the light distribution with setuptools, in a temporary folder.

The code lies beside this folder, where an sdist cannot reach, and a Windows checkout has no links. So each build
gathers a copy under `splitwire/`. That is also the layout of the sdist, and it keeps setuptools' own files out of the
checkout.
"""

from __future__ import annotations  # so that an old Python gets as far as pip's word on `requires-python`

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import cache_from_source
from pathlib import Path
from typing import Any

from setuptools import build_meta, find_namespace_packages

_HERE = Path(__file__).resolve().parent
_OWN_FILES = ("LICENSE", "backend.py", "pyproject.toml")

# Importing this module has just left its bytecode in the checkout.
with suppress(OSError):
    _bytecode = Path(cache_from_source(__file__))
    _bytecode.unlink()
    _bytecode.parent.rmdir()


def build_sdist(sdist_directory: str, config_settings: dict[str, Any] | None = None) -> str:
    """An archive that holds the code, and builds without the checkout."""
    target = os.path.abspath(sdist_directory)
    with _scratch_project():
        _copy_code()
        Path("MANIFEST.in").write_text("include backend.py\n")
        return build_meta.build_sdist(target, config_settings)


def build_wheel(
    wheel_directory: str, config_settings: dict[str, Any] | None = None, metadata_directory: str | None = None
) -> str:
    """A wheel, from the checkout or from an sdist."""
    target = os.path.abspath(wheel_directory)
    with _scratch_project():
        _copy_code()
        return build_meta.build_wheel(target, config_settings)


def build_editable(
    wheel_directory: str, config_settings: dict[str, Any] | None = None, metadata_directory: str | None = None
) -> str:
    """A wheel that points at the code where it lies, since a copy would be gone."""
    target = os.path.abspath(wheel_directory)
    folders = {f"splitwire.{folder.name}": str(folder) for folder in _code_folders()}
    packages = list(folders)
    for name, folder in folders.items():
        packages += [f"{name}.{inner}" for inner in find_namespace_packages(folder)]
    # The search for package data refuses absolute paths, and nothing is copied anyway.
    settings = {"packages": packages, "package_dir": folders, "include_package_data": False}
    with _scratch_project():
        Path("setup.py").write_text(f"import setuptools\nsetuptools.setup(**{settings!a})\n")
        return build_meta.build_editable(target)


def _code_folders() -> list[Path]:
    """The top packages. Their `py.typed` tells them from tests, docs and examples."""
    is_sdist = (_HERE / "PKG-INFO").exists()
    root = _HERE / "splitwire" if is_sdist else _HERE.parent
    folders = sorted(marker.parent for marker in root.glob("*/py.typed"))
    if not folders:
        raise SystemExit(f"splitwire's code is not in {root}. Build light/ inside a whole clone, or install its sdist.")
    return folders


def _copy_code() -> None:
    for folder in _code_folders():
        shutil.copytree(folder, Path("splitwire", folder.name), ignore=shutil.ignore_patterns("__pycache__"))


@contextmanager
def _scratch_project() -> Iterator[None]:
    """Work in a temporary folder that holds this one's files."""
    before = os.getcwd()
    with tempfile.TemporaryDirectory(prefix="splitwire-light-") as scratch:
        for name in _OWN_FILES:
            shutil.copy(_HERE / name, scratch)
        os.chdir(scratch)
        try:
            yield
        finally:
            os.chdir(before)  # Windows cannot remove the current folder
