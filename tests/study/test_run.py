"""Whole studies through `run`: their numbers, their resumption and their errors."""

import importlib.util
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

import cec_jax
import jabc
from jabc.study import _run, load, run
from jabc.study._io.store import cell_path, cell_paths, writing
from jabc.study._planning.job import cell_seed

SMALL = {"functions": 1, "dims": 2, "trials": 3, "max_evals": 2000, "progress": False}
HERE = SMALL | {"algorithms": "de:members=10", "workers": 0}


@pytest.fixture
def computed(monkeypatch):
    """The labels of the cells that this process computes."""
    labels = []
    compute = _run.compute
    monkeypatch.setattr(_run, "compute", lambda job: labels.append(job.label) or compute(job))
    return labels


def test_a_cell_holds_the_run_that_its_seed_gives(tmp_path):
    run(**HERE, seed=7, out=tmp_path)
    (cell,) = load(tmp_path).cells
    f = cec_jax.cec2013(1, dim=2)
    algorithm = jabc.DE(members=10)
    checkpoints = [20, *range(200, 2001, 200)]
    seed = cell_seed(7, "de:members=10", 1, 2)
    whole = jabc.minimize(
        f.error,
        f.bounds,
        algorithm=algorithm,
        max_evals=2000,
        trials=3,
        seed=seed,
        history=checkpoints,
    )
    np.testing.assert_array_equal(cell.errors, np.where(whole.history < 1e-8, 0, whole.history))

    # A solved trial stops between the checkpoints where its error became zero.
    solved = cell.errors[:, -1] == 0
    assert solved.any()
    np.testing.assert_array_equal(
        cell.errors[solved] == 0, cell.nfev[solved, None] <= np.array([checkpoints])
    )
    distances = np.sum((cell.best_x - np.asarray(f.optimum)) ** 2, axis=1)
    np.testing.assert_allclose(cell.errors[:, -1], np.where(solved, 0, distances))
    assert (distances[solved] < 1e-8).all()
    assert cell.settings == {"class": "DE", "members": 10, "f": 0.5, "cr": 0.9}
    assert (cell.seed, cell.max_evals, cell.versions["jax"]) == (7, 2000, jax.__version__)


def test_a_cells_numbers_do_not_depend_on_its_company_or_workers(assert_same_numbers):
    alone = run(**HERE)
    both = {"twin": "de:members=10", "de:members=10": "de:members=10"}
    together = run(**SMALL, algorithms=both, workers=2)
    assert_same_numbers(together.select(algorithms="de:members=10"), alone)
    assert not np.isin(together.cells[0].best_x, alone.cells[0].best_x).any()


def test_float64_is_used_and_the_callers_mode_is_kept(assert_same_numbers):
    with jax.enable_x64(False):
        results = run(**HERE)
        assert not jax.config.jax_enable_x64
    assert results.cells[0].best_x.dtype == np.float64
    assert_same_numbers(results, run(**HERE))


def test_only_missing_and_damaged_cells_are_computed(
    tmp_path, computed, caplog, assert_same_numbers
):
    run(**HERE, grid={"cr": [0.1, 0.2]}, out=tmp_path)
    damaged = cell_path(tmp_path, "de:members=10:cr=0.2", 1, 2)
    damaged.write_bytes(damaged.read_bytes()[:-9])
    computed.clear()
    grid = {"cr": [0.1, 0.2, 0.3]}
    results = run(**HERE, grid=grid, out=tmp_path)
    assert computed == ["de:members=10:cr=0.2", "de:members=10:cr=0.3"]
    assert f"{damaged} is damaged" in caplog.text
    assert_same_numbers(results, run(**HERE, grid=grid))
    assert_same_numbers(results, load(tmp_path))


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"trials": 2, "dims": 5}, "trials is 3 there and 2 here"),
        ({"max_evals": None, "functions": 2}, "max_evals is 2000 there and 20000 here"),
        ({"algorithms": {"de:members=10": jabc.DE(10, cr=0.5)}}, "cr is 0.9 there and 0.5 here"),
        ({"algorithms": {"de:members=10": "pso"}}, "class is DE there and PSO here"),
    ],
)
def test_other_settings_under_a_label_are_refused(tmp_path, change, difference):
    run(**HERE, out=tmp_path)
    before = {path: path.read_bytes() for path in cell_paths(tmp_path)}
    with pytest.raises(ValueError, match=f"'de:members=10' with other settings: {difference}"):
        run(**HERE | change, out=tmp_path)
    assert {path: path.read_bytes() for path in cell_paths(tmp_path)} == before


