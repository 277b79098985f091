"""Tells whether a saved run is of the same problem as the `Run` that would load it.

A file holds no code, so the user builds the run again. If any argument or function differed, the
stored state would carry on a search for something else, in silence.
"""

from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from jabc._fingerprint import fingerprint
from jabc._fingerprint.evidence import Evidence, Verdict, differences, spelled
from jabc._fingerprint.settings import settings_of
from jabc._jax.partition import to_numpy
from jabc._problem.constraints import excess
from jabc._solve.saved.change_detection import Found, KnownAlgorithm, KnownProblem
from jabc._solve.saved.known_each import KnownEach
from jabc._solve.setup.request import Request


class Identity:
    """A run's arguments as plain data, and the evidence of its problem and its algorithm."""

    def __init__(self, request: Request) -> None:
        self._request, problem = request, request.search.problem
        self._code = problem.objective.code()
        self._problem = self._known(0)
        self._each = KnownEach(request.per_problem, problem.objective, problem.space.layout.scale)
        self._algorithms: dict[int, KnownAlgorithm] = {}  # by the budget that they plan for

    @cached_property
    def arguments(self) -> dict[str, object]:
        search = self._request.search
        optimizer = search.polish and search.polish.optimizer
        target = None if search.target == -np.inf else search.problem.sign * search.target
        history = len(search.checkpoints) if self._request.even_history else search.checkpoints
        high, low = map(int, to_numpy(search.key))
        settings = settings_of(search.algorithm._as_given)
        return self._problem.arguments | {
            "target": spelled(target),
            **self._each.arguments,
            "tol": spelled(search.tol),
            "minima": search.listing and f"{search.listing.count}, by {search.listing.by}",
            "history": spelled(history),
            "max_evals": int(search.max_evals),
            "trials": self._request.trials,
            "seed": high << 32 | low,
            "polish": "optax" if optimizer else search.polish is not None,
            **{f"the algorithm's {name}": value for name, value in settings.items()},
        }

    def evidence(self) -> dict[str, Evidence]:
        evidence = {"problem": self._problem.evidence()} | self._each.evidence()
        if algorithm := self._algorithm(int(self._request.search.max_evals)):
            evidence["algorithm"] = algorithm.evidence()
        return evidence

    def compare(self, facts: dict[str, Any], arrays: dict[str, np.ndarray]) -> Verdict:
        """Whether the contents of a saved run are of this run."""
        # Older files do not mention the arguments that came later, and so had none of them.
        absent = dict.fromkeys(("Each", "seed in Each", "tol", "minima", "the parameters"))
        there = absent | facts["arguments"]
        here, old = self.arguments, facts.get("evidence", {})
        algorithm = self._algorithm(there["max_evals"]) if "algorithm" in old else None
        if algorithm:  # It is known by what it does, so it may be renamed.
            del there["the algorithm's class"]
        if here["max_evals"] == arrays["max_evals"]:  # It was extended to the budget now asked for.
            del there["max_evals"]
        if (arguments := differences(there, here)).change:
            return arguments
        if (each := self._each.compare(there, old)).change:
            return each
        # Of many problems, one is enough to show what the functions do. A host is compared at a
        # best point, so it takes a problem that has one.
        trials, number = self._request.trials or 1, 0
        if self._request.search.problem.objective.on_host:
            number = int(np.argmin(arrays["merit"])) // trials
        found = self._found(arrays, slice(number * trials, (number + 1) * trials))
        # The problem is examined anew, since a host's data may have changed since the last load.
        verdict = self._known(number).compare(old.get("problem", {}), found)
        then = old.get("problem", {}).get("fingerprint")
        if self._code and then and fingerprint.compared(then, self._code) == "code":
            # A refusal would lose the run of someone who has only mended a crash.
            verdict = Verdict(doubt="the code of its noisy objective has been edited")
        verdict = verdict._replace(doubt=verdict.doubt or each.doubt or arguments.doubt)
        if algorithm and not verdict.change:
            other = algorithm.compare(old["algorithm"])
            return Verdict(other.change, verdict.doubt or other.doubt)
        return verdict

    def _known(self, number: int) -> KnownProblem:
        search = self._request.search.given(self._request.per_problem.take(number))
        # A simulator may take hours for a call, so it is known by its best point alone.
        return KnownProblem(search, self._code, host_probes=0)

    def _algorithm(self, max_evals: int) -> KnownAlgorithm | None:
        search = self._request.search
        algorithm, space = search.algorithm._as_given, search.problem.space
        if search.algorithm._built_in:
            return None
        if max_evals not in self._algorithms:
            known = KnownAlgorithm(algorithm, space.dim, space.orderings, max_evals)
            self._algorithms[max_evals] = known
        return self._algorithms[max_evals]

    def _found(self, arrays: dict[str, np.ndarray], trials: slice) -> Found:
        """The stored points of these trials, with what the functions gave there."""
        problem, x = self._request.search.problem, arrays["x"][trials]
        if len(probes := arrays.get("probes", np.zeros(0))):
            # Format 1 has a traced problem's value and limits at the best point and four others.
            u = np.arange(1, 4 * problem.space.dim + 1).reshape(4, -1) * 0.618034 % 1
            best = x[arrays["merit"].argmin()]
            points = jnp.vstack([best, problem.space.from_unit(jnp.array(u))])
            violations = [excess(np, row[1:], problem.signature.equalities).sum() for row in probes]
            sums = abs(probes[:, 1:]) @ fingerprint.weights(probes.shape[1] - 1)
            outputs = np.column_stack([probes[:, 0], violations, sums]).astype(probes.dtype)
            return Found(np.asarray(problem.rounded(points)), outputs)
        outputs = np.column_stack([problem.sign * arrays["value"], arrays["violation"]])[trials]
        # A typical size is the upper quartile of the history's values, which no penalty can sway.
        history = arrays["history"][trials]
        sizes = np.unique(abs(history[np.isfinite(history)]))
        size = float(np.quantile(sizes, 0.75)) if len(sizes) else 1.0
        return Found.ranked(problem, x, outputs)._replace(size=size)
