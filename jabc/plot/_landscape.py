"""The user's objective, set up as a solve would set it up, to be evaluated on a grid."""

from dataclasses import replace
from typing import NamedTuple, cast

import jax
import numpy as np

from jabc._common.checks import UntraceableError
from jabc._solve.setup.options import Options
from jabc._solve.setup.request import Request
from jabc._space.bounds import Bounds
from jabc._space.space import Space, as_space

_AT_ONCE = 256  # points of a traced objective, which may need much memory for each


class Landscape(NamedTuple):
    options: Options
    request: Request
    space: Space  # as the search has it, but still with the options of each choice

    @classmethod
    def of(cls, options: Options) -> "Landscape":
        """A function that JAX cannot trace is called as plain Python, which draws the same."""
        try:
            request = Request.of(options, maximize=False)
        except UntraceableError:
            options = replace(options, host=True)
            request = Request.of(options, maximize=False)
        if request.per_problem.problems is not None:
            raise ValueError("a picture shows one problem: give its own args and bounds, not Each")
        with request.config.applied():
            return cls(options, request, as_space(cast(Bounds, options.bounds), options.x0))

    def values(self, points: np.ndarray) -> np.ndarray:
        """The objective at rows of coordinates, with NaN wherever it is not finite."""
        objective, points = self.request.search.problem.objective, points.astype(self.space.dtype)
        with self.request.config.applied():
            if objective.on_host:
                values = objective.table(points)[:, 0]
            else:
                values = jax.lax.map(lambda x: objective(x)[0], points, batch_size=_AT_ONCE)
        return np.where(np.isfinite(values), np.asarray(values, float), np.nan)
