"""Bee colony optimizers in JAX."""

from importlib.metadata import version

from jabc._common import pickles as _pickles
from jabc._problem.host.simulator import Simulator
from jabc._problem.minima import Minima
from jabc._problem.residuals import Residuals
from jabc._solve.answer.result import Result
from jabc._solve.least_squares import least_squares
from jabc._solve.minimize import maximize, minimize
from jabc._solve.run import Run
from jabc._solve.step.stopping import Status
from jabc._space.bounds import Box
from jabc._space.each import Each
from jabc._space.orderings import Permutation
from jabc._space.parameters import Choice, Integer, Real
from jabc.algorithms._adaptive.algorithm import AdaptiveABC
from jabc.algorithms._colony.bee import Bee
from jabc.algorithms._colony.combinatorial import CombinatorialABC
from jabc.algorithms._colony.cycle import Colony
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

__version__ = version("jabc")

__all__ = [
    "ABC",
    "DE",
    "PSO",
    "AdaptiveABC",
    "Bee",
    "BestSoFarABC",
    "Box",
    "ChaoticABC",
    "Choice",
    "Colony",
    "CombinatorialABC",
    "Each",
    "GbestABC",
    "HybridABC",
    "Integer",
    "MemeticABC",
    "Minima",
    "ModificationRateABC",
    "ModifiedABC",
    "Permutation",
    "QuickABC",
    "Real",
    "Residuals",
    "Result",
    "Run",
    "Simulator",
    "Status",
    "least_squares",
    "maximize",
    "minimize",
]

_restore = _pickles.restore
# A pickled `State` or `Simulator` holds the classes of these modules.
_pickles.by_bare_name(
    __name__, __all__, ("algorithms", "_space", "_numerics", "_jax.partition", "_problem.host")
)
_pickles.alias(
    __name__,
    {name: {} for name in ("_result", "_space", "_problem.call", "_problem.journal")}
    | {f"_core.{name}": {} for name in ("layout", "lbfgs", "partition", "scale", "space")}
    | {f"algorithms.{name}": {} for name in ("_abc", "_adaptive", "_variants")}
    | {
        "_core.menu": {"Menu": "ChoiceOptions"},
        "_problem.ledger": {"Ledger": "CallCache"},
        "algorithms._adaptive.crew": {"Crew": "AdaptivePopulation"},
        "algorithms._memetic.colony": {"Hive": "MemeticPopulation"},
        "algorithms._memetic.descent": {"Bee": "DescendingBee"},
        "algorithms._pso": {"Swarm": "Particles"},
    },
)
