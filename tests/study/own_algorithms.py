"""A user's algorithms, which compile quickly, and some that misbehave on cue."""

import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp

import jabc.study


class State(NamedTuple):
    key: jax.Array
    asked: jax.Array
    best_x: jax.Array
    best_fun: jax.Array
    nfev: jax.Array


@dataclass(frozen=True)
class Walk:
    """Random steps from the best point."""

    step: float = 1.0
    rows: int = 2

    def init(self, key, bounds, max_evals):
        start = (bounds.lower + bounds.upper) / 2
        asked = jnp.zeros((self.rows, len(start)))
        return State(key, asked, start, jnp.array(jnp.inf), jnp.array(0))

    def ask(self, state):
        key = jax.random.fold_in(state.key, state.nfev)
        steps = self.step * jax.random.uniform(key, state.asked.shape, minval=-1)
        asked = jnp.clip(state.best_x[None] + steps, -100, 100)
        return asked, state._replace(asked=asked)

    def tell(self, state, values):
        best = jnp.argmin(values)
        return state._replace(
            best_x=jnp.where(values[best] < state.best_fun, state.asked[best], state.best_x),
            best_fun=jnp.minimum(values[best], state.best_fun),
            nfev=state.nfev + self.rows,
        )


class Trap(Walk):
    """At D = 5, while $TRAP/armed exists, writes its process's id to $TRAP/caught and waits."""

    def ask(self, state):
        folder = Path(os.environ.get("TRAP", "nowhere"))
        if len(state.best_x) == 5 and (folder / "armed").exists():
            (folder / "pid").write_text(str(os.getpid()))
            (folder / "pid").replace(folder / "caught")
            while (folder / "armed").exists():
                time.sleep(0.05)
        return super().ask(state)


class Crash(Walk):
    def ask(self, state):
        os._exit(7)


class Misshapen(Walk):
    def tell(self, state, values):
        return jnp.stack([values, state.asked])


class Fail(Walk):
    def ask(self, state):
        print("a stray print")
        raise ZeroDivisionError("the user's own fault")


def corner(fun, bounds, max_evals, seed):
    fun(bounds[:, 0])


PROBLEMS = {"plane": jabc.study.Problem(lambda x: x.sum(), [(0, 1)] * 2)}
