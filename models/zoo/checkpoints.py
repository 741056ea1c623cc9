"""Finds a model's weights among all that a checkpoint holds, and loads them."""

import logging
import re
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import nn

from ...base.errors import InputError, first_line
from ...base.stored import PathLike
from .heads import class_count, fit_heads, head_mismatches, numbered
from .recipe import Recipe
from .weight_files import holds_objects, read_weights_file

_log = logging.getLogger(__name__)

State = dict[str, torch.Tensor]

# Of several sets of weights, the first of these is taken.
_WRAPPERS = ("state_dict", "model_state_dict", "model", "model_state", "net", "network", "weights", "module")
_WRAPPER_PARTS = ("module", "_orig_mod")
_DEPTH = 4
# What torchvision called its detectors' layers before 0.13.
_FORMER_NAMES: dict[str, Callable[[re.Match[str]], str]] = {
    r"fpn\.(?:inner|layer)_blocks\.\d": lambda found: f"{found[0]}.0",
    r"rpn\.head\.conv": lambda found: f"{found[0]}.0.0",
    r"(mask_head\.)mask_fcn(\d)": lambda found: f"{found[1]}{int(found[2]) - 1}.0",
    r"(_head\.conv\.)([0246])": lambda found: f"{found[1]}{int(found[2]) // 2}.0",
}


class _Saved(State):
    """Tensors by their keys, and the names of the layers that they came from, if the file kept those."""

    layers: tuple[str, ...] = ()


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
    listed, around = _layers(states, state) if recipe.takes_class_count else (set(), [])
    state = _under_present_names(state, model.state_dict())
    options = {**recipe.variant(state, arguments), **arguments}
    if options != arguments:
        model = recipe.build(**options)
    guessed = fit_heads(model, state, listed) if recipe.takes_class_count else None
    counts_classes = recipe.takes_class_count and "num_classes" not in options
    if classes := class_count(state, model.state_dict(), len(recipe.labels)) if counts_classes else None:
        model = recipe.build(**options, num_classes=classes)
        fit_heads(model, state, listed)

    own = {name.partition(".")[0] for name in model.state_dict()}
    # A further layer inside one of the model's own parts means a deeper model, and is refused below.
    beside += [name for name in state if name.partition(".")[0] not in own]
    if problems := _mismatches({name: state[name] for name in state if name not in beside}, model):
        if (converted := _by_transformers(model, state)) is not None:
            return converted, False
        problems = _mismatches(state, model)
        raise InputError(f"{path} does not fit {name}: {'; '.join(problems)}. {_cure(recipe)}")
    if problems := head_mismatches(model, listed):
        raise InputError(f"{path} does not fit {name}: {'; '.join(problems)}. {_cure(recipe)}")
    try:
        model.load_state_dict(_versioned(state, model), strict=False)
    except RuntimeError as error:
        raise InputError(f"{path} does not fit {name} ({first_line(error)}). Save dense tensors.") from None
    if beside:
        _log.warning("%s also holds %s, which %s does not have. They are left out.", path, _some(beside), name)
    if around:
        _log.warning(
            "%s was saved from a Sequential around %s. Its layers without weights (%s) are left out. To keep them, %s.",
            *(path, name, _some(around), _by_factory(recipe)),
        )
    if guessed:
        _log.warning(
            "%s cannot tell which layers without weights its %s has, so Sequential(Dropout, Linear) is assumed. If it "
            "had others, %s.",
            *(path, guessed, _by_factory(recipe)),
        )
    return model, classes is not None


def _by_factory(recipe: Recipe) -> str:
    also = " with its --preprocess" if recipe.preprocessing else ""
    return f"build the network in a factory and give --model file.py:factory{also}"


def _cure(recipe: Recipe) -> str:
    if recipe.published is recipe.build:
        return "Make the factory build the network that it was saved from."
    return f"If you changed its layers, {_by_factory(recipe)}. Otherwise check --model, --model-arg and --input-shape."


def _versioned(state: State, model: nn.Module) -> State:
    """The state, marked with the versions of the model's own layers, whose keys it has. MNASNet insists on one."""
    marked: Any = OrderedDict(state)
    marked._metadata = getattr(model.state_dict(), "_metadata", None)
    return marked  # type: ignore[no-any-return]


def _states(content: Any, where: str, depth: int) -> Iterator[tuple[str, _Saved]]:
    """Each mapping that holds tensors, under the keys that lead to it, the usual places first."""
    if isinstance(content, Mapping) and depth:
        for key in sorted(content, key=lambda key: (*_WRAPPERS, key).index(key)):
            yield from _states(content[key], f"{where}{key}.", depth - 1)
        if tensors := _Saved({str(key): value for key, value in content.items() if isinstance(value, torch.Tensor)}):
            # state_dict() notes a version for every layer, and torch.save keeps the notes.
            if isinstance(notes := getattr(content, "_metadata", None), Mapping):
                tensors.layers = tuple(map(str, notes))
            yield where, tensors


def _layers(states: Mapping[str, _Saved], state: State) -> tuple[set[str], list[str]]:
    """The layers that the file lists for this state, and those without weights beside it in a Sequential."""
    keys = {id(tensor): key for key, tensor in state.items()}
    for saved in states.values():
        for full, tensor in saved.items():
            if (key := keys.get(id(tensor))) and _bare(full).endswith(key):
                prefix, names = _bare(full).removesuffix(key), set(map(_bare, saved.layers))
                inside = {name.removeprefix(prefix) for name in names if name.startswith(prefix)}
                row = numbered(names, prefix[:-1].rpartition(".")[0])
                empty = [name for name in row if not any(_bare(one).startswith(f"{name}.") for one in saved)]
                return inside, sorted(empty) if prefix[:-1] in row else []
    return set(), []


def _under_present_names(state: State, expected: State) -> State:
    def present(key: str) -> str:
        names = (re.sub(rf"{former}(?=\.(?:weight|bias)$)", now, key) for former, now in _FORMER_NAMES.items())
        return next((name for name in names if name in expected and name not in state), key)

    return {key if key in expected else present(key): tensor for key, tensor in state.items()}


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
