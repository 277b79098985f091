"""What all searches of one structure share: their arrays' shapes, and their compiled programs.

Tracing and compiling take longer than many a search. So their results are kept under the search's
structure, and a search that differs only in its numbers finds them again.
"""

from collections.abc import Hashable
from functools import cached_property, lru_cache

import jax
import numpy as np

from jabc._jax import jaxprs
from jabc._jax.config import JaxConfig
from jabc._jax.partition import shapes_of
from jabc._jax.program import PROGRAMS_KEPT
from jabc._solve.step import steps
from jabc._solve.step.search import Search, Trial


class Template:
    """A search with shapes in place of its numbers."""

    def __init__(self, search: Search) -> None:
        self.search = search
        self.programs: dict = {}

    @cached_property
    def trial(self) -> Trial:
        """The shapes of one trial's arrays."""
        lane = np.int32(0), np.True_, self.search.starts, np.int32(0)
        return jax.eval_shape(lambda *a: steps.start(*a), self.search, *lane)

    @cached_property
    def asking(self) -> tuple[jax.ShapeDtypeStruct, jaxprs.Cost]:
        """The shape of a step's points, and the cost of proposing them."""
        trace, (x, _) = jaxprs.trace(steps.ask, self.search, self.trial)
        return x, jaxprs.cost(trace)


def template_of(search: Search) -> Template:
    return _template(shapes_of(search), JaxConfig.current())


def trial_shapes(search: Search) -> Trial:
    return template_of(search.without_objective()).trial


@lru_cache(2 * PROGRAMS_KEPT)
def _template(shapes: tuple, config: Hashable) -> Template:
    return Template(jax.tree.unflatten(*shapes))
