"""The search space: the flat box that algorithms see, checked and made from the user's bounds.

Bounds stay in NumPy unless they are traced. They can then be checked, with errors that name the
coordinate, and rounded inward, so that no point of the box lies outside what the user gave.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._common.types import EitherArray, PyTree
from jabc._jax.partition import namespace, without_gradient
from jabc._space.bounds import Bounds, Description, described
from jabc._space.layout import Layout
from jabc._space.orderings import Permutation, checked_orderings
from jabc._space.resolution import check_resolution
from jabc._space.scale import Scale

# An open coordinate's unit is large enough that every start lies within this many units of zero,
# and so well inside the box.
_FARTHEST_START = 1e9


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Space:
    """A box of flat vectors, or with int32 bounds the orderings of 0 to D - 1."""

    lower: Array
    upper: Array
    layout: Layout
    distances: Array | None = None  # between the items of an ordering

    @property
    def orderings(self) -> bool:
        return self.dtype == np.int32

    @property
    def corner(self) -> Array:
        """A point of the space, to stand in for the best before there is one."""
        return jnp.arange(self.dim, dtype=np.int32) if self.orderings else self.lower

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    def between(self, lower: PyTree, upper: PyTree) -> "Space":
        """The same layout with other flat bounds, unchecked."""
        return replace(self, lower=lower, upper=upper)

    def scaled(self, scale: Scale | None) -> "Space":
        """The same box, whose coordinates stand for other numbers."""
        return replace(self, layout=replace(self.layout, scale=scale))

    def like(self, x: Array) -> tuple[Array, Array]:
        """The two bounds, broadcast to the shape of x."""
        return jnp.broadcast_to(self.lower, x.shape), jnp.broadcast_to(self.upper, x.shape)

    def clip(self, x: Array) -> Array:
        """The nearest points of the box. NaN, from an overflow, goes to the lower bound."""
        x = x.astype(self.dtype)
        lower, upper = self.like(x)
        return jnp.where(x > lower, jnp.where(x < upper, x, upper), lower)

    def from_unit(self, u: Array) -> Array:
        """The points at fractions u of the way across the box, even if its width overflows.

        This is eq. 1 of the ABC paper. For orderings, the point is the order that sorts u.
        """
        if self.orderings:
            return jnp.argsort(u).astype(np.int32)
        lower, upper = self.like(u)
        return self.clip((1 - u) * lower.astype(u.dtype) + u * upper.astype(u.dtype))

    def located(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of stored points, clipped to the box, and whether each lies inside it.

        A point on a bound may come back from its numbers a few digits outside, and still counts.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            x = self.layout.coordinates(numbers).astype(self.dtype)
            clipped = np.clip(x, self.lower, self.upper)
            return np.asarray(clipped), np.array(np.isclose(x, clipped, 1e-6, 1e-14).all(1))

    def points(self, x0: object) -> EitherArray:
        """Flat starting points (n, D), checked against the bounds where their values are known."""
        if x0 is None:
            return np.zeros((0, self.dim), self.dtype)
        layout = self.layout
        numbers = layout.numbers_of(x0, "x0").reshape(-1, self.dim)
        if self.orderings:
            return checked_orderings(numbers)
        with np.errstate(over="ignore"):
            flat = layout.coordinates(numbers).astype(self.dtype)
        if namespace([flat, self.lower, self.upper]) is jnp:
            return self.clip(jnp.asarray(flat))
        # Allow one float's step past each bound, since the bounds were rounded inward.
        lower, upper = np.nextafter(self.lower, flat), np.nextafter(self.upper, flat)
        lower, upper = np.minimum(lower, self.lower), np.maximum(upper, self.upper)
        if layout.scale is not None:
            eps = 2 * float(jnp.finfo(self.dtype).eps)
            lower = lower - layout.scale.slack(lower, eps)
            upper = upper + layout.scale.slack(upper, eps)
        for row, i in np.argwhere(~((lower <= flat) & (flat <= upper))):
            low, high = (float(layout.numbers(side)[i]) for side in (self.lower, self.upper))
            raise ValueError(
                f"x0 is outside the bounds: {layout.name(i)} is {numbers[row, i]}, "
                f"and must be in [{low:.7g}, {high:.7g}]"
            )
        return np.clip(flat, self.lower, self.upper)


def as_space(
    bounds: Bounds, x0: object = None, integrality: PyTree = None, pooled: bool = False
) -> Space:
    """Check any accepted form of bounds and flatten it. `space_of` explains `pooled`."""
    if isinstance(bounds, Permutation):
        ends = np.full((2, bounds.n), [[0], [bounds.n - 1]], np.int32)
        layout = Layout(jax.tree.structure(0), ((bounds.n,),))
        return Space(ends[0], ends[1], layout, bounds.distances)
    given = described(bounds, x0)
    check(given, started=x0 is not None)
    starts = None
    if x0 is not None and given.open_sides.any():
        starts = given.layout.numbers_of(x0, "x0").reshape(-1, len(given.low))
    return space_of(given, starts, integrality, pooled)


def space_of(
    given: Description, starts: EitherArray | None, integrality: PyTree, pooled: bool
) -> Space:
    """The space of these bounds, which are not checked. `starts` set the scale of open sides.

    The bounds, their open sides and the starts may all have a leading axis of problems. The box and
    the scale then have it too, and each problem's are those that it would have alone.

    `pooled` is for runs that were saved when all problems and starts had a say in one scale, since
    their stored coordinates mean nothing in any other.
    """
    check_resolution(given, starts, integrality)
    layout, dtype, low, high = given.layout, given.dtype, given.low, given.high
    xp = namespace((low, high))
    if layout.kinds:
        whole = np.broadcast_to(layout.whole, low.shape)
        low, high = xp.where(whole, xp.ceil(low), low), xp.where(whole, xp.floor(high), high)
    if (scale := _scale(given, starts, integrality, pooled)) is not None:
        low, high = scale.box(low * 1.0, high * 1.0, float(jnp.finfo(dtype).eps))
        layout = replace(layout, scale=scale)
    if namespace([low, high]) is jnp:
        return Space(jnp.asarray(low, dtype), jnp.asarray(high, dtype), layout)
    return Space(*rounded_inward(np.asarray(low), np.asarray(high), dtype), layout)


def rounded_inward(lower: np.ndarray, upper: np.ndarray, dtype: np.dtype) -> tuple[PyTree, PyTree]:
    """The bounds in `dtype`, and never wider than the user's."""
    with np.errstate(over="ignore"):
        low, high = lower.astype(dtype), upper.astype(dtype)
    low = np.where(low < lower, np.nextafter(low, high), low)
    return low, np.where(high > upper, np.nextafter(high, low), high)


