"""Employed bees and scouts, who improve food sources by the differences between them.

They forage in one of two ways. Alone, each bee keeps one source and moves one coordinate at a
time. Together, they share many sources and move many coordinates at once, after L-SRTDE (Stanovov
and Semenkin, 2024). Both ways are one rule with other parts, so they share their arrays and code:

    v = x + pull·(guide - x) + φ·(plus - minus), on some coordinates of the bee's source x.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._core import random
from jabc.algorithms._base import State

DRAWS = 7  # uniform numbers for each bee
_MOST_ENTRANTS = 8


class Field(NamedTuple):
    """The sources in two halves: the latest finds, and the best ones.

    Each half has layers of one source for each bee, of which `depth` are in use. A bee writes only
    to its own column, so no two writes meet.
    """

    points: Array
    values: Array
    turn: Array  # the layer that each bee's next find replaces
    failures: Array
    success: Array  # the recent share of tries that gained
    crossover: Array  # the share of the coordinates that a try moves
    gains: Array  # recent gains, weighted by that share and by its square

    @classmethod
    def of(cls, points: Array, depth: int, like: Array) -> "Field":
        zeros, one = jnp.zeros(len(points), np.int32), jnp.ones((), like.dtype)
        values = jnp.full(2 * depth * len(points), jnp.inf, like.dtype)
        gains = jnp.zeros(2, like.dtype)
        return cls(jnp.tile(points, (2 * depth, 1)), values, zeros, zeros, one / 2, one, gains)

    @property
    def layers(self) -> int:
        return len(self.values) // len(self.turn) // 2

    def renewed(self, now: Array) -> "Field":
        """If `now`, ready to be filled again."""
        fresh = {"turn": 0, "failures": 0, "success": 0.5, "crossover": 1, "gains": 0}
        return self._replace(**{k: jnp.where(now, v, getattr(self, k)) for k, v in fresh.items()})


class Spell(NamedTuple):
    """How the bees forage at this step."""

    alone: Array
    depth: Array
    filling: Array  # whether scouts are still placing the sources


class Tries(NamedTuple):
    """What a step's candidates will be judged against."""

    to_beat: Array
    crossed: Array
    rival: Array  # the source among the best ones that a find may replace
    rival_value: Array


