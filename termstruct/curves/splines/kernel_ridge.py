"""Kernel ridge regression of the discount function (Filipovic, Pelger and Ye, 2022).

With C the weighted cash flows at the times u, P the weighted prices, m = min(x, y) and a = 0.05,

    k(x, y) = 2 (1 - exp(-a m)) / a^3 - m (exp(-a x) + exp(-a y)) / a^2
    discount(t) = 1 + k(t, u) C' (C k(u, u) C' + ridge I)^-1 (P - C 1)

The ridge is `smoothing` x the number of quotes / the days to the last payment. The curve is also
the posterior mean of a Gaussian process, whose posterior covariance gives the bands.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from termstruct.curves.base import Curve
from termstruct.curves.direct import Instruments, NormalError, Residuals, Solved, side_reached
from termstruct.curves.extended import ExtendedModel
from termstruct.curves.splines.bases import Basis, BasisCurve
from termstruct.numerics.conjugate import conjugate_gradients
from termstruct.numerics.rare import when

_DECAY = 0.05
_SMOOTHINGS = np.logspace(-4, 4, 49)
_MANY = 96  # times or quotes, from which the methods for large problems pay
_LANDMARKS, _MOST_ITERATIONS = 24, 100
_BAND_TIMES = 48  # the posterior is drawn at this many times, and interpolated between them


class Kernels(Basis):
    """The kernel between a maturity and each of `times`."""

    times: Array

    def __call__(self, t: Array) -> Array:
        t, a = t[..., None], _DECAY
        decayed_t, decayed_u = -jnp.expm1(-a * t), -jnp.expm1(-a * self.times)
        early = t < self.times
        first, shorter = jnp.where(early, decayed_t, decayed_u), jnp.where(early, t, self.times)
        return (2 * first / a - shorter * (2 - decayed_t - decayed_u)) / a**2

    def combined(self, t: Array, coefficients: Array) -> Array:
        """On either side of t the kernel is a sum of two products, so running sums suffice."""
        if min(len(self.times), t.size) < _MANY:
            return super().combined(t, coefficients)

        def parts(x: Array) -> tuple[Array, Array]:
            decayed = -jnp.expm1(-_DECAY * x)
            return decayed, 2 * decayed / _DECAY - x * (2 - decayed)

        order = jnp.argsort(self.times)
        u, c = self.times[order], coefficients[order]
        (decayed_u, own_u), (decayed_t, own_t) = parts(u), parts(t)
        before = jnp.cumsum(jnp.pad(c * jnp.stack([own_u, u]), ((0, 0), (1, 0))), axis=1)
        after = jax.lax.cumsum(jnp.pad(jnp.stack([c, c * decayed_u]), ((0, 0), (0, 1))), 1, True)
        sums = jnp.concatenate([before, after])[:, jnp.searchsorted(u, t, side="right")]
        return (sums[0] + decayed_t * sums[1] + own_t * sums[2] + t * sums[3]) / _DECAY**2


@dataclasses.dataclass(frozen=True, kw_only=True)
class KernelRidge(ExtendedModel):
    """The smoothest discount function near the prices, by Filipovic, Pelger and Ye's kernel.

    Attributes:
        smoothing: The weight of the penalty (the paper's lambda), or "cv" to choose it for each
            date by leave-one-out cross-validation.
    """

    name: ClassVar = "kernel-ridge"
    features: ClassVar = frozenset({"loss", "bands"})
    traced: ClassVar = (*ExtendedModel.traced, "smoothing")

    smoothing: float | Literal["cv"] = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.smoothing != "cv":
            object.__setattr__(self, "smoothing", self.smoothing or 0)
            self.check_setting("smoothing", 0, np.inf, "Give a positive number, or 'cv'.")

    def solve(self, quotes: Instruments) -> Solved:
        """Solve the ridge regression, which has one coefficient per quote."""
        cash = quotes.weights[:, None] * quotes.cash
        gaps = quotes.weights * (quotes.prices - quotes.valued(jnp.ones_like(quotes.times)))
        size, end = jnp.sum(quotes.real), quotes.maturities[-1]
        gram = cash @ Kernels(quotes.times)(quotes.times) @ cash.T
        unit = size / (365 * end)
        smoothing: Any = self.smoothing
        bounds = {}
        if isinstance(smoothing, str):
            constants = jax.lax.stop_gradient((gram / unit, gaps))
            smoothing = _leave_one_out(*constants, quotes.maturities)
            bounds["smoothing"] = side_reached(smoothing, _SMOOTHINGS[0], _SMOOTHINGS[-1])
        ridge = smoothing * unit
        root = jnp.linalg.cholesky(gram + ridge * jnp.eye(len(gram))), True
        # The dense matrices above are computed only if the bands or Huber's loss read them.
        large = len(gaps) >= _MANY and not bounds
        weights = _iterated(quotes, ridge, gaps) if large else cho_solve(root, gaps)
        curve = BasisCurve(Kernels(quotes.times), quotes.paid(quotes.weights * weights), "discount")
        variance = gaps @ weights / size  # the estimated scale of the Gaussian process

        def varied(normals: Array) -> Curve:
            grid = end * (jnp.arange(1, _BAND_TIMES + 1) / _BAND_TIMES) ** 2
            prior, cross = Kernels(grid)(grid), cash @ Kernels(grid)(quotes.times)
            variances, axes = jnp.linalg.eigh(variance * (prior - cross.T @ cho_solve(root, cross)))
            move = jnp.linalg.solve(prior, axes @ (jnp.sqrt(jnp.maximum(variances, 0)) * normals))
            both = Kernels(jnp.concatenate([quotes.times, grid]))
            coefficients = jnp.concatenate([curve.coefficients, move])
            return self.extended(BasisCurve(both, coefficients, "discount"), quotes)

        uncertainty = NormalError(varied, _BAND_TIMES, jnp.sqrt(variance * ridge), size)
        dof = ridge * jnp.diag(cho_solve(root, jnp.eye(len(gram)))) @ quotes.real
        params, residuals = {"smoothing": smoothing}, Residuals(-ridge * weights, dof)
        return Solved(self.extended(curve, quotes), params, 0, uncertainty, bounds, residuals)


def _iterated(quotes: Instruments, ridge: Array, gaps: Array) -> Array:
    """Solve (C k C' + ridge I) x = gaps by conjugate gradients, without forming that matrix.

    The preconditioner is the same system with the kernel interpolated from a few landmarks
    (Nystrom's method). The ridge swamps what that leaves out, so a handful of iterations reach
    rounding error. If a tiny ridge keeps them from doing so, the dense system is solved instead.
    """
    kernel, weights = Kernels(quotes.times)(quotes.times), quotes.weights

    def product(x: Array) -> Array:
        return weights * quotes.valued(kernel @ quotes.paid(weights * x)) + ridge * x

    def solve(product: Callable[[Array], Array], right: Array) -> Array:
        landmarks = quotes.times[-1] * (np.arange(1, _LANDMARKS + 1) / _LANDMARKS) ** 2
        cross = weights[:, None] * quotes.valued(Kernels(landmarks)(quotes.times))
        inner = jnp.linalg.cholesky(ridge * Kernels(landmarks)(landmarks) + cross.T @ cross)
        basis = solve_triangular(inner, cross.T, lower=True)

        def precondition(x: Array) -> Array:
            return x - (basis @ x) @ basis

        x, settled = conjugate_gradients(product, precondition, right, _MOST_ITERATIONS)
        return when(~settled, lambda: dense(right), x)

    def dense(right: Array) -> Array:
        cross = weights[:, None] * quotes.valued(kernel)
        matrix = weights[:, None] * quotes.valued(cross.T) + ridge * jnp.eye(len(right))
        return cho_solve((jnp.linalg.cholesky(matrix), True), right)

    return jax.lax.custom_linear_solve(product, gaps, solve, symmetric=True)


def _leave_one_out(gram: Array, gaps: Array, maturities: Array) -> Array:
    """The smoothing that best predicts each quote from the others.

    The shortest and the longest quote are not scored, since that would reward extrapolation.
    """
    values, vectors = jnp.linalg.eigh(gram)
    inverses = 1 / (jnp.maximum(values, 0) + _SMOOTHINGS[:, None])
    errors = (inverses * (gaps @ vectors)) @ vectors.T / (inverses @ vectors.T**2)
    inner = (maturities > maturities[0]) & (maturities < maturities[-1])
    return jnp.asarray(_SMOOTHINGS)[jnp.argmin(errors**2 @ inner)]
