"""Arithmetic in the forms that XLA vectorises, with finite gradients everywhere.

The periodic functions are all built on sin²(πt) = (1 - cos 2πt)/2, which keeps its digits near
t = 0, where the cosine rounds to one.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

Constants = TypeVar("Constants")  # a pytree

# sin(πr)/r in powers of r², by Chebyshev interpolation on |r| ≤ ½; off by at most 4e-16.
_SINE = (
    3.1415926535897927,
    -5.1677127800497855,
    2.5501640398618677,
    -0.599264528825224,
    0.08214587881631043,
    -0.0073703643265304155,
    0.0004659870158043378,
    -2.113362735205297e-05,
)
# Taylor series: log₂((1 + s)/(1 - s))/s in powers of s², and 2^r.
_LOG2 = tuple(2 / (2 * k + 1) / math.log(2) for k in range(10))
_EXP2 = tuple(math.log(2) ** k / math.factorial(k) for k in range(13))


def dot(constant: ArrayLike, v: Array) -> Array:
    """A matrix or a vector of weights times v, in full precision on a GPU too."""
    return jnp.matmul(jnp.asarray(constant, v.dtype), v, precision="highest")


def total(v: Array) -> Array:
    """Each column's sum. A reduction would stop the loop that computes v from vectorising."""
    return dot(np.ones(len(v)), v)


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Σ coefficients[k]·x^k by Estrin's scheme, whose products need not wait for each other."""
    terms: list[float | Array] = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return jnp.asarray(terms[0])


@jax.custom_jvp
def sqrt(x: Array) -> Array:
    """√x, with slope zero at zero, where the suite's functions have their optima."""
    return jnp.sqrt(x)


@sqrt.defjvp
def _sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = sqrt(primals[0])
    return root, tangents[0] * (0.5 / jnp.where(root > 0, root, jnp.inf))


def once(x: Array) -> Array:
    """x, computed only once. XLA copies cheap operations into each reader, but not a division.

    No compiler can tell that this divisor is 1. One that could do so only in some programs would
    fuse a product and a sum across it only in those, and they would round differently.
    """
    return x / lax.stop_gradient(jnp.where(jnp.isnan(x), x, 1))


def _by_bits(fast: Callable[..., Array], plain: Callable[..., Array], *args: Array) -> Array:
    """Call `fast`, which works on the bits of a float64, or `plain` where that cannot be used.

    XLA's float64 functions are several times slower than `fast`, but a TPU cannot read those bits.
    """
    if args[0].dtype != np.float64:
        return plain(*args)
    return lax.platform_dependent(*args, tpu=plain, default=fast)


def log(x: Array) -> Array:
    """ln x where x > 0, and zero elsewhere."""
    return _log(jnp.where(x > 0, x, 1))


def log1p(x: Array) -> Array:
    """ln(1 + x) for x ≥ 0. The second term restores what the sum rounds away."""
    x = once(x)
    rounded = 1 + x
    lost = jnp.where(x < 1, x - (jnp.abs(rounded) - 1), 0)  # `abs` keeps XLA from cancelling the 1
    return _log(rounded) + lax.stop_gradient(lost / rounded)


@jax.custom_jvp
def _log(x: Array) -> Array:
    return _by_bits(lambda x: math.log(2) * _log2(x), jnp.log, x)


_log.defjvps(lambda tangent, value, x: tangent / x)


def _log2(x: Array) -> Array:
    # x = 2^k·m, with m within a factor √2 of one.
    bits = lax.bitcast_convert_type(x, np.int64)
    k = (bits - np.sqrt(0.5).view(np.int64)) >> 52
    m = lax.bitcast_convert_type(bits - (k << 52), x.dtype)
    s = (m - 1) / (m + 1)
    return k.astype(np.int32).astype(x.dtype) + s * polynomial(_LOG2, s * s)


def _exp2(y: Array) -> Array:
    # Adding 2^52 leaves a whole number in the low bits, from where it shifts into the exponent.
    nearest = jnp.round(y)
    biased = lax.bitcast_convert_type(jnp.clip(nearest, -1023, 1024) + (2.0**52 + 1023), np.int64)
    return polynomial(_EXP2, y - nearest) * lax.bitcast_convert_type(biased << 52, y.dtype)


