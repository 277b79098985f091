"""Carries JAX's settings from where a run was made to wherever it goes on.

A setting such as `jax.enable_x64` holds only in one thread and one `with` block, whereas a run may
be continued outside that block, and by other threads.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from operator import attrgetter
from typing import NamedTuple

import jax

from jabc._jax.machine import default_device
from jabc._jax.unstable import cpu_in_this_thread, transforming


class JaxConfig(NamedTuple):
    """Each field has the name of JAX's own context manager."""

    enable_x64: bool
    default_matmul_precision: str | None
    threefry_partitionable: bool
    debug_nans: bool
    debug_infs: bool
    disable_jit: bool
    default_device: jax.Device | str | None

    @classmethod
    def current(cls) -> "JaxConfig":
        return cls._make(_read_settings(jax.config))

    def without_debugging(self) -> "JaxConfig":
        """Those for jabc's programs, which need `jit`, and use NaN and infinity on purpose."""
        return self._replace(debug_nans=False, debug_infs=False, disable_jit=False)

    def on_cpu(self) -> "JaxConfig":
        """Those that keep all arrays off a GPU, of which the first would reserve most of it."""
        if default_device().platform == "cpu":
            return self
        try:
            return self._replace(default_device=jax.local_devices(backend="cpu")[0])
        except RuntimeError:  # JAX_PLATFORMS leaves the CPU out.
            return self._replace(default_device=cpu_in_this_thread())

    @contextmanager
    def applied(self) -> Iterator[None]:
        with ExitStack() as stack:
            for name, now, wanted in zip(self._fields, self.current(), self, strict=True):
                if now != wanted:
                    stack.enter_context(getattr(jax, name)(wanted))
            # Outside a transformation, a solve chooses its devices, whatever mesh is set.
            if not (jax.sharding.get_abstract_mesh().empty or transforming()):
                stack.enter_context(jax.set_mesh(None))
            yield


_read_settings = attrgetter(*(f"jax_{name}" for name in JaxConfig._fields))
