"""Employed bees and scouts, who improve food sources by the differences between them.

They forage in one of two ways. Alone, each bee keeps one source and moves one coordinate at a
time, as in ABC. Together, they share many sources and move many coordinates at once. That is
differential evolution, after L-SRTDE (Stanovov and Semenkin, 2024), a descendant of L-SHADE. Both
ways make a candidate, or *try*, by one rule, so they share their arrays and code:

    v = x + pull·(guide - x) + φ·(plus - minus), on some coordinates of the bee's source x.

`roles` picks the four sources, and this module the weights and the coordinates.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._jax.fusion import once
from jabc._numerics import random
from jabc.algorithms._adaptive import roles
from jabc.algorithms._adaptive.design import Design
from jabc.algorithms._adaptive.field import Field, ForageMode
from jabc.algorithms._base import State, take


class Draws(NamedTuple):
    """A step's uniform numbers. Each field has one for each bee."""

    first_pick: Array  # these two pick the sources
    second_pick: Array
    phi: Array
    share: Array  # varies the share of the coordinates that move
    coordinate: Array  # picks the one coordinate that always moves
    scout: Array  # seeds a random point in the box
    crossing: Array  # seeds the choice of the other coordinates that move


class Weights(NamedTuple):
    """For each bee, the weights in the rule above and the chance that a coordinate follows it."""

    pull: Array
    phi: Array
    share: Array


class Tries(NamedTuple):
    """What each of a step's candidates will be judged against."""

    to_beat: Array  # the value of its source x, or infinity for a scout's point
    crossed: Array  # the share of the coordinates that it moved
    rival: Array  # the place, among the best sources, that it may take
    rival_value: Array

    @classmethod
    def none(cls, field: Field) -> "Tries":
        zeros = jnp.zeros(field.bee_count, field.values.dtype)
        return cls(zeros, zeros, jnp.zeros_like(field.turn), zeros)


def tries(
    field: Field, state: State, mode: ForageMode, design: Design, draws: Draws
) -> tuple[Array, Tries]:
    """One candidate for each bee, and what `select` needs to judge them."""
    dim, dtype = state.space.dim, state.dtype
    terms, rival = roles.assign(field, state, mode, design, draws.first_pick, draws.second_pick)
    to_beat, rival_value = _values_to_beat(field, mode, design, dim, terms.x, rival)

    alone, together = _weights_alone(draws), _weights_together(field, design, draws)
    weights = jnp.where(mode.alone, jnp.stack(alone), jnp.stack(together))
    pull, phi, share = once(weights.astype(dtype))[..., None]
    x, guide, plus, minus = (take(field.points, places).astype(dtype) for places in terms)
    moved = x + pull * (guide - x) + phi * (plus - minus)

    # A coordinate that leaves the box is clipped when alone, and drawn afresh when together.
    clipped = state.space.clip(moved)
    scouted = state.space.from_unit(random.spread(draws.scout, dim))
    moved = jnp.where(mode.alone | (clipped == moved.astype(clipped.dtype)), clipped, scouted)

    forced = jnp.arange(dim, dtype=np.int32)[None] == random.index(draws.coordinate, dim)[:, None]
    chosen = forced | (random.spread(draws.crossing, dim) < share)
    candidates = jnp.where(chosen, moved, x.astype(moved.dtype))
    crossed = jnp.dot(chosen.astype(np.float32), np.full(dim, 1 / dim, np.float32))
    tried = Tries(to_beat, crossed.astype(to_beat.dtype), rival, rival_value)
    return jnp.where(jnp.isinf(to_beat)[:, None], scouted, candidates), tried


def _values_to_beat(
    field: Field, mode: ForageMode, design: Design, dim: int, x: Array, rival: Array
) -> Array:
    """Two rows: the values of each bee's source x, and of its rival. One kernel looks up both.

    A source that is not yet placed, or an x that has failed too often, has the value infinity.
    The bee then scouts, and whatever it finds is kept.
    """
    is_x = np.array([[True], [False]])
    abandoned = (field.failures >= design.failures_per_dim * dim)[None] & is_x
    return jnp.where(mode.filling | abandoned, jnp.inf, take(field.values, jnp.stack([x, rival])))


def _weights_alone(draws: Draws) -> Weights:
    """The weights for stage 2, in which only one coordinate moves.

    Half the time φ is exactly 1, which carries the gap between two local optima over to a third.
    Otherwise it is uniform in [-1, 1].
    """
    count = len(draws.phi)
    phi = jnp.minimum(4 * draws.phi - 1, 1)
    return Weights(pull=jnp.ones(count), phi=phi, share=jnp.zeros(count))


def _weights_together(field: Field, design: Design, draws: Draws) -> Weights:
    """The weights for stage 3. The more often tries succeed, the longer the step is."""
    step = design.least_step + design.step_range * jnp.tanh(design.step_slope * field.success)
    step = step + design.step_jitter * (draws.phi - 0.5)
    share = field.crossover + design.crossover_jitter * (draws.share - 0.5)
    return Weights(pull=step, phi=step, share=share)


def select(
    field: Field, mode: ForageMode, design: Design, tried: Tries, candidates: Array, values: Array
) -> Field:
    """Store the successful candidates in the field, and adapt the rates.

    A candidate succeeds if it is no worse than its source. It then replaces its bee's oldest entry
    among the latest finds. If it is also no worse than its rival, it replaces that among the best.
    """
    count, nowhere = field.bee_count, len(field.values)  # a write out of range is dropped
    won, turn = values <= tried.to_beat, jnp.where(field.turn < mode.depth, field.turn, 0)
    among_latest = jnp.where(won, turn * count + jnp.arange(count, dtype=np.int32), nowhere)
    among_best = jnp.where(won & (values <= tried.rival_value), tried.rival, nowhere)

    def written(array: Array, new: Array) -> Array:
        places = array.at[jnp.concatenate([among_latest, among_best])]
        return places.set(jnp.concatenate([new, new]), mode="drop", wrap_negative_indices=False)

    # At this rate, the running means remember about one try at each source.
    rate = 1 / mode.depth.astype(values.dtype)
    gained = values < tried.to_beat
    crossover, gains = _adapted_crossover(field, design, tried, values, rate)
    return Field(
        written(field.points, candidates),
        written(field.values, values),
        turn=turn + won.astype(np.int32),
        failures=jnp.where(mode.alone & ~gained, field.failures + 1, 0),
        success=field.success + rate * (gained.astype(values.dtype).mean() - field.success),
        crossover=crossover,
        gains=gains,
    )


def _adapted_crossover(
    field: Field, design: Design, tried: Tries, values: Array, rate: Array
) -> tuple[Array, tuple[Array, Array]]:
    """The field's next `crossover` and `gains`.

    As in L-SHADE, the crossover rate drifts toward the rates of recent successes. The target is
    their Lehmer mean, weighted by improvement: Σ gain·share² / Σ gain·share.
    """
    gain = tried.to_beat - values
    gain = jnp.where(jnp.isfinite(gain) & (gain > 0), gain / field.bee_count, 0)
    by_share, by_square = (
        (1 - rate) * old + rate * (gain * tried.crossed**power).sum()
        for power, old in enumerate(field.gains, 1)
    )
    any_gain = by_share > 0
    paying = jnp.where(any_gain, by_square / jnp.where(any_gain, by_share, 1), field.crossover)
    crossover = field.crossover + rate / design.crossover_memory * (paying - field.crossover)
    return crossover, (by_share, by_square)
