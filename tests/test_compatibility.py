"""What release 0.1 computed and stored, from copies that it wrote."""

import inspect
import json
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jabc
import jabc.study
from jabc.algorithms import ALGORITHMS

STORED = Path(__file__).parent / "data" / "release_0.1"
ANSWERS = json.loads((STORED / "answers.json").read_text())


@pytest.mark.parametrize("name", ANSWERS)
def test_a_seed_gives_the_same_numbers(name):
    kind = ALGORITHMS[name]
    algorithm = kind(20, **({"limit": 5} if "limit" in inspect.signature(kind).parameters else {}))
    result = jabc.minimize(
        lambda x: jnp.sum((x - 1.5) ** 2 + 10 - 10 * jnp.cos(6.28 * x)),
        [(-5, 5)] * 3,
        algorithm,
        max_evals=600,
        seed=3,
    )
    np.testing.assert_allclose(result.x, ANSWERS[name], rtol=1e-9)


def test_its_pickles_open():
    result, status, *algorithms, box, results = pickle.loads(
        (STORED / "objects.pickle").read_bytes()
    )
    np.testing.assert_allclose(result.fun, np.sum(result.x["a"] ** 2, 1))
    assert result.best.fun == result.fun.min()
    assert "COMPLETED" in repr(result)
    assert status is jabc.Status.COMPLETED
    assert algorithms == [jabc.HybridABC(20, 5, 0.5), jabc.ModifiedABC(), jabc.AdaptiveABC(8)]
    assert (box.lower, box.upper) == (0, 1)
    assert (results.suite, len(results.summary())) == ("cec2013", 1)

    for public in (result, status, *algorithms, box):
        assert b"jabc._" not in pickle.dumps(public)
        assert b"jabc.algorithms" not in pickle.dumps(public)


@pytest.mark.parametrize(
    ("kind", "order"),
    [
        (jabc.ABC, "sources limit update"),
        (jabc.HybridABC, "sources limit decay psi update eq4 eq5 eq6"),
        (jabc.GbestABC, "sources limit psi update"),
        (jabc.ModifiedABC, "sources p update"),
        (jabc.ModificationRateABC, "sources limit rate scale update"),
    ],
)
def test_arguments_keep_their_places(kind, order):
    assert list(inspect.signature(kind).parameters) == order.split()
