"""pandas' objects in the args of a traced objective."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jabc

T = np.arange(10.0)
TABLE = pd.DataFrame({"t": T, "one": 1, "y": 3 * T - 2, "site": "north"}, index=range(5, 15))


@pytest.mark.parametrize(
    ("residuals", "args"),
    [
        (lambda p, t, y: p[0] * t + p[1] - y, (TABLE.t, TABLE.y)),
        (lambda p, d: p[0] * d["t"] + p[1] - d["y"], (dict(TABLE),)),
        (lambda p, d: p[0] * d.t + p[1] - d["y"].astype(float), (TABLE,)),
        (lambda p, d: p[0] * d.iloc[:, 0] + p[1] - d.loc[:, "y"], (TABLE,)),
        (lambda p, a, y: a @ p - y, (TABLE[["t"]].assign(one=True), TABLE.y)),
        (lambda p, d: jnp.dot(d[["t", "one"]], p) - d.y, (TABLE,)),
        (lambda p, t, d: p[0] * t.to_numpy() + p[1] - d.y.values, (TABLE.t, TABLE)),
    ],
)
def test_a_line_is_fitted_to_a_table(residuals, args):
    def misfit(p, *args):
        return jnp.sum(residuals(p, *args) ** 2)

    fit = jabc.minimize(misfit, [(-5, 5)] * 2, "de", args=args, max_evals=3000)
    np.testing.assert_allclose(fit.x, [3, -2], atol=1e-3)


def test_clock_times_in_a_table_get_a_warning():
    table = TABLE.assign(t=1.6e9 + T)
    for fun, data in ((lambda x, t: x * t, table.t), (lambda x, d: x * d.t, table)):
        with jax.enable_x64(False), pytest.warns(UserWarning, match="float32 loses"):
            jabc.Run(lambda x, d, fun=fun: fun(x[0], d).sum(), [(0, 1)], "de", args=(data,))
