"""Random numbers as one fused kernel.

This is JAX's own generator, Threefry-2x32-20 (Salmon et al., 2011), bit for bit. `jax.random`
compiles it to a loop on the CPU and wants a key split for every draw. Unrolled, and counted by
step, it fuses with the arithmetic that uses it, and runs and compiles faster.
"""

import math
import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jabc._common.types import EitherArray, Namespace
from jabc._jax.partition import copied

GOLDEN_RATIO = (5**0.5 - 1) / 2  # Its multiples are evenly spread modulo 1, however many there are.

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_FAN_OUT = 16  # the edges that `count_below` compares in one step
_MOST_CONSTANT = 4096  # the most counters that are compiled into a program as a constant
_KEY_PARITY = np.uint32(0x1BD11BDA)


@jax.jit
def threefry(key: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Two random words for each counter (a, b)."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY)
    a, b = a + schedule[0], b + schedule[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = (b << rotation | b >> (32 - rotation)) ^ a
        a, b = a + schedule[group % 3], b + schedule[(group + 1) % 3] + group
    return a, b


def key_words(seed: object) -> EitherArray:
    """The two words of a key, from an integer or any kind of JAX key."""
    if isinstance(seed, numbers.Integral) and -(2**63) <= int(seed) < 2**64:
        # Split here, since JAX drops the high word when 64-bit mode is off.
        return np.array(divmod(int(seed) % 2**64, 2**32), np.uint32)
    if isinstance(seed := copied(seed), jax.Array | np.ndarray):
        if seed.shape == () and jnp.issubdtype(seed.dtype, jnp.integer):
            seed = jax.random.key(seed, impl="threefry2x32")
        if seed.shape == () and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
            words = jax.random.key_data(seed)
            return words if words.shape == (2,) else jax.random.bits(seed, (2,), np.uint32)
        if seed.shape == (2,) and seed.dtype == np.uint32:
            return seed
    raise ValueError(f"the seed must be one 64-bit integer or one JAX key, not {seed!r}")


def trial_key(words: EitherArray, trial: Array) -> Array:
    """`jax.random.fold_in(key, trial)`."""
    folded = threefry(words, jnp.uint32(0), trial.astype(np.uint32))
    return jax.random.wrap_key_data(jnp.stack(folded), impl="threefry2x32")


def row_keys(words: Array, step: Array, count: int) -> Array:
    """A key for each row of a step."""
    pair = threefry(~words, step.astype(np.uint32), jnp.arange(count, dtype=np.uint32))
    return jax.random.wrap_key_data(jnp.stack(pair, 1), impl="threefry2x32")


def uniform_pair(
    key: Array, step: Array, stream: int, shape: tuple[int, ...], dtype: DTypeLike
) -> tuple[Array, Array]:
    """Two arrays of uniform numbers in (0, 1), independent for each step and stream."""
    # A GPU would launch a kernel just to make the counters, so a few of them are a constant.
    xp: Namespace = np if math.prod(shape) <= _MOST_CONSTANT else jnp
    counters = xp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    a, b = threefry(key + np.array([0, stream], np.uint32), step.astype(np.uint32), counters)
    bits = min(32, jnp.finfo(dtype).nmant)
    u, v = (((word >> (32 - bits)).astype(dtype) + 0.5) * 2.0**-bits for word in (a, b))
    return u, v


def index(u: Array, count: ArrayLike) -> Array:
    """A whole number in [0, count) for each uniform number."""
    count = jnp.asarray(count, np.int32)
    return jnp.minimum((u * count.astype(u.dtype)).astype(np.int32), count - 1)


def partners(i: Array, size: int, *uniforms: Array) -> list[Array]:
    """For each array of uniform numbers, an index below `size`. All differ, and none is i."""
    offsets: list[Array] = []
    for u in reversed(uniforms):
        # A Lehmer code: each new choice pushes aside the ones drawn from the smaller ranges.
        chosen = index(u, size - len(uniforms) + len(offsets))
        offsets = [chosen, *(later + (later >= chosen).astype(np.int32) for later in offsets)]
    ahead = (i + 1 + offset for offset in offsets)
    return [jnp.where(k < size, k, k - size) for k in ahead]


def count_below(edges: Array, x: Array) -> Array:
    """`searchsorted`, in a few wide steps that vectorise where bisection takes many narrow ones."""
    if len(edges) <= _FAN_OUT:
        return jnp.sum(edges[:, None] < x[None], 0, dtype=np.int32)
    rows = jnp.pad(edges, (0, -len(edges) % _FAN_OUT), constant_values=np.inf).reshape(-1, _FAN_OUT)
    row = count_below(rows[:-1, -1], x)
    return _FAN_OUT * row + jnp.sum(rows[row] < x[:, None], 1, dtype=np.int32)


def spread(u: Array, count: int) -> Array:
    """`count` more uniform numbers from each one, at a tenth of Threefry's cost.

    The hash is Wellons's lowbias32.
    """

    def mix(h: EitherArray) -> EitherArray:
        h = (h ^ h >> 16) * np.uint32(0x7FEB352D)
        h = (h ^ h >> 15) * np.uint32(0x846CA68B)
        return h ^ h >> 16

    salts = mix(np.arange(1, count + 1, dtype=np.uint32))[None]
    words = mix((u * 2.0**31).astype(np.int32).astype(np.uint32)[:, None] ^ salts)
    return ((words >> 9).astype(np.int32).astype(u.dtype) + 0.5) * 2.0**-23
