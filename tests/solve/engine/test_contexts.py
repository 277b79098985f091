"""JAX's settings, and the precision of a NumPy objective."""

import multiprocessing
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jabc

BOX, DE = [(-9, 9)], jabc.DE(members=10)
DAY = 2460310.4137


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def solve(fun=bowl, bounds=BOX, **options):
    return jabc.minimize(fun, bounds, **{"algorithm": DE, "max_evals": 1000} | options)


@pytest.fixture
def in_32_bit_mode():
    """For all threads, as in a user's process."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.usefixtures("in_32_bit_mode")
class TestIn32BitMode:
    @pytest.mark.parametrize("host", [True, "batch"])
    def test_a_numpy_objective_is_searched_in_float64(self, host):
        def misfit(x):
            assert not jax.config.jax_enable_x64  # Its own JAX code keeps the user's mode.
            return 1e-60 * (1 + (x[..., 0] - DAY) ** 2)

        result = solve(misfit, [(2460310, 2460311)], host=host, trials=2)
        assert abs(result.best.x[0] - DAY) < 1e-6
        assert result.fun.min() == pytest.approx(1e-60, rel=1e-9, abs=0)
        assert "2460310.413" in repr(result)
        assert pickle.loads(pickle.dumps(result)).best.x == result.best.x

    def test_such_a_result_still_serves_jax_code(self):
        result = solve(lambda x: float(x @ x), host=True)
        assert result.fun.block_until_ready() == result.fun
        assert result.x.at[0].set(2).tolist() == [2]
        assert jax.jit(lambda result: result.best.x + 1)(result) == pytest.approx(1)

    def test_float32_bounds_and_jit_keep_float32(self):
        def fun(x):
            assert x.dtype == np.float32
            return x @ x

        assert solve(fun, np.array(BOX, np.float32), host=True).fun.dtype == np.float32
        assert jax.jit(lambda: solve(fun, host=True).fun)().dtype == np.float32

    @pytest.mark.parametrize("trials", [None, 9])
    def test_a_64_bit_context_reaches_callbacks_and_the_result(self, trials):
        seen = set()

        def outside(x):
            seen.add(x.dtype.name)
            return np.sum((np.asarray(x) - 1) ** 2, -1)

        def fun(x):
            return jax.pure_callback(outside, x[0], x, vmap_method="expand_dims")

        with jax.enable_x64(True):
            result = solve(fun, BOX * 30, trials=trials)
        assert seen == {"float64"}
        assert result.best.x.dtype == np.float64
        assert float(result.best.fun) == np.min(np.asarray(result.fun))

    def test_a_result_is_examined_in_the_mode_of_its_solve(self):
        with jax.enable_x64(True):
            result = solve(polish=True, trials=3)
        assert result.best.converged


@pytest.mark.parametrize(
    "context",
    [
        jax.debug_nans,
        pytest.param(jax.debug_infs, marks=pytest.mark.slow),
        pytest.param(jax.disable_jit, marks=pytest.mark.slow),
    ],
)
def test_debugging_changes_nothing_in_a_healthy_solve(context):
    options = {"polish": True, "trials": 9, "constraints": lambda x: x - 0.5}
    expected = solve(**options)
    with context(True):
        result = solve(**options)
        best, converged = result.best, result.converged
        host = solve(lambda x: float(x @ x), host=True, max_evals=50)
    np.testing.assert_array_equal(result.x, expected.x)
    assert best.success
    assert converged.all()
    assert host.success


@pytest.mark.slow
def test_debug_nans_lets_a_healthy_derivative_pass():
    def lowest(c):
        return solve(lambda x: bowl(x - c) + c**2).fun

    with jax.debug_nans(True):
        assert jax.grad(lowest)(2.0) == pytest.approx(4)


@pytest.mark.parametrize("trials", [None, 9])
def test_debug_nans_reports_the_objective_s_nan(trials):
    def root(x):
        return jnp.sqrt(x[0])

    assert solve(root, trials=trials).best.success
    with jax.debug_nans(True):
        with pytest.raises(FloatingPointError, match=r"NaN at x = \[-.*sqrt"):
            solve(root, trials=trials)
        with pytest.raises(FloatingPointError, match=r"NaN at x = \[-"):
            solve(lambda x: np.nan if x[0] < 0 else 0.0, host=True, trials=trials)


@pytest.mark.parametrize("transform", [jax.jit, pytest.param(jax.vmap, marks=pytest.mark.slow)])
def test_debug_nans_reports_it_under_a_transformation(transform):
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        transform(lambda c: solve(lambda x: jnp.sqrt(x[0] + c.sum())).fun)(jnp.ones(2))


def test_a_masked_array_is_refused_where_its_mask_would_be_dropped():
    data = np.ma.masked_equal([1.0, 1.0, -9.0], -9.0)

    def misfit(x, data):
        return ((x[0] - data["y"]) ** 2).sum()

    with pytest.raises(TypeError, match="mask"):
        solve(misfit, args=({"y": data},))
    with pytest.raises(ValueError, match="masked"):
        solve(bounds=BOX * 3, x0=data)
    assert solve(misfit, args=({"y": data},), host=True).x[0] == pytest.approx(1, abs=1e-4)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_is_refused_and_does_not_hang():
    def child():
        with pytest.raises(RuntimeError, match="spawn"):
            solve()

    solve()
    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(30)
    process.kill()
    assert process.exitcode == 0
