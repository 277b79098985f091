import jax
import numpy as np
import pytest

from jabc._numerics import cholesky


@pytest.mark.parametrize("method", [cholesky.inverse_factor, cholesky._by_library])
def test_it_agrees_with_numpy_and_marks_a_matrix_that_is_not_positive_definite(method):
    root = np.random.default_rng(0).normal(size=(6, 6))
    good, bad = root @ root.T, root @ np.diag([1, 1, 1, 1, 1, -1.0]) @ root.T
    found = np.asarray(jax.jit(jax.vmap(method))(np.stack([good, bad])))
    np.testing.assert_allclose(found[0], np.linalg.inv(np.linalg.cholesky(good)), atol=1e-10)
    assert np.isnan(found[1]).any()


def test_a_cpu_calls_no_lapack_routine():
    traced = jax.jit(cholesky.inverse_factor).trace(np.eye(3))
    assert "custom_call" not in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert "while" not in traced.lower(lowering_platforms=("cuda",)).as_text()
