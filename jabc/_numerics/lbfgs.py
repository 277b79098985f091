"""L-BFGS (Liu and Nocedal, 1989), with a projected weak Wolfe search (Lewis and Overton, 2013).

It is a `DescentMethod`, so even its line search takes one evaluation at each `tell`. When a line
search fails, the descent clears its memory and restarts from the lowest point. It is stuck once a
restart gains nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jabc._jax.vmap_control import choose
from jabc._numerics.descent import Probe, dot
from jabc._numerics.region import Region

_ARMIJO, _CURVATURE = 1e-4, 0.9
_LEAST_STEPS = 4  # before the model's prediction is trusted
_EDGE_TRIES = 4  # in a line search that runs into infinite values
# The most pairs for which the recursion is unrolled. A loop runs slower, but with many pairs it
# compiles much sooner.
_MOST_UNROLLED = 8

_Pair = tuple[Array, Array, Array]  # a step, the gradient's change over it, and their weight


class Memory(NamedTuple):
    """What is known of the curvature. Lengths are in half widths of the box."""

    points: Array  # the number of points since the memory was last cleared
    x: Array  # the latest of them
    slope: Array  # the gradient there
    steps: Array  # (pairs, D), the newest last
    changes: Array  # of the gradient, over those steps
    weights: Array  # 1 / (step · change), or zero for a pair that is not in use


class Line(NamedTuple):
    """A line search: from a point along a direction, with the step t bracketed by (short, long)."""

    origin: Probe
    direction: Array
    t: Array
    short: Array
    long: Array
    tries: Array
    memory: Memory
    unit: Array  # gradients are divided by this, so that their squares stay in range


class Walker(NamedTuple):
    """The state of one descent."""

    line: Line
    lowest: Probe  # the best evaluation so far
    restarted_at: Array  # the lowest level at the last restart

    @property
    def gain(self) -> Array:
        """The decrease that the quadratic model predicts for the next step."""
        return -dot(self.line.origin.gradient, self.line.direction) / 2

    @property
    def trusted(self) -> Array:
        """Whether that prediction means anything."""
        return (self.line.memory.points > _LEAST_STEPS) & (self.line.tries == 0)

    def has_arrived(self, region: Region, slight: Array | float = 0) -> Array:
        """Whether the next step would be lost in rounding, or would gain no more than `slight`."""
        x, level = self.lowest.x, self.lowest.level
        still = (abs(self.line.direction) <= jnp.finfo(x.dtype).eps * region.half_widths).all()
        slight = jnp.maximum(jnp.finfo(level.dtype).eps * abs(level), slight)
        return still | (self.trusted & (self.gain <= slight))

    def is_at_an_edge(self, probe: Probe) -> Array:
        """Whether the objective still falls where it stops being finite, as at this probe."""
        return (probe.level == jnp.inf) & (self.line.short > 0) & (self.line.tries >= _EDGE_TRIES)


class LBFGS(NamedTuple):
    """The settings of a descent, with the pure functions that advance its `Walker`."""

    pairs: int  # the number of (step, change of gradient) pairs in the memory
    first_step: float | Array  # in half widths, when nothing is known of the curvature
    tries: int  # the evaluations after which a line search has failed
    # Whether the descent starts far from its minimum. It then keeps its memory when the set of
    # active bounds changes, and shortens a step that was far too long by fitting a parabola.
    from_afar: bool = False
    # Whether to take unknown directions to be as flat as the flattest known one, and not as steep
    # as the last. That learns a badly scaled bowl in fewer steps, if the memory can span it.
    optimistic: bool = False

    def start(self, region: Region, at: Probe) -> Walker:
        """The state of a descent that will begin at `at.x`.

        Its first line search has no length. So the first `tell` evaluates the start, fails, and
        restarts from there, and the first step needs no special case.
        """
        none, infinity = jnp.zeros_like(region.half_widths), jnp.full_like(at.level, jnp.inf)
        at, zero, pairs = at._replace(level=infinity), none[0], jnp.tile(none, (self.pairs, 1))
        memory = Memory(jnp.int32(0), none, none, pairs, pairs, pairs[:, 0])
        line = Line(at, none, zero, zero, zero + jnp.inf, jnp.int32(0), memory, zero + 1)
        return Walker(line, at, infinity)

    def ask(self, region: Region, walker: Walker) -> Array:
        """The next point to evaluate."""
        return region.space.clip(_unclipped(walker.line))

    def tell(self, region: Region, walker: Walker, probe: Probe) -> tuple[Walker, Array]:
        """The walker after this evaluation, and whether it can get no further."""
        line, lowest, origin = walker.line, walker.lowest, walker.line.origin
        # Near a minimum the levels tie, to within rounding, long before the gradient is zero.
        rounding = 4 * jnp.finfo(probe.level.dtype).eps * abs(probe.level)
        norms = [region.gradient_norm(p.x, p.gradient) for p in (probe, lowest)]
        tied = (abs(probe.level - lowest.level) <= rounding) & (norms[0] < norms[1])
        tied &= probe.level < jnp.inf
        lowest = choose(tied | (probe.level < lowest.level - rounding), probe, lowest)

        step = probe.x - origin.x
        slope, new_slope = dot(origin.gradient, step), dot(probe.gradient, step)
        decreased = probe.level <= origin.level + _ARMIJO * slope.astype(origin.level.dtype)
        decreased |= tied & (new_slope <= -_CURVATURE * slope)
        clipped = jnp.any(probe.x != _unclipped(line).astype(probe.x.dtype))
        accepted = decreased & ((new_slope >= _CURVATURE * slope) | clipped) & (slope < 0)
        failed = ~accepted & (jnp.all(step == 0) | (line.tries >= self.tries))

        # If the step is not accepted, narrow the bracket, or expand it if it has no upper end.
        short, long = choose(decreased & (slope < 0), (line.t, line.long), (line.short, line.t))
        share: Array | float = 1 / 3
        if self.from_afar:
            vertex = (slope / (2 * (slope - (probe.level - origin.level)))).astype(short.dtype)
            share = jnp.where((short == 0) & (vertex >= 0), vertex.clip(0.1, 0.5), share)
        t = jnp.where(long < jnp.inf, short + (long - short) * share, 4 * short)
        bracketed = line._replace(t=t, short=short, long=long, tries=line.tries + 1)
        renewed = self._new_line(region, choose(failed, lowest, probe), line, afresh=failed)
        stuck = failed & (lowest.level >= walker.restarted_at)
        restarted_at = jnp.where(failed, lowest.level, walker.restarted_at)
        return Walker(choose(accepted | failed, renewed, bracketed), lowest, restarted_at), stuck

    def _new_line(self, region: Region, at: Probe, old: Line, afresh: Array) -> Line:
        """Begin a line search from `at`. With `afresh`, the memory is cleared first."""
        scale = region.half_widths
        blocked, zero = region.blocked(at.x, at.gradient), jnp.zeros((), scale.dtype)
        if not self.from_afar:
            afresh |= jnp.any(blocked != region.blocked(old.origin.x, old.origin.gradient))
        slope = jnp.where(blocked, 0, at.gradient.astype(scale.dtype) * scale)
        steepest = jnp.maximum(abs(slope).max(), jnp.finfo(scale.dtype).tiny)
        unit = jnp.where(afresh, steepest, old.unit)
        memory = _remembered(old.memory, at.x.astype(scale.dtype) / scale, slope / unit, afresh)
        uphill = _newton_step(memory, self._curvature(memory))
        direction = jnp.where(blocked | ~jnp.isfinite(uphill), 0, -uphill * scale)
        t = jnp.where(afresh, self.first_step, zero + 1)
        return Line(at, direction, t, zero, zero + jnp.inf, jnp.int32(0), memory, unit)

    def _curvature(self, memory: Memory) -> Array:
        """The curvature assumed in directions that the memory does not cover.

        With an empty memory, it is chosen so that the step is at most one unit long.
        """
        if self.optimistic:
            flatness = (memory.weights * jax.vmap(dot)(memory.steps, memory.steps)).max()
            known = jnp.where(flatness > 0, 1 / flatness, 0)
        else:
            known = memory.weights[-1] * dot(memory.changes[-1], memory.changes[-1])
        length = jnp.sqrt(dot(memory.slope, memory.slope))
        return jnp.where(known > 0, known, jnp.maximum(length, 1))


def _unclipped(line: Line) -> Array:
    return line.origin.x.astype(line.t.dtype) + line.t * line.direction


def _remembered(memory: Memory, x: Array, slope: Array, afresh: Array) -> Memory:
    """The memory with one more point, or if `afresh` with that point alone."""

    def pushed(rows: Array, row: Array) -> Array:
        return jnp.where(afresh, 0, jnp.concatenate([rows[1:], row[None]]))

    step, change = x - memory.x, slope - memory.slope
    curvature = dot(step, change)
    return Memory(
        jnp.where(afresh, 1, memory.points + 1),
        x,
        slope,
        pushed(memory.steps, step),
        pushed(memory.changes, change),
        pushed(memory.weights, jnp.where(curvature > 0, 1 / curvature, 0)),
    )


def _newton_step(memory: Memory, curvature: Array) -> Array:
    """The inverse Hessian's estimate times the slope, by the two-loop recursion."""

    def backward(q: Array, pair: _Pair) -> tuple[Array, Array]:
        step, change, weight = pair
        alpha = weight * dot(step, q)
        return q - alpha * change, alpha

    def forward(r: Array, each: tuple[_Pair, Array]) -> tuple[Array, None]:
        (step, change, weight), alpha = each
        return r + (alpha - weight * dot(change, r)) * step, None

    pairs = memory.steps, memory.changes, memory.weights
    unroll = len(memory.weights) <= _MOST_UNROLLED
    q, alphas = lax.scan(backward, memory.slope, pairs, reverse=True, unroll=unroll)
    return lax.scan(forward, q / curvature, (pairs, alphas), unroll=unroll)[0]
