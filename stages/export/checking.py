"""Holds a split model against the user's own module, before it is served."""

import logging
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import nn

from ...base.errors import InputError, first_line
from ..engines.torch.engine import TorchEngine
from ..made_up import made_up_tensors, random_array
from ..model import SplitModel
from ..specs import Array, TensorSpec
from ..structure import Outputs, Structure, to_array
from .failures import keeps_state
from .preserving import preserved
from .snapshot import call_model, in_eval_mode, snapshot, unwrapped

_log = logging.getLogger(__name__)

# Of an output's largest value. A model may choose other kernels when it is exported, and those round differently.
_TOLERANCE = {"float16": 1e-2, "float32": 1e-4, "float64": 1e-8}
_REPEAT_SHARE = 0.01  # of that, for the same code on the same input
_TIPPED_SHARE = 1e-3  # of whole numbers, where rounding tips a near tie
_MANY_CALLS = 720_720_000  # a multiple of every usual period
_OFF = "To serve it all the same, give --no-check (check=False)."
_STOCK = frozenset(vars(nn.Module()))


class Differs(InputError):
    """The split model does not give the module's answers."""


def check(module: nn.Module, model: SplitModel, example: Sequence[Array], given: Sequence[Sequence[Array]]) -> None:
    """Run the example, the `given` inputs or a made-up one, and the example again. The module is left as it was."""
    module = unwrapped(module)
    if any(parameter.device.type != "cpu" for parameter in module.parameters()):
        module = snapshot(module, rebind=True)  # another processor would round differently
    structure = model.manifest.input_structure
    with preserved(module, parameters=True), torch.random.fork_rng(devices=[]), _as_exported(in_eval_mode(module)):
        pairs = [(example, run_module(module, structure, example))]
        pairs += [(arrays, _run_given(module, structure, arrays)) for arrays in given] or _made_up(
            module, model, example
        )
        before = _attributes(module)
        again = run_module(module, structure, example)
        changed = [key for key, value in _attributes(module).items() if not _same(before.get(key), value)]
        if how := difference(again, pairs[0][1], _REPEAT_SHARE):
            raise InputError(_unsteady(how, [name for name, _ in changed]))
        _check_counters(module, structure, example, again, changed)

    runner = TorchEngine(None, "cpu").serve(model)
    for arrays, expected in pairs:
        try:
            how = difference(model.finish(runner.run(0, arrays)), expected)
        except InputError as error:
            how = first_line(error)
        if how:
            held = f" It keeps {_some([name for name, _ in changed])} between calls." if changed else ""
            raise Differs(
                f"The split model does not give the module's answer ({how}).{held} Export froze a value that the "
                "module works out anew: one kept from an earlier call, passed through a global, or computed outside "
                f"torch. Compute it in forward, from the input. {_OFF}"
            )


def run_module(module: nn.Module, structure: Structure, arrays: Sequence[Array]) -> Outputs:
    """The module's own answer."""
    leaves: list[Any] = []
    with torch.inference_mode(False), torch.no_grad():
        tensors = (torch.from_numpy(array.copy(order="K")).clone() for array in arrays)
        found = Structure.of(call_model(module, structure.build(tensors)), leaves)
    return Outputs(found, [to_array(leaf).copy() for leaf in leaves])


def difference(got: Outputs, expected: Outputs, share: float = 1.0) -> str:
    """How two answers differ by more than this share of rounding, or "" if they do not."""
    if got.structure != expected.structure:
        return f"{got.structure!s:.80} instead of {expected.structure!s:.80}"
    for (name, wanted), array in zip(expected.named(), got.arrays, strict=True):
        if TensorSpec.of(array) != TensorSpec.of(wanted):
            return f"{name} is {TensorSpec.of(array)} instead of {TensorSpec.of(wanted)}"
        if wanted.dtype.kind != "f":
            if (count := np.count_nonzero(array != wanted)) > share * _TIPPED_SHARE * wanted.size:
                return f"{count} of the {wanted.size} values of {name} differ"
            continue
        largest = float(np.abs(wanted[np.isfinite(wanted)]).max(initial=0))
        off = ~np.isclose(array, wanted, 0, share * _TOLERANCE[wanted.dtype.name] * largest, equal_nan=True)
        if off.any():
            return f"{name} is off by {np.abs(array[off] - wanted[off]).max():.2g}, in values up to {largest:.2g}"
    return ""


@contextmanager
def unfused_attention() -> Iterator[None]:
    """Keeps PyTorch from the fused attention kernels, which cannot be exported."""
    fused = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        yield
    finally:
        torch.backends.mha.set_fastpath_enabled(fused)


