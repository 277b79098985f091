"""Picks the food sources from which each forager's candidate is made.

The rule in `foragers.py` has four roles: v = x + pull·(guide - x) + φ·(plus - minus). L-SRTDE fills
them by sorting its population. A sort is slow in XLA, so small tournaments, called *contests* here,
favour the good sources instead.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._jax.fusion import once
from jabc._numerics import random
from jabc.algorithms._adaptive.design import Design
from jabc.algorithms._adaptive.field import Field, ForageMode
from jabc.algorithms._base import State, take


class Terms(NamedTuple):
    """For each bee, the places in the field of the four sources that its try is made from."""

    x: Array  # the source that the try changes, and must beat
    guide: Array
    plus: Array
    minus: Array


class Entrant(NamedTuple):
    """For each bee, one source drawn at random to contest a role."""

    place: Array
    value: Array


def assign(
    field: Field, state: State, mode: ForageMode, design: Design, u: Array, v: Array
) -> tuple[Terms, Array]:
    """Each bee's terms and the place of its rival, from its two uniform numbers `u` and `v`.

    The rival is the source among the best ones that the bee's find may replace.
    """
    me = jnp.arange(field.bee_count, dtype=np.int32)
    entrants = _entrants(field, state, mode, design, u)
    together = jnp.stack(_terms_together(entrants, field.success, design, v))
    terms = jnp.where(mode.alone, jnp.stack(_terms_alone(me, u, v)), together)

    unfilled = field.best_half + me + field.bee_count * (field.turn % mode.depth)
    worst = [Entrant(place, -value) for place, value in entrants["rival"]]
    rival = jnp.where(mode.filling, unfilled, _contest(worst, design.rival_entrants, v))
    # Stacked, so that one kernel computes them all.
    *places, rival = once(jnp.vstack([terms, rival]))
    return Terms(*places), rival


def _terms_alone(me: Array, u: Array, v: Array) -> Terms:
    """The sources for stage 2, where the try is v_j = x_aj + φ·(x_ij - x_kj) for random a and k.

    No role favours the best point, so the sources stay diverse.
    """
    (k,) = random.partners(me, len(me), u)
    (a,) = random.partners(k, len(me), v)
    return Terms(x=me, guide=a, plus=me, minus=k)


def _terms_together(
    entrants: dict[str, list[Entrant]], success: Array, design: Design, u: Array
) -> Terms:
    """The sources for stage 3. The more often tries succeed, the larger the guide's contest."""
    guide_entrants = design.least_guide_entrants * jnp.exp(design.guide_greed * success)
    return Terms(
        x=entrants["x"][0].place,
        guide=_contest(entrants["guide"], guide_entrants, u),
        plus=_contest(entrants["plus"], design.plus_entrants, u),
        minus=entrants["minus"][0].place,
    )


def _entrants(
    field: Field, state: State, mode: ForageMode, design: Design, u: Array
) -> dict[str, list[Entrant]]:
    """The sources drawn for each role. They are the rows of one array, so one kernel draws all."""
    sizes = {
        "rival": design.rival_entrants,
        "x": 1,
        "plus": design.plus_entrants,
        "minus": 1,
        "guide": design.most_guide_entrants,
    }
    roles = [role for role, size in sizes.items() for _ in range(size)]
    among_best = np.isin(roles, ["rival", "minus", "guide"])[:, None]  # or else the latest finds
    # A rival may be overwritten, so it must come from the bee's column.
    same_column = np.isin(roles, ["rival"])[:, None]

    me = jnp.arange(field.bee_count, dtype=np.int32)
    choices = mode.depth * np.where(same_column, 1, field.bee_count).astype(np.int32)
    drawn = random.index(random.spread(u, len(roles)).T, choices)
    places = jnp.where(same_column, drawn * field.bee_count + me[None], drawn)
    places = once(places + field.best_half * among_best.astype(np.int32))
    values = once(take(field.values, places))

    entrants: dict[str, list[Entrant]] = {role: [] for role in sizes}
    for row, role in enumerate(roles):
        entrants[role].append(Entrant(places[row], values[row]))
    return entrants


def _contest(entrants: list[Entrant], size: Array | int, u: Array) -> Array:
    """The place of the least value among the first `size` entrants.

    This favours good sources without the cost of a sort. The uniform number `u` rounds a
    fractional size up or down.
    """
    winner, least = entrants[0]
    for earlier, (place, value) in enumerate(entrants[1:], 1):
        wins = (value < least) & (earlier + u < size)
        winner, least = jnp.where(wins, place, winner), jnp.where(wins, value, least)
    return winner
