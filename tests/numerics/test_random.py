"""The fused generator against JAX's own."""

import jax
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jabc._numerics import random


def test_threefry_is_jax_s():
    words = np.random.default_rng(0).integers(0, 2**32, 202, dtype=np.uint32)
    ours = random.threefry(words[:2], words[2:102], words[102:])
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(words[:2], words[2:]))


@pytest.mark.parametrize("seed", [0, 7, -1, 2**40 + 5])
def test_a_trial_s_key_is_the_seed_folded_with_its_number(seed):
    key = jax.random.key(seed)
    for form in (seed, key, jax.random.key_data(key), jax.numpy.array(seed)):
        assert random.trial_key(random.key_words(form), np.int32(9)) == jax.random.fold_in(key, 9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_steps_streams_and_pairs_are_uniform_and_independent(dtype):
    key = np.zeros(2, np.uint32)
    draws = [random.uniform_pair(key, np.int32(n // 2), n % 2, (5000,), dtype) for n in range(4)]
    draws = np.reshape(draws, (8, -1))
    assert 0 < draws.min() <= draws.max() < 1
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(draws) - np.eye(8)).max() < 0.05


@pytest.mark.parametrize("size", [1, 16, 17, 99, 256, 257, 5000])
def test_count_below_is_searchsorted(size):
    rng = np.random.default_rng(size)
    edges, x = np.sort(rng.integers(0, 200, size)).astype(float), np.arange(-1.0, 202)
    np.testing.assert_array_equal(jax.jit(random.count_below)(edges, x), np.searchsorted(edges, x))
