"""Turns a job into bytes for another process, and back.

A plain pickle is not enough. A class from a notebook or a script must travel with its code and be
registered with JAX on arrival, and a noisy problem must not draw the same numbers in every cell.
"""

import io
import pickle
from contextlib import suppress
from importlib.machinery import PathFinder

import cloudpickle
import jax

from jabc._jax.unstable import pytree_functions
from jabc._problem.constraints import as_constraints
from jabc._workers import streams
from jabc._workers.by_value import by_value
from jabc.study._planning.job import Job, cell_seed


class _Pickler(cloudpickle.Pickler):
    """Notes the pytree classes that travel by value, since no import will register them later."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.pytrees: list[tuple] = []

    def reducer_override(self, obj: object) -> object:
        reduced = super().reducer_override(obj)
        sent_whole = reduced is not NotImplemented
        if sent_whole and isinstance(obj, type) and (functions := pytree_functions(obj)):
            self.pytrees.append((obj, *functions))
        return reduced


def pack(job: Job, *, same_machine: bool) -> bytes:
    file = io.BytesIO()
    pickler = _Pickler(file)
    try:
        with by_value(_modules_of(job), [PathFinder] if same_machine else []):
            pickler.dump((job, _held_streams(job), streams.this_process()))
            while pickler.pytrees:
                pickler.dump(pickler.pytrees.pop())
    except (TypeError, pickle.PicklingError) as error:
        raise ValueError(
            f"algorithm {job.label!r} or its problem cannot be sent to a worker ({error}); "
            "set workers to 0 to run it in this process"
        ) from None
    return file.getvalue()


def unpack(packed: bytes) -> Job:
    """Load a job, and reseed its random streams if its problem draws noise on the host."""
    file = io.BytesIO(packed)
    unpickler = pickle.Unpickler(file)
    with jax.enable_x64(True):  # Otherwise an algorithm's float64 arrays would arrive rounded.
        job, held, caller = unpickler.load()
        while file.tell() < len(packed):
            cls, flatten, unflatten = unpickler.load()
            with suppress(ValueError):  # An earlier job brought this class.
                jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    if held is not None:
        # Trials that are added later start at another number, and so do not replay the first ones.
        seed = [cell_seed(job.seed, *job.key), job.first, *streams.draw_seed(held)]
        streams.renew(None, held, seed, caller)
    return job


def _held_streams(job: Job) -> list[streams.Stream] | None:
    """The random streams that travel with the job's problem, if it draws noise on the host."""
    problem = job.suite.problems.get(str(job.function))
    if problem and problem.noisy and problem.host:
        return streams.held_by(problem, "set workers to 0 to run it in this process")
    return None


def _modules_of(job: Job) -> set[str]:
    """The names of the modules that define the job's algorithm, objective and constraints."""
    functions = [getattr(job.algorithm, "func", job.algorithm)]
    for problem in job.suite.problems.values():
        functions += [problem.fun, *(c.function for c in as_constraints(problem.constraints))]
    owners = [*functions, *type(job.algorithm).__mro__]
    return {getattr(owner, "__module__", None) or "builtins" for owner in owners}
