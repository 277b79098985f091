"""The lock that keeps a second search out of a journal, and a second run out of a study."""

import errno
import logging
import os
from contextlib import ExitStack
from pathlib import Path

import filelock

# On macOS, ENOTSUP and EOPNOTSUPP are two numbers, and a network share gives the first.
_NO_LOCKS = ("ENOLCK", "ENOSYS", "ENOTSUP", "EOPNOTSUPP")


def lock(path: Path, guarded: Path, refusal: Exception) -> ExitStack:
    """Lock the file `path` until the result is closed, or until this process ends in any way.

    The `refusal` is raised if another holds the lock. A file system without locks gets a warning
    about the file or folder that is `guarded`, since its user could otherwise not work at all.
    """
    stack = ExitStack()
    if not _has_locks(path):
        logging.getLogger("jabc").warning(
            f"The file system of {guarded} has no locks: do not let a second run write there."
        )
        return stack
    try:
        stack.enter_context(filelock.FileLock(path, thread_local=False).acquire(blocking=False))
    except filelock.Timeout:
        raise refusal from None
    return stack


def _has_locks(path: Path) -> bool:
    """We ask the system itself, since each version of filelock reports a lack in another way."""
    if os.name != "posix":
        return True
    import fcntl

    with path.open("ab") as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in (getattr(errno, name) for name in _NO_LOCKS)
    return True
