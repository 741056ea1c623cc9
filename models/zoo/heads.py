"""The heads of a fine-tuned network, rebuilt from what its checkpoint tells of them."""

import re
from collections.abc import Mapping, Set

import torch
from torch import nn

# Layers of torchvision's further heads, which fine-tuning often leaves at another size than the main head implies.
_SIDE_LAYER = re.compile(r"aux_classifier\.4|AuxLogits\.fc|aux[12]\.fc2|roi_heads\.mask_predictor\.\w+")


def fit_heads(model: nn.Module, state: Mapping[str, torch.Tensor], listed: Set[str]) -> str | None:
    """Gives the heads the form that they were saved in, but for the number of classes. Names one that is a guess.

    `listed` names the saved network's layers, those without weights too. It is empty if the file does not tell.
    """
    layers = dict(model.named_modules())
    for name in filter(_SIDE_LAYER.fullmatch, layers):
        _replace_classifier(model, name, state, listed)
        for place in (name, f"{name}.0", f"{name}.1"):
            if (weight := state.get(f"{place}.weight")) is not None:
                _resize(dict(model.named_modules()).get(place), weight.shape)
    name = next((name for name in reversed(layers) if isinstance(layers[name], nn.Linear)), "")
    while name and not _replace_classifier(model, name, state, listed):
        name = name.rpartition(".")[0]
    return name if name and f"{name}.1.weight" in state else None


def class_count(state: Mapping[str, torch.Tensor], expected: Mapping[str, torch.Tensor], usual: int) -> int | None:
    """The number of classes, if the last layer that differs from the model's has another number of outputs."""
    matrices = [key for key, tensor in expected.items() if tensor.ndim > 1 and key in state]
    for key in reversed(matrices):
        saved, own = state[key].shape, expected[key].shape
        if saved[1:] == own[1:] and saved[0] != own[0]:
            # A detector's head has several outputs for each class.
            each = own[0] // usual if usual and own[0] % usual == 0 else 1 if key == matrices[-1] else 0
            return saved[0] // each or None if each and saved[0] % each == 0 else None
    return None


def head_mismatches(model: nn.Module, listed: Set[str]) -> list[str]:
    """How the main head differs from the saved one in layers that no key betrays, such as a final softmax."""
    last = next((key for key in reversed(model.state_dict()) if not key.startswith("aux")), "")
    problems = []
    # Only around the last weights: deeper down, a library's versions differ in such layers and still compute the same.
    for name, part in model.named_modules():
        if isinstance(part, nn.Sequential) and last.startswith(f"{name}.") and last.rpartition(".")[0] in listed:
            saved, own = numbered(listed, name), numbered({f"{name}.{child}" for child in part._modules}, name)
            if saved != own:
                problems.append(
                    f"its {name} has {len(saved)} layers, not {len(own)}, and the file does not say what those without "
                    "weights are"
                )
    return problems


def numbered(listed: Set[str], name: str) -> set[str]:
    """The layers of the Sequential with this name."""
    return {layer for layer in listed if layer.rpartition(".")[0] == name and layer.rpartition(".")[2].isdigit()}


def _replace_classifier(model: nn.Module, name: str, state: Mapping[str, torch.Tensor], listed: Set[str]) -> bool:
    """Makes a part a Linear, bare or in a Sequential, if it was saved as one and is something else."""
    part = model.get_submodule(name)
    saved = {key.removeprefix(f"{name}.") for key in state if key.startswith(f"{name}.")}
    leaves = [one for one in part.modules() if not list(one.children()) and not isinstance(one, nn.Dropout)]
    linear = [one for one in leaves if isinstance(one, nn.Linear)]
    # A part that starts by pooling or flattening needs more than that in its place.
    if saved == set(part.state_dict()) or not linear or leaves[0] is not linear[0]:
        return False
    layer = nn.Linear(linear[0].in_features, linear[-1].out_features)
    if saved == {"weight", "bias"}:
        model.set_submodule(name, layer)
    elif saved == {"1.weight", "1.bias"}:
        model.set_submodule(name, nn.Sequential(nn.Dropout(), layer))
    elif saved == {"0.weight", "0.bias"} and f"{name}.0" in listed:  # unlisted, it most likely had a softmax after it
        model.set_submodule(name, nn.Sequential(layer))
    else:
        return False
    return True


def _resize(layer: nn.Module | None, shape: torch.Size) -> None:
    """Gives a layer the channels of a saved weight. Another kernel is left to be refused: its padding is unknown."""
    if not isinstance(layer, nn.Linear | nn.Conv2d | nn.ConvTranspose2d):
        return
    if len(shape) != layer.weight.ndim or shape[2:] != layer.weight.shape[2:]:
        return
    outputs, inputs = (shape[1], shape[0]) if isinstance(layer, nn.ConvTranspose2d) else (shape[0], shape[1])
    layer.weight, layer.bias = nn.Parameter(torch.zeros(shape)), nn.Parameter(torch.zeros(outputs))
    if isinstance(layer, nn.Linear):
        layer.in_features, layer.out_features = inputs, outputs
    else:
        layer.in_channels, layer.out_channels = inputs, outputs
