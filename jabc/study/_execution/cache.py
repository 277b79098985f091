"""Keeps compiled programs on disk, so that workers and later studies need not compile them again.

This is JAX's persistent cache. We bound its size, and empty it when it is damaged.
"""

import functools
import logging
import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax
import platformdirs

_MAX_BYTES = 2**29
_COMPLAINT = "persistent compilation cache"
# JAX's warnings that mean damage: an entry that cannot be read, or that has lost its time stamp.
# A busy lock, a full disk or a lack of rights does not count.
_DAMAGE = re.compile(
    r"Error reading (?!.*(Timeout|PermissionError|OSError|MemoryError))"
    r"|.*FileNotFoundError.*-atime",
    re.DOTALL,
)


def cache_folder(cache: bool | str | os.PathLike[str]) -> Path | None:
    """The folder to use, or None. A cache only saves time, so we go on if it cannot be written."""
    if cache is False:
        return None
    if cache is True:
        cache = os.environ.get("JABC_CACHE_DIR") or platformdirs.user_cache_dir("jabc")
    # We use a subfolder, because a damaged cache is emptied and the user's files must survive.
    folder = Path(cache).expanduser().absolute() / "jabc-programs"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        logging.getLogger("jabc").warning(
            f"Running without a compilation cache: cannot write to {folder} ({error.strerror})."
        )
        return None
    return folder


@functools.cache
def use_cache(folder: Path) -> None:
    """Turn the cache on for this whole process, which must be a worker."""
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _MAX_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@contextmanager
def mending(folder: Path) -> Iterator[None]:
    """Empty the cache if JAX finds it damaged.

    JAX writes entries in place, so a kill or a full disk can cut one short. It then warns and
    compiles at every use, but neither replaces that entry nor says which file it is.
    """
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", message=f".*{_COMPLAINT}")
            yield
    finally:
        for warning in caught:
            if _COMPLAINT not in str(warning.message):
                warnings.showwarning(
                    warning.message, warning.category, warning.filename, warning.lineno
                )
            elif _DAMAGE.match(str(warning.message)):
                for entry in [*folder.glob("*-cache"), *folder.glob("*-atime")]:
                    with suppress(OSError):
                        entry.unlink()
