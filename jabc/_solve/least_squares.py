"""`least_squares`, a thin front for `minimize` on `Residuals`."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

from jax.typing import ArrayLike

from jabc._common.types import Count, EitherArray
from jabc._problem.residuals import Loss, NanPolicy, Residuals
from jabc._solve.answer.result import Result
from jabc._solve.minimize import minimize
from jabc._solve.setup.many_problems import MARKABLE
from jabc._solve.setup.options import CallOptions, takes
from jabc._space.each import holds_each


@dataclass(frozen=True, eq=False, kw_only=True)
class FitOptions(CallOptions):
    """The arguments of `least_squares`."""

    history: Count | Sequence[Count] | EitherArray | None = None
    loss: Loss = "linear"
    f_scale: ArrayLike = 1.0
    absolute_sigma: bool = False
    nan_policy: NanPolicy = None


@takes(FitOptions)
def least_squares(options: FitOptions) -> Result:
    """Fit a model with no starting guess, and get its error bars. Composes with jit, vmap and grad.

    Args:
        fun: `fun(x, *args)`, the residuals at one point, as any pytree of real or complex arrays.
            It may be a `Simulator`.
        bounds, args, x0, constraints, integrality, host, noisy, workers: as for `minimize`.
        max_evals, trials, seed, target, polish, minima, progress, callback, max_time: likewise.
        algorithm: by default a bee that descends by Levenberg and Marquardt's method, and stops
            once the fit is confirmed. Any other searches the sum of squares, as is also done with
            `constraints`.
        tol: the default's descent ends when it has less than this share of the sum left to gain;
            1e-10 by default. For another algorithm it is as in `minimize`.
        history: as for `minimize`. With `Each` there is none by default, since it would be most
            of the result.
        loss, f_scale, absolute_sigma, nan_policy: as for `Residuals`.

    Returns:
        As `minimize` does, with `stderr`, `covariance`, `dof`, `at_bound` and `identified`. `fun`
        is the sum of squares, or of the loss.

    >>> import numpy as np
    >>> t, y = np.arange(4.0), np.array([1.1, 2.9, 5.1, 6.9])
    >>> fit = least_squares(lambda p: p[0] + p[1] * t - y, [(-10, 10)] * 2)
    >>> print(np.round(fit.x, 2), np.round(fit.stderr, 2))
    [1.06 1.96] [0.11 0.06]
    """
    ours = vars(options).copy()
    shared = {field.name: ours.pop(field.name) for field in fields(CallOptions)}
    shared["fun"] = Residuals(options.fun, **ours)
    if options.history is None:
        shared["history"] = not holds_each([shared[name] for name in MARKABLE])
    return minimize(**shared)
