"""Bee colony optimizers in JAX."""

from importlib.metadata import version

from jabc._core.space import Box
from jabc._solve.minimize import maximize, minimize
from jabc._solve.result import Result, Status
from jabc.algorithms._adaptive.plan import AdaptiveABC
from jabc.algorithms._colony.paper import ABC, HybridABC
from jabc.algorithms._colony.variants import (
    BestSoFarABC,
    ChaoticABC,
    GbestABC,
    ModificationRateABC,
    ModifiedABC,
    QuickABC,
)
from jabc.algorithms._de import DE
from jabc.algorithms._pso import PSO

__version__ = version("jabc")

__all__ = [
    "ABC",
    "DE",
    "PSO",
    "AdaptiveABC",
    "BestSoFarABC",
    "Box",
    "ChaoticABC",
    "GbestABC",
    "HybridABC",
    "ModificationRateABC",
    "ModifiedABC",
    "Result",
    "Status",
    "maximize",
    "minimize",
]
