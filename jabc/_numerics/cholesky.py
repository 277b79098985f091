"""The inverse of a matrix's Cholesky factor, safe to run in several threads at once.

On a CPU, jaxlib shares a batch of LAPACK calls among its pool of threads, and blocks one of those
threads until they are done. A solve runs a program on every core, so all of the pool could be
blocked for ever. A CPU therefore eliminates row by row in plain array operations.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def inverse_factor(matrix: Array) -> Array:
    """L⁻¹, where L·Lᵀ is the symmetric matrix. It has NaNs unless that is positive definite."""
    return lax.platform_dependent(matrix, cpu=_by_elimination, default=_by_library)


def _by_library(matrix: Array) -> Array:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = np.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def _by_elimination(matrix: Array) -> Array:
    """The row operations that turn the matrix into Lᵀ also turn the identity into L⁻¹."""
    dim = len(matrix)
    rows = np.arange(dim, dtype=np.int32)[:, None]

    def eliminate(k: Array, both: Array) -> Array:
        pivot_row = (both[k] / jnp.sqrt(both[k, k]))[None]
        reduced = both - pivot_row[:, :dim].T * pivot_row
        return jnp.where(rows > k, reduced, jnp.where(rows == k, pivot_row, both))

    both = jnp.hstack([matrix, np.eye(dim, dtype=matrix.dtype)])
    return lax.fori_loop(0, dim, eliminate, both)[:, dim:]
