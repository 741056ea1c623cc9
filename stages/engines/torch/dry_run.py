"""Runs a program on shapes alone, to refuse it before it can allocate or compute anything."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from ....base.errors import InputError, first_line
from ...manifest import MAX_MULTIPLY_ADDS
from ...program import MAX_LIST_LENGTH, Program
from ...specs import MAX_DIMENSIONS, MAX_TENSOR_BYTES, TensorSpec, extent
from .interpreter import Interpreter, Step
from .layout import Placer
from .work import RECURRENT, multiply_adds

MAX_WORKING_BYTES = 2**32
_MAX_CONVOLUTION_STRIDE = 4096
_META = torch.device("meta")


def dry_run(
    program: Program, inputs: Sequence[TensorSpec], weights: Mapping[str, TensorSpec], outputs: Sequence[TensorSpec]
) -> None:
    """Refuse a program that does not turn `inputs` into `outputs` within the limits, or that writes to its inputs."""
    if len(program.inputs) != len(inputs) or program.weights.keys() != weights.keys():
        raise InputError("The program takes other tensors than the manifest lists.")
    specs = [*inputs, *(weights[name] for name in program.weights)]
    placers = list(map(Placer, specs, [*program.inputs, *program.weights.values()]))
    interpreter = Interpreter(program, _META)
    # Tensors made in inference mode do not count writes.
    with torch.inference_mode(False), torch.no_grad():
        given = [placer.empty(_META) for placer in placers]
        values: list[Any] = list(given)
        memory = _Memory()
        for tensor in given:
            memory.hold(tensor)
        work = 0
        for step in interpreter.steps:
            results, step_work = _dry_run_step(step, values)
            work += step_work
            for result in results:
                memory.hold(result)
                values.append(result)
            for number in step.frees:
                if number >= len(given):
                    memory.release(values[number])
    if work > MAX_MULTIPLY_ADDS:
        raise InputError(f"The program takes over {MAX_MULTIPLY_ADDS:.0e} multiply-adds.")
    if any(tensor._version for tensor in given):
        raise InputError("The program writes to its inputs or weights.")
    returned = [(values[number].dtype, values[number].shape) for number in program.outputs]
    if returned != [(getattr(torch, spec.dtype), spec.shape) for spec in outputs]:
        raise InputError("The program returns other tensors than the manifest lists.")


def _dry_run_step(step: Step, values: list[Any]) -> tuple[Sequence[torch.Tensor], int]:
    positional, keywords = step.bind(values)
    arguments = dict(zip(step.names, positional, strict=True)) | keywords
    try:
        if _repeats(step.name, arguments) > MAX_LIST_LENGTH:
            raise ValueError(f"over {MAX_LIST_LENGTH} pieces or steps")
        _check_kernel_assumptions(step.name, arguments)
        with _SizeGuard():  # type: ignore[no-untyped-call]
            result = _shape_only(step, positional, keywords)
        # Arithmetic on plain numbers gives a real tensor, from which a real and huge one could be made.
        results = [tensor.to(_META) for tensor in (result if step.returns_many else [result])]
        if len(results) != step.result_count:
            raise ValueError(f"{len(results)} results, not {step.result_count}")
        return results, multiply_adds(step.name, arguments, results[0])
    except Exception as error:  # torch raises many types for a bad call
        raise InputError(f"{step.name} fails ({first_line(error)}).") from None


def _check_kernel_assumptions(operator: str, arguments: Mapping[str, Any]) -> None:
    """Refuse calls that pass torch's own checks, and then crash its CPU kernels."""
    if operator.startswith("conv") and torch.tensor(arguments.get("stride", 1)).gt(_MAX_CONVOLUTION_STRIDE).any():
        raise ValueError(f"a stride of over {_MAX_CONVOLUTION_STRIDE}")
    if operator.startswith("_weight_norm."):
        direction, length, dim = arguments["v"], arguments["g"], arguments.get("dim", 0)
        if not direction.numel() or length.numel() != (1 if dim == -1 else direction.shape[dim]):
            raise ValueError("not one length for each direction")


def _shape_only(step: Step, positional: list[Any], keywords: dict[str, Any]) -> Any:
    # Convolution and attention lay out their results differently here, so a view that is valid on real tensors
    # may need a copy. Views of inputs and weights, which are the ones that must not be written, are exact.
    if step.name == "view.default":
        return positional[0].reshape(positional[1])
    if step.name == "view_as.default":
        return positional[0].reshape_as(positional[1])
    if step.name.partition(".")[0] in RECURRENT and "batch_first" in step.names:
        # One time step shows the shapes. Each of them takes milliseconds here.
        axis = int(positional[step.names.index("batch_first")])
        output, *states = step.function(positional[0].narrow(axis, 0, 1), *positional[1:], **keywords)
        return output.new_empty(*positional[0].shape[:2], output.shape[2]), *states
    # These two look at values, even here.
    if step.name.startswith("fake_quantize"):
        return torch.empty_like(positional[0])
    if step.name == "istft.default":
        given = dict(zip(step.names, positional, strict=True)) | keywords
        spectrum, size = given["self"], given["n_fft"]
        length = (given.get("hop_length") or size // 4) * (spectrum.shape[-1] - 1) + size
        length = given.get("length") or length - 2 * (size // 2) * given.get("center", True)
        return (spectrum if given.get("return_complex") else spectrum.real).new_empty(*spectrum.shape[:-2], length)
    return step.function(*positional, **keywords)


def _repeats(operator: str, arguments: Mapping[str, Any]) -> int:
    """How many pieces or time steps a call makes, each of which costs time and memory even without data."""
    family = operator.partition(".")[0]
    if family in RECURRENT:
        return int(arguments["input"].shape[int(arguments["batch_first"])])
    if family == "unbind" or operator == "split.Tensor":
        return int(arguments["self"].shape[arguments.get("dim", 0)] // max(arguments.get("split_size", 1), 1))
    return int(arguments.get("chunks", arguments.get("sections", 0)))


class _SizeGuard(TorchDispatchMode):
    """Sees every tensor that is made, also inside operators such as attention and einsum."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for tensor in result if isinstance(result, tuple | list) else [result]:
            if isinstance(tensor, torch.Tensor) and (
                tensor.ndim > MAX_DIMENSIONS or extent(tensor.shape) * tensor.element_size() > MAX_TENSOR_BYTES
            ):
                raise ValueError(
                    f"it makes a tensor of over {MAX_TENSOR_BYTES >> 30} GiB or {MAX_DIMENSIONS} dimensions"
                )
        return result


class _Memory:
    """Adds up the storage in use. Views share theirs, and keep all of it alive."""

    def __init__(self) -> None:
        self._holders: Counter[torch.UntypedStorage] = Counter()
        self._size_bytes = 0

    def hold(self, tensor: torch.Tensor) -> None:
        storage = tensor.untyped_storage()
        self._size_bytes += 0 if self._holders[storage] else storage.nbytes()
        self._holders[storage] += 1
        if self._size_bytes > MAX_WORKING_BYTES:
            raise InputError(f"The program needs over {MAX_WORKING_BYTES >> 30} GiB at once.")

    def release(self, tensor: torch.Tensor) -> None:
        storage = tensor.untyped_storage()
        self._holders[storage] -= 1
        self._size_bytes -= 0 if self._holders[storage] else storage.nbytes()
