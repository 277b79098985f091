"""The other colonies: their stated rules, and swarm-seek where it has the same variant."""

import numpy as np
import pytest
from scipy import stats

import jabc

BOX = [(-5.0, 5.0)] * 8


def phases(algorithm, count, max_evals=10**6):
    """Each phase's candidates. Only the first are told a good value, so the sources stay."""
    state, asked = algorithm.init(0, BOX, max_evals=max_evals), []
    for phase in range(count):
        x, state = algorithm.ask(state)
        first = np.linspace(3, 4, len(x))
        state = algorithm.tell(state, first if phase == 0 else first + 10)
        asked.append(np.array(x))
    return asked


def test_best_so_far_onlookers_spread_one_coordinate_over_all():
    sources, employed, onlookers = phases(jabc.BestSoFarABC(sources=30), 3)
    assert ((employed != sources).sum(1) == 1).all()
    assert (onlookers == onlookers[:, :1]).all()
    reach = abs(sources - sources[0]) / (1 + 3)  # fit_best·|x - x_best|
    assert all((abs(v - sources) <= reach + 1e-12).any() for v in onlookers[:, 0])


@pytest.mark.parametrize(
    ("kind", "radius"),
    [(jabc.BestSoFarABC, lambda x: 0.6 * abs(x)), (jabc.ChaoticABC, lambda x: 2.5)],
)
def test_scouts_stay_within_a_shrinking_radius(kind, radius):
    sources, _, _, employed = phases(kind(sources=30, limit=1), 4, max_evals=30 * 9)  # half way
    (scout,) = np.flatnonzero((employed != sources).sum(1) > 1)
    assert 0.5 < np.max(abs(employed[scout] - sources[scout]) / radius(sources[scout])) <= 1


def test_chaotic_sources_have_the_logistic_map_s_distribution():
    (sources,) = phases(jabc.ChaoticABC(sources=500), 1)
    assert stats.kstest(sources.ravel(), stats.arcsine(-5, 10).cdf).pvalue > 1e-3


@pytest.mark.parametrize("p", [0.0, 1.0])
def test_modified_tries_opposites_then_retries_with_probability_p(p):
    sources, opposites, second = phases(jabc.ModifiedABC(sources=3, p=p), 3)
    np.testing.assert_allclose(opposites, -sources, atol=1e-14)
    for i, j in np.argwhere(second != sources):
        a, b = np.delete(sources[:, j], i)
        x = sources[i, j]
        centre, reach = (x, max(abs(x - a), abs(x - b))) if p else (sources[0, j], abs(a - b))
        assert abs(second[i, j] - centre) <= reach
    assert ((second != sources).sum(1) == 1).all()


@pytest.mark.parametrize(("rate", "changed"), [(0, 1), (0.5, 4), (1, 8)])
def test_modification_rate(rate, changed):
    sources, employed = phases(jabc.ModificationRateABC(sources=1000, rate=rate), 2)
    assert (employed != sources).sum(1).mean() == pytest.approx(changed, abs=0.15)


@pytest.mark.parametrize(
    ("kind", "variant"),
    [(jabc.ABC, "original"), (jabc.GbestABC, "gabc"), (jabc.ModificationRateABC, "mabc")],
)
def test_moves_as_swarm_seek_does(kind, variant):
    """From one colony, employed bees' steps have the same distribution in both libraries.

    Whole runs differ, since swarm-seek drops all but one of the onlookers on a source.
    """
    swarm_seek = pytest.importorskip("swarm_seek")
    sources, ours = phases(kind(sources=4000), 2)

    class SameStart(swarm_seek.ContinuousSpace):
        def sample(self, count, rng):
            return sources

    peer = swarm_seek.ABC(
        SameStart(BOX), variant=variant, backend="numpy", pop_size=4000, max_evals=10**6, seed=0
    )
    peer.tell(np.linspace(3, 4, len(peer.ask())))
    # Signed toward the best source, which shows any pull to it.
    steps = [(x - sources) * np.sign(sources[0] - sources) for x in (ours, peer.ask())]
    assert stats.ks_2samp(*(step[step != 0] for step in steps)).pvalue > 1e-3
    assert np.count_nonzero(steps[0]) == pytest.approx(np.count_nonzero(steps[1]), rel=0.03)
