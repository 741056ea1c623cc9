"""Makes an untrained network a fair witness: one whose every layer shows in an output that follows the input.

As initialised, many networks return zeros or nearly the same numbers for any input, so a broken split would pass.
"""

from typing import Any

import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.conv import _ConvNd

from ...stages.export.failures import wrong_input
from ...stages.export.snapshot import call_model, in_eval_mode
from ...stages.structure import Structure

# Layer scales start at 1e-4 or less, which hides a whole residual branch.
_FAINT = 1e-3
_BRANCH_SCALE = 0.2


def make_witness(model: nn.Module, example: Any, redraw: bool) -> None:
    """Rescale the weights that would hide something, and set batch-norm statistics from a pass over `example`.

    `redraw` first initialises every layer afresh, for a model that may have come with trained weights.
    """
    in_eval_mode(model)
    inputs: list[torch.Tensor] = []
    structure = Structure.of(example, inputs)
    for module in model.modules():
        if redraw and callable(reset := getattr(module, "reset_parameters", None)):
            reset()
    norms = [module for module in model.modules() if isinstance(module, _BatchNorm) and module.track_running_stats]
    hooks = [norm.register_forward_pre_hook(_adopt_statistics) for norm in norms]
    try:
        with torch.no_grad():
            for name, parameter in model.named_parameters():
                if parameter.is_floating_point() and parameter.numel() and "bias" not in name:
                    _wake(parameter)
            for module in model.modules():
                if isinstance(module, nn.Linear | _ConvNd):
                    _keep_signal(module.weight)
            if norms:
                call_model(model, structure.build(tensor.clone() for tensor in inputs))
    except Exception as error:  # the model's own code runs here
        raise wrong_input(error, inputs) from None
    finally:
        for hook in hooks:
            hook.remove()


def _wake(parameter: torch.Tensor) -> None:
    if max(parameter.max(), -parameter.min()) < _FAINT:
        parameter.uniform_(_BRANCH_SCALE / 2, _BRANCH_SCALE)
        if parameter.squeeze().ndim > 1:
            parameter *= torch.randn_like(parameter)


def _keep_signal(weight: torch.Tensor) -> None:
    """PyTorch's default shrinks the signal at each layer until only the biases are left; He's scale keeps it."""
    if weight.numel() > 1 and (spread := weight.flatten()[:65536].std()) > 0:
        weight *= (2 / weight[0].numel()) ** 0.5 / spread


def _adopt_statistics(norm: _BatchNorm, arguments: tuple[torch.Tensor, ...]) -> None:
    assert norm.running_mean is not None and norm.running_var is not None
    channels = arguments[0].transpose(0, 1).flatten(1)
    if channels.shape[1] < 16:  # too few values for a mean: subtracting it would leave nothing
        norm.running_var.fill_(channels.square().mean().clamp_min(1e-6))
        return
    variance = channels.var(1)
    norm.running_mean.copy_(channels.mean(1))
    # A channel that is nearly constant on this input must not be amplified without bound on the next.
    norm.running_var.copy_(variance + variance.mean())