@contextmanager
def _as_exported(module: nn.Module) -> Iterator[None]:
    """Runs attention as export sees it, and says where that is more than a matter of rounding."""
    padded = set()

    def watch(encoder: nn.Module, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> None:
        if keywords.get("src_key_padding_mask", arguments[2] if len(arguments) > 2 else None) is not None:
            padded.add(encoder)

    with ExitStack() as stack:
        for layer in module.modules():
            if isinstance(layer, nn.TransformerEncoder) and getattr(layer, "use_nested_tensor", False):
                stack.enter_context(layer.register_forward_pre_hook(watch, with_kwargs=True))
        if any(isinstance(layer, nn.MultiheadAttention) for layer in module.modules()):
            stack.enter_context(unfused_attention())
        yield
    if padded:
        _log.warning(
            "An nn.TransformerEncoder gets a padding mask. The split model computes the padded positions, as in "
            "training. Under no_grad PyTorch zeroes them instead, so the two differ wherever those positions are "
            "used, as in a mean. Build it with enable_nested_tensor=False to have one answer."
        )


def _run_given(module: nn.Module, structure: Structure, arrays: Sequence[Array]) -> Outputs:
    try:
        return run_module(module, structure, arrays)
    except Exception as error:  # the model's own code runs here
        raise InputError(
            f"The model fails on an input for the check: {first_line(error)}. Give one it takes."
        ) from None


def _made_up(module: nn.Module, model: SplitModel, example: Sequence[Array]) -> list[tuple[Sequence[Array], Outputs]]:
    """Another input that the module takes, and its answer. Shuffled values stay valid as tokens, masks or ranges."""
    manifest, rng = model.manifest, np.random.default_rng(0)
    varied = [
        rng.permuted(array.ravel()).reshape(array.shape)
        if array.size and (array != array.flat[0]).any()
        else random_array(TensorSpec.of(array), rng)
        for array in example
    ]
    floats_alone = [new if new.dtype.kind == "f" else old for new, old in zip(varied, example, strict=True)]
    pictures = [made_up_tensors(manifest, 1)] if manifest.preprocessing else []
    for arrays in (*pictures, varied, floats_alone, [varied[0], *example[1:]]):
        with suppress(Exception):
            return [(arrays, run_module(module, manifest.input_structure, arrays))]
    _log.warning("The model takes no made-up input, so it was checked on its example alone. Give --check-input.")
    return []


def _attributes(module: nn.Module) -> dict[tuple[str, tuple[nn.Module, str]], Any]:
    """What each submodule holds besides its parameters, by its full name and its place."""
    found = {}
    for path, owner in module.named_modules():
        for name, value in (*vars(owner).items(), *owner.named_buffers(recurse=False)):
            if isinstance(value, torch.Tensor) and value.layout == torch.strided:
                value = value.clone()
            elif isinstance(value, dict | list | deque):
                value = list(map(id, value.values() if isinstance(value, dict) else value))
            if name not in _STOCK:
                found[f"{path}.{name}".lstrip("."), (owner, name)] = value
    return found


def _same(before: Any, after: Any) -> bool:
    if isinstance(before, torch.Tensor) and isinstance(after, torch.Tensor):
        return torch.equal(before, after)
    return before is after or (type(before) is type(after) and type(after) in (int, float, list) and before == after)


def _check_counters(
    module: nn.Module,
    structure: Structure,
    example: Sequence[Array],
    expected: Outputs,
    changed: Sequence[tuple[str, tuple[nn.Module, str]]],
) -> None:
    """A count of calls may matter only after many of them, or at every tenth. So wind it forward."""
    values = {key: getattr(*key[1]) for key in changed}
    counters = {
        key: value
        for key, value in values.items()
        if type(value) is int or (torch.is_tensor(value) and value.numel() == 1)
    }
    for (_, place), value in counters.items():
        setattr(*place, torch.full_like(value, _MANY_CALLS - 1) if torch.is_tensor(value) else _MANY_CALLS - 1)
    for _ in range(2 if counters else 0):
        with suppress(LookupError):  # it counts the entries of something
            if how := difference(run_module(module, structure, example), expected, _REPEAT_SHARE):
                raise InputError(_unsteady(f"after many calls, {how}", [name for name, _ in counters]))


def _unsteady(how: str, names: Sequence[str]) -> str:
    start = f"The model gives another answer when it gets the same input again ({how})."
    if names:
        return f"{start} {keeps_state(_some(names))} {_OFF}"
    return f"{start} It draws random numbers, or keeps state in a global or a closure. Take those as inputs. {_OFF}"


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if names[4:] else "")