def test_another_labels_budget_is_pointed_out(tmp_path, caplog):
    run(**HERE, out=tmp_path)
    run(**HERE | {"max_evals": 1000}, grid={"cr": 0.5}, out=tmp_path)
    assert "had 2000 evaluations and this run has 1000" in caplog.text


def test_a_second_run_on_a_folder_is_refused(tmp_path):
    with writing(tmp_path), pytest.raises(ValueError, match="another run is writing"):
        run(**HERE, out=tmp_path)
    assert len(run(**HERE, out=tmp_path).cells) == 1


def test_a_study_stored_in_format_1_still_opens_and_resumes(tmp_path, computed):
    folder = shutil.copytree(Path(__file__).parent / "format1", tmp_path / "study")
    (cell,) = run(**HERE, out=folder).cells
    assert not computed
    assert cell.nfev.tolist() == [470, 2000, 460]
    assert cell.errors[:, 0].tolist() == [196.27718386375463, 152.60102269920856, 709.1169619428016]


def test_a_users_error_arrives_as_itself(user_module):
    with pytest.raises(ZeroDivisionError, match="the user's own fault") as raised:
        run(**SMALL, algorithms={"mine": user_module.Fail})
    assert "own_algorithms.py" in raised.value.__notes__[-1]


def test_an_algorithm_that_cannot_travel_runs_in_this_process(user_module):
    class Locked(user_module.Walk):
        lock = threading.Lock()

    with pytest.raises(ValueError, match=r"cannot be sent.*workers to 0"):
        run(**SMALL, algorithms={"mine": Locked})
    (cell,) = run(**SMALL, algorithms={"mine": Locked}, workers=0).cells
    assert (cell.errors[:, -1] < cell.errors[:, 0]).all()


@pytest.mark.slow
def test_a_class_travels_whole_if_its_module_cannot_be_imported(user_module, monkeypatch):
    spec = importlib.util.spec_from_file_location("loaded_by_path", user_module.__file__)
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, spec.name, module)
    spec.loader.exec_module(module)
    with pytest.raises(ZeroDivisionError):
        run(**SMALL, algorithms={"mine": module.Fail})


@pytest.mark.slow
def test_a_module_that_runs_a_study_when_imported_is_stopped(tmp_path, monkeypatch):
    (tmp_path / "eager.py").write_text(
        "import jabc.study, own_algorithms\n"
        "class Mine(own_algorithms.Walk): ...\n"
        "jabc.study.run(algorithms={'mine': Mine}, functions=1, progress=False)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ValueError, match="importing the algorithm's module starts a study"):
        importlib.import_module("eager")


SCRIPT = """
import dataclasses, jax, jax.numpy as jnp, numpy as np, jabc.study

@jax.tree_util.register_dataclass
@dataclasses.dataclass
class State:
    best_x: jax.Array
    best_fun: jax.Array
    nfev: jax.Array

class Guess:
    def __init__(self, point):
        self.point = point
    def init(self, key, bounds, max_evals):
        return State(jnp.asarray(self.point), jnp.array(jnp.inf), jnp.array(0))
    def ask(self, state):
        return state.best_x[None], state
    def tell(self, state, values):
        return State(state.best_x, values[0], state.nfev + 1)

print("started")
guess = Guess(np.array([0.1, 0.2]))
results = jabc.study.run(algorithms={"guess": guess}, functions=1, dims=2, trials=1, max_evals=9)
print(results.cells[0].best_x.tolist(), results.cells[0].nfev, jax.config.jax_enable_x64)
"""


@pytest.mark.slow
def test_a_script_needs_no_guard_and_may_define_its_algorithm_and_pytrees(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    output = subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, text=True)
    assert output == "started\n[[0.1, 0.2]] [9] False\n"
