"""Shows progress as a bar in a terminal or a notebook, and as plain lines in a log file."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_BETWEEN_LINES = 5


@contextmanager
def counting(done: int, total: int, unit: str, shown: bool) -> Iterator[Callable[[], object]]:
    """Yield a function to call each time that a unit of work is done."""
    if not shown or sys.stderr.isatty() or "ipykernel" in type(sys.stderr).__module__:
        from tqdm import tqdm

        with tqdm(initial=done, total=total, unit=unit, smoothing=0.1, disable=not shown) as bar:
            yield bar.update
        return
    began, printed = time.monotonic(), -float("inf")

    def update() -> None:
        nonlocal done, printed
        done, now = done + 1, time.monotonic()
        if done == total or now - printed >= _SECONDS_BETWEEN_LINES:
            print(f"{done}/{total} {unit}s after {now - began:.0f} s", file=sys.stderr, flush=True)
            printed = now

    yield update
