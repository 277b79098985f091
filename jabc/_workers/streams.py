"""Reseeds the random generators in each worker's copy of a noisy objective.

Copies of a generator draw the same numbers, so without this every worker would repeat the same
noise. A "stream" is any of NumPy's or Python's objects that hold a random state.

This module is pickled by value, so that a worker needs neither jabc nor JAX. Import only modules of
which the same is true.
"""

import gc
import io
import os
import random
import socket
import sys
from collections.abc import Iterable, Sequence
from types import FrameType, ModuleType

import cloudpickle
import numpy as np
from numpy.random import BitGenerator, RandomState, SeedSequence

from jabc._common.packages import is_library

cloudpickle.register_pickle_by_value(sys.modules[__name__])

# A `Generator` draws from its `BitGenerator`, and spawns from that one's `SeedSequence`.
Stream = BitGenerator | RandomState | SeedSequence | random.Random
ProcessName = tuple[str, int]


def this_process() -> ProcessName:
    return socket.gethostname(), os.getpid()


def held_by(value: object, remedy: str) -> list[Stream]:
    """The streams that pickling the value would copy.

    Pickle this list together with the value, and it arrives as a list of the copies.
    """
    streams: list[Stream] = []

    class Finder(cloudpickle.Pickler):
        def reducer_override(self, part: object) -> object:
            if isinstance(part, Stream):
                streams.append(part)
            elif _is_jax_key(part):
                # A key cannot be reseeded, since it might define the problem's fixed data.
                raise ValueError(
                    "the noisy objective holds a JAX key, and every worker's copy of it would "
                    "draw the same numbers: hold a NumPy Generator and make the key in each call, "
                    f"as in jax.random.key(rng.integers(2**31)), or {remedy}"
                )
            return super().reducer_override(part)

    Finder(io.BytesIO()).dump(value)
    return streams


def draw_seed(streams: Iterable[Stream]) -> list[int]:
    """Draw a seed from the streams, which is reproducible if the user has seeded them.

    Drawing advances the streams, so the next seed is different.
    """
    seed = []
    for stream in streams:
        if isinstance(stream, BitGenerator):
            seed += stream.random_raw(2).tolist()
        elif isinstance(stream, SeedSequence):
            seed += stream.spawn(1)[0].generate_state(2).tolist()
        elif isinstance(stream, random.Random):
            seed.append(stream.getrandbits(64))
    return seed


def renew(task: object, held: list[Stream], seed: Sequence[int], caller: ProcessName) -> None:
    """Reseed the streams that a task holds, and those that live in this process.

    The latter are left alone in the process named `caller`, where they belong to the user.
    """
    resident = [] if this_process() == caller else _resident(task)
    streams = {id(stream): stream for stream in (*held, *resident)}.values()
    for stream, source in zip(streams, SeedSequence(seed).spawn(len(streams)), strict=True):
        if isinstance(stream, BitGenerator):
            stream.state = type(stream)(source).state
        # Its bit generator is reseeded separately, so only the normal number that it saved is
        # dropped.
        elif isinstance(stream, RandomState):
            stream.set_state({**stream.get_state(legacy=False), "has_gauss": 0})
        # The sequence keeps its numbers, but will spawn children that it has not spawned before.
        elif isinstance(stream, SeedSequence):
            spawned = int(source.generate_state(1)[0]) // 2
            SeedSequence.__init__(
                stream,
                stream.entropy,
                spawn_key=stream.spawn_key,
                pool_size=stream.pool_size,
                n_children_spawned=spawned,
            )
        else:
            stream.seed(int.from_bytes(source.generate_state(4).tobytes()))


def _is_jax_key(value: object) -> bool:
    if not ((jax := sys.modules.get("jax")) and isinstance(value, jax.Array)):
        return False
    raw = value.dtype == np.uint32 and value.shape == (2,)  # `PRNGKey` makes such arrays.
    return raw or jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _resident(task: object) -> list[Stream]:
    """The streams that an import, a fork or an earlier call has left in this process.

    The search is slow, so it is repeated only after an import, and then ever more rarely.
    """
    modules, calls, streams = vars(sys).get("_jabc_streams", (0, 0, []))
    calls = calls + 1 if modules == len(sys.modules) else 1
    if calls.bit_count() == 1:
        streams = _search(task)
    vars(sys)["_jabc_streams"] = len(sys.modules), calls, streams
    return streams


def _search(task: object) -> list[Stream]:
    """Find the streams that are a library's globals, or anywhere in the task or the user's code."""
    # The global streams come first, so that their seeds do not depend on the order of imports.
    level: list[object] = [np.random.mtrand.get_bit_generator(), vars(random)["_inst"], task]
    seen = {id(sys.modules)}
    for name, module in sys.modules.copy().items():
        if issubclass(type(module), ModuleType):
            # A lazy module would take `vars` as the cue to load itself.
            namespace = object.__getattribute__(module, "__dict__")
            seen.add(id(namespace))
            values = list(namespace.values())
            if is_library(name):
                values = [v for v in values if issubclass(type(v), Stream | np.random.Generator)]
            level += values
    streams: list[Stream] = []
    while level:
        new = {id(part): part for part in level if id(part) not in seen}
        seen.update(new)
        level = []
        for part in new.values():
            # `isinstance` would ask a proxy for its class, and so run the user's code.
            if issubclass(type(part), Stream) and isinstance(part, Stream):
                streams.append(part)
            if not issubclass(type(part), ModuleType | FrameType):
                level += gc.get_referents(part)
    return streams
