"""`jabc run` on two cores, from a cold start and with a warm cache."""

import os
import subprocess
import sys
import tempfile

from timing import seconds

STUDIES = {
    "the README's study": [],
    "the same with the default algorithm": ["--algorithms", "adaptive"],
    "one function": ["--functions", "12"],
}


def jabc_run(folder, options):
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "jabc", "run", "--out", out, "--cache", "cache", *options]
        return seconds(lambda: subprocess.run(command, check=True, cwd=folder, capture_output=True))


if __name__ == "__main__":
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    for name, options in STUDIES.items():
        with tempfile.TemporaryDirectory() as folder:
            cold, warm = (jabc_run(folder, options) for _ in range(2))
            print(f"{name}: cold {cold:.1f} s, warm {warm:.1f} s")
