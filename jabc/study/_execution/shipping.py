"""Jobs as bytes for another process, with classes that were defined in a notebook or a script."""

import io
import pickle
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import cloudpickle
import jax

from jabc.study._planning.job import Job


class _Pickler(cloudpickle.Pickler):
    """Notes the pytree classes that travel by value: no import will register them on arrival."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.pytrees: list[tuple[Any, ...]] = []

    def reducer_override(self, obj: Any) -> Any:
        reduced = super().reducer_override(obj)
        if reduced is not NotImplemented and isinstance(obj, type):
            # JAX has no public way to ask how a class was registered.
            registry = getattr(sys.modules.get("jax._src.tree_util"), "_registry", {})
            if obj in registry:
                self.pytrees.append((obj, *registry[obj]))
        return reduced


def pack(job: Job, *, same_machine: bool) -> bytes:
    file = io.BytesIO()
    pickler = _Pickler(file)
    try:
        with _by_value(job.algorithm, same_machine):
            pickler.dump(job)
            while pickler.pytrees:
                pickler.dump(pickler.pytrees.pop())
    except (TypeError, pickle.PicklingError) as error:
        raise ValueError(
            f"algorithm {job.label!r} cannot be sent to a worker ({error}); "
            "set workers to 0 to run it in this process"
        ) from None
    return file.getvalue()


def unpack(packed: bytes) -> Job:
    file = io.BytesIO(packed)
    unpickler = pickle.Unpickler(file)
    with jax.enable_x64(True):  # Otherwise an algorithm's float64 arrays would arrive rounded.
        job = unpickler.load()
        while file.tell() < len(packed):
            cls, flatten, unflatten = unpickler.load()
            with suppress(ValueError):  # An earlier job brought this class.
                jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return job


@contextmanager
def _by_value(algorithm: Any, same_machine: bool) -> Iterator[None]:
    """Have the algorithm's own packages travel with it, unless the worker can import them."""
    libraries = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    packages = {
        cls.__module__.partition(".")[0]
        for cls in type(algorithm).__mro__
        if (file := getattr(sys.modules.get(cls.__module__), "__file__", None))
        and not any(map(Path(file).is_relative_to, libraries))
    } - {"jabc", "__main__", *cloudpickle.list_registry_pickle_by_value()}
    modules = [
        sys.modules[name]
        for name in packages
        if name in sys.modules and not (same_machine and PathFinder.find_spec(name))
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
