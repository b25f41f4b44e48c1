"""The shadow-rate model, estimated from forward rates by the extended Kalman filter.

As in Wu and Xia (2016), the real-world factors follow a full VAR(1), and the risk-neutral one is in
Jordan form: a slow factor that carries all the drift, and two with the same root.
"""

import math
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from termstruct.array_types import Floats
from termstruct.curves.base import Curve
from termstruct.dynamics.calibration.data import CalibrationData, Sample
from termstruct.dynamics.calibration.kalman import ObservedSeries
from termstruct.dynamics.calibration.nelson_siegel_panels import DiscreteTime, first_guess
from termstruct.dynamics.calibration.specification import ERROR, MEAN, Values, between
from termstruct.dynamics.calibration.state_space import Split, StateSpace
from termstruct.dynamics.calibration.surveys import Surveys
from termstruct.dynamics.models.monthly_affine import MONTH
from termstruct.dynamics.models.shadow_rate import (
    SHADOW,
    ForwardTerms,
    ShadowFactors,
    ShadowRateCurve,
    floored_mean,
)
from termstruct.dynamics.paths import ModelUnderMeasure
from termstruct.errors import InputError
from termstruct.estimation.priors.prior import Prior
from termstruct.runtime.batched import batched

FORWARD_MONTHS = np.array([3, 6, 12, 24, 60, 84, 120])
"""When Wu and Xia's one-month forward rates start."""

_SIZES = 1.0, 1.0, 0.05  # The third factor is a monthly drift of the second, and so is smaller.
_START_DECAYS = 1.5, 3.0  # years
_TERM_NODES = (1 + np.polynomial.legendre.leggauss(2)[0]) / 2


