"""Finds a model's weights among all that a checkpoint holds, and loads them."""

import logging
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import nn

from ...base.errors import InputError, first_line
from ...base.stored import PathLike
from .recipe import Recipe
from .weight_files import holds_objects, read_weights_file

_log = logging.getLogger(__name__)

State = dict[str, torch.Tensor]

# Of several sets of weights, the first of these is taken.
_WRAPPERS = ("state_dict", "model_state_dict", "model", "model_state", "net", "network", "weights", "module")
_WRAPPER_PARTS = ("module", "_orig_mod")
_DEPTH = 4


def load_checkpoint(
    recipe: Recipe, name: str, path: PathLike, key: str | None, arguments: Mapping[str, object]
) -> tuple[nn.Module, bool]:
    """The model with the weights in a file, and whether the file gave it another number of classes."""
    content, data, ignored = read_weights_file(path)
    if not (states := dict(_states(content, "", _DEPTH))):
        if ignored:
            raise holds_objects(path, ignored[0])
        raise InputError(f"{path} holds no state dict. Save one with torch.save(model.state_dict(), path).")
    if key is None and (model := recipe.as_published(data, content, **arguments)) is not None:
        return model, False
    model = recipe.build(**arguments)
    prefix = _wrapped_prefix(states, model)
    sets = _sets(states, model.get_submodule(prefix).state_dict())
    chosen = _choose(list(sets), key, path)
    state, beside = sets[chosen]
    if prefix:  # a wrapper's own buffers, such as a mean to subtract, stay as they are
        wrappers = {name: value for name, value in model.state_dict().items() if not name.startswith(f"{prefix}.")}
        state = wrappers | {f"{prefix}.{name}": value for name, value in state.items()}
    options = {**recipe.variant(state, arguments), **arguments}
    if options != arguments:
        model = recipe.build(**options)
    counts_classes = recipe.takes_class_count and "num_classes" not in options
    if class_count := _class_count(state, model.state_dict(), len(recipe.labels)) if counts_classes else None:
        model = recipe.build(**options, num_classes=class_count)

    own = {name.partition(".")[0] for name in model.state_dict()}
    # A further layer inside one of the model's own parts means a deeper model, and is refused below.
    beside += [name for name in state if name.partition(".")[0] not in own]
    if problems := _mismatches({name: state[name] for name in state if name not in beside}, model):
        if (converted := _by_transformers(model, state)) is not None:
            return converted, False
        problems = _mismatches(state, model)
        raise InputError(f"{path} does not fit {name}: {'; '.join(problems)}. Give the model that it was saved from.")
    try:
        model.load_state_dict(state, strict=False)
    except RuntimeError as error:
        raise InputError(f"{path} does not fit {name} ({first_line(error)}). Save dense tensors.") from None
    if beside:
        _log.warning("%s also holds %s, which %s does not have. They are left out.", path, _some(beside), name)
    return model, class_count is not None


def _states(content: Any, where: str, depth: int) -> Iterator[tuple[str, State]]:
    """Each mapping that holds tensors, under the keys that lead to it, the usual places first."""
    if isinstance(content, Mapping) and depth:
        for key in sorted(content, key=lambda key: (*_WRAPPERS, key).index(key)):
            yield from _states(content[key], f"{where}{key}.", depth - 1)
        if tensors := {str(key): value for key, value in content.items() if isinstance(value, torch.Tensor)}:
            yield where, tensors


def _wrapped_prefix(states: Mapping[str, State], model: nn.Module) -> str:
    """The name of the part that was saved, of those that hold every parameter. It is empty for the model itself."""
    count = len(list(model.parameters()))
    prefixes: list[str] = [
        name for name, part in model.named_modules() if count and len(list(part.parameters())) == count
    ]
    if len(prefixes) < 2:
        return ""

    def fitting_count(prefix: str) -> int:
        expected = model.get_submodule(prefix).state_dict()
        return max(len(state.keys() & expected.keys()) for state, _ in _sets(states, expected).values())

    return max(prefixes, key=fitting_count)


