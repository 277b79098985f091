"""`Residuals`, the objective of a fit: a function of residuals, with the loss that sums them.

To any algorithm it is one more function that returns a number. A solve that recognises it also
uses the residuals themselves, for the curvature of its descents and for error bars.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jabc._common import checks
from jabc._common.types import EitherArray, Namespace, PyTree
from jabc._jax.partition import namespace

Loss = Literal["linear", "soft_l1", "huber", "cauchy", "arctan"]
NanPolicy = Literal["raise", "omit"] | None
MISSING = -1  # the place, in a problem's data, of the mask of its missing residuals


def unmasked(data: dict[int, PyTree]) -> dict[int, PyTree]:
    """A problem's data without that mask, as a function other than the residuals takes it."""
    return {place: array for place, array in data.items() if place != MISSING}


def _huber(xp: Namespace, z: EitherArray) -> tuple:
    root = xp.sqrt(xp.maximum(z, 1))
    return xp.where(z <= 1, z, 2 * root - 1), 1 / root, xp.where(z <= 1, 0, -0.5 / root**3)


def _soft_l1(xp: Namespace, z: EitherArray) -> tuple:
    root = xp.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root**3


# Each gives ρ(z) and its first two derivatives, where z is a squared residual over `f_scale`².
_ROBUST_LOSSES: dict[str, Callable[[Namespace, EitherArray], tuple]] = {
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": lambda xp, z: (xp.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2),
    "arctan": lambda xp, z: (xp.arctan(z), 1 / (1 + z**2), -2 * z / (1 + z**2) ** 2),
}


class Misfit(NamedTuple):
    """One point's residuals as a real vector, and how the loss weighs each."""

    residuals: EitherArray
    weights: EitherArray  # its slope, as a share of a square's
    bends: EitherArray  # its curvature, likewise


@dataclass(frozen=True, eq=False)
class Residuals:
    """The objective of `least_squares`, for `Run`, `minimize` and studies.

    Args:
        fun: `fun(x, *args)`, which returns any pytree of real or complex arrays. A complex
            residual counts as two. It may be a `Simulator`.
        loss: "linear" for the sum of squares. "soft_l1", "huber", "cauchy" and "arctan" give less
            and less weight to outliers, as in scipy's `least_squares`.
        f_scale: the size from which a residual counts as an outlier.
        absolute_sigma: the residuals are in units of the noise already. Otherwise the error bars
            take the noise from the scatter about the fit, as in scipy's `curve_fit`.
        nan_policy: for a residual that is NaN wherever x is, as a gap in the data makes it. "omit"
            leaves it out, "raise" refuses it, and with None that problem has no finite value.

    >>> float(Residuals(lambda x: x - 1)(np.array([2.0, 3.0])))
    5.0
    """

    fun: Callable[..., PyTree]
    _: KW_ONLY
    loss: Loss = "linear"
    f_scale: ArrayLike = 1.0
    absolute_sigma: bool = False
    nan_policy: NanPolicy = None

    def __post_init__(self) -> None:
        if not callable(self.fun) or isinstance(self.fun, Residuals):
            raise TypeError(f"residuals must be a function of x, not {type(self.fun).__name__}")
        checks.choice("loss", self.loss, ("linear", *_ROBUST_LOSSES))
        if self.nan_policy is not None:
            checks.choice("nan_policy", self.nan_policy, (None, "raise", "omit"))
        checks.choice("absolute_sigma", self.absolute_sigma, (False, True))
        checks.number("f_scale", self.f_scale, 0)
        if np.ndim(self.f_scale) or (namespace(self.f_scale) is np and self.f_scale == 0):
            raise ValueError(f"f_scale must be one number above 0, not {self.f_scale}")

    def __call__(self, x: PyTree, *args: object) -> EitherArray:
        """The sum of the loss. Only a solve knows which residuals are missing, so here all count.

        Args:
            x, args: as the function takes them.

        Returns:
            A scalar.
        """
        returned = self.fun(x, *args)
        return self._summed(namespace((returned, self.f_scale)), returned)[0]

    def _summed(
        self, xp: Namespace, returned: PyTree, missing: EitherArray | None = None
    ) -> tuple[EitherArray, Misfit]:
        """The sum of the loss over what the function returned, and the parts of that sum."""
        r = as_vector(xp, returned)
        if missing is not None:  # With nothing left there is no value, rather than a perfect fit.
            r = xp.where(missing, xp.where(missing.all(), np.nan, 0).astype(r.dtype), r)
        if self.loss == "linear":
            return xp.sum(r**2), Misfit(r, xp.ones_like(r), xp.ones_like(r))
        scale = xp.asarray(self.f_scale, r.dtype)
        z = (r / scale) ** 2
        rho, slope, bend = _ROBUST_LOSSES[self.loss](xp, z)
        # A bounded loss would otherwise forgive a model that overflows.
        total = scale**2 * xp.sum(xp.where(xp.isinf(r), np.inf, rho))
        return total, Misfit(r, slope, xp.maximum(slope + 2 * bend * z, 0))


def as_vector(xp: Namespace, returned: PyTree) -> EitherArray:
    """What a function of residuals has returned, as one real vector."""
    parts = []
    for leaf in jax.tree.leaves(returned):
        if isinstance(leaf, np.ma.MaskedArray):
            leaf = np.where(np.ma.getmaskarray(leaf), np.nan, leaf.data)
        leaf = xp.ravel(xp.asarray(leaf))
        if xp is np and leaf.dtype.kind in "OSU":
            raise ValueError(f"residuals and keys must be numbers, not {returned!r:.60}")
        if xp.iscomplexobj(leaf):  # A gap in either half is a gap in both.
            gap = xp.isnan(leaf)
            parts += [xp.where(gap, np.nan, half) for half in (leaf.real, leaf.imag)]
        else:
            parts.append(leaf.astype(jnp.promote_types(leaf.dtype, np.float32)))
    if not sum(map(len, parts)):
        raise ValueError(f"the function must return at least one residual, not {returned!r:.60}")
    return xp.concatenate(parts)


def _unflatten(options: tuple, leaves: tuple) -> Residuals:
    # This bypasses the checks, since JAX also fills pytrees with placeholders.
    residuals = object.__new__(Residuals)
    vars(residuals).update(options, fun=leaves[0], f_scale=leaves[1])
    return residuals


jax.tree_util.register_pytree_node(
    Residuals,
    lambda r: (
        (r.fun, r.f_scale),
        tuple((name, getattr(r, name)) for name in ("loss", "absolute_sigma", "nan_policy")),
    ),
    _unflatten,
)