class ShadowRate(DiscreteTime, StateSpace):
    """Wu and Xia's model, with errors of one size in the forward rates."""

    how = "the extended Kalman filter on forward rates, from the stationary distribution"
    least_dates = 60
    needs_stationarity = True
    bounded = True

    @classmethod
    def of(cls, data: CalibrationData, factors: int) -> Self:
        model = super().of(data, factors)
        if model.period < 0.9 * MONTH:
            raise InputError("This model moves a month at a time. Give a row for each month.")
        return cls(model.maturities, factors, MONTH)

    @staticmethod
    def usual_bound(rates: pd.DataFrame) -> Floats:
        """Below zero, a central bank is taken to be at a bound that follows the short rate."""
        return np.minimum(rates.bfill(axis=1).iloc[:, 0].to_numpy(float), 0)

    @property
    def factor_names(self) -> list[str]:
        return self.named("factor")

    @property
    def parameters(self) -> dict[str, Prior]:
        cells = [(i, j, f"{i + 1}{j + 1}") for i in range(3) for j in range(3)]

        def around(centre: float, reach: float) -> Prior:
            return between("normal", centre - reach, centre + reach)

        def shock(i: int, j: int) -> Prior:
            own = between("log-normal", 0.0003 * _SIZES[i], 0.03 * _SIZES[i])
            return own if i == j else around(0, 0.02 * _SIZES[i])

        return {
            "neutral_speed1": between("normal", -0.1, 0.2),
            "neutral_speed2": between("log-normal", 0.1, 3.0),
            "neutral_drift": around(0, 0.02),
            "mean1": MEAN,
            "mean2": around(0, 0.08),
            "mean3": around(0, 0.08 * _SIZES[2]),
            **{
                f"phi{ij}": around(0.9 * (i == j), 0.5 * _SIZES[i] / _SIZES[j])
                for i, j, ij in cells
            },
            **{f"sigma{ij}": shock(i, j) for i, j, ij in cells if j <= i},
            "error": ERROR,
        }

    def starts(self, data: CalibrationData, fixed: Mapping[str, float]) -> list[dict[str, float]]:
        """Far from the bound, and with a unit root, the factors are Nelson and Siegel's."""
        found = []
        for tau in _START_DECAYS:
            means, slopes, sigma, _ = first_guess(data, tau)
            sizes, speed = np.array([1, 1, MONTH / tau]), 0.02
            guess = {"neutral_speed1": speed, "neutral_speed2": 1 / tau, "error": 0.002}
            guess["neutral_drift"] = speed * means[0]
            for i in range(3):
                guess |= {f"mean{i + 1}": sizes[i] * means[i], f"phi{i + 1}{i + 1}": slopes[i]}
                guess |= {f"sigma{i + 1}{j + 1}": sizes[i] * sigma[i, j] for j in range(i + 1)}
            found.append(guess)
        return found

    def dynamics_from(self, p: Values, state: Array, bound: Any = 0.0) -> ModelUnderMeasure:
        # Prices depend on the drift, which survives if a tiny speed stands in for 0.
        slow = jnp.where(jnp.abs(p["neutral_speed1"]) < 1e-6, 1e-6, p["neutral_speed1"])
        roots = jnp.exp(-MONTH * jnp.stack([slow, p["neutral_speed2"], p["neutral_speed2"]]))
        neutral = jnp.diag(roots).at[1, 2].set(1.0)
        mean = -MONTH * p["neutral_drift"] / jnp.expm1(-MONTH * slow) * np.eye(3)[0]
        sigma, bound = p.matrix("sigma", 3), jnp.asarray(bound)
        real = p[self.named("mean")], p.matrix("phi", 3), sigma, jnp.asarray(MONTH), bound
        curve = ShadowRateCurve(state, mean, neutral, sigma, bound)
        return ModelUnderMeasure(curve, ShadowFactors(state, *real))

    def dynamics(self, p: Values, arrays: Sample, curve: Curve | None) -> ModelUnderMeasure:
        state = self.system(p, arrays)[0].mean[arrays.last]
        return self.dynamics_from(p, state, arrays.lower_bound[arrays.last])

    @property
    def _months(self) -> int:
        return math.ceil(self.maturities[-1] / MONTH - 1e-6)

    @property
    def _periods(self) -> Floats:
        """The observed forward rates, as weights on the history's zero rates.

        They run from each maturity to the next. Of Wu and Xia's maturities, which come in pairs a
        month apart, only those months are used.
        """
        years = np.array(self.maturities)
        spans = np.diff(years, prepend=0)
        forwards = np.diff(np.diag(years), axis=0, prepend=0) / spans[:, None]
        paired = len(years) % 2 == 0 and np.allclose(spans[1::2], MONTH, atol=1e-3)
        return forwards[1::2] if paired and len(years) > 2 * self.factors else forwards

    @property
    def scored(self) -> Floats:
        years = np.array(self.maturities)
        return years if len(self._periods) == len(years) else years[::2]

    def observations(self, p: Values, arrays: Sample, dynamics: Any) -> dict[str, ObservedSeries]:
        periods, known = self._periods, jnp.nan_to_num(arrays.values)
        missing = jnp.isnan(arrays.values) @ np.abs(periods.T) > 0
        weights = periods @ _mean_weights(np.array(self.maturities), self._months, np)
        used = np.flatnonzero(np.abs(weights).max(axis=0) > 1e-4)
        table = dynamics.curve._process().forward_terms(self._months)
        # This month's rate has a corner at the bound, where the filter's slope and so its
        # likelihood would jump. A predicted state is vague by a month's shock, which rounds it.
        terms = jax.tree.map(lambda x: x[used], table._replace(sd=table.sd.at[0].set(table.sd[1])))

        def forwards(x: Array, bound: Array) -> Array:
            return jnp.sum(weights[:, used] * terms.rates(x, bound), axis=1)

        values, errors = jnp.where(missing, jnp.nan, known @ periods.T), p["error"]
        series = {"forwards": ObservedSeries(values, forwards, errors, (arrays.lower_bound,))}
        if arrays.surveys is not None:
            series["surveys"] = self._surveyed(arrays.surveys, table, dynamics.process, arrays)
        return series

    def _surveyed(
        self, surveys: Surveys, table: ForwardTerms, process: ShadowFactors, arrays: Sample
    ) -> ObservedSeries:
        """A future forward rate is a call on a normal variable, so its mean is a call too."""
        months = jnp.maximum(surveys.maturity[:, None] / MONTH * _TERM_NODES - 0.5, 0)
        a, b, sd = table.at(months)
        (shift, matrix, noise, _), weights = surveys.moments(process)
        means = a[:, None] + jnp.einsum("qmi,qti->qtm", b, shift)
        loadings = jnp.einsum("qmi,qtij->qtmj", b, matrix)
        sds = jnp.sqrt(sd[:, None] ** 2 + jnp.einsum("qmi,qtij,qmj->qtm", b, noise, b))
        sds = jnp.maximum(sds, table.sd[1] / 4)  # or today's one-month rate would have that corner

        def expected(x: Array, bound: Array) -> Array:
            rates = floored_mean(means + jnp.sum(loadings * x, axis=-1), sds, bound)
            return jnp.sum(weights * rates.mean(axis=-1), axis=-1)

        return ObservedSeries(surveys.values, expected, surveys.errors, (arrays.lower_bound,))

    def zero_rates(self, dynamics: Any, states: Array, arrays: Sample) -> Array:
        years = jnp.array(self.maturities)
        return _zero_rates(self._months, dynamics.curve._process(), states, arrays, years)

    def split(self, p: Values, data: CalibrationData, years: Floats) -> Split:
        states = self.filtered(p, data).smoothed[0]
        found = _split(self, p.vector, states, data.sample(), years)
        return Split(*(rates[: len(data.table)] for rates in found))

    def shadow_rate(
        self, p: Values, data: CalibrationData, smoothed: bool
    ) -> tuple[Floats, Floats]:
        """Return the shadow rate on each date, and its variance given the parameters."""
        found, dates = self.filtered(p, data), len(data.table)
        mean, covariance = found.smoothed if smoothed else found.filtered
        return mean[:dates] @ SHADOW, covariance[:dates] @ SHADOW @ SHADOW


def _mean_weights(years: Any, months: int, xp: Any) -> Any:
    """Return each month's share of the zero rate at each of these maturities."""
    return xp.clip(years[:, None] / MONTH - np.arange(months), 0, 1) * MONTH / years[:, None]


def _zero_rates(
    months: int, process: ShadowFactors, states: Array, arrays: Sample, years: Array
) -> Array:
    terms = process.forward_terms(months - 1)
    forwards = terms.rates(states[:, None], arrays.lower_bound[:, None])
    return forwards @ _mean_weights(years, months, jnp).T


@batched(static=1, shared=None, brief=True)
def _split(model: ShadowRate, vector: Array, states: Array, arrays: Sample, years: Array) -> tuple:
    curve, real = model.dynamics_from(Values(model, vector), states[0])
    processes: Any = curve._process(), real
    return tuple(_zero_rates(model._months, x, states, arrays, years) for x in processes)