def check(given: Description, started: bool) -> None:
    """Refuse bounds that are known to be wrong."""
    traced = namespace([given.low, given.high]) is jnp
    is_open, log, periodic = given.open_sides.any(0), given.flags("log"), given.flags("periodic")
    faults = [
        (is_open & periodic, "finite, since they set its period"),
        (is_open & (not started), "finite, not infinite or None, unless x0 says where to start"),
    ]
    if not traced:
        lower, upper = np.asarray(given.low), np.asarray(given.high)
        with np.errstate(over="ignore"):
            finite = np.isfinite([lower.astype(given.dtype), upper.astype(given.dtype)])
        faults += [
            (~(finite | given.open_sides).all(0), f"finite in {given.dtype}, not infinite or NaN"),
            (lower > upper, "in the order (low, high), not reversed"),
            (log & (np.where(given.open_sides[0], upper, lower) <= 0), "positive, for log=True"),
        ]
        if given.layout.kinds:
            empty = given.layout.whole & (np.ceil(lower) > np.floor(upper))
            faults.append((empty, "around at least one whole number"))
    for fault, remedy in faults:
        for i in np.flatnonzero(fault).tolist():
            has = "an open side" if traced else f"({lower[i]}, {upper[i]})"
            raise ValueError(f"the bounds must be {remedy}: {given.layout.name(i)} has {has}")


def _scale(
    given: Description, starts: EitherArray | None, integrality: PyTree, pooled: bool
) -> Scale | None:
    """The `Scale` that these bounds need, or None if the coordinates are the numbers themselves.

    The scale has no derivative, so a bound's derivative reaches the answer only through the box.
    """
    low, high, starts = without_gradient((given.low, given.high, starts))
    xp, dtype, sides = namespace((low, high)), given.dtype, given.open_sides
    log, periodic = (np.broadcast_to(given.flags(name), low.shape) for name in ("log", "periodic"))
    if xp is np:  # A fixed number takes no logarithm, so that it stays exact.
        log = log & (low < high)
    if pooled and low.ndim > 1:
        low, high, periodic = low[0], high[0], periodic[0]
        log, sides = np.asarray(log.any(0)), np.asarray(sides.any(0))
        starts = None if starts is None else starts.reshape(-1, len(low))
    is_open = sides.any(-2) & (starts is not None)
    ordered = given.flags("ordered").any()
    if not ((mapped := log | periodic | is_open).any() or ordered):
        return None
    whole = given.layout.whole
    if integrality is not None:
        whole = whole | given.layout.join(integrality, "integrality").astype(bool)
    whole = namespace(whole).broadcast_to(whole, mapped.shape) & mapped
    unit = open_sides = start = period = None
    if starts is not None and is_open.any():
        unit, open_sides = (_sizes(given, starts, pooled) * is_open).astype(dtype), sides
    if periodic.any():
        start, end = (xp.where(periodic, side, 0) for side in (low, high))
        with np.errstate(invalid="ignore"):  # Bounds in `Each` may be infinite.
            start, period = start.astype(dtype), (end - start).astype(dtype)
    rounded = whole if namespace(whole) is jnp or whole.any() else None
    groups = np.broadcast_to(given.groups, mapped.shape) if ordered else None
    return Scale(
        log if log.any() or ordered else None, unit, open_sides, start, period, rounded, groups
    )


def _sizes(given: Description, starts: EitherArray, pooled: bool) -> EitherArray:
    """Each coordinate's typical size, judged from the starts, or 1 where most of those are zero."""
    xp = namespace(starts)
    ends = np.cumsum([np.prod(part.shape, dtype=int) for part in given.parts])

    def shared(sizes: EitherArray) -> EitherArray:
        """A model's array gets its mean size, since any one weight may start near zero."""
        pieces = [
            xp.broadcast_to(piece.mean(-1, keepdims=True), piece.shape)
            if part.weights and piece.size
            else piece
            for part, piece in zip(given.parts, xp.split(sizes, ends[:-1], -1), strict=True)
        ]
        return xp.concatenate(pieces, -1)

    starts = xp.where(xp.isfinite(starts), abs(starts * 1.0), 0)
    typical = xp.median(starts, -2)
    sizes = shared(xp.maximum(typical, starts.max(-2, initial=0) / _FARTHEST_START))
    return xp.where((sizes if pooled else shared(typical)) > 0, sizes, xp.maximum(sizes, 1))
