"""A progress bar that a compiled program drives."""

import threading
from typing import Any

TICKS = 100  # for each block of trials


class Progress:
    """Opens at the first tick and closes at the last, each time that its program runs."""

    def __init__(self, total: int) -> None:
        self._total = total
        self._lock = threading.Lock()  # each device ticks from its own thread
        self._bar: Any = None
        self._ticks = 0

    def tick(self, *_: Any) -> None:
        from tqdm.auto import tqdm

        with self._lock:
            if self._bar is None:
                self._bar = tqdm(
                    total=self._total, bar_format="{l_bar}{bar}| {elapsed}<{remaining}"
                )
            self._bar.update()
            self._ticks += 1
            if self._ticks == self._total:
                self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar, self._ticks = None, 0
