"""A competition's functions share a program on a CPU, and no cell's numbers show it."""

from dataclasses import replace

import numpy as np
import pytest

import jabc
from jabc._solve.engine import compiler
from jabc.study import run
from jabc.study._execution.compute import compute
from jabc.study._execution.schedule import JobQueue, bundled
from jabc.study._planning.job import cell_seed
from jabc.study._planning.plan import plan
from jabc.study._suite.suites import COMPETITIONS


def test_a_colony_is_compiled_once_for_many_functions(monkeypatch):
    names, real = [], compiler.Compiler._compilation

    def noting(self, traced, *args):
        names.append(traced.fun_name)
        return real(self, traced, *args)

    monkeypatch.setattr(compiler.Compiler, "_compilation", noting)
    options = {"algorithms": "de:members=7", "dims": 2, "trials": 2, "max_evals": 70}
    cells = run(functions="2,4,6", workers=0, progress=False, **options).cells
    assert names.count("jabc_advance_by_1") == 1
    for cell in cells:
        f = COMPETITIONS["cec2013"].problem(cell.function, 2).fun
        np.testing.assert_allclose(cell.errors[:, -1], f(cell.best_x), rtol=1e-12)


@pytest.mark.parametrize(
    "functions", ["1,2,19", pytest.param("1,5,12,14,19,22,23", marks=pytest.mark.slow)]
)
def test_a_cell_has_the_same_bits_in_a_bundle_as_alone_and_as_from_minimize(functions, monkeypatch):
    def as_in_a_study(*args, usual=compiler.options_for):
        """`minimize` lets XLA make one kernel of a small loop, which is faster but rounds apart."""
        options = usual(*args)
        passes = options["xla_disable_hlo_passes"] + ",small-while-loop-hoisting"
        return options | {"xla_disable_hlo_passes": passes}

    jobs = bundled(plan("hybrid", functions, dims=10, trials=32, max_evals=20_000), workers=1)
    for job in jobs if len(jobs) > 3 else jobs[-1:]:
        problem, seed = job.suite.problem(job.function, 10), cell_seed(0, *job.key)
        options = {"trials": 32, "max_evals": 20_000, "history": job.suite.checkpoints(10, 20_000)}
        with monkeypatch.context() as patch:
            patch.setattr(compiler, "options_for", as_in_a_study)
            result = jabc.minimize(problem.fun, problem.bounds, "hybrid", seed=seed, **options)
        plain = result.history
        assert len(job.bundle) > 1
        for cell in map(compute, (job, replace(job, bundle=()))):
            np.testing.assert_array_equal(cell.errors, np.where(plain < 1e-8, 0, plain))


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "dim"), [("hybrid", 2), ("adaptive", 2), ("hybrid", 10)])
def test_a_small_cell_has_the_same_bits_in_any_bundle(algorithm, dim):
    (job,) = plan(algorithm, "19", dims=dim, trials=1, max_evals=20_000)
    alone = compute(job).errors
    for bundle in [(1, 5, 14, 19, 22), (2, 19, 28)]:
        np.testing.assert_array_equal(compute(replace(job, bundle=bundle)).errors, alone)


def test_each_worker_gets_a_like_share():
    jobs = bundled(plan(["hybrid", "memetic"]), workers=2)
    bundles = {job.bundle for job in jobs if job.label == "hybrid"}
    assert sorted(map(len, bundles)) == [14, 14]
    assert sorted(f for bundle in bundles for f in bundle) == list(range(1, 29))
    assert all(job.function in job.bundle or job.label == "memetic" for job in jobs)
    assert not any(job.bundle for job in jobs if job.label == "memetic")


@pytest.mark.parametrize(("max_evals", "helped"), [(1000, []), (10**6, [2, 4])])
def test_an_idle_worker_takes_half_of_a_bundle_if_that_is_worth_compiling(max_evals, helped):
    queue = JobQueue(bundled(plan("abc", "21,2,3,4,6", max_evals=max_evals), workers=1))
    assert queue.take("busy").function == 21
    taken = [queue.take("idle") for _ in helped]
    assert [(job.function, job.bundle) for job in taken] == [(f, (2, 4)) for f in helped]
    assert helped or queue.take("idle") is None
    rest = [job.function for job in iter(lambda: queue.take("busy"), None)]
    assert sorted(rest + helped) == [2, 3, 4, 6]
