"""The one loop over init/ask/tell, as pure functions of one trial.

Every algorithm is driven by these functions, so the budget, the best point, noise and the stopping
rules are handled once for all of them. `step` evaluates a traced objective between `ask` and
`tell`. `host_step` is handed the values that Python computed.
"""

from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._common.types import PyTree
from jabc._jax.vmap_control import choose
from jabc._numerics import random
from jabc._problem import linearized
from jabc._problem.evaluator import Evaluations
from jabc._problem.host.objective import Host, Told
from jabc._problem.problem import Point
from jabc._solve.gradients import linearization, slopes
from jabc._solve.step import history, nans, noise, stopping
from jabc._solve.step.listing import Listing
from jabc._solve.step.plateaus import Ground
from jabc._solve.step.search import Gain, Record, Search, Trial
from jabc.algorithms._base import first_least
from jabc.algorithms._fitting.landings import SKETCH_SIZE
from jabc.algorithms._searcher import Briefing


def start(search: Search, number: Array, wanted: Array, starts: Array, step: Array) -> Trial:
    """Trial `number`, with a fresh algorithm state that is planned for the steps from `step` on.

    A trial that is not `wanted` only pads its block, and is inactive from the start.
    """
    problem, key = search.problem, random.trial_key(search.key, number)
    layout, scale = problem.space.layout, problem.space.layout.scale
    kinds = problem.discrete, layout.choices, scale and scale.period, scale and scale.groups
    integers, *others = (None if a is None else problem.encode(jnp.asarray(a)) for a in kinds)
    bounds = problem.search_bounds(search.algorithm._SPARE_TURNS)
    briefing = Briefing(problem.signature.limits, integers, search.tol, *others)
    evals = jnp.maximum(search.evals_left(step), 1)
    state = search.algorithm._init_in_solve(key, bounds, evals, problem.encode(starts), briefing)
    best = problem.nowhere()
    record = Record(
        best,
        nfev=jnp.int32(0),
        active=wanted & problem.valid(),
        history=jnp.full(search.checkpoints.shape, best.value),
        history_nfev=jnp.zeros_like(search.checkpoints),
        gradient_norm=jnp.full((), jnp.nan, jnp.result_type(best.x, 1.0)),
    )
    if problem.noisy:
        return Trial(state, record, step, jax.random.key_data(key), noise.Finalists.of(best))
    if search.fits_by_differences:
        unknown = linearized.blank(search.rows - 1, best.value.dtype)
        record = record._replace(linearization=jax.tree.map(jnp.asarray, unknown))
    if search.listing is not None:
        empty = search.listing.empty(
            problem, search.algorithm._mark_size(state), record.linearization
        )
        record = record._replace(minima=empty)
    if search.tol is not None:
        record = record._replace(settled=jnp.bool(False))
    # A fit and a search for minima judge gains and plateaus themselves.
    if search.tol is None or search.algorithm._FITS or search.listing is not None:
        return Trial(state, record, step, None, None)
    gain, ground = Gain(best.merit, record.nfev), Ground.unseen(jnp, best.value.dtype)
    return Trial(state, record, step, None, None, gain, ground)


def ask(search: Search, trial: Trial) -> tuple[Array, PyTree]:
    """The points that the step evaluates, and the algorithm's state to pass on to `tell`."""
    candidates, state = search.algorithm.ask(trial.lent_state)
    x = search.problem.decode(candidates)
    if trial.finalists is not None:
        x = noise.ask(search.problem, trial.finalists, x, trial.step, search.steps)
    return x, state


