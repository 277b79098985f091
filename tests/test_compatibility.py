"""What earlier releases computed and stored, from copies that they wrote."""

import inspect
import json
import pickle
import pickletools
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jabc
import jabc.study
from jabc.algorithms import ALGORITHMS

STORED = Path(__file__).parent / "data" / "release_0.1"
ANSWERS = json.loads((STORED / "answers.json").read_text())
STORED_2 = STORED.with_name("release_0.2")
ANSWERS_2 = json.loads((STORED_2 / "answers.json").read_text())
CASES = runpy.run_path(str(STORED_2 / "cases.py"), run_name="cases")
STORED_3 = STORED.with_name("release_64fe566")
ANSWERS_3 = json.loads((STORED_3 / "answers.json").read_text())
CASES_3 = runpy.run_path(str(STORED_3 / "cases.py"), run_name="cases")


def private_modules(objects):
    """Those of ours that a pickle of the objects names."""
    texts = (text for _, text, _ in pickletools.genops(pickle.dumps(objects)))
    return {text for text in map(str, texts) if text.startswith("jabc.") and "._" in text}


@pytest.mark.slow
@pytest.mark.parametrize("name", ANSWERS)
def test_a_seed_gives_the_same_numbers(name):
    kind = ALGORITHMS[name]
    algorithm = kind(20, **({"limit": 5} if "limit" in inspect.signature(kind).parameters else {}))
    result = jabc.minimize(
        lambda x: jnp.sum((x - 1.5) ** 2 + 10 - 10 * jnp.cos(6.28 * x)),
        [(-5, 5)] * 3,
        algorithm,
        max_evals=600,
        seed=3,
    )
    np.testing.assert_allclose(result.x, ANSWERS[name], rtol=1e-9)


def test_pickles_of_0_1_open():
    result, status, *algorithms, box, results = pickle.loads(
        (STORED / "objects.pickle").read_bytes()
    )
    np.testing.assert_allclose(result.fun, np.sum(result.x["a"] ** 2, 1))
    assert result.best.fun == result.fun.min()
    assert "COMPLETED" in repr(result)
    assert status is jabc.Status.COMPLETED
    assert algorithms == [jabc.HybridABC(20, 5, 0.5), jabc.ModifiedABC(), jabc.AdaptiveABC(8)]
    assert (box.lower, box.upper) == (0, 1)
    assert (results.suite, len(results.summary())) == ("cec2013", 1)

    assert not private_modules([result, status, algorithms, box, results])


@pytest.mark.slow
@pytest.mark.parametrize("name", ANSWERS_2["seeds"])
def test_a_seed_gives_the_numbers_of_0_2(name):
    np.testing.assert_allclose(CASES["answer"](name), ANSWERS_2["seeds"][name], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ANSWERS_2["runs"])
def test_a_run_saved_by_0_2_ends_as_it_would_have(name):
    run = jabc.Run(**CASES["RUNS"][name][0]).load(STORED_2 / f"{name}.npz")
    saved, finished = ANSWERS_2["runs"][name].values()
    assert {"x": run.result.x.tolist(), "nfev": run.result.nfev.tolist()} == saved
    np.testing.assert_allclose(run.finish().x, finished["x"], rtol=1e-6)
    assert run.result.nfev.tolist() == finished["nfev"]


def test_a_float32_host_run_of_0_2_goes_on_in_float32(tmp_path):
    def make():
        return jabc.Run(CASES["simulate"], [(-5.1, 5.1)] * 3, CASES["DE"], host=True, max_evals=200)

    with jax.enable_x64(False):
        run = make().load(STORED_2 / "host_float32.npz")
        assert run.result.fun == np.float32(2.857121)
        run.save(tmp_path / "again")
        assert make().load(tmp_path / "again").finish().fun == pytest.approx(0.0056781163, rel=1e-3)


@pytest.mark.slow
def test_a_study_of_0_2_opens_and_grows(tmp_path):
    folder = shutil.copytree(STORED_2 / "study", tmp_path / "study")
    stored = jabc.study.load(folder)
    grown = jabc.study.run(**CASES["STUDY"], trials=3, out=folder)
    afresh = jabc.study.run(**CASES["STUDY"], trials=3)
    columns = ["algorithm", "function", "trial", "error"]
    assert len(stored.errors()[columns].merge(grown.errors()[columns])) == 8
    np.testing.assert_allclose(grown.errors()["error"], afresh.errors()["error"], rtol=1e-9)


def test_pickles_of_0_2_open_and_new_ones_name_no_private_module():
    old = pickle.loads((STORED_2 / "objects.pickle").read_bytes())
    assert not private_modules(old)
    for objects in (old, pickle.loads(pickle.dumps(old))):
        assert CASES["DE"].tell(objects["state"], np.arange(10.0)).nfev == 10
        assert len(objects["results"].summary()) == 4
        result = objects["result"]
        np.testing.assert_allclose(result.fun, np.sum(result.x["a"] ** 2, 1))
        assert result.best.fun == result.fun.min()
        assert objects["status"] is jabc.Status.STOPPED
        assert objects["algorithms"] == {name: ALGORITHMS[name]() for name in old["algorithms"]}
        assert objects["colony"] == jabc.Colony(7)
        assert (objects["box"].upper, objects["permutation"].n, objects["problem"].dim) == (1, 2, 1)