def _sets(states: Mapping[str, State], expected: State) -> dict[str, tuple[State, list[str]]]:
    """The sets of weights that fit best, by name: each under the model's own keys, and the keys that lie beside it."""
    own, found = {_bare(key): key for key in expected}, []
    for where, saved in states.items():
        # Old DenseNet files, the published ones among them, have `norm.1` for `norm1`.
        bare = {key: re.sub(r"(denselayer\d+\.(?:norm|conv))\.(\d)", r"\1\2", _bare(key)) for key in saved}
        if saved.keys() <= expected.keys():
            found.append((len(saved), where, "", saved, bare))
            continue
        starts = ((key, at) for key in bare.values() for at in (0, *(dot.end() for dot in re.finditer(r"\.", key))))
        counts = Counter(key[:at] for key, at in starts if key[at:] in own) or Counter({"": 0})
        found += [(counts[prefix], where, prefix, saved, bare) for prefix in sorted(counts, key=_wrappers_first)]
    most = max(count for count, *_ in found)
    best = [one[1:] for one in found if one[0] == most]
    sets = {}
    for where, prefix, saved, bare in best if most else best[:1]:
        prefixes = tuple(other for place, other, *_ in best if place == where)
        inside = {key: bare[key][len(prefix) :] for key in saved if bare[key].startswith(prefix)}
        if not prefix:  # another set may lie under a prefix of its own
            inside = {key: name for key, name in inside.items() if not name.startswith(tuple(filter(None, prefixes)))}
        state = {
            key if key in expected and not prefix else own.get(name, name): saved[key] for key, name in inside.items()
        }
        sets[(where + prefix).rstrip(".") or "."] = state, [key for key in saved if not bare[key].startswith(prefixes)]
    return sets


def _wrappers_first(prefix: str) -> tuple[bool, bool]:
    return bool(prefix), prefix.partition(".")[0] not in _WRAPPERS


def _choose(names: Sequence[str], key: str | None, path: PathLike) -> str:
    if key is None:
        if len(names) > 1:
            _log.warning(
                "%s holds %d sets of weights. %s is taken; give --weights-key for %s.",
                *(path, len(names), names[0], " or ".join(names[1:])),
            )
        return names[0]
    matching = [key] if key in names else [name for name in names if f".{key}." in f".{name}."]
    if len(matching) != 1:
        raise InputError(
            f"{path} has no one set of this model's weights called {key!r}. Choose from: {_some(names, 8)}."
        )
    return matching[0]


def _bare(key: str) -> str:
    return ".".join(part for part in key.split(".") if part not in _WRAPPER_PARTS)


def _class_count(state: State, expected: State, usual: int) -> int | None:
    """The number of classes, if the last layer that differs from the model's has another number of outputs."""
    matrices = [key for key, tensor in expected.items() if tensor.ndim > 1 and key in state]
    for key in reversed(matrices):
        saved, own = state[key].shape, expected[key].shape
        if saved[1:] == own[1:] and saved[0] != own[0]:
            # A detector's head has several outputs for each class.
            each = own[0] // usual if usual and own[0] % usual == 0 else 1 if key == matrices[-1] else 0
            return saved[0] // each or None if each and saved[0] % each == 0 else None
    return None


def _by_transformers(model: nn.Module, state: State) -> nn.Module | None:
    """A Hugging Face model saves its weights under older names, and only its own loader knows which."""
    kind: Any = type(model)
    if any(base.__module__.startswith("transformers.") for base in kind.__mro__):
        how = {"output_loading_info": True, "local_files_only": True, "use_kernels": False}  # it must fetch nothing
        with suppress(Exception):  # then the keys that differ are named, as for any model
            loaded, report = kind.from_pretrained(None, config=model.config, state_dict=state, **how)
            if not any(report.values()):
                model.load_state_dict(loaded.state_dict())
                return model
    return None


def _mismatches(state: State, model: nn.Module) -> list[str]:
    expected = {key: value for key, value in model.state_dict(keep_vars=True).items() if torch.is_tensor(value)}
    # safetensors stores a shared tensor under one of its names, and old files count no batches.
    given = {id(tensor) for key, tensor in expected.items() if key in state}
    missing = [key for key in expected if id(expected[key]) not in given and not key.endswith("num_batches_tracked")]
    reshaped = [
        f"{key} ({list(state[key].shape)}, not {list(tensor.shape)})"
        for key, tensor in expected.items()
        if key in state and not nn.parameter.is_lazy(tensor) and state[key].shape != tensor.shape
    ]
    unexpected = [key for key in state if key not in expected]
    groups = (("it lacks", missing), ("the model has no", unexpected), ("shapes differ at", reshaped))
    return [f"{title} {_some(keys)}" for title, keys in groups if keys]


def _some(keys: Sequence[str], shown: int = 4) -> str:
    return ", ".join(key[:120] for key in keys[:shown]) + (f" and {len(keys) - shown} more" if keys[shown:] else "")
