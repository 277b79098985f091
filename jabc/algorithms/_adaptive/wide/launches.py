"""Where each swarm of a wide step starts.

No one start suits every landscape, so each swarm works through the list `Design.launches`, from a
different row. It has eager swarms and patient ones, wide and narrow, at random points and at the
best one.
"""

import jax.numpy as jnp
from jax import Array

from jabc._jax.vmap_control import choose
from jabc.algorithms._adaptive.box_transform import BoxTransform
from jabc.algorithms._adaptive.design import Design
from jabc.algorithms._adaptive.flight import Flight, Launch
from jabc.algorithms._base import State


def first_flight(state: State, start: Array, turn: Array, u: Array, design: Design) -> Flight:
    """A swarm at a random point. But if the user gave the `start`, the first swarm homes on it."""
    centre = BoxTransform(state.space, state.dtype).from_box(start)
    launch, _ = _launch(state, centre, turn, u, design, confirming=False)
    homing = Launch(offset=0, radius=design.wide_radius, homing=True, patience=1)
    launch = choose((turn == 0) & (len(state.starts) > 0), homing, launch)
    return Flight.launched(state, centre, launch, jnp.zeros(0, state.best_fun.dtype), design)


def next_flight(
    state: State,
    last: Flight,
    ended: Array,
    turn: Array,
    u: Array,
    design: Design,
    confirming: Array | bool,
) -> tuple[Flight, Array]:
    """A new flight if the `last` has `ended`, a narrower one if it is homing, or else that one.

    Also returns whether a new flight is independent, so that its landing can confirm a value.
    """
    best = BoxTransform(state.space, state.dtype).from_box(state.best)
    launch, independent = _launch(state, best, turn, u, design, confirming)
    narrower = Launch(offset=0, radius=last.radius / 4, homing=True, patience=1)
    launched = Flight.launched(state, best, choose(ended, launch, narrower), last.prices, design)
    return choose(ended | last.homing, launched, last), independent


def _launch(
    state: State, best: Array, turn: Array, u: Array, design: Design, confirming: Array | bool
) -> tuple[Launch, Array]:
    """The start whose `turn` it is, and whether it is independent.

    While `tol` is `confirming` a first answer, every swarm starts narrow and anywhere, as those
    that repeat stage 1 do. After that, only the wide ones count, like the scouts of stage 4.
    """
    table = jnp.asarray(design.launches, state.dtype)
    again = jnp.asarray([False, design.confirming_radius, 1], state.dtype)
    at_best, radius, patience = jnp.where(confirming, again, table[turn % len(table)])
    # Until some value is finite, the best point means nothing.
    anywhere = (at_best == 0) | ~jnp.isfinite(state.best_fun)
    place = BoxTransform(state.space, state.dtype).low_edge + 2 * u  # the box is 2 units wide
    launch = Launch(jnp.where(anywhere, place - best, 0), radius, homing=False, patience=patience)
    return launch, anywhere & (confirming | (radius >= design.wide_radius))
