"""A colony of one's own, and QuickABC, which is built the same way."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jabc

BOX = [(-5.0, 5.0)] * 4


@dataclass(frozen=True)
class Pulled(jabc.Colony):
    pull: float = 0.5

    def onlooker(self, bee):
        return bee.x + bee.phi * (bee.x - bee.partner) + self.pull * (bee.best - bee.x)


def sphere(x):
    return x @ x


def test_a_subclass_has_traced_settings_and_without_its_change_is_abc():
    def solve(algorithm):
        return jabc.minimize(sphere, BOX, algorithm, max_evals=1000, trials=4).fun

    plain, pulled = jax.vmap(lambda pull: solve(Pulled(sources=10, pull=pull)))(jnp.array([0, 0.5]))
    np.testing.assert_allclose(plain, solve(jabc.ABC(sources=10)), rtol=1e-6)
    assert np.median(pulled) < np.median(plain)


def test_every_hook_is_used():
    class Scripted(jabc.Colony):
        def first_sources(self, u):
            return jnp.full_like(u, 0.6)

        def employed(self, bee):
            return bee.whole.x + 1

        def recruit(self, sources, values, u):
            return jnp.zeros(len(u), int)

        def onlooker(self, bee):
            return 99.0

        def scout(self, bee):
            return bee.lower

    colony, asked = Scripted(sources=3, limit=2), []
    state = colony.init(0, BOX)
    for phase in range(4):
        x, state = colony.ask(state)
        state = colony.tell(state, np.full(3, phase))
        asked.append(np.sort(x))
    np.testing.assert_allclose(asked[:3], [[[1] * 4] * 3, [[2] * 4] * 3, [[1, 1, 1, 5]] * 3])
    np.testing.assert_allclose(asked[3], [[-5] * 4, [2] * 4, [2] * 4])


def test_a_hook_of_the_wrong_shape_is_named():
    class Forgetful(jabc.Colony):
        def employed(self, bee):
            pass

    with pytest.raises(ValueError, match=r"employed must return shape \(\) or \(4,\)"):
        jabc.minimize(sphere, BOX, Forgetful())


@pytest.mark.parametrize("r", [0, 0.6, 1, np.inf])
def test_quick_onlookers_go_to_the_best_neighbour(r):
    rng = np.random.default_rng(0)
    sources, values, u = 1e6 + rng.normal(size=(30, 4)), rng.uniform(size=30), rng.uniform(size=30)
    expected = []
    for m in np.asarray(jabc.ABC(30).recruit(sources, jnp.asarray(values), jnp.asarray(u))):
        distances = cdist(sources[m : m + 1], sources)[0]
        near = np.flatnonzero(distances <= r * distances.sum() / 29)
        expected.append(near[values[near].argmin()])
    visits = jabc.QuickABC(30, r=r).recruit(*map(jnp.asarray, (sources, values, u)))
    assert visits.tolist() == expected
