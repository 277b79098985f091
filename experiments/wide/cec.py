"""4,096 points for 1,000 steps, against the default's 20 points for 15,000, on CEC 2017 at D = 30.

    python cec.py   # a stopped run is taken up again; cec.csv has the errors

The default's errors are those of ../adaptive/cec2017_d30.csv.
"""

from pathlib import Path

import jax
import pandas as pd
from scipy.stats import ranksums

import jabc
from cec_jax import cec2017

WIDTH, STEPS, TRIALS, SOLVED = 4096, 1000, 5, 1e-8
ERRORS = Path(__file__).with_suffix(".csv")
DEFAULT = Path(__file__).parents[1] / "adaptive" / "cec2017_d30.csv"


def run(number):
    function, algorithm = cec2017(number, 30), jabc.AdaptiveABC(sources=WIDTH)
    options = {"max_evals": WIDTH * STEPS, "trials": TRIALS, "target": SOLVED, "seed": number}
    errors = jabc.minimize(function.error, function.bounds, algorithm, **options).fun
    rows = pd.DataFrame({"function": number, "error": errors * (errors > SOLVED)})
    rows.to_csv(ERRORS, mode="a", header=not ERRORS.exists(), index=False)


def outcome(wide, default):
    # Runs that end on one minimum differ by rounding, which is no win or loss.
    test = ranksums(wide.round(6), default.round(6))
    return "similar" if test.pvalue > 0.05 else "better" if test.statistic < 0 else "worse"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    default = dict(list(pd.read_csv(DEFAULT).groupby("function").error))
    for number in default:
        if not ERRORS.exists() or number not in set(pd.read_csv(ERRORS).function):
            run(number)
    table = pd.DataFrame(
        (number, wide.median(), default[number].median(), outcome(wide, default[number]))
        for number, wide in pd.read_csv(ERRORS).groupby("function").error
    ).set_axis(["function", "wide", "default", "outcome"], axis=1)
    print(table.to_string(index=False), table.outcome.value_counts().to_string(), sep="\n")