@pytest.mark.parametrize("name", ANSWERS_3["seeds"])
def test_a_seed_gives_the_numbers_of_64fe566(name):
    np.testing.assert_allclose(CASES_3["answer"](name), ANSWERS_3["seeds"][name], rtol=1e-9)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in ("each", "limited", "wrapper")))
        for name in ANSWERS_3["runs"]
    ],
)
def test_a_run_saved_by_64fe566_ends_as_it_would_have(name, tmp_path):
    def flat(result):
        return ravel_pytree(result.x)[0]

    run = jabc.Run(**CASES_3["RUNS"][name][0]).load(STORED_3 / f"{name}.npz")
    saved, finished = ANSWERS_3["runs"][name].values()
    assert {"x": flat(run.result).tolist(), "nfev": run.result.nfev.tolist()} == saved
    run.save(tmp_path / "in today's format")
    result = run.load(tmp_path / "in today's format").finish()
    np.testing.assert_allclose(flat(result), finished["x"], rtol=1e-6)
    assert result.nfev.tolist() == finished["nfev"]


@pytest.mark.slow
def test_a_wide_run_of_64fe566_opens_whole_and_goes_on_from_its_best_point():
    wide = jabc.AdaptiveABC(sources=100)
    run = jabc.Run(lambda x: jnp.sum((x - 1) ** 2), [(-5, 5)] * 2, wide, max_evals=300)
    with pytest.warns(UserWarning, match="search differed"):
        run.load(STORED_3 / "wide.npz")
    assert run.result.x.tolist() == [0.9417526162974654, 1.0256586915700265]
    result = run.extend(1500).finish()
    assert (result.nfev, result.fun < 1e-12) == (1800, True)


def test_a_journal_of_64fe566_serves_its_values_after_one_call_that_checks_it(tmp_path):
    calls = []

    def train(p):
        calls.append(p)
        return CASES_3["train"](p)

    model = jabc.Simulator(train, journal=shutil.copy(STORED_3 / "journal.csv", tmp_path))
    stored = model.evaluations
    # The search starts from the stored points, since another JAX may round a replay's differently.
    result = jabc.minimize(model, **CASES_3["SIMULATED"], x0=stored.x)
    assert (len(stored), result.nfev, len(calls)) == (40, 40, 1)
    assert result.fun == ANSWERS_3["journal"]


@pytest.mark.slow
def test_a_study_of_64fe566_opens_and_grows(tmp_path):
    folder = shutil.copytree(STORED_3 / "study", tmp_path / "study")
    stored = jabc.study.load(folder).errors()
    grown = jabc.study.run(**CASES_3["STUDY"], trials=3, out=folder).errors()
    columns = ["algorithm", "function", "trial", "error"]
    assert (len(stored[columns].merge(grown[columns])), len(grown)) == (8, 12)


@pytest.mark.slow
def test_pickles_of_64fe566_open_and_new_ones_name_no_private_module():
    old = pickle.loads((STORED_3 / "objects.pickle").read_bytes())
    assert not private_modules(old)
    for objects in (old, pickle.loads(pickle.dumps(old))):
        for name, (algorithm, state) in objects["states"].items():
            asked = algorithm.ask(state)[0][:2]
            np.testing.assert_allclose(asked, ANSWERS_3["states"][name], rtol=1e-9, err_msg=name)
        asked = CASES_3["DE"].ask(objects["parameters"])[0]
        assert set(asked["c"].tolist()) == {1.0, 2.5}
        for calls in (objects["simulator"].evaluations, objects["evaluations"]):
            assert len(calls) == 20
            np.testing.assert_allclose(calls.fun, calls.x.sum(1))
        assert len(objects["results"].summary()) == 4
        np.testing.assert_allclose(
            objects["result"].fun, sum(objects["result"].x[k] for k in "rnc")
        )
        assert objects["space"]["r"].log


@pytest.mark.slow
@pytest.mark.parametrize("part", ["states", "results"])
def test_pickles_open_in_a_process_that_has_not_imported_jabc(part, tmp_path):
    old = STORED_3 / "objects.pickle"
    new = tmp_path / "new.pickle"
    new.write_bytes(pickle.dumps(pickle.loads(old.read_bytes())[part]))
    program = "import pickle, sys; [pickle.load(open(name, 'rb')) for name in sys.argv[1:]]"
    subprocess.run([sys.executable, "-c", program, new, old], check=True)


@pytest.mark.parametrize(
    ("kind", "order"),
    [
        (jabc.ABC, "sources limit update"),
        (jabc.HybridABC, "sources limit decay psi update eq4 eq5 eq6"),
        (jabc.GbestABC, "sources limit psi update"),
        (jabc.ModifiedABC, "sources p update"),
        (jabc.ModificationRateABC, "sources limit rate scale update"),
    ],
)
def test_arguments_keep_their_places(kind, order):
    assert list(inspect.signature(kind).parameters) == order.split()
