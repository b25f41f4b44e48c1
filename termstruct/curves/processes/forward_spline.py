"""The curve of the Gaussian-process models: a cubic spline of the forward rate, on fixed knots.

The knots are evenly spaced in log(1 + 2 t), from 0 to 150 years, and the forward rate is flat after
the last. Every date and every market shares them, so a curve is one vector of coefficients, and its
log discount factors are linear in that vector. Saved curves depend on the knots.
"""

import functools
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from termstruct.curves.base import Curve

_DEGREE = 3
KNOTS = np.expm1(np.linspace(0, np.log1p(2 * 150), 30)) / 2
SIZE = len(KNOTS) + _DEGREE - 1
_REPEATED = np.pad(KNOTS, _DEGREE, "edge")

SITES = np.convolve(_REPEATED[1:-1], np.ones(_DEGREE) / _DEGREE, "valid")
"""The Greville abscissae: each coefficient is close to the forward rate at its site, in years."""


@functools.cache  # It is made when first needed, since SciPy's splines are slow to import.
def _taylor_table() -> np.ndarray:
    """The Taylor coefficients of each B-spline's integral, by knot, power and B-spline."""
    integral = scipy.interpolate.BSpline(_REPEATED, np.eye(SIZE), _DEGREE).antiderivative()
    factorials = np.cumprod([1, *range(1, _DEGREE + 2)])
    table = np.stack([integral(KNOTS, k) / size for k, size in enumerate(factorials)], axis=1)
    table[-1, 2:] = 0  # a flat forward rate after the last knot
    return table


def _polynomials(table: Any, t: Any, xp: ModuleType) -> Any:
    """Evaluate piecewise polynomials, whose table has the axes knot, power and polynomial."""
    span = xp.sum(t[..., None] >= KNOTS[1:], axis=-1)
    terms, since = xp.asarray(table)[span], (t - xp.asarray(KNOTS)[span])[..., None]
    value = terms[..., -1, :]
    for power in range(_DEGREE, -1, -1):
        value = value * since + terms[..., power, :]
    return value


def integrals(t: Any, xp: ModuleType = np) -> Any:
    """Each B-spline's integral from 0 to t, along a new last axis."""
    return _polynomials(_taylor_table(), t, xp)


class ForwardSplineCurve(Curve):
    """log discount(t) = -integrals(t) @ coefficients, which are continuous rates."""

    coefficients: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch: () for one curve."""
        return tuple(jnp.shape(self.coefficients)[:-1])

    def _log_discount(self, t: Array) -> Array:
        return -_polynomials(_taylor_table() @ self.coefficients[:, None], t, jnp)[..., 0]
