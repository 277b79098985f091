"""The script of a worker process, and of the keeper that stands between it and its parent.

The keeper ends the worker and all that it has started, once the worker or the parent is gone. It
is a process, since a thread would die in a crash and could not run while an objective holds the
GIL. A worker may need neither jabc nor JAX, so import neither here.
"""

import ctypes
import io
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import psutil

PATH_VARIABLE = "_JABC_PATH"
# PYTHONPATH would also reach an objective's subprocesses, which may run another Python.
_BOOT = (
    f"import os, runpy, sys; sys.path[:] = os.environ['{PATH_VARIABLE}'].split(os.pathsep); "
    "runpy.run_path(sys.argv.pop(1), run_name='__main__')"
)
_WATCH_SECONDS = 0.2
_PR_SET_CHILD_SUBREAPER = 36


def start(
    role: str, *numbers: int, variables: Mapping[str, str], **options: Any
) -> subprocess.Popen[bytes]:
    """Start a process that calls `keep` or `serve`, with these further environment variables."""
    python, environment = sys.executable, {**os.environ, **variables}
    # In a venv on Windows, that is a launcher, whose child is the real Python. A keeper is known by
    # its id, so we start the real one, and name the venv as a launcher would.
    if sys.platform == "win32" and python != (real := getattr(sys, "_base_executable", python)):
        python, environment["__PYVENV_LAUNCHER__"] = real, python
    command = [python, "-P", "-c", _BOOT, __file__, role, *map(str, numbers)]
    return subprocess.Popen(command, env=environment, **options)


def kill(processes: Iterable[psutil.Process]) -> list[psutil.Process]:
    """Kill the processes, and return those that were still running and that we may kill."""
    killed = []
    for process in processes:
        with suppress(psutil.Error):
            process.kill()
            killed.append(process)
    return killed


def keep(parent: int, output: int) -> int:
    """Run a worker, leave nothing of it behind, and return its exit code as a shell would."""
    _outlast("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT")
    adopts = _adopt_orphans()
    keeper, seen = psutil.Process(), set[psutil.Process]()
    worker = start("serve", output, variables={}, close_fds=False)

    def kill_family() -> list[psutil.Process]:
        return kill(seen.union(keeper.children(recursive=True)))

    def watch_parent() -> None:
        nonlocal seen
        with suppress(psutil.NoSuchProcess):
            watched = psutil.Process(parent)
            while watched.is_running() and watched.status() != psutil.STATUS_ZOMBIE:
                # An orphan leaves our tree of processes, so we must note it while it is still
                # there.
                if not adopts:
                    seen = {*filter(psutil.Process.is_running, seen), *keeper.children(True)}
                time.sleep(_WATCH_SECONDS)
        kill_family()

    threading.Thread(target=watch_parent, daemon=True).start()
    code = _reap_until(worker.pid) if adopts else worker.wait()
    while killed := kill_family():  # A process may have started another in the meantime.
        psutil.wait_procs(killed, _WATCH_SECONDS)
    return code if code >= 0 else 128 - code


def serve(output: int) -> int:
    """Load a function from the first request, and reply to each other one with what it returns."""
    _outlast("SIGINT")  # Ctrl-C is the parent's to handle.
    # The pipes get new descriptors, so that a print cannot garble them.
    with open(os.dup(0), "rb") as requests, open(os.dup(1), "wb") as replies:
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(output, 1)
        if isinstance(sys.stdout, io.TextIOWrapper):  # A worker is killed, and cannot flush then.
            sys.stdout.reconfigure(line_buffering=True)
        sys.argv, packed = pickle.load(requests)
        answer = pickle.loads(packed)
        while requests.peek(1):
            replies.write(pickle.dumps(answer(pickle.load(requests))))
            replies.flush()
    return 0


def _outlast(*names: str) -> None:
    """Survive these signals by a handler that does nothing. Children would inherit SIG_IGN."""
    for number in (getattr(signal, name) for name in names if hasattr(signal, name)):
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, lambda *_: None)


def _adopt_orphans() -> bool:
    """Have descendants that lose their parent become our children. Only Linux can."""
    if sys.platform != "linux":
        return False
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # If it is ignored, `wait` reports no child.
    arguments = map(ctypes.c_ulong, (1, 0, 0, 0))
    return ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, *arguments) == 0


def _reap_until(pid: int) -> int:
    """Wait for this child's exit code, and meanwhile collect adopted ones, or they stay zombies."""
    while (ended := os.wait())[0] != pid:
        pass
    return os.waitstatus_to_exitcode(ended[1])


if __name__ == "__main__":
    exit_code = 1
    try:
        role: Callable[..., int] = keep if sys.argv[1] == "keep" else serve
        exit_code = role(*map(int, sys.argv[2:]))
    except (EOFError, BrokenPipeError):
        pass  # The parent has gone, and nobody is left to tell.
    except SystemExit as ending:
        exit_code = ending.code if isinstance(ending.code, int) else 1
    except BaseException:
        traceback.print_exc()
    finally:
        # An ordinary exit would wait for an objective's threads and pools. This one takes a signed
        # number, whereas Windows reports a crash by an unsigned one, such as 0xC0000005.
        os._exit(ctypes.c_int32(exit_code).value)
