"""What a solve does differently when it has `minima`: its algorithm, and its `Listing`."""

from collections.abc import Callable
from dataclasses import replace

from jabc._problem.evaluator import Evaluator
from jabc._problem.host.objective import unwrapped
from jabc._problem.minima import Minima
from jabc._problem.problem import SearchProblem
from jabc._problem.residuals import Residuals
from jabc._solve.setup.options import Options
from jabc._solve.step.listing import Listing
from jabc.algorithms._adaptive.algorithm import AdaptiveABC
from jabc.algorithms._memetic.colony import MemeticABC
from jabc.algorithms._searcher import Searcher
from jabc.algorithms._survey.colony import SurveyingABC


def wanted(options: Options) -> Minima | None:
    minima = options.minima
    return minima if minima is None or isinstance(minima, Minima) else Minima(minima)


def surveying(
    options: Options,
    problem: SearchProblem,
    algorithm: Searcher,
    evaluator_of: Callable[[Options], Evaluator],
) -> tuple[Searcher, Listing | None]:
    """The algorithm that lists minima in place of this one, and its listing."""
    if (minima := wanted(options)) is None:
        return algorithm, None
    listing = Listing(int(minima.count), "search")
    if algorithm._FITS:
        return algorithm, listing
    if problem.noisy or problem.space.orderings or problem.discrete is not None:
        raise ValueError(
            "minima needs exact values of real numbers, which noise, an ordering, an Integer and a "
            "Choice rule out: run several trials instead, and compare their answers"
        )
    if not (isinstance(algorithm, AdaptiveABC | MemeticABC) and algorithm._built_in):
        raise ValueError(
            f"{type(algorithm._as_given).__name__} cannot list minima: use the default algorithm, "
            'or "memetic"'
        )
    if minima.key is None:
        has_residuals = isinstance(options.fun, Residuals) and not options.host
        listing = replace(listing, by="residuals") if has_residuals else listing
    elif unwrapped(minima.key) == unwrapped(options.fun):  # Its values are known already.
        listing = replace(listing, by="value")
    else:
        as_fit = replace(
            options, fun=Residuals(minima.key), constraints=None, host=bool(options.host)
        )
        listing = replace(listing, by="key", key=evaluator_of(as_fit))
    exact = isinstance(algorithm, MemeticABC) and algorithm._exact
    return SurveyingABC(algorithm, listing.by != "search", problem.signature.limits, exact), listing
