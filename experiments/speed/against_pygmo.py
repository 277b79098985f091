"""Standard ABC's time for an evaluation against pygmo's, on one core, compile time apart."""

import argparse
from functools import partial
from types import SimpleNamespace

import jax
import pandas as pd
from scipy.stats import gmean
from timing import best_seconds, one_core, pygmo_colony

import cec_jax
import jabc

TRIALS, FORMS = 51, ("batch", "sequential")


def ours(f, update, max_evals):
    algorithm = jabc.ABC(update=update)
    result = jabc.minimize(f.error, f.bounds, algorithm, trials=TRIALS, max_evals=max_evals)
    return int(result.nfev.sum())


def colony_alone(dim, max_evals):
    """The microseconds for an evaluation of a function that costs next to nothing."""
    free = SimpleNamespace(error=lambda x: x[0] * x[1] + x[2] * x[2], bounds=[(-100, 100)] * dim)
    run = partial(ours, free, "batch", max_evals)
    count = run()
    return 1e6 * best_seconds(run, repeats=10)[0] / count


def microseconds(function, dim, max_evals, forms):
    f = cec_jax.cec2013(function, dim)
    runs = {form: partial(ours, f, form, max_evals) for form in forms}
    runs["pygmo"] = partial(pygmo_colony, function, dim, max_evals)
    counts = [run() for run in runs.values()]  # this also compiles
    times = best_seconds(*runs.values(), repeats=2)
    return {name: 1e6 * t / n for name, t, n in zip(runs, times, counts, strict=True)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=30)
    parser.add_argument("--max-evals", type=int, default=50_100)
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS)
    parser.add_argument("--out", help="a CSV file for the microseconds")
    options = parser.parse_args()
    one_core()
    jax.config.update("jax_enable_x64", True)

    forms = options.forms
    rows = {n: microseconds(n, options.dim, options.max_evals, forms) for n in range(1, 29)}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("function")
    if options.out:
        table.to_csv(options.out, float_format="%.4g")
    print(f"jax {jax.__version__}, D = {options.dim}; summed µs:", table.sum().round(2).to_dict())
    print(f"the colony alone: {colony_alone(options.dim, options.max_evals):.3f} µs")
    for form in forms:
        ratios = table["pygmo"] / table[form]
        print(
            f"{form}: {table['pygmo'].sum() / table[form].sum():.1f}× on the sum, "
            f"{gmean(ratios):.1f}× as a geometric mean, {ratios.min():.1f}× on F{ratios.idxmin()}"
        )
