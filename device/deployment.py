"""What an inference runs on."""

from dataclasses import dataclass

from ..payloads.delivery import HeldStage
from ..protos.offer import Offer
from .estimator import Estimator
from .replanner import IssuedPlan


@dataclass(frozen=True)
class Deployment:
    """A model version, a plan, and exactly the stages that it places. An inference keeps one, so versions never mix."""

    offer: Offer
    estimator: Estimator
    issued: IssuedPlan
    stages: tuple[HeldStage, ...] = ()
