"""`jabc run` on two cores, from a cold start and with a warm cache, against an earlier release.

python whole_run.py RELEASE  # a checkout of the release to compare with
"""

import os
import subprocess
import sys
import tempfile

from timing import seconds


def jabc_run(folder, name, cache, **environment):
    command = [sys.executable, "-m", "jabc", "run", "--out", name, "--cache", cache]
    options = {"cwd": folder, "env": os.environ | environment, "capture_output": True}
    return seconds(lambda: subprocess.run(command, check=True, **options))


if __name__ == "__main__":
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    with tempfile.TemporaryDirectory() as folder:
        before = jabc_run(folder, "before", "old", PYTHONPATH=os.path.abspath(sys.argv[1]))
        cold, warm = (jabc_run(folder, name, "cache") for name in ("cold", "warm"))
    print(
        f"cold: {cold:.0f} s, {cold / before:.2f}× the release's {before:.0f} s; warm: {warm:.0f} s"
    )
