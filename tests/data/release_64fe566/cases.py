"""The problems whose results release 64fe566 stored in this folder. Their code must not change."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jabc
import jabc.study

BOX = [(-5, 5)] * 3
DE = jabc.DE(members=10)
PARAMETERS = {
    "rate": jabc.Real(1e-3, 10, log=True),
    "layers": jabc.Integer(1, 6),
    "kind": jabc.Choice(["relu", "elu"]),
}


def bumpy(x, centre=1):
    return jnp.sum((x - centre) ** 2 + jnp.sin(3 * (x - centre)) ** 2)


def draw(x, key):
    return bumpy(x) + jax.random.normal(key)


def tour(x):
    return abs(jnp.diff(x * x % 17)).sum()


def train(p):
    return float(np.log(p["rate"]) ** 2 + (p["layers"] - 4) ** 2 + len(p["kind"]))


def mixed(p):
    return bumpy(p["x"]) + p["size"]


class Wrapper:
    """A user's algorithm that holds a state of ours in a dict."""

    def init(self, key, bounds, max_evals):
        return {"inner": DE.init(key, bounds, max_evals), "a/b.c": jnp.zeros(())}

    def ask(self, state):
        x, inner = DE.ask(state["inner"])
        return x, state | {"inner": inner}

    def tell(self, state, values):
        return state | {"inner": DE.tell(state["inner"], values)}


@dataclass(frozen=True)
class Pulled(jabc.Colony):
    pull: float = 0.5

    def onlooker(self, bee):
        return bee.x + self.pull * (bee.best - bee.x)


# Each run's arguments, and the evaluations after which it was saved.
_SMALL = {"fun": bumpy, "bounds": BOX, "algorithm": DE, "max_evals": 600}
_EACH = {"args": (jabc.Each(np.array([-1.0, 0.5, 2.0])),), "trials": 2}
_LIMITED = {"constraints": lambda x: x.sum() - 2}
_MIXED = {"fun": mixed, "bounds": {"x": jabc.Real(-5, 5, shape=2), "size": jabc.Choice([3, 1, 2])}}
RUNS = {
    "each": (_SMALL | _EACH | {"algorithm": "adaptive", "tol": 1e-6, "max_evals": 3000}, 600),
    "memetic": (_SMALL | {"algorithm": "memetic", "tol": 1e-8, "max_evals": 3000}, 64),
    "memetic_host": (_SMALL | {"algorithm": "memetic", "fun": lambda x: x @ x, "host": True}, 64),
    "limited": (_SMALL | _LIMITED | {"algorithm": "adaptive", "history": 4}, 200),
    "choices": (_SMALL | _MIXED | {"algorithm": "adaptive"}, 200),
    "noisy": (_SMALL | {"fun": draw, "noisy": True, "algorithm": "adaptive"}, 200),
    "polish": (_SMALL | _LIMITED | {"polish": True, "tol": 1e-12}, 545),
    "adam": (_SMALL | {"polish": optax.adam(1e-3)}, 545),
    "pso": (_SMALL | {"algorithm": jabc.PSO(10)}, 200),
    "modified": (_SMALL | {"algorithm": jabc.ModifiedABC(10)}, 200),
    "orderings": ({"fun": tour, "bounds": jabc.Permutation(12), "max_evals": 600}, 200),
    "wrapper": (_SMALL | {"algorithm": Wrapper(), "trials": 3}, 200),
}

SIMULATED = {"bounds": PARAMETERS, "algorithm": DE, "max_evals": 40}

STUDY = {
    "suite": {
        "traced": jabc.study.Problem(bumpy, BOX),
        "host": jabc.study.Problem(train, PARAMETERS, host=True),
    },
    "algorithms": {"de": DE, "pulled": Pulled(sources=10)},
    "max_evals": 100,
    "workers": 0,
    "progress": False,
}


def stepped(algorithm, state):
    """The state after one more step of ask and tell."""
    x, state = algorithm.ask(state)
    objective = tour if isinstance(algorithm, jabc.CombinatorialABC) else bumpy
    return algorithm.tell(state, jax.vmap(objective)(x))


def answer(name):
    """An algorithm's best points for a seed."""
    problem = (tour, jabc.Permutation(12)) if name == "combinatorial" else (bumpy, BOX)
    return jabc.minimize(*problem, name, max_evals=1000, seed=3).x.tolist()
