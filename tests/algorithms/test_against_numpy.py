"""Every step against a plain NumPy loop that is fed the same random numbers."""

import jax
import numpy as np
import pytest
from scipy import stats

import jabc
from jabc.algorithms import _de, _pso
from jabc.algorithms._colony import cycle as _colony

SIZE, DIM, LIMIT, CYCLES = 6, 3, 4, 25
LOWER, UPPER = np.array([-3.0, 0.0, 1.0]), np.array([2.0, 5.0, 1.5])
BUDGET = SIZE * (2 * CYCLES + 1)


def objective(x):
    """Of both signs, with ties, and with its minimum on a bound."""
    return np.round(np.sum((x - [0.5, -1, 1.2]) ** 2 + np.sin(5 * x), -1) - 2, 2)


class Lockstep:
    """Runs an algorithm beside the loop under test, and insists that both ask for the same."""

    def __init__(self, algorithm):
        self.algorithm = algorithm
        self.state = algorithm.init(jax.random.key(3), jabc.Box(LOWER, UPPER), max_evals=BUDGET)

    def uniform(self, stream, *shape):
        return np.array(self.state.uniform(stream, shape))

    def evaluate(self, expected):
        candidates, state = self.algorithm.ask(self.state)
        np.testing.assert_allclose(candidates, expected, rtol=1e-9, atol=1e-9)
        values = objective(np.array(expected))
        self.state = self.algorithm.tell(state, values)
        return values


def others(i, *uniforms):
    """Draw without replacement from the members after i, going round."""
    pool = [(i + offset) % SIZE for offset in range(1, SIZE)]
    return [pool.pop(int(u * len(pool))) for u in uniforms]


def standard(x, partner, best, phi, spare, progress):
    return x + phi * (x - partner)


def eq_4_and_5(x, partner, best, phi, spare, progress):
    return best + (1 if phi > 0 else -1) * np.exp(-3 * progress / 25) * (x - partner)


def eq_4(x, partner, best, phi, spare, progress):
    return eq_4_and_5(x, partner, x, phi, spare, progress)


def eq_5(x, partner, best, phi, spare, progress):
    return best + phi * (x - partner)


def eq_6(x, partner, best, phi, spare, progress, psi=1.2):
    return x + phi * (x - partner) + psi * spare * (best - x)


def gbest(*bee):
    return eq_6(*bee, psi=1.5)


@pytest.mark.parametrize("update", ["batch", "sequential"])
@pytest.mark.parametrize(
    ("kind", "switches", "employed", "onlooker"),
    [
        (jabc.ABC, {}, standard, standard),
        (jabc.HybridABC, {}, eq_4_and_5, eq_6),
        (jabc.HybridABC, {"eq5": False, "eq6": False}, eq_4, standard),
        (jabc.HybridABC, {"eq4": False}, eq_5, eq_6),
        (jabc.GbestABC, {}, gbest, gbest),
    ],
)
def test_colony(kind, switches, employed, onlooker, update):
    run = Lockstep(kind(sources=SIZE, limit=LIMIT, update=update, **switches))
    rows = SIZE if update == "batch" else 1
    x = LOWER + run.uniform(_colony.START, SIZE, DIM) * (UPPER - LOWER)
    f = np.concatenate([run.evaluate(x[i : i + rows]) for i in range(0, SIZE, rows)])
    failures, scouts = np.zeros(SIZE), 0
    best, best_f = x[f.argmin()].copy(), f.min()

    def phase(visits, move, cycle, scout=None):
        nonlocal best, best_f
        for group in np.reshape(visits, (-1, rows)):
            tries = x[group].copy()
            for v, i, u in zip(tries, group, run.uniform(_colony.TRIES, 5, rows).T, strict=True):
                j, (k,) = int(u[0] * DIM), others(i, u[1])
                if i != scout:
                    v[j] = move(x[i, j], x[k, j], best[j], 2 * u[3] - 1, u[4], cycle / CYCLES)
            tries = np.clip(tries, LOWER, UPPER)
            values = run.evaluate(tries)
            for i in set(group):
                winner = np.where(group == i, values, np.inf).argmin()
                if values[winner] < f[i] or i == scout:
                    x[i], f[i], failures[i] = tries[winner], values[winner], 0
                else:
                    failures[i] += np.sum(group == i)
            if values.min() < best_f:
                best, best_f = tries[values.argmin()], values.min()

    for cycle in range(1, CYCLES + 1):
        scout = failures.argmax() if failures.max() >= LIMIT else None
        if scout is not None:
            x[scout] = LOWER + run.uniform(_colony.SCOUT, DIM) * (UPPER - LOWER)
            scouts += 1
        phase(range(SIZE), employed, cycle, scout)
        fit = np.array([1 / (1 + value) if value >= 0 else 1 + abs(value) for value in f])
        spins = run.uniform(_colony.RECRUITS, SIZE)
        phase(np.searchsorted(np.cumsum(fit / fit.sum()), spins), onlooker, cycle)

    assert scouts > 3
    assert (run.state.nfev, run.state.best_fun) == (BUDGET, best_f)
    np.testing.assert_allclose(run.state.best_x, best, atol=1e-9)


