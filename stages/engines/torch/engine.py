"""The bit-exact engine: each stage makes the ATen calls that the unsplit model makes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress

import numpy as np
import torch

from ....base.errors import InputError, first_line
from ....base.forks import used_before_fork
from ...manifest import Manifest
from ...model import SplitModel
from ...program import Program, read_program
from ...specs import Array, check_arrays
from ...weights import check_weights
from ..interface import FAILED_ON_INPUT, Engine, Runner, Stage
from .dry_run import dry_run
from .interpreter import Interpreter
from .layout import Placer


class TorchEngine(Engine):
    """Runs stages with PyTorch."""

    name = "torch"

    def __init__(self, threads: int | None, device: str) -> None:
        try:
            self._device = torch.device(device)
            torch.zeros(1, device=self._device).cpu()
        except Exception as error:  # the type depends on the backend
            raise InputError(f"PyTorch cannot use the device {device!r} ({first_line(error)}). Use cpu.") from None
        if used_before_fork("torch"):  # OpenMP would wait for ever for its parent's threads
            threads = 1
        if threads is not None:
            torch.set_num_threads(threads)

    def load(self, manifest: Manifest, index: int, program: bytes | memoryview, weights: Mapping[str, Array]) -> Stage:
        """One stage, after its program has had a dry run on shapes alone."""
        stage = manifest.stages[index]
        try:
            checked = read_program(program)
            dry_run(checked, manifest.cuts[index], stage.weight_specs, manifest.cuts[index + 1])
            check_weights(weights, stage)
            return _TorchStage(manifest, index, checked, weights, self._device)
        except (InputError, RuntimeError, MemoryError) as error:
            raise InputError(
                f"Stage {stage.name} is refused: {first_line(error)}. "
                "Check that the edge is yours, and that both ends run the same splitwire."
            ) from None

    def serve(self, model: SplitModel) -> "TorchRunner":
        """Every stage. The programs had their dry run when the model was cut."""
        programs = [read_program(model.blob(stage.program.digest)) for stage in model.manifest.stages]
        return TorchRunner(
            [
                _TorchStage(model.manifest, index, program, model.weights(index), self._device)
                for index, program in enumerate(programs)
            ]
        )


class TorchRunner(Runner):
    """All the stages, as functions that torch can also batch and differentiate."""

    stages: Sequence["_TorchStage"]

    def run_together(self, index: int, batch: Sequence[Sequence[Array]]) -> list[list[Array]]:
        """One stage on several inputs. Its program has fixed shapes, so `vmap` adds the dimension."""
        return self.stages[index].together(batch)

    def gradients(
        self, cuts: Sequence[int], arrays: Sequence[Array], weigh: Callable[[list[Array]], list[Array]]
    ) -> dict[int, tuple[Array, Array]]:
        """For an input of the model, the tensor and its gradient at each of these cuts, which have one tensor each.

        It is that of the outputs, summed with the weights that `weigh` gives for them. Cuts from which torch cannot
        differentiate are left out.
        """
        done = 0
        for place, first in enumerate(cuts):
            for stage in self.stages[done:first]:
                arrays = stage(arrays)
            done = first
            with suppress(RuntimeError, ValueError), torch.enable_grad():
                return self._gradients(cuts[place:], arrays[0], weigh)
        return {}

    def _gradients(
        self, cuts: Sequence[int], array: Array, weigh: Callable[[list[Array]], list[Array]]
    ) -> dict[int, tuple[Array, Array]]:
        tensors, watched = [torch.tensor(array)], {}
        for cut in range(cuts[0], len(self.stages) + 1):
            if cut in cuts:
                watched[cut] = tensors[0].requires_grad_()
            if cut < len(self.stages):
                tensors = self.stages[cut].compute(tensors)
        weights = weigh([tensor.numpy(force=True) for tensor in tensors])
        terms = [(tensor * torch.tensor(weight)).sum() for tensor, weight in zip(tensors, weights, strict=True)]
        slopes = torch.autograd.grad([term for term in terms if term.requires_grad], list(watched.values()))
        pairs = zip(watched.items(), slopes, strict=True)
        return {cut: (tensor.numpy(force=True), slope.numpy()) for (cut, tensor), slope in pairs}


class _TorchStage:
    def __init__(
        self, manifest: Manifest, index: int, program: Program, weights: Mapping[str, Array], device: torch.device
    ) -> None:
        stage = manifest.stages[index]
        self._title = f"Stage {stage.name}"
        self._device = device
        self._specs = manifest.cuts[index]
        self._placers = list(map(Placer, self._specs, program.inputs))
        self._interpreter = Interpreter(program, device)
        with torch.inference_mode(False):
            self._weights = [
                Placer(stage.weight_specs[name], layout).place(weights[name], device)
                for name, layout in program.weights.items()
            ]

    def compute(self, inputs: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        return self._interpreter(inputs, self._weights)

    def __call__(self, arrays: Sequence[Array]) -> list[Array]:
        check_arrays(arrays, self._specs, self._title)
        inputs = (placer.place(array, self._device) for placer, array in zip(self._placers, arrays, strict=True))
        return self._run(self.compute, inputs)

    def together(self, batch: Sequence[Sequence[Array]]) -> list[list[Array]]:
        for arrays in batch:
            check_arrays(arrays, self._specs, self._title)
        inputs = (torch.from_numpy(np.stack(arrays)).to(self._device) for arrays in zip(*batch, strict=True))
        outputs = self._run(torch.vmap(self.compute), inputs)
        return [[output[member, ...] for output in outputs] for member in range(len(batch))]

    def _run(self, function: Callable[..., list[torch.Tensor]], inputs: Iterable[torch.Tensor]) -> list[Array]:
        torch.get_num_threads()  # makes a new thread adopt the process's thread count before its first kernel
        try:
            with torch.no_grad():
                return [tensor.numpy(force=True) for tensor in function(list(inputs))]
        except Exception as error:  # torch raises many types, for an index out of range or a failed allocation
            raise InputError(f"{self._title} {FAILED_ON_INPUT}: {first_line(error)}. Check its values.") from None
