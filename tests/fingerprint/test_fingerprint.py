"""What counts as a change to a user's code."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, sparse, stats

from jabc._fingerprint.fingerprint import compared, of_code, of_trace

SOURCE = """
import numpy as np
DATA, CALLS, count, LIMIT = np.arange(3.0), [], 0, 9

def helper(x):
    return x + 1

class Model:
    scale = 2

    def __init__(self):
        self.shift, self.calls, self.seen = 0.5, 0, {}

    def fit(self, centre):
        self.centre = centre
        return self

    def loss(self, x):
        global count
        count += 1
        self.calls += 1
        CALLS.append(x)
        self.seen[str(x)] = x
        if 0 < LIMIT < x:
            return 0
        return self.scale * helper(x) + DATA.sum() + self.shift + self.centre

root = Model().fit(7).loss
"""


def digest(source, calls=0):
    module = {"__name__": "mine"}
    exec(source, module)
    for _ in range(calls):
        module["root"](1)
    return of_code(module["root"])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("x + 1", "x + 2"),
        ("x + 1", "x - 1"),
        ("scale = 2", "scale = 3"),
        ("3.0", "4.0"),
        ("0.5", "0.6"),
        ("fit(7)", "fit(8)"),
        ("0, 9", "0, 8"),
    ],
)
def test_an_edit_is_a_change(old, new):
    assert compared(digest(SOURCE.replace(old, new)), digest(SOURCE)) in ("code", "data")


def test_comments_layout_names_and_logs_are_not():
    edited = SOURCE.replace(
        "    return x + 1", '    """One more."""\n\n    # why\n    return (x\n+ 1)'
    )
    edited = edited.replace("    # why", "    print(f'at {x}', DATA)\n    LOG.info('%s', x)")
    edited = edited.replace("helper", "aide").replace("DATA", "TABLE")
    assert digest("import logging as LOG\n" + edited + "unrelated = 3", calls=2) == digest(SOURCE)


@pytest.mark.parametrize(
    ("make", "use"),
    [
        (lambda c: interpolate.CubicSpline([0, 1, 2], [0, c, 0]), lambda held: held(1)),
        (lambda c: sparse.csr_array([[c]]), lambda held: held @ np.ones(1)),
        (lambda c: stats.norm(loc=c), lambda held: held.rvs()),
        (lambda c: pd.DataFrame({"a": [c]}), lambda held: held["a"].sum()),
        (lambda c: np.full(3, c).dot, lambda held: held(np.ones(3))),
        (lambda c: [c, np.random.default_rng()], lambda held: held[1].normal()),
    ],
)
def test_data_in_a_library_s_object_counts_and_using_it_does_not(make, use):
    before = of_code(held := make(1.0))
    use(held)
    assert compared(before, of_code(held)) == compared(before, of_code(make(1.0))) == "same"
    assert compared(before, of_code(make(2.0))) == "data"


def test_an_object_is_never_asked_for_an_attribute():
    class Endless:
        def __getattr__(self, name):
            asked.append(name)
            return Endless()

    asked, remote = [], Endless()
    of_code(lambda x: remote.model.run(x))
    assert len(asked) < 50


def test_a_trace_ignores_names_logs_and_rounding_but_not_data():
    def traced(function):
        return of_trace(jax.make_jaxpr(function)(np.ones(3)))

    def logging(point):
        jax.debug.print("{}", point.max() * 2)
        return jax.jit(lambda y: jnp.sum(y * np.nextafter(data, 9)))(point)

    data, ref = np.array([0.1, 0.2, 0.3]), jax.new_ref(jnp.ones(3))
    plain = traced(lambda x: jnp.sum(x * data))
    assert compared(plain, traced(logging)) == "same"
    assert compared(plain, traced(lambda x: jnp.sum(x * data[::-1]))) == "data"
    assert compared(plain, traced(lambda x: jnp.sum(x + data))) == "code"
    before = traced(lambda x: x @ ref[...])
    ref[0] = 2.0
    assert compared(before, traced(lambda x: x @ ref[...])) == "data"
