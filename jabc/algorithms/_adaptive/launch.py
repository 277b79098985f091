"""The restart strategy: where each swarm starts, and how wide it is.

A swarm's *landing* is the point that it converged to. These are the kinds of start:

    kind      stage   centre                            radius
    first     1       x0, or a random point             wide
    again     1       a random point, to confirm `tol`  narrow
    hop       4       along the line of two landings    a share of the hop
    scout     4       a random point                    wide
    restart   4       the best point                    less wide
    homing    5       the best point                    narrow, and halved until it gains
    patient   5       the best point                    wide, and narrower at each turn

The trials of a batch are at different stages, so every kind is computed and one is chosen.
"""

import jax.numpy as jnp
from jax import Array

from jabc._jax.vmap_control import choose
from jabc._numerics import random
from jabc.algorithms._adaptive.box_transform import BoxTransform
from jabc.algorithms._adaptive.design import Design
from jabc.algorithms._adaptive.flight import Flight, Launch
from jabc.algorithms._adaptive.schedule import FIRST_SWARM, HOPPING, LAST_SWARMS, Schedule
from jabc.algorithms._base import State


def first_flight(state: State, random_point: Array, design: Design) -> Flight:
    """The swarm of stage 1. Given x0 it homes, since the scale that suits x0 is unknown."""
    given = len(state.starts) > 0
    centre = BoxTransform(state.space, state.dtype).from_box(
        state.starts[0] if given else random_point
    )
    launch = Launch(offset=0, radius=design.wide_radius, homing=given, patience=1)
    no_prices = jnp.zeros(0, state.best_fun.dtype)
    return Flight.launched(state, centre, launch, no_prices, design)


def next_flight(
    state: State,
    last: Flight,
    schedule: Schedule,
    design: Design,
    *,
    count: int,
    new_stage: Array,
    was_hopping: Array,
    luck: Array,
) -> Flight:
    """The swarm of a `new_stage`, or else the `last` one homing again at half its radius.

    Args:
        schedule: the stage that the swarm will fly in.
        count: the number of bees.
        was_hopping: whether the `last` swarm flew in the hopping stage.
        luck: one uniform number, of shape (1,).
    """
    transform = BoxTransform(state.space, state.dtype)
    best = transform.from_box(state.best)
    anywhere = transform.low_edge + 2 * random.spread(luck, len(best))[0]  # the box is 2 units wide
    # Until some value is finite the best point means nothing, so every swarm starts anywhere.
    lost = ~jnp.isfinite(state.best_fun)

    launch = choose(
        schedule.stage == HOPPING,
        _hopping_swarm(last, best, anywhere, design, was_hopping, lost, luck),
        _last_swarm(schedule, len(best), count, design),
    )
    again = Launch(anywhere - best, design.confirming_radius, homing=False, patience=1)
    launch = choose(new_stage & (schedule.stage == FIRST_SWARM), again, launch)
    launch = Launch(
        offset=jnp.where(lost, anywhere - best, launch.offset),
        radius=jnp.where(new_stage, launch.radius, last.radius / 2).astype(state.dtype),
        homing=~new_stage | launch.homing,
        patience=launch.patience,
    )
    return Flight.launched(state, best, launch, last.prices, design)


def _hopping_swarm(
    last: Flight,
    best: Array,
    anywhere: Array,
    design: Design,
    was_hopping: Array,
    lost: Array,
    luck: Array,
) -> Launch:
    """Stage 4: a hop if the last swarm's landing gives a direction, or else a scout or a restart.

    If the former best point and that landing both lie on a valley's floor, the line through them
    runs along the valley. The hop goes onward if the landing was better, and back if it was worse.
    """
    gained = (best != last.best).any()
    way = last.swarm.centre - last.best
    hop = jnp.where(gained, design.hop_onward, -design.hop_back) * way
    length = jnp.sqrt(jnp.mean(hop**2))
    hops = was_hopping & (length > design.least_hop)

    scouts = (luck[0] < design.scout_chance) | lost
    fresh_offset = jnp.where(scouts, anywhere - best, 0)
    fresh_radius = design.wide_radius * jnp.where(scouts, 1, design.restart_radius)
    return Launch(
        offset=jnp.where(hops, hop, fresh_offset),
        radius=jnp.where(hops, design.hop_radius * length, fresh_radius),
        homing=False,
        patience=1,
    )


def _last_swarm(schedule: Schedule, dim: int, count: int, design: Design) -> Launch:
    """Stage 5: a homing swarm, then three patient ones, each narrower than the last.

    That order repeats. A design without homing has only the patient ones.
    """
    earlier = schedule.stage - LAST_SWARMS  # the swarms that this stage has had
    # Turns 0 to 2 are the patient swarms'. Turn 3 is the homing one's, and comes first.
    # `& 3` is `% 4` in fewer operations.
    turn = (earlier - 1) & 3 if design.homing else earlier % 3
    homes = turn == 3
    patience = design.affordable_patience(schedule.end - schedule.since, dim, count)
    return Launch(
        offset=0,
        radius=jnp.where(homes, design.homing_radius, design.wide_radius * design.narrowing**turn),
        homing=homes,
        patience=jnp.where(homes, 1, patience),
    )
