"""How an edge computes, and what it allows."""

from dataclasses import dataclass, field
from typing import Literal

from ..base.errors import InputError
from ..models.timing import MachineProfile
from .limits import Limits

DEFAULT_USES = 1000.0
MAX_BATCH = 64
Uses = float | Literal["auto"]


@dataclass(frozen=True, kw_only=True)
class EdgeSettings:
    """The arguments that EdgeServer and each of RayEdge's replicas share."""

    uses: Uses
    engine: str
    threads: int | None
    workers: int
    batch: int
    torch_device: str
    profile: MachineProfile | None
    limits: Limits
    token: str | None = field(repr=False)

    def __post_init__(self) -> None:
        if self.uses != "auto" and not (isinstance(self.uses, int | float) and self.uses >= 1):
            raise InputError(f"uses is {self.uses!r}. Give a number of at least 1, math.inf or 'auto'.")
        if self.workers < 1:
            raise InputError(f"workers is {self.workers}. Give at least 1.")
        if not 1 <= self.batch <= MAX_BATCH:
            raise InputError(f"batch is {self.batch}. Give 1 to {MAX_BATCH}.")
        if self.batch > 1 and self.engine != "torch":
            raise InputError("Only the torch engine can batch. Use --engine torch, or drop --batch.")
