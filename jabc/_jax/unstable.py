"""All that jabc uses of JAX beyond its stable API, but for `jaxprs.py`.

After an upgrade of JAX, look here first. Whatever only saves time has a fallback, so a hook that
has vanished would go unnoticed: tests/jax/test_unstable.py checks that each is still there.
"""

import gc
import inspect
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from itertools import pairwise, takewhile
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.core import eval_context
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive, get_opaque_trace_state
from jax.interpreters import ad, batching, mlir

__all__ = ["custom_vmap"]

# A search on the CPU is a long loop of many small kernels.
_CPU_OPTIONS: dict = {
    "xla_cpu_prefer_vector_width": 512,
    # YNNPACK's reductions are slow over a short last axis, and in jax 0.12 they let the process
    # grow with every step. Its matrix products are worth keeping.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # Splitting a program among threads costs more compile time than it saves.
    "xla_cpu_parallel_codegen_split_count": 1,
}
# Handing a small kernel to another thread costs more than the kernel. Threads take whole blocks.
_SMALL_KERNEL_OPTIONS: dict = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
# Only jax 0.10 has these older emitters. They compile in two thirds of the time and gain from
# being split among threads, but their code can be half as fast.
_SHORT_RUN_OPTIONS: dict = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 4,
}


@cache
def compiler_options(device: jax.Device, *, short: bool, small: bool = True) -> dict:
    """XLA's options for a `short` run, of `small` kernels. Those it does not know are left out."""
    if device.platform != "cpu":
        return {}
    wanted = _CPU_OPTIONS | (_SMALL_KERNEL_OPTIONS if small else {})
    wanted |= _SHORT_RUN_OPTIONS if short else {}
    nothing = jax.jit(lambda x: x).lower(jax.device_put(np.int32(0), device))

    def known(options: dict) -> bool:
        try:
            nothing.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return wanted if known(wanted) else {k: v for k, v in wanted.items() if known({k: v})}


@cache
def cpu_in_this_thread() -> jax.Device:
    """A CPU that runs a program in its caller's thread, or failing that JAX's own.

    JAX's own hands each call to another thread and back, which takes longer than a small step.
    Nor can it be had without opening every GPU too.
    """
    try:
        from jaxlib import xla_client

        make_client: Callable = xla_client.make_cpu_client
        return make_client(asynchronous=False, num_devices=1).local_devices()[0]
    except (ImportError, AttributeError, TypeError):
        return jax.local_devices(backend="cpu")[0]


def wrap_callbacks(lowered: jax.stages.Lowered, decorator: Callable) -> None:
    """Decorate the Python functions that a program will call, if JAX still lists them here."""
    arguments = getattr(getattr(lowered, "_lowering", None), "compile_args", {})
    if callbacks := arguments.get("host_callbacks"):
        arguments["host_callbacks"] = [decorator(c) if callable(c) else c for c in callbacks]


def transforming() -> bool:
    """Whether `jit`, `vmap`, `grad` or the like is under way."""
    now = get_opaque_trace_state()
    with eval_context():  # This gives the state outside them all.
        return now != get_opaque_trace_state()


def has_started() -> bool:
    """Whether JAX has opened its devices, and so has threads. If it will not tell, then no."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bool(getattr(bridge, "_backends", None))


def unchecked_variance() -> AbstractContextManager:
    """Inside `shard_map`, stop it tracking which values vary between devices.

    It would refuse every loop whose carry starts as a constant. If the switch has gone, it says
    itself that `check_vma=False` is the remedy.
    """
    switch = getattr(sys.modules.get("jax._src.config"), "_check_vma", None)
    return nullcontext() if switch is None else switch(False)


def varying_axes(tree: object) -> tuple[str, ...]:
    """The axes of an enclosing `shard_map` along which any of these arrays differs."""
    kinds = (jax.typeof(a) for a in jax.tree.leaves(tree) if isinstance(a, jax.core.Tracer))
    each = (getattr(getattr(kind, "mat", None), "varying", ()) for kind in kinds)
    return tuple(set().union(*each))


def pytree_functions(cls: type) -> tuple[Callable, Callable] | None:
    """A class's flatten and unflatten, if it is registered as a pytree.

    JAX's registry has no way to look a class up, but it shows its entries to the garbage collector.
    Each is the class twice, and then its two functions or the names of a dataclass's fields.
    """
    held = gc.get_referents(jax.tree_util.default_registry)
    start = next((i + 2 for i, (a, b) in enumerate(pairwise(held)) if a is b is cls), None)
    if start is None or inspect.isabstract(cls):
        return None
    entry = list(takewhile(lambda item: not isinstance(item, type), held[start:]))
    if all(isinstance(item, str) for item in entry):
        return _dataclass_functions(cls, entry)
    return held[start], held[start + 1]


def _dataclass_functions(cls: type, names: list[str]) -> tuple[Callable, Callable]:
    # Flattening an instance whose fields hold their own names tells which of them are static.
    probe: object = object.__new__(cls)
    try:
        for name in names:
            object.__setattr__(probe, name, name)
    except AttributeError:
        raise TypeError(f"the field {name!r} of {cls.__name__} cannot be set") from None
    data = jax.tree.leaves(probe)
    static = [name for name in names if name not in data]

    def flatten(node: object) -> tuple[list, tuple]:
        return [getattr(node, name) for name in data], tuple(getattr(node, name) for name in static)

    def unflatten(settings: tuple, children: tuple) -> object:
        return cls(**dict(zip(data + static, (*children, *settings), strict=True)))

    return flatten, unflatten


def with_transpose(forward: Callable, backward: Callable, *tangents: Array) -> list[Array]:
    """`forward(*tangents)`, which JAX takes for a linear map whose transpose is `backward`.

    Each returns arrays like those that it is given. `backward` is not called if no output is used.
    Under `vmap`, if one of the arrays is mapped then all are.
    """
    return _linear.bind(*tangents, forward=forward, backward=backward, axes=0)


def _apply(*arrays: Array, forward: Callable, backward: Callable, axes: int) -> list[Array]:
    for _ in range(axes):
        forward = jax.vmap(forward)
    return list(forward(*arrays))


def _transposed(cotangents: list, *_: object, **params: Any) -> list:
    if all(isinstance(cotangent, ad.Zero) for cotangent in cotangents):
        return [None] * len(cotangents)
    swapped = params | {"forward": params["backward"], "backward": params["forward"]}
    arrays = list(map(ad.instantiate_zeros, cotangents))
    jax.eval_shape(partial(_apply, **swapped), *arrays)  # If it raises, let that be now.
    return _linear.bind(*arrays, **swapped)


def _batched(arrays: list[Array], dims: list[int | None], **params: Any) -> tuple[list, list[int]]:
    leading = jax.vmap(lambda *a: a, tuple(dims))(*arrays)
    return _linear.bind(*leading, **params | {"axes": params["axes"] + 1}), [0] * len(arrays)


_linear = Primitive("with_transpose")
_linear.multiple_results = True
_linear.def_impl(_apply)
_linear.def_abstract_eval(lambda *arrays, **_: arrays)
mlir.register_lowering(_linear, mlir.lower_fun(_apply, multiple_results=True))
batching.primitive_batchers[_linear] = _batched
ad.deflinear2(_linear, _transposed)
