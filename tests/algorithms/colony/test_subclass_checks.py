"""Mistakes in a colony of one's own, and globals that its hooks read."""

import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jabc

BOX, SETTINGS = [(-9, 9)], {"goal": 0.0}


@dataclass(frozen=True)
class Sent(jabc.Colony):
    def employed(self, bee):
        return SETTINGS["goal"] + 0 * bee.x


class Wrapped:
    init, ask, tell = (getattr(Sent(sources=4), name) for name in ("init", "ask", "tell"))


def solve(algorithm, goal=0.0, **options):
    return jabc.minimize(lambda x: abs(x[0] - goal), BOX, algorithm, max_evals=40, **options).x


def by_hand(algorithm, goal):
    state = algorithm.init(0, BOX)
    for _ in range(2):
        x, state = algorithm.ask(state)
        state = algorithm.tell(state, abs(x[:, 0] - goal))
    return state.best_x


@pytest.mark.parametrize(
    "search",
    [
        lambda goal: solve(Sent(sources=4), goal),
        lambda goal: solve(Sent(sources=4, update="sequential"), goal, host=True),
        pytest.param(lambda goal: solve(Wrapped(), goal), marks=pytest.mark.slow),
        pytest.param(
            lambda goal: jax.jit(lambda: solve(Sent(sources=4), goal))(), marks=pytest.mark.slow
        ),
        pytest.param(lambda goal: by_hand(Sent(sources=4), goal), marks=pytest.mark.slow),
    ],
    ids=["traced", "host", "wrapped", "jit", "by hand"],
)
def test_each_search_sees_today_s_globals(search, monkeypatch):
    for goal in (1.0, 2.0):
        monkeypatch.setitem(SETTINGS, "goal", goal)
        assert search(goal) == goal


def test_a_run_that_compiles_late_leaves_no_stale_program(monkeypatch):
    monkeypatch.setitem(SETTINGS, "goal", 3.0)
    run = jabc.Run(lambda x: abs(x[0] - 3.0), BOX, Sent(sources=6), max_evals=40)
    monkeypatch.setitem(SETTINGS, "goal", 4.0)
    run.finish()
    monkeypatch.setitem(SETTINGS, "goal", 3.0)
    assert solve(Sent(sources=6), 3.0) == 3


def test_unchanged_hooks_compile_once(compiles_nothing):
    solve(Sent(sources=4))
    with compiles_nothing():
        solve(Sent(sources=4, limit=7))


@pytest.mark.parametrize(
    ("hook", "body"),
    [
        ("onlooker", lambda self, bee: bee.x + np.random.normal()),
        ("recruit", lambda self, sources, values, u: np.random.permutation(len(u))),
        ("first_sources", lambda self, u: np.random.uniform(size=u.shape)),
    ],
)
def test_a_numpy_draw_gets_a_warning(hook, body):
    colony = type("Drawing", (jabc.Colony,), {hook: body})(sources=20)
    with pytest.warns(UserWarning, match="random"):
        jabc.Run(jnp.sum, BOX, colony)
    with pytest.warns(UserWarning, match="random"):
        colony.init(0, BOX)


@pytest.mark.parametrize(
    ("name", "hook"),
    [
        ("onlookers", "onlooker"),
        ("employed_bee_phase", "employed"),
        ("Scout", "scout"),
        ("first_source", "first_sources"),
        ("recriut", "recruit"),
    ],
)
def test_a_name_that_is_nearly_a_hook_gets_a_warning(name, hook):
    with pytest.warns(UserWarning, match=f"Mine.{name} is not a hook.*name it {hook}"):
        type("Mine", (jabc.Colony,), {name: lambda self, bee: bee.best})


def test_a_helper_that_a_hook_calls_gets_none():
    class Mine(jabc.Colony):
        def employed(self, bee):
            return self.onlooker_move(bee)

        def onlooker_move(self, bee):
            return 0 * bee.x

    assert solve(Mine(sources=4)) == 0


@pytest.mark.parametrize(
    ("body", "remedy"),
    [
        (lambda self, bee: bee.x if bee.u < 0.5 else bee.best, "jnp.where"),
        (lambda self, bee: math.sin(bee.x), "jax.numpy"),
        (lambda self, bee: np.sin(bee.x), "jax.numpy"),
    ],
)
def test_untraceable_code_gets_a_short_error(body, remedy):
    colony = type("Mine", (jabc.Colony,), {"employed": body})(sources=4)
    with pytest.raises(
        TypeError, match=rf"^Mine.employed \(.*test_subclass_checks.py, line .*{remedy}"
    ):
        solve(colony)


def test_a_setting_needs_the_decorator():
    class Constant(jabc.Colony):
        pull: float = 0.5

    class Unset(jabc.Colony):
        pull: float = field(default=0.5)

    assert Constant(sources=4).pull == 0.5
    for make in (lambda: Constant(pull=1), lambda: Constant(4, 9, "batch", 1), Unset):
        with pytest.raises(TypeError, match=r"'pull'.*@dataclass\(frozen=True\)"):
            make()
