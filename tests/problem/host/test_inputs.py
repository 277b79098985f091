"""A recorded value is used again only if the function would receive the same inputs."""

import logging
import math
import shutil

import numpy as np
import pandas as pd
import pytest

import jabc

DE = jabc.DE(12)
X = jabc.Real(0, 5)


class Wall:
    def __init__(self, at):
        self.at = at


def cost(x, wall):
    """Moving the wall from 5 to 4.99 changes almost no value, so one check would not notice."""
    return 1 - x + 100 * (x > wall)


def solve(model, space, **options):
    return jabc.minimize(model, space, DE, **{"max_evals": 240} | options)


# Each has the function, and makes the space and the args for a wall's position.
WAYS = {
    "constant": (lambda p: cost(p["x"], p["wall"]), lambda at: ({"x": X, "wall": at}, ())),
    "object": (lambda p: cost(p["x"], p["w"].at), lambda at: ({"x": X, "w": Wall(at)}, ())),
    "option": (
        lambda p: cost(p["x"], p["w"].at),
        lambda at: ({"x": X, "w": jabc.Choice([Wall(1), Wall(at)])}, ()),
    ),
    "args": (lambda x, wall: cost(x, wall.at), lambda at: (X, (Wall(at),))),
    "default": (lambda x, at=5: cost(x, at), lambda at: (X, () if at == 5 else (at,))),
}


@pytest.mark.parametrize(
    "way", [pytest.param(way, marks=[pytest.mark.slow] * (way == "object")) for way in WAYS]
)
def test_other_inputs_are_paid_for_in_memory_and_refused_by_a_journal(way, tmp_path):
    def search(model, at):
        space, args = made[at]
        return solve(model, space, args=args)

    fun, make = WAYS[way]
    made = {at: make(at) for at in (5, 4.99)}  # Each new object in a space compiles a program.
    path = tmp_path / "calls.csv"
    model, journalled = jabc.Simulator(fun), jabc.Simulator(fun, journal=path)
    assert search(model, 5).fun == search(journalled, 5).fun < -3.99
    paid, written = len(model.evaluations), path.read_bytes()
    search(model, 5)
    assert len(model.evaluations) == paid
    moved = search(model, 4.99)
    assert -3.99 <= moved.fun == search(jabc.Simulator(fun), 4.99).fun
    for stale in (journalled, jabc.Simulator(fun, journal=path)):
        with pytest.raises(ValueError, match="changed since its calls were made"):
            search(stale, 4.99)
    search(jabc.Simulator(fun, journal=path), 5)
    assert path.read_bytes() == written


def test_counters_and_logs_are_no_change_but_the_data_beside_them_is(tmp_path):
    def fun(x, settings, seen, log, token):
        settings["calls"] += 1
        seen.append(x)
        log.debug("at %s", x)
        if len(seen) == 30 and not killed.exists():
            shutil.copy(path, killed)
        return cost(x, settings["wall"])

    def fresh():
        return {"wall": 5, "calls": 0}, [], logging.getLogger("model"), object()

    def paid(journal, args):
        before = len(args[1])
        solve(jabc.Simulator(fun, journal=journal), X, args=args, max_evals=36)
        return len(args[1]) - before

    path, killed, args = tmp_path / "calls.csv", tmp_path / "killed.csv", fresh()
    whole = paid(path, args)
    fun(1.0, *args)
    assert [paid(path, args), paid(path, fresh()), paid(killed, args)] == [1, 1, whole - 29 + 1]
    args[0]["wall"] = 4.99
    with pytest.raises(ValueError, match=r"args\[0\] changed"):
        paid(path, args)


def test_deleting_the_column_of_inputs_keeps_the_values(tmp_path):
    path = tmp_path / "calls.csv"
    model = jabc.Simulator(lambda x, folder: cost(x, 5), journal=path)
    best, paid = solve(model, X, args=("/tmp/a",)).fun, len(model.evaluations)
    with pytest.raises(ValueError, match="delete the column"):
        solve(model, X, args=("/tmp/b",))
    table = pd.read_csv(path, dtype=str)
    table.drop(columns=table.filter(like="jabc inputs").columns).to_csv(path, index=False)
    assert (solve(model, X, args=("/tmp/b",)).fun, len(model.evaluations)) == (best, paid)


def test_a_journal_of_format_1_is_checked_at_its_best_and_then_knows_its_inputs(tmp_path):
    def search(at):
        return solve(jabc.Simulator(cost, journal=path), X, args=(at,))

    path = tmp_path / "calls.csv"
    search(5)
    written, table = path.read_bytes(), pd.read_csv(path, dtype=str)
    table = table.drop(columns=table.filter(like="jabc inputs").columns)
    table.rename(columns={"jabc journal 2": "jabc journal 1"}).to_csv(path, index=False)
    with pytest.raises(ValueError, match="a call now gives"):
        search(4.99)
    search(5)
    assert path.read_bytes() == written


def test_options_may_be_added_and_reordered(tmp_path):
    model = jabc.Simulator(lambda pair: pair[0] - pair[1], journal=tmp_path / "calls.csv")
    solve(model, jabc.Choice([(1, 2), (3, 5)]), max_evals=24)
    assert solve(model, jabc.Choice([(0, 9), (3, 5), (1, 2)]), max_evals=24).fun == -9
    assert len(model.evaluations) == 3


def test_each_s_data_is_never_taken_for_the_last_search_s():
    model = jabc.Simulator(lambda n, wall: abs(n - wall.at))
    for places in ([1, 2], [2, 0]):
        walls = jabc.Each([Wall(at) for at in places])
        assert solve(model, jabc.Integer(0, 2), args=(walls,)).x.tolist() == places


def test_a_paused_run_notices_that_its_args_were_edited(tmp_path):
    wall = Wall(5)
    model = jabc.Simulator(WAYS["args"][0], journal=tmp_path / "calls.csv")
    run = jabc.Run(model, X, DE, args=(wall,), max_evals=24)
    run.finish()
    wall.at = 4
    with pytest.raises(ValueError, match=r"args\[0\] changed"):
        run.extend(24).finish()


@pytest.mark.parametrize("journal", [None, "calls.csv"])
@pytest.mark.parametrize("broken", [lambda: 1 / 0, lambda: math.nan])
def test_a_function_that_only_failed_is_called_again(broken, journal, tmp_path):
    licence = tmp_path / "licence"
    model = jabc.Simulator(
        lambda x: x if licence.exists() else broken(),
        journal=journal and tmp_path / journal,
        max_failures=math.inf,
    )
    assert not solve(model, X, max_evals=24).success
    licence.touch()
    for _ in range(2):
        assert (
            solve(model, X, max_evals=24).fun == solve(lambda x: x, X, max_evals=24, host=True).fun
        )


def test_an_edit_voids_the_failures_and_keeps_the_values(tmp_path):
    def search(fun):
        model = jabc.Simulator(fun, journal=tmp_path / "calls.csv", max_failures=9)
        return solve(model, jabc.Integer(0, 2), max_evals=24).x, len(model.evaluations)

    assert [search(lambda n: [5, 4][n]) for _ in range(2)] == [(1, 3)] * 2
    assert [search(lambda n: [5, 4, 3][n]) for _ in range(2)] == [(2, 4)] * 2


def test_a_journal_of_only_infinities_is_checked_too(tmp_path):
    solve(jabc.Simulator(lambda x: np.inf, journal=tmp_path / "calls.csv"), X, max_evals=24)
    with pytest.raises(ValueError, match="another function"):
        solve(jabc.Simulator(lambda x: x, journal=tmp_path / "calls.csv"), X, max_evals=24)
