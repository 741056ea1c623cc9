"""The user's own model, from `package.module:factory` or `file.py:factory`."""

import copy
import importlib
import importlib.util
import sys
import traceback
from pathlib import Path
from types import ModuleType

from torch import nn

from ...base.errors import InputError, first_line, suggest
from ..ultralytics_models import unwrapped
from .recipe import Recipe


def factory_recipe(name: str) -> Recipe:
    """A recipe whose network, weights included, is whatever the factory returns."""
    source, _, attribute = name.rpartition(":")
    if not source or not attribute.isidentifier():
        raise InputError(f"{name} names no factory. Write it as file.py:factory or package.module:factory.")
    module = _import(source)
    if not hasattr(module, attribute):
        known = [key for key, value in vars(module).items() if callable(value) and not key.startswith("_")]
        hint = suggest(attribute, known) or "Name a function that returns the model."
        raise InputError(f"{source} has no {attribute!r}. {hint}")
    factory = getattr(module, attribute)

    def build(**arguments: object) -> nn.Module:
        try:
            model = copy.deepcopy(factory) if isinstance(factory, nn.Module) and not arguments else factory(**arguments)
        except Exception as error:
            raise InputError(
                f"{name} failed: {_describe(error)}. It must work without arguments, or with those of --model-arg."
            ) from None
        if not isinstance(model, nn.Module):
            raise InputError(f"{name} returned a {type(model).__name__}. Make it return a torch.nn.Module.")
        return unwrapped(model)

    return Recipe(build, published=build)


def _import(source: str) -> ModuleType:
    is_file = source.endswith(".py")
    path = Path(source).expanduser().resolve()
    if is_file and not path.is_file():
        raise InputError(f"There is no file {source}. Check the path.")
    # As when Python runs it: a file imports its neighbours, and a module is looked for in the current folder.
    folder = str(path.parent if is_file else Path.cwd())
    if folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        return _run_file(path) if is_file else importlib.import_module(source)
    except (Exception, SystemExit) as error:
        raise InputError(f"Cannot import {source}: {_describe(error)}. Check that Python can import it.") from None


def _run_file(path: Path) -> ModuleType:
    # Under a name of its own, so that a file called random.py or models.py replaces nothing.
    spec = importlib.util.spec_from_file_location(f"_splitwire_factory_{path.stem}", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _describe(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if frame.filename != __file__ and "importlib" not in frame.filename]
    return f"{type(error).__name__}: {first_line(error)}" + (f", at {own[0].filename}:{own[0].lineno}" if own else "")
