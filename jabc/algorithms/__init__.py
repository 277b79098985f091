"""The optimization algorithms, and the names by which `minimize` and studies know them.

Each is a set of pure functions (init, ask, tell) for one trial, and knows nothing of the objective,
of batches or of devices. `_base.py` has what they share, and `_de.py` is the shortest example.
"""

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
