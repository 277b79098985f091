"""What a worker process does with each job."""

import pickle
import threading
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from pathlib import Path

from jabc._workers.remote import pack_error
from jabc.study._execution.cache import mending, use_cache
from jabc.study._execution.compute import compute, rehearse
from jabc.study._execution.shipping import unpack

_use_cache_once: Callable[[Path], None] = cache(use_cache)


def answer(cache_folder: Path | None, request: tuple[bytes, bytes | None]) -> bytes:
    """The pickled cell of a job, or its error. Any job that is to follow is compiled meanwhile."""
    packed, upcoming = request
    try:
        if cache_folder:
            _use_cache_once(cache_folder)
        # Unpacking seeds this process's streams, so the job that is to run comes last.
        following = unpack(upcoming) if upcoming else None
        job = unpack(packed)
        if following:
            threading.Thread(target=rehearse, args=(following,), daemon=True).start()
        with mending(cache_folder) if cache_folder else nullcontext():
            return pickle.dumps(compute(job))
    except Exception as error:
        return pickle.dumps(pack_error(error))