def test_de():
    run = Lockstep(jabc.DE(members=SIZE, f=0.8, cr=0.5))
    x = LOWER + run.uniform(_de.START, SIZE, DIM) * (UPPER - LOWER)
    f = run.evaluate(x)
    for _ in range(2 * CYCLES):
        u, tries = run.uniform(_de.PARTNERS, 4, SIZE), x.copy()
        crossing, redraw = np.array(run.state.uniform_pair(_de.COORDINATES, (SIZE, DIM)))
        for i, j in np.ndindex(SIZE, DIM):
            if crossing[i, j] < 0.5 or j == int(u[3, i] * DIM):
                a, b, c = others(i, *u[:3, i])
                tries[i, j] = x[a, j] + 0.8 * (x[b, j] - x[c, j])
                if not LOWER[j] <= tries[i, j] <= UPPER[j]:
                    tries[i, j] = LOWER[j] + redraw[i, j] * (UPPER[j] - LOWER[j])
        values = run.evaluate(tries)
        x[values <= f], f[values <= f] = tries[values <= f], values[values <= f]
    assert run.state.best_fun == f.min()


def test_pso():
    run = Lockstep(jabc.PSO(particles=SIZE))
    x = LOWER + run.uniform(_pso.START, SIZE, DIM) * (UPPER - LOWER)
    v, p, f = np.zeros_like(x), x.copy(), run.evaluate(x)
    for _ in range(2 * CYCLES):
        r1, r2 = np.array(run.state.uniform_pair(_pso.PULLS, (SIZE, DIM)))
        for i, j in np.ndindex(SIZE, DIM):
            g = p[min([i, i - 1, (i + 1) % SIZE], key=lambda n: f[n])]
            pull = 2.05 * r1[i, j] * (p[i, j] - x[i, j]) + 2.05 * r2[i, j] * (g[j] - x[i, j])
            cap = (UPPER[j] - LOWER[j]) / 2
            v[i, j] = np.clip(0.72984 * (v[i, j] + pull), -cap, cap)
            x[i, j] += v[i, j]
            if not LOWER[j] <= x[i, j] <= UPPER[j]:
                x[i, j], v[i, j] = 2 * np.clip(x[i, j], LOWER[j], UPPER[j]) - x[i, j], 0
        values = run.evaluate(x)
        p[values < f], f[values < f] = x[values < f], values[values < f]
    assert run.state.best_fun == f.min()


@pytest.mark.parametrize(
    ("values", "fit"),
    [
        ([0, 1, 3, -1, -4, np.inf], [1, 1 / 2, 1 / 4, 2, 5, 0]),
        ([1e200, 2e200, 4e200], [4, 2, 1]),
        ([-1e300, -3e300, 5], [1, 3, 0]),
        ([np.inf] * 3, [1, 1, 1]),
        (np.arange(300.0), 1 / (1 + np.arange(300.0))),
    ],
)
def test_onlookers_follow_eq_3(values, fit):
    values, expected = jax.numpy.array(values, float), np.array(fit) / np.sum(fit)
    spins = np.random.default_rng(0).uniform(size=(60_000 // len(values), len(values)))
    visits = jax.jit(jax.vmap(lambda u: _colony.roulette(values, u)))(spins)
    counts = np.bincount(np.ravel(visits), minlength=len(values))
    assert counts[expected == 0].sum() == 0
    assert stats.chisquare(counts[expected > 0], expected[expected > 0] * spins.size).pvalue > 1e-3
