"""Costs, SNR distributions, stopping rules and placement. Describe a `Problem`, and `solve` it for a `Plan`.

The method is that of Yan, Bi and Zhang, "Optimal Model Placement and Online Model Splitting for Device-Edge
Co-Inference".
"""

from .channel import Channel, History, Radio, Reading
from .distributions import Constant, Empirical, LogNormal, Nakagami, Rayleigh, Rician, SnrDistribution
from .placement import solve
from .plan import Plan
from .problem import Objective, Problem
from .profile import Profile
from .rules import Rule, ThresholdRule
from .scenario import Layer, LayerTable, PaperScenario, PathLoss
from .scipy_import import from_scipy

__all__ = [
    "Channel",
    "Constant",
    "Empirical",
    "History",
    "Layer",
    "LayerTable",
    "LogNormal",
    "Nakagami",
    "Objective",
    "PaperScenario",
    "PathLoss",
    "Plan",
    "Problem",
    "Profile",
    "Radio",
    "Rayleigh",
    "Reading",
    "Rician",
    "Rule",
    "SnrDistribution",
    "ThresholdRule",
    "from_scipy",
    "solve",
]