def tries(field: Field, state: State, spell: Spell, design: Any, u: Array) -> tuple[Array, Tries]:
    count, dim, best = len(field.turn), state.space.dim, len(field.values) // 2
    me, alone = jnp.arange(count, dtype=np.int32), spell.alone
    more = iter(random.spread(u[0], _MOST_ENTRANTS + 7).T)

    def drawn(entrants: int, half: int) -> list[Array]:
        return [half + random.index(next(more), spell.depth * count) for _ in range(entrants)]

    def contest(entrants: list[Array], most: Any, sign: int = 1) -> Array:
        """The best of the first few, which ranks without a sort. `most` may be fractional."""
        winner, least = entrants[0], sign * _at(field.values, entrants[0])
        for place, entrant in enumerate(entrants[1:], 1):
            value = sign * _at(field.values, entrant)
            wins = (value < least) & (place + u[1] < most)
            winner, least = jnp.where(wins, entrant, winner), jnp.where(wins, value, least)
        return winner

    # Together: the more often tries succeed, the better the guide and the longer the step.
    guide = contest(drawn(_MOST_ENTRANTS, best), 2 * jnp.exp(design.greed * field.success))
    weight = 0.4 + 0.25 * jnp.tanh(5 * field.success) + design.jitter * (u[2] - 0.5)
    share = field.crossover + design.mixing * (u[3] - 0.5)
    together = (*drawn(1, 0), guide, contest(drawn(3, 0), design.entrants), *drawn(1, best), weight, weight, share)
    # Alone: v_j = x_aj + φ·(x_ij - x_kj). Half the time φ is 1, which carries the gap between two
    # local optima over to a third. No move leans toward the best, so the sources stay diverse.
    (k,) = random.partners(me, count, u[0])
    (a,) = random.partners(k, count, u[1])
    apart = (me, a, me, k, 1, jnp.minimum(4 * u[2] - 1, 1), 0)

    column = [best + me + count * random.index(next(more), spell.depth) for _ in range(2)]
    rival = jnp.where(spell.filling, best + me + count * (field.turn % spell.depth), contest(column, 2, -1))
    parts = [jnp.where(alone, *pair) for pair in zip(apart, together, strict=True)]
    parts = [state.once(part.astype(state.dtype)) for part in (*parts, rival, random.index(u[4], dim))]
    own, guide, plus, minus, rival, j = (part.astype(np.int32) for part in parts[:4] + parts[7:])
    pull, phi, share = (part[:, None] for part in parts[4:7])

    x, guide, plus, minus = (_at(field.points, i).astype(state.dtype) for i in (own, guide, plus, minus))
    moved = x + pull * (guide - x) + phi * (plus - minus)
    inside, scouted = state.space.clip(moved), state.space.from_unit(random.spread(u[5], dim))
    moved = jnp.where(alone | (inside == moved.astype(inside.dtype)), inside, scouted)
    chosen = (random.spread(u[6], dim) < share) | (jnp.arange(dim, dtype=np.int32)[None] == j[:, None])

    abandoned = spell.filling | (field.failures >= design.limit * dim)
    to_beat = jnp.where(abandoned, jnp.inf, _at(field.values, own))
    candidates = jnp.where(chosen, moved, x.astype(moved.dtype))
    candidates = jnp.where(state.once(jnp.isinf(to_beat).astype(state.dtype))[:, None] > 0, scouted, candidates)
    crossed = jnp.dot(chosen.astype(np.float32), np.full(dim, 1 / dim, np.float32)).astype(to_beat.dtype)
    rival_value = jnp.where(spell.filling, jnp.inf, _at(field.values, rival))
    return candidates, Tries(to_beat, crossed, rival, rival_value)


def select(field: Field, spell: Spell, tried: Tries, candidates: Array, values: Array) -> Field:
    """A try that is no worse than its source replaces its bee's oldest find, and perhaps a rival."""
    count, nowhere = len(values), len(field.values)
    won, turn = values <= tried.to_beat, jnp.where(field.turn < spell.depth, field.turn, 0)
    latest = jnp.where(won, turn * count + jnp.arange(count, dtype=np.int32), nowhere)
    best = jnp.where(won & (values <= tried.rival_value), tried.rival, nowhere)

    def written(array: Array, new: Array) -> Array:
        places = array.at[jnp.concatenate([latest, best])]
        return places.set(jnp.concatenate([new, new]), mode="drop", wrap_negative_indices=False)

    # The rates remember about one visit to each source.
    gain, rate = tried.to_beat - values, 1 / spell.depth.astype(values.dtype)
    gain = jnp.where(jnp.isfinite(gain) & (gain > 0), gain / count, 0)
    gained = values < tried.to_beat
    sums = jnp.stack([gain * tried.crossed, gain * tried.crossed**2, gained / count]).sum(1).astype(values.dtype)
    gains = (1 - rate) * field.gains + rate * sums[:2]
    favoured = jnp.where(gains[0] > 0, gains[1] / jnp.where(gains[0] > 0, gains[0], 1), field.crossover)
    return Field(
        written(field.points, candidates),
        written(field.values, values),
        turn=turn + won.astype(np.int32),
        failures=jnp.where(spell.alone & ~gained, field.failures + 1, 0),
        success=field.success + rate * (sums[2] - field.success),
        crossover=field.crossover + rate / 10 * (favoured - field.crossover),
        gains=gains,
    )


def _at(array: Array, i: Array) -> Array:
    return array.at[i].get(mode="promise_in_bounds", wrap_negative_indices=False)
