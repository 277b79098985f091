"""A result as a frame and as HTML."""

import pickle
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jabc
from jabc import Choice, Each, Real

DE = jabc.DE(members=10)
TAG = "<b>$1 & $2</b>"
SPACE = {"fun": Real(0, 9), TAG: Real(0, 9, shape=2)}


def cost(p, centre):
    return (p["fun"] - centre) ** 2 + jnp.sum((p[TAG] - 1) ** 2)


def tables(result):
    page = ElementTree.fromstring(result._repr_html_())
    return [[[cell.text for cell in row] for row in table.iter("tr")] for table in page]


def test_a_row_for_each_problem_and_trial():
    centres = Each(np.arange(12.0) / 2)
    result = jabc.minimize(cost, SPACE, DE, args=(centres,), trials=2, max_evals=100)
    frame = pickle.loads(pickle.dumps(result)).to_frame()
    names = [f"{TAG}[0]", f"{TAG}[1]", "x.fun", "fun", "nfev", "status", "success", "violation"]
    assert (list(frame), frame.index.names) == (names, ["problem", "trial"])
    row, result = frame.loc[(7, 1)], jax.device_get(result)
    assert row.tolist()[:4] == [*result.x[TAG][7, 1], result.x["fun"][7, 1], result.fun[7, 1]]
    assert row.tolist()[4:] == [100, "COMPLETED", True, 0]
    assert result.best.to_frame().index.name == "problem"

    _, problems = tables(result)
    assert problems[0] == ["problem", "fun", "nfev", "status", *names[:2], "fun"]
    assert float(problems[8][1]) == pytest.approx(result.fun[7].min(), rel=1e-5)
    assert problems[-1] == ["and 2 more"]


@pytest.mark.parametrize("trials", [None, 3])
def test_the_options_of_a_choice_stay_what_they_are(trials):
    space = {"metal": Choice([TAG, "lead"]), "shape": Choice([None, np.sin])}
    result = jabc.minimize(
        lambda p: -len(p["metal"]) + callable(p["shape"]),
        space,
        host=True,
        max_evals=99,
        trials=trials,
    )
    frame = result.to_frame()
    assert frame[["metal", "shape"]].values.tolist() == [[TAG, None]] * (trials or 1)
    assert frame.index.name == (trials and "trial")
    assert tables(result)[1][1:] == [["metal", TAG], ["shape", "None"]]


def test_a_fit_has_its_error_bars_and_its_minima():
    data = np.array([3.0, 4, 5])
    fit = jabc.least_squares(lambda p: abs(p["a"]) - data, {"a": Real(-3, 9)}, minima=3)
    assert fit.to_frame()["stderr.a"].item() == pytest.approx(3**-0.5)
    _, parameters, minima = tables(fit)
    assert parameters[1] == ["a", "4", "± 0.577", None]
    assert [[row[1], row[3]] for row in minima] == [["fun", "a"], ["2", "4"], ["5", "-3"]]


def test_under_vmap():
    def solved(centre):
        result = jabc.minimize(cost, SPACE, DE, args=(centre,), trials=2, max_evals=20)
        assert result._repr_html_() is None
        with pytest.raises(ValueError, match="outside jit"):
            result.to_frame()
        return result

    assert jax.vmap(solved)(jnp.arange(3.0)).to_frame().index.names == [None, "trial"]
