"""Saved runs and studies know a problem and an algorithm by what they do."""

import runpy
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jabc
from jabc import study
from jabc._fingerprint import fingerprint
from jabc._solve.saved import change_detection

RELEASED = Path(__file__).parents[2] / "data" / "release_0.2"
CASES = runpy.run_path(str(RELEASED / "cases.py"), run_name="cases")
BOX, DE = [(-4, 4)] * 2, jabc.DE(members=10)


def saved(path, fun, algorithm=DE, **options):
    run = jabc.Run(fun, BOX, algorithm, max_evals=60, **options)
    if path.exists():
        return run.load(path)
    run.finish()
    return run.save(path)


def corner(fun, bounds, max_evals, seed):
    fun(np.full(len(bounds), 0.5))


def studied(path, fun, algorithm=corner, **options):
    suite = {"p": study.Problem(fun, options.pop("bounds", BOX), **options)}
    options = {"trials": 1, "max_evals": 60, "workers": 0, "progress": False}
    return study.run(suite=suite, algorithms={"a": algorithm}, out=path, **options)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "stored"


@pytest.fixture
def upgrade(monkeypatch):
    return lambda: monkeypatch.setattr(jax, "__version__", "99")


def test_a_study_sees_a_host_s_edit_away_from_its_best_point(path):
    studied(path, lambda x: x @ x, host=True)
    studied(path, lambda point: float(np.sum(point**2)), host=True)
    with pytest.raises(ValueError, match="the objective gave"):
        studied(path, lambda x: x @ x - 99 * (x[0] > 3), host=True)


def test_a_trace_tells_any_edit_and_values_outlast_an_upgrade(path, upgrade, caplog):
    def well(depth):
        return lambda x: x @ x - jnp.where(abs(x[0] - 3) < 1e-9, depth, 0)

    studied(path, well(1.0), constraints=lambda x: x[0] - 9)
    with pytest.raises(ValueError, match="problem 'p' has changed"):
        studied(path, well(99.0), constraints=lambda x: x[0] - 9)
    with pytest.raises(ValueError, match="the upper bound is"):
        studied(path, well(1.0), constraints=lambda x: x[0] - 9, bounds=[(-4, 5)] * 2)
    upgrade()
    studied(path, lambda x: jnp.sum(x**2), constraints=lambda x: x[0] - 9)
    with pytest.raises(ValueError, match="constraints gave"):
        studied(path, well(1.0), constraints=lambda x: x[0] - 8)
    assert not caplog.text


def test_an_algorithm_is_known_by_what_it_asks_for(path, upgrade):
    def colony(pull, name):
        hooks = {"onlooker": lambda self, bee: bee.x + pull * (bee.best - bee.x)}
        return dataclass(frozen=True)(type(name, (jabc.Colony,), hooks))(sources=4)

    saved(path, np.sum, colony(0.5, "First"), host=True)
    saved(path, np.sum, colony(0.5, "Renamed"), host=True)
    with pytest.raises(ValueError, match="algorithm's data"):
        saved(path, np.sum, colony(0.6, "First"), host=True)
    upgrade()
    saved(path, np.sum, colony(0.5, "First"), host=True)
    with pytest.raises(ValueError, match="asks for other points"):
        saved(path, np.sum, colony(0.6, "First"), host=True)


@pytest.mark.parametrize("store", [saved, studied])
def test_a_noisy_host_is_known_by_its_code_and_data(store, path):
    class Model:
        def fit(self, centre):
            self.centre, self.calls, self.rng = centre, 0, np.random.default_rng()
            return self

        def __call__(self, x):
            self.calls += 1
            return self.rng.normal(x[0] - self.centre)

    model, options = Model().fit(1.0), {"algorithm": DE, "host": True, "noisy": True}
    store(path, model, **options)
    store(path, model, **options)
    with pytest.raises(ValueError, match="its data is not the same"):
        store(path, model.fit(2.0), **options)


def test_noise_that_was_not_declared_gets_a_warning_and_no_refusal(path):
    rng = np.random.default_rng(0)
    saved(path, lambda x: rng.normal(), host=True)
    with pytest.warns(UserWarning, match="other values each time"):
        saved(path, lambda x: rng.normal(), host=True)


@pytest.mark.parametrize("scale", [1, 1e-60])
def test_saving_calls_no_simulator_and_loading_calls_it_once(path, scale):
    def make(factor):
        def simulate(x):
            calls.append(x)
            return factor * scale * (x @ x)

        return jabc.Run(simulate, BOX, DE, host=True, max_evals=60)

    calls = []
    run = make(1)
    run.finish()
    run.save(path)
    assert len(calls) == 60
    make(1).load(path)
    np.testing.assert_array_equal(calls[60:], [run.result.x])
    with pytest.raises(ValueError, match="the objective gave"):
        make(1.01).load(path)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_error_that_was_cut_to_zero_is_no_change(sign, path):
    options = {"optimum": sign * 2.0, "maximize": sign < 0, "host": True}
    for _ in range(2):
        results = studied(path, lambda x: sign * (np.sum((x - 0.5) ** 2) + 1.5), **options)
    assert results.cells[0].errors[0, -1] == 0


def test_a_study_that_stores_nothing_gathers_no_evidence(monkeypatch):
    monkeypatch.delattr(fingerprint, "of_code")
    monkeypatch.delattr(change_detection.KnownProblem, "evidence")
    assert studied(None, np.sum, host=True).cells[0].evidence is None


@pytest.mark.parametrize("name", ["traced", "host"])
def test_what_0_2_stored_refuses_another_problem(name, path):
    options = CASES["RUNS"][name][0]
    shifted = lambda x: options["fun"](x - 0.01)  # noqa: E731
    with pytest.raises(ValueError, match="the objective gave"):
        jabc.Run(**options | {"fun": shifted}).load(RELEASED / f"{name}.npz")
    suite = {name: replace(CASES["STUDY"]["suite"][name], fun=shifted)}
    shutil.copytree(RELEASED / "study", path)
    with pytest.raises(ValueError, match=f"problem '{name}' has changed"):
        study.run(**CASES["STUDY"] | {"suite": suite}, trials=2, out=path)
