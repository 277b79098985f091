"""The warning that suggests a log scale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jabc

OPTIONS = {"algorithm": jabc.DE(members=10), "max_evals": 50}


def distance(p, answer):
    return abs(jnp.log(p["rate"] + 1e-300) - jnp.log(answer))


def solve(low, high, answer, log=False, **options):
    """A search that starts at its answer, so that it ends there."""
    bounds, x0 = {"rate": jabc.Real(low, high, log=log)}, {"rate": answer}
    return jabc.minimize(distance, bounds, args=(answer,), x0=x0, **OPTIONS, **options)


@pytest.mark.parametrize("case", [(1e-15, 1e15, 200.0), (1e-12, 1, 4e-8), (1e-9, 1e9, 1e-9)])
def test_an_answer_in_the_lowest_sliver_of_many_decades_is_named(case):
    with pytest.warns(UserWarning, match=r"rate is .*log=True") as caught:
        solve(*case)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
def test_ordinary_bounds_a_log_scale_and_a_reached_target_are_quiet():
    for case in [
        (0, 10, 1e-9),
        (1e-6, 1, 1e-6),
        (1e-6, 1, 0.5),
        (1e-12, 9, 1e-12),
        (1e-9, 1e9, 1e8),
    ]:
        solve(*case)
    solve(1e-15, 1e15, 200.0, target=1)
    solve(1e-15, 1e15, 200.0, log=True)


@pytest.mark.slow
def test_each_problem_is_judged_by_its_own_bounds_and_jit_still_works():
    def solve_both():
        bounds = jabc.Each(np.array([[[1.0, 10]], [[1e-3, 1e12]]]))
        return jabc.minimize(lambda x: abs(x[0] - 5), bounds, x0=[5.0], trials=2, **OPTIONS).x

    with pytest.warns(UserWarning, match=r"coordinate 0 is 5 in \(0.001, 1e\+12\)"):
        solve_both()
    np.testing.assert_array_equal(jax.jit(solve_both)(), 5)