def tell(search: Search, trial: Trial, state: PyTree, x: Array, found: Evaluations) -> Trial:
    """The trial after a step. One that has ended keeps its record, while its block runs on."""
    problem, record, finalists = search.problem, trial.record, trial.finalists
    points, rows = problem.score(x, found.values, found.violations), search.next_rows(jnp, trial)
    counted = search.counts(trial)
    # `extend` may wake a settled trial, so its algorithm must not learn from evaluations that were
    # never counted.
    if search.tol is not None:
        value, merit = (jnp.where(counted, a, jnp.inf) for a in (points.value, points.merit))
        points = points._replace(value=value, merit=merit)
    asked = slice(None if finalists is None else -1)  # The last row under noise is a repeat.
    told = points if finalists is None else noise.comparable(problem, finalists, points)
    measured = (told.value[asked], found.excess[asked]) if problem.constrained else None
    gradients = found.gradients
    if search.fits_by_differences:
        gradients = linearization.by_differences(gradients, state.asked)
        improved = points.merit.min() < record.best.merit
        record = record._replace(linearization=choose(improved, gradients, record.linearization))
    if search.listing is not None:
        marks = jnp.tile(points.merit[:, None], (1, SKETCH_SIZE))
        state = replace(state, marks=marks if search.listing.by == "value" else found.marks)
    state = search.algorithm._tell_in_solve(state, told.merit[asked], measured, gradients)
    if search.listing is not None:
        record = record._replace(minima=choose(counted, state.catalogue, record.minima))
        state = replace(state, catalogue=None)
    if finalists is None:
        merit, i = first_least(points.merit)
        value = points.value[i] if problem.constrained else merit.astype(points.value.dtype)
        least = Point(x[i], value, points.violation[i], merit)
        best = choose(counted & (merit < record.best.merit), least, record.best)
        record = stopping.apply_rules(search, record._replace(best=best))
    else:
        finalists, answer, ageing = noise.tell(problem, finalists, points, trial.step, search.steps)
        record = record._replace(best=choose(counted, answer, record.best))
        # The algorithm has no part in the closing steps.
        searching = trial.step < noise.stages(search.steps).race
        state = choose(searching, search.algorithm._aged(state, ageing), trial.state)
    # Passing the violation on unchanged lets XLA leave it out of the loop.
    if not problem.constrained:
        record = record._replace(best=record.best._replace(violation=trial.record.best.violation))
    if search.debug_nans:
        record = nans.caught(record, x, found.values, counted)
    record = record._replace(nfev=jnp.where(counted, record.nfev + rows, record.nfev))
    trial = trial._replace(state=state, record=record, step=trial.step + 1, finalists=finalists)
    return stopping.settle(search, trial, points)


def step(search: Search, trial: Trial) -> Trial:
    """One step with a traced objective: ask, evaluate and tell."""
    x, state = ask(search, trial)
    problem, key, wanted = search.problem, trial.key, search.wanted(jnp, trial)
    keys = None if key is None else noise.keys(problem, key, len(x), trial.step, search.steps)

    def evaluate(x: Array, keys: Array | None) -> Evaluations:
        if search.fits_by_differences:
            return cast(Host, problem.objective).rows(x, keys, wanted, stencil=True)
        if search.gradient is None:
            return problem.objective.rows(x, keys, wanted)
        derivatives = linearization if search.algorithm._FITS else slopes
        return derivatives.evaluate(search.gradient, problem, x)

    found = search.division.evaluate(evaluate, x, keys)
    if (keyed := _keyed_rows(search, trial, state)) is not None:
        found = found._replace(marks=cast(Listing, search.listing).marks(problem, x, keyed))
    return tell(search, trial, state, x, found)


def host_step(
    search: Search, trial: Trial, x: Array, told: Told, stepping: Array
) -> tuple[Trial, Array, Array, Array | None]:
    """Finish a step with what a host objective gave at its points `x`.

    Returns the trial after the step, the next step's points, how many of those to evaluate, and
    at which of them any key is needed. Unless `stepping`, no step is taken, which shows the points
    of the first. All points must come from this one `ask`, since another copy of it in the program
    might round differently.

    The state for `tell` is asked for again, so that no trial is left between an ask and a tell.
    """
    after = tell(search, trial, ask(search, trial)[1], x, told.evaluations())
    trial = choose(stepping, history.after_step(after, search.checkpoint_steps), trial)
    x, state = ask(search, trial)
    return trial, x, search.wanted(jnp, trial), _keyed_rows(search, trial, state)


def _keyed_rows(search: Search, trial: Trial, state: PyTree) -> Array | None:
    """A mask of the rows that were asked for at which a key must be called, if there is one."""
    if search.listing is None or search.listing.by not in ("residuals", "key"):
        return None
    return search.algorithm._wants_marks(state) & search.counts(trial)


def take_stride(search: Search, trial: Trial, stride: int) -> Trial:
    """Take `stride` steps and record their history. Steps past the budget do not count."""
    due = search.checkpoint_steps
    if stride == 1:
        return history.after_step(step(search, trial), due)

    def body(loop: tuple[Array, Trial, Array]) -> tuple[Array, Trial, Array]:
        i, trial = loop[0], step(search, loop[1])
        now = np.arange(stride, dtype=np.int32) == i
        return i + 1, trial, jnp.where(now, trial.record.best.feasible_value, loop[2])

    # This is no `scan`, whose counter would be int64, and so would need a separate kernel.
    first = jnp.int32(0), trial, jnp.zeros(stride, trial.record.best.value.dtype)
    _, after, values = lax.while_loop(lambda loop: loop[0] < stride, body, first)
    ahead = due - trial.step
    nfev = trial.record.nfev + ahead * search.rows
    return after._replace(record=history.after_stride(after.record, values, ahead, nfev))
