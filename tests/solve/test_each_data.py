"""What `Each` may hold, and how a saved run tells it from other data."""

import datetime
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jabc
from jabc import Each, Status

DE = jabc.DE(members=16)
INDEX = [7, 0, 7]


def solve(fun, *args, **options):
    return jabc.minimize(fun, [(-5, 5)], DE, args=args, max_evals=640, **options)


def near(x, data):
    return ((x[0] - data) ** 2).sum()


def received(values):
    """What a host's objective gets for each problem."""
    seen = []
    options = {"args": (Each(values),), "host": True, "max_evals": 16}
    jabc.minimize(lambda x, entry: seen.append(entry) or 0.0, [(-5, 5)], DE, **options)
    return seen[::16]


@pytest.mark.parametrize("dtype", ["float64", "Float64", "Int64", "category", "object"])
def test_a_column_of_numbers_is_read_by_position(dtype):
    column = pd.Series([3, None, 1], INDEX).astype(dtype)
    result = solve(near, Each(column))
    assert result.status[1] == Status.NO_FINITE_VALUE
    np.testing.assert_allclose(result.x[::2, 0], [3, 1], atol=1e-2)


def test_a_frame_has_a_row_for_each_problem():
    columns = {"a": pd.array([1, 2, 3]), "b": pd.array([True, False, True])}
    frame = pd.DataFrame(columns, INDEX)
    np.testing.assert_allclose(solve(near, Each(frame)).x[:, 0], [1, 1, 2], atol=1e-2)
    assert received(dict(frame))[1] == {"a": 2, "b": False}


@pytest.mark.parametrize("dtype", ["string", "str", "category", "object"])
def test_a_host_takes_a_column_of_text(dtype):
    column = pd.Series(["b", "a", "cc"], INDEX, dtype)
    assert received(column) == received(column.array) == ["b", "a", "cc"]
    with pytest.raises(TypeError, match="host=True"):
        solve(near, Each(column))


def test_a_number_stays_a_number_beside_text():
    assert received([0.5, "auto", 2]) == [0.5, "auto", 2]
    frame = pd.DataFrame({"name": ["a", "b", "c"], "size": [1, 2, 3]}, INDEX)
    assert received(frame)[1].tolist() == ["b", 2]


def test_a_host_sees_masks_and_a_problem_without_data_fails():
    data = np.ma.masked_less([[1, 3, -99.0], [-99, -99, -99], [4, 4, 4]], 0)
    result = solve(near, Each(data), host=True)
    assert result.success.tolist() == [True, False, True]
    np.testing.assert_allclose(result.x[::2, 0], [2, 4], atol=1e-2)
    np.testing.assert_allclose(solve(near, data[0], host=True).x, [2], atol=1e-2)
    with pytest.raises(TypeError, match="mask"):
        jax.jit(lambda: solve(near, Each(data), host=True))()


class Case:
    def __init__(self, load):
        self.load, self.calls = load, 0


def run_of(values, fun=lambda x, entry: x[0] ** 2):
    return jabc.Run(fun, [(-5, 5)], DE, args=(Each(values),), host=True, max_evals=16)


@pytest.mark.parametrize(
    "make",
    [
        lambda n: [Path("0.dat"), Path("1.dat"), Path(f"{n}.dat")],
        lambda n: pd.Series(["a", "b", "c" * n], dtype="string"),
        lambda n: [datetime.date(2020, 1, day) for day in (1, 1, n)],
        lambda n: pd.cut(pd.Series([1, 1, n]), [0, 2, 4]),
        lambda n: [Case(1), Case(1), Case(np.full(3, n))],
        lambda n: [{"file": "a"}, None, {"file": Path(str(n))}],
        lambda n: [np.sin, np.cos, lambda x: x * n],
        lambda n: np.ma.masked_equal([1, 2, 3], n),
    ],
)
def test_a_saved_run_is_refused_for_other_objects(tmp_path, make):
    run = run_of(make(2))
    result = run.finish()
    run.save(tmp_path / "run")
    np.testing.assert_array_equal(run_of(make(2)).load(tmp_path / "run").result.x, result.x)
    with pytest.raises(ValueError, match=r"different problem: .* in Each"):
        run_of(make(3)).load(tmp_path / "run")


def test_objects_that_count_their_calls_do_not_lose_the_run(tmp_path):
    def fun(x, case):
        case.calls += 1
        return (x[0] - case.load) ** 2

    cases = [Case(load) for load in range(3)]
    run = run_of(cases, fun)
    run.finish()
    run.save(tmp_path / "run")
    run_of([Case(load) for load in range(3)], fun).load(tmp_path / "run")
    with pytest.warns(UserWarning, match="what the objective writes to"):
        run_of(cases, fun).load(tmp_path / "run")


@pytest.mark.parametrize(
    "options",
    [
        {"history": 10**7, "trials": 10**6},
        {"history": 10**7, "trials": 10**3, "seed": Each(np.arange(1000))},
        {"history": range(1, 10**7), "trials": 10**6},
    ],
)
def test_a_history_that_cannot_fit_is_refused_before_it_is_made(options):
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match="history"):
            jabc.minimize(lambda x: x[0], [(0, 1)], DE, max_evals=10**8, **options)
        assert tracemalloc.get_traced_memory()[1] < 3e7
    finally:
        tracemalloc.stop()
