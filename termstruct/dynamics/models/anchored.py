"""The base of Hull-White and HJM, which take today's curve as given and model only its moves."""

from __future__ import annotations

import abc

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from numpy.typing import ArrayLike

from termstruct.array_types import Floats
from termstruct.curves.base import Curve, HasCurve, log_discount_at
from termstruct.dynamics.models.dynamic_curve import DynamicCurve
from termstruct.errors import InputError


def curve_of(curve: object) -> Curve:
    """Return the curve itself, or the curve that a result holds."""
    found = curve if isinstance(curve, Curve) else getattr(curve, "curve", None)
    if not isinstance(found, Curve):
        raise InputError(f"Give a fit or a curve to start from, not a {type(curve).__name__}.")
    return found


class AnchoredCurve(DynamicCurve):
    """A model that reprices the initial `curve` exactly, whatever its own parameters are."""

    curve: Curve

    def _anchor(self, source: Curve | HasCurve, **values: ArrayLike) -> None:
        """Set the initial curve and the parameters, broadcast to one batch shape."""
        curve = curve_of(source)
        batch = self._assign(values, curve.shape)
        depth = len(curve.shape)
        if batch != curve.shape:
            curve = jax.tree.map(lambda x: jnp.broadcast_to(x, batch + x.shape[depth:]), curve)
        self.curve = curve

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch: () for one curve."""
        return self.curve.shape

    def _log_discount(self, t: Array) -> Array:
        return log_discount_at(self.curve, t)

    @abc.abstractmethod
    def _volatilities(self, maturities: Array) -> Array:
        """Return the zero rates' volatilities, maturities by independent shocks, per root year."""

    def _forwards(self, times: Array, maturities: Array) -> Array:
        """Return today's forward rates from each time (rows) over each maturity (columns)."""
        return self.curve.forward(times[:, None], times[:, None] + maturities)


class LastZeros(Curve):
    """A cubic spline through zero rates, flat outside them. It gives a history's last curve."""

    maturities: Array
    coefficients: Array  # by power, highest first, and by interval

    @classmethod
    def through(cls, maturities: Floats, rates: Floats) -> LastZeros:
        """Interpolate the rates. The slope is 0 at both ends, so that forward rates never jump."""
        if len(rates) == 1:
            maturities, rates = maturities * [1, 2], np.repeat(rates, 2)
        spline = scipy.interpolate.CubicSpline(maturities, rates, bc_type="clamped")
        return cls(*jax.device_put((maturities, spline.c)))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch: () for one curve."""
        return tuple(self.maturities.shape[:-1])

    def _log_discount(self, t: Array) -> Array:
        inside = jnp.clip(t, self.maturities[0], self.maturities[-1])
        piece = jnp.sum(inside[..., None] > self.maturities[1:-1], axis=-1)
        return -t * jnp.polyval(self.coefficients[:, piece], inside - self.maturities[piece])