@jax.custom_jvp
def power(base: Array, exponent: Array) -> Array:
    """base^exponent for base > 0."""
    return _by_bits(
        lambda b, e: _exp2(e * _log2(b)), lambda b, e: jnp.exp(e * jnp.log(b)), base, exponent
    )


power.defjvps(
    lambda tangent, value, base, exponent: tangent * (exponent * value / base),
    lambda tangent, value, base, exponent: tangent * (jnp.log(base) * value),
)


def _sin_half_turn(r: Array) -> Array:
    return r * polynomial(_SINE, r * r)


def sin_squared(t: Array) -> Array:
    """sin²(πt)."""
    return _sin_half_turn(t - jnp.round(t)) ** 2


def sin(angle: Array) -> Array:
    """The sine of an angle in radians."""
    t = angle * (1 / np.pi)
    nearest = jnp.round(t)
    odd = nearest != 2 * jnp.round(0.5 * nearest)
    return _sin_half_turn(jnp.where(odd, nearest - t, t - nearest))


def noisy_sin_squared(t: Array) -> Array:
    """sin²(πt), which turns to noise where t is too large to hold a fraction, as it does in C.

    Dropping whole turns would give exactly zero there, and dig a false basin in Ackley's
    function. The low bits of t make a phase of the same distribution as C's rounding errors.
    """
    precision = jnp.finfo(t.dtype)

    def by_bits(t: Array) -> Array:
        bits = lax.bitcast_convert_type(t, np.dtype(f"int{precision.bits}"))
        noise = (bits & 0xFFFF).astype(t.dtype) * 2.0**-16
        return sin_squared(jnp.where(jnp.abs(t) < 2.0 ** (precision.nmant - 8), t, noise))

    if t.dtype != np.float64:
        return by_bits(t)
    return lax.platform_dependent(t, tpu=lambda t: jnp.sin(np.pi * t) ** 2, default=by_bits)


def weierstrass_series(z: Array) -> Array:
    """Σ 0.5^k·sin²(π·3^k·z) over k = 0..20."""
    series = term = jnp.zeros_like(z)  # The term is 4·sin², which spares a product.
    for k in range(21):
        # Tripling an angle is cheap but multiplies rounding errors, so start afresh at times.
        term = term * (3 - term) ** 2 if k % 7 else 4 * sin_squared(3.0**k * z)
        series = series + 0.5 ** (k + 2) * term
    return series


def katsuura_series(z: Array) -> Array:
    """Σ |2^j·z - round(2^j·z)|/2^j over j = 1..32, by folding each term into the next."""
    series = jnp.zeros_like(z)
    for j in range(1, 33):
        if j % 8 == 1:  # Four short chains need not wait for each other.
            term = jnp.abs(z - jnp.round(2.0**j * z) * 0.5**j)
        else:
            term = jnp.where(term < 0.5 ** (j + 1), term, 0.5**j - term)
        series = series + term
    return series


def one_minus_product(a: Array) -> Array:
    """1 - Π(1 - a), which keeps its digits when every a is small."""
    return reduce(lambda p, q: p + q - p * q, once(a))


def gathering_batches(
    at_points: Callable[[Constants, Array], Array],
) -> Callable[[Constants, Array], Array]:
    """The same function of (constants, x), to which `vmap` hands a whole batch of x at once.

    The function can then put the points along the last axis. Its loops are long, and vectorise
    with little left over, where a loop over 30 coordinates ends in slow scalar steps.
    """
    gathering = jax.custom_batching.custom_vmap(at_points)

    @gathering.def_vmap
    def batch(
        size: int, batched: list[object], constants: Constants, x: Array
    ) -> tuple[Array, bool]:
        if not any(jax.tree.leaves(batched[0])):
            return gathering(constants, x), True
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        return jax.vmap(at_points, axes)(constants, x), True

    # `custom_vmap` has no reverse mode, so derivatives go around it.
    differentiable = jax.custom_jvp(gathering)
    differentiable.defjvp(partial(jax.jvp, at_points))
    return differentiable
