"""Tensors that stand in for whatever depends on the input, and object when their values are needed."""

import sys
import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

_DESCRIBING = """
    shape size dim ndim ndimension numel nelement __len__ dtype device layout stride element_size type requires_grad
    is_floating_point is_complex is_contiguous is_nested is_sparse is_quantized is_cuda is_cpu is_mps is_meta __hash__
"""
_DESCRIPTIONS = frozenset(_DESCRIBING.split())
_BORROWERS = ("to", "type_as", "expand_as", "view_as", "reshape_as")  # take only the kind of their second tensor
_UNPACKING = ("__getitem__", "unbind", "__iter__")
_SHAPED_BY_VALUES = ("nonzero", "masked_select", "unique", "nms")
_QUESTIONS = ("__bool__", "__int__", "__float__", "__index__", "item", "tolist", "equal", "allclose")
BLANKS = -1  # a key in a deep copy's memo, under which each placeholder's blank is listed

_this_thread = threading.local()

Answers = dict[tuple[object, int], list[Any]]


class NeedsValues(BaseException):
    """The model wanted a placeholder's values. It is no Exception, so that the model's own handlers let it pass."""


class Placeholder(torch.Tensor):
    """Has a true shape and meaningless values. Whatever is computed from one is one too."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        name = func.__self__.__name__ if name == "__get__" else name
        first, *rest = tree_leaves((args, kwargs))
        first_alone = not any(isinstance(item, cls) for item in rest)
        with torch._C.DisableTorchFunctionSubclass():
            makes_alike = first_alone and (name.endswith("_like") or name.startswith("new_"))
            describes = name in _DESCRIPTIONS and not (name == "type" and rest)
            if describes or makes_alike or (name in _BORROWERS and not isinstance(first, cls)):
                return func(*args, **kwargs)
            if getattr(_this_thread, "shapes_only", False) and not (name in _UNPACKING and first_alone):
                raise NeedsValues
            by_mask = name == "__getitem__" and any(isinstance(one, cls) and one.dtype == torch.bool for one in rest)
            if by_mask or name in _SHAPED_BY_VALUES or (name == "where" and not rest):
                raise NeedsValues
            result = func(*args, **kwargs)
            if not all(isinstance(one, torch.Tensor | None) for one in tree_leaves(result)) and name != "__iter__":
                raise NeedsValues
            in_place = name == "__setitem__" or (result is first and name != "broadcast_tensors")
            for written in tree_leaves([first if in_place else None, kwargs.get("out")]):
                for tensor in () if written is None else (written, written._base):
                    if type(tensor) is torch.Tensor:
                        tensor.__class__ = cls
            return tree_map_only(torch.Tensor, lambda one: one if type(one) is cls else one.as_subclass(cls), result)

    def __deepcopy__(self, memo: dict[int, Any]) -> torch.Tensor:
        """A blank: a tensor of the same kind that takes no memory."""
        blank = torch.empty(self.shape, dtype=self.dtype, device="meta")
        memo.setdefault(BLANKS, []).append(blank)
        return blank

    def __repr__(self, **_: object) -> str:  # type: ignore[override]
        return f"placeholder of {tuple(self.shape)}"


def placeholder(like: torch.Tensor) -> torch.Tensor:
    """A placeholder of this shape and type."""
    return torch.zeros(like.shape, dtype=like.dtype).as_subclass(Placeholder)


@contextmanager
def shapes_only() -> Iterator[None]:
    """Within this, on this thread, nothing may be computed from a placeholder."""
    _this_thread.shapes_only = True
    try:
        yield
    finally:
        _this_thread.shapes_only = False


class ConstantChecks(TorchFunctionMode):
    """Handles questions such as `if (std == 0).any()`, which the exporter takes for control flow on the data.

    In a run on placeholders it notes each answer by its place in the code. Given those `answers`, it repeats them.
    """

    def __init__(self, answers: Answers | None = None) -> None:
        super().__init__()
        self.noted: Answers = defaultdict(list)
        self._left = None if answers is None else {place: list(values) for place, values in answers.items()}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") not in _QUESTIONS:
            return func(*args, **(kwargs or {}))
        frame = sys._getframe(1)
        place = (frame.f_code, frame.f_lasti)
        if self._left and self._left.get(place):
            return self._left[place].pop(0)
        self.noted[place].append(answer := func(*args, **(kwargs or {})))
        return answer
