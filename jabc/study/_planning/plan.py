"""Makes a study's list of jobs, and refuses any mistake in them before work starts."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace

import jax

from jabc._fingerprint.settings import settings_of
from jabc._jax import machine
from jabc._space.bounds import Box
from jabc._space.space import as_space
from jabc.study._planning.job import Job
from jabc.study._planning.labels import resolve
from jabc.study._planning.values import choose, choose_names, whole_number
from jabc.study._suite import suites


def plan(
    algorithms: object = None,
    functions: object = None,
    dims: object = None,
    trials: object = None,
    max_evals: object = None,
    seed: object = 0,
    grid: Mapping[str, object] | None = None,
    suite: object = suites.DEFAULT,
) -> list[Job]:
    """Make a job for each cell. An option that is left out follows the suite's protocol."""
    with jax.enable_x64(True):
        suite = suites.resolve(suite)
        functions = _functions(suite, functions)
        dims = suite.default_dims if dims is None else choose("dims", dims, suite.dims, suite.title)
        cases = [(f, dim) for dim in dims for f in functions if suite.has(f, dim)]
    if not cases:
        raise ValueError("none of these functions has one of these dimensions; leave dims out")
    trials = whole_number("trials", suite.trials if trials is None else trials, 1)
    seed = whole_number("seed", seed, 0)
    budget = None if max_evals is None else whole_number("max_evals", max_evals, 1)

    labelled = resolve("hybrid" if algorithms is None else algorithms, {} if grid is None else grid)
    jobs = []
    for label, algorithm in labelled.items():
        settings = _settings(algorithm)
        for function, dim in cases:
            protocol = trials, budget or suite.budget(dim), seed, suite.only(function)
            jobs.append(Job(label, algorithm, settings, function, dim, *protocol))
    size = sum(8 * trials * (len(suite.checkpoints(job.dim, 1)) + 1 + job.dim) for job in jobs)
    if size > machine.host_memory():
        raise ValueError(
            f"the results would take {size / 2**30:,.0f} GiB, more than this machine's memory; "
            "use fewer trials"
        )
    return jobs


def _functions(suite: suites.Suite, wanted: object) -> Sequence[suites.Function]:
    if wanted is None:
        return suite.functions
    if suite.problems:
        return choose_names("functions", wanted, suite.functions)
    return choose("functions", wanted, suite.functions, suite.title)


def check_starts(jobs: list[Job]) -> None:
    """Trace each algorithm's start, so that a budget too small for it is refused at once."""
    kinds = {(job.label, job.dim, *job.suite.problems): job for job in jobs if not job.plain}
    for job in kinds.values():

        def start(job: Job = job) -> None:
            problem = job.suite.problem(job.function, job.dim)
            space = as_space(problem.bounds, problem.x0)
            flat = Box(jax.numpy.asarray(space.lower), jax.numpy.asarray(space.upper))
            bounds = problem.bounds if space.orderings else flat
            job.algorithm.init(jax.random.key(0), bounds, max_evals=job.max_evals)

        try:
            with jax.enable_x64(True):
                jax.eval_shape(start)
        except ValueError as error:
            raise ValueError(f"algorithm {job.label!r} at D = {job.dim}: {error}") from None


def _settings(algorithm: object) -> dict[str, object]:
    if hasattr(algorithm, "ask"):
        return settings_of(algorithm)
    function = getattr(algorithm, "func", algorithm)  # A `partial` is named after its function.
    given = settings_of(SimpleNamespace(**getattr(algorithm, "keywords", {})))
    return given | {"class": getattr(function, "__name__", type(function).__name__)}
