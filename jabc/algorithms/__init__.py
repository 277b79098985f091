"""The algorithms, by name."""

from jabc.algorithms._adaptive.algorithm import AdaptiveABC
from jabc.algorithms._base import Algorithm
from jabc.algorithms._colony.combinatorial import CombinatorialABC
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
from jabc.algorithms._memetic.colony import MemeticABC
from jabc.algorithms._pso import PSO

__all__ = ["ALGORITHMS"]

ALGORITHMS: dict[str, type[Algorithm]] = {
    "abc": ABC,
    "hybrid": HybridABC,
    "adaptive": AdaptiveABC,
    "memetic": MemeticABC,
    "de": DE,
    "pso": PSO,
    "gbest": GbestABC,
    "best-so-far": BestSoFarABC,
    "modified": ModifiedABC,
    "chaotic": ChaoticABC,
    "modification-rate": ModificationRateABC,
    "quick": QuickABC,
    "combinatorial": CombinatorialABC,
}
