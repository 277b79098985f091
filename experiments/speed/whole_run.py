"""`jabc run` on two cores, from a cold start and with a warm cache.

python whole_run.py [CHECKOUT]  # also a cold start of another checkout, to see a change's effect
"""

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


def jabc_run(folder, options, **environment):
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "jabc", "run", "--out", out, "--cache", "cache", *options]
        setting = {"cwd": folder, "env": os.environ | environment, "capture_output": True}
        return seconds(lambda: subprocess.run(command, check=True, **setting))


if __name__ == "__main__":
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    for name, options in STUDIES.items():
        with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
            cold, warm = (jabc_run(ours, options) for _ in range(2))
            print(f"{name}: cold {cold:.1f} s, warm {warm:.1f} s")
            for checkout in sys.argv[1:2]:
                other = jabc_run(theirs, options, PYTHONPATH=os.path.abspath(checkout))
                print(f"    cold: {cold / other:.2f}× the checkout's {other:.1f} s")
