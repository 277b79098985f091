"""What counts as a change to a user's code."""

import pytest

from jabc._core.fingerprint import fingerprint

SOURCE = """
import numpy as np
DATA, CALLS, count = np.arange(3.0), [], 0

def helper(x):
    return x + 1

class Model:
    scale = 2

    def __init__(self):
        self.shift, self.calls = 0.5, 0

    def loss(self, x):
        global count
        count += 1
        self.calls += 1
        CALLS.append(x)
        if x > 9:
            return 0
        return self.scale * helper(x) + DATA.sum() + self.shift

root = Model().loss
"""


def digest(source, calls=0):
    module = {"__name__": "mine"}
    exec(source, module)
    for _ in range(calls):
        module["root"](1)
    return fingerprint(module["root"])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("x + 1", "x + 2"),
        ("x + 1", "x - 1"),
        ("scale = 2", "scale = 3"),
        ("3.0", "4.0"),
        ("0.5", "0.6"),
    ],
)
def test_an_edit_is_a_change(old, new):
    assert digest(SOURCE.replace(old, new)) != digest(SOURCE)


def test_comments_layout_and_logs_are_not():
    edited = SOURCE.replace(
        "    return x + 1", '    """One more."""\n\n    # why\n    return (x\n+ 1)'
    )
    assert digest("# A title\n" + edited + "unrelated = 3", calls=2) == digest(SOURCE)
