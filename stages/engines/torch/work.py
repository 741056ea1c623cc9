"""Counts the multiply-adds of a call. As in the paper, nothing else counts as work."""

import math
import re
from collections.abc import Mapping
from typing import Any

import torch

RECURRENT = ("lstm", "gru", "rnn_tanh", "rnn_relu")
_LEFT_FACTORS = {
    "linear": "input",
    "matmul": "self",
    "mm": "self",
    "bmm": "self",
    "mv": "self",
    "dot": "self",
    "vdot": "self",
    "addmm": "mat1",
    "addmv": "mat",
    "baddbmm": "batch1",
    "cdist": "x1",
}


def multiply_adds(operator: str, arguments: Mapping[str, Any], result: torch.Tensor) -> int:
    """The work of one call, from its arguments by name and its first result."""
    family = operator.partition(".")[0].removesuffix("_")
    if family in _LEFT_FACTORS:
        return result.numel() * int(arguments[_LEFT_FACTORS[family]].shape[-1])
    if family.startswith("conv"):
        transposed = "transpose" in family or arguments.get("transposed")
        return int((arguments["input"] if transposed else result).numel() * math.prod(arguments["weight"].shape[1:]))
    if family == "bilinear":
        return result.numel() * int(math.prod(arguments["weight"].shape[1:]))
    if family == "scaled_dot_product_attention":
        keys, width = arguments["key"].shape[-2:]
        return int(math.prod(result.shape[:-1]) * keys * (width + result.shape[-1]))
    if family.removesuffix("_cell") in RECURRENT:
        matrices = arguments["params"] if family in RECURRENT else (arguments["w_ih"], arguments["w_hh"])
        return int(math.prod(result.shape[:-1]) * sum(matrix.numel() for matrix in matrices if matrix.ndim == 2))
    if family == "tensordot":
        return result.numel() * int(math.prod(arguments["self"].shape[dim] for dim in arguments["dims_self"]))
    if family == "einsum" and len(arguments["tensors"]) > 1:
        return _einsum(arguments["equation"], arguments["tensors"])
    return 0


def _einsum(equation: str, tensors: list[torch.Tensor]) -> int:
    """Operands are contracted from left to right, and an index goes once nothing later needs it."""
    left, _, output = equation.replace(" ", "").partition("->")
    terms = []
    for term, tensor in zip(left.split(","), tensors, strict=True):
        before, after = re.fullmatch(r"(\w*)\.*(\w*)", term).groups()  # type: ignore[union-attr]
        batch = [f".{place}" for place in range(tensor.ndim - len(before) - len(after), 0, -1)]
        terms.append(dict(zip([*before, *batch, *after], tensor.shape, strict=True)))
    total, held = 0, terms[0]
    for position, sizes in enumerate(terms[1:], 2):
        held = {index: max(held.get(index, 1), sizes.get(index, 1)) for index in held | sizes}
        total += math.prod(held.values())
        needed = set(output).union(*terms[position:])
        held = {index: size for index, size in held.items() if index in needed or index.startswith(".")}
    return total
