"""Permutations and the combinatorial colony."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import jabc
from jabc.algorithms._colony.combinatorial import _inserted

COSTS = np.random.default_rng(0).uniform(size=(12, 12))


def assignment(x, costs):
    return costs[np.arange(len(costs)), x].sum()


@pytest.mark.parametrize(
    ("n", "hinted"),
    [
        pytest.param(1, True, marks=pytest.mark.slow),
        pytest.param(2, False, marks=pytest.mark.slow),
        pytest.param(2, True, marks=pytest.mark.slow),
        pytest.param(3, False, marks=pytest.mark.slow),
        (12, True),
    ],
)
@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 2**32))
def test_every_candidate_is_an_ordering(n, hinted, seed):
    rng, colony = np.random.default_rng(seed), jabc.CombinatorialABC(sources=6, limit=1)
    distances = rng.choice([0, 1, 2, np.inf], (n, n)) if hinted else None
    state = colony.init(seed, jabc.Permutation(n, distances))
    for _ in range(40):
        x, state = colony.ask(state)
        assert x.dtype == np.int32
        np.testing.assert_array_equal(np.sort(x), np.tile(np.arange(n), (6, 1)))
        state = colony.tell(state, rng.choice([0, 1, np.nan], 6))


def test_every_insertion_is_an_ordering_that_joins_the_two_items():
    cases = np.array(list(itertools.product(range(6), range(6), (-1, 1), (1, 2, 3), (0, 1))))
    moved = np.asarray(jax.vmap(_inserted, (None, 0, 0, 0, 0, 0))(jnp.arange(6), *cases.T))
    for (i, j, side, *_), order in zip(cases, moved.tolist(), strict=True):
        assert sorted(order) == list(range(6))
        assert i == j or order.index(j) - order.index(i) == side


@pytest.mark.slow
def test_an_assignment_and_its_derivative():
    rows, columns = linear_sum_assignment(COSTS)

    def least(costs):
        result = jabc.minimize(assignment, jabc.Permutation(12), args=(costs,), trials=3).best
        return result.fun, result.x

    slopes, x = jax.grad(least, has_aux=True)(COSTS)
    assert x.tolist() == columns.tolist()
    np.testing.assert_array_equal(np.argwhere(slopes), np.column_stack([rows, columns]))


@pytest.mark.parametrize("hinted", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_tour_round_a_circle(hinted):
    places = np.exp(2j * np.pi * np.random.default_rng(0).permutation(30) / 30)
    table = abs(places[:, None] - places[None])
    bounds, shortest = jabc.Permutation(30, table if hinted else None), 60 * np.sin(np.pi / 30)
    result = jabc.minimize(
        lambda x: jnp.asarray(table)[x, jnp.roll(x, 1)].sum(), bounds, target=shortest + 1e-9
    )
    assert result.success
    assert (result.nfev == 20) == hinted


def test_a_start_a_constraint_and_the_host():
    start = np.arange(12)[::-1]
    options = {
        "args": (COSTS,),
        "host": True,
        "constraints": lambda x, _: abs(x[0] - 11),
        "x0": start,
    }
    result = jabc.minimize(assignment, jabc.Permutation(12), max_evals=1000, **options)
    assert result.x[0] == 11
    assert result.history[0] <= assignment(start, COSTS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": "de"}, "use jabc.CombinatorialABC"),
        ({"algorithm": "combinatorial", "bounds": [(0, 1)]}, r"use jabc.Permutation\(n\)"),
        ({"polish": True}, "drop polish"),
        ({"x0": [0, 1, 1]}, "exactly once"),
        ({"integrality": True}, "drop integrality"),
    ],
)
def test_what_does_not_fit_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jabc.minimize(**{"fun": jnp.sum, "bounds": jabc.Permutation(3)} | options)
    with pytest.raises(ValueError, match=r"table of \(3, 3\)"):
        jabc.Permutation(3, np.ones(3))
