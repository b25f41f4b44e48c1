"""The Gaussian processes' covariances, their scales, and the priors of those scales.

On any date, the forward curve is the sum of a level, a smooth part and a rough part. With d the
distance between two maturities in log(1 + 2 t), and r = sqrt(3) d / length, its covariance is

    level^2 + smooth^2 (1 + r) exp(-r) + rough^2 exp(-d / 2).

The dynamic model's steps have the same form, with scales of their own. Rasmussen and Williams
(2006) describe these Matern covariances, and the choice of scales by marginal likelihood.
"""

import itertools
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from termstruct.array_types import Floats
from termstruct.curves.processes.forward_spline import SITES
from termstruct.market.compounding import move_scale

Scales = dict[str, Any]
"""The value of each scale, by name."""


class ScalePrior(NamedTuple):
    """A log-normal prior. The median of a `rate` grows with the level of rates (`move_scale`)."""

    median: float
    log_sd: float
    rate: bool = True


CURVE = {
    "smooth": ScalePrior(0.015, 0.7),
    "length": ScalePrior(2.0, 0.5, rate=False),
    "rough": ScalePrior(0.003, 1.0),
}
NOISE = {
    "noise": ScalePrior(2e-4, 1.5),
    "noise_short": ScalePrior(0.5e-4, 1.5),
    "noise_long": ScalePrior(0.5e-4, 1.0),
}
EFFECT_DETAIL = ScalePrior(2.0, 0.7, rate=False)
COUPON = {
    "coupon": ScalePrior(0.5e-4, 1.0),
    "coupon_capped": ScalePrior(0.5e-4, 1.0),
    "ripple": ScalePrior(1e-4, 1.0),
}
COLUMN = ScalePrior(3e-4, 1.5)
# The steps are standard deviations per square root of a year, and the lives are in years.
DYNAMICS = {
    "long_run": ScalePrior(0.02, 0.25),
    "step_level": ScalePrior(0.005, 1.0),
    "step_smooth": ScalePrior(0.007, 1.0),
    "step_length": ScalePrior(1.5, 0.5, rate=False),
    "step_rough": ScalePrior(0.003, 1.0),
    "short_ratio": ScalePrior(0.7, 1.0, rate=False),
    "short_years": ScalePrior(2.0, 0.7, rate=False),
    "memory": ScalePrior(15.0, 0.4, rate=False),
    # A sample of one regime would let this grow, and the bands would then lag the next crisis.
    "inertia": ScalePrior(2.0, 0.5, rate=False),
}
# A member of a joint fit has these in place of CURVE, for its spread over the common curve.
SPREAD = {
    "spread_level": ScalePrior(0.004, 1.3),
    "spread_smooth": ScalePrior(0.002, 1.0),
    "spread_length": ScalePrior(2.0, 0.5, rate=False),
    "spread_rough": ScalePrior(0.0005, 1.3),
    "spread_growth": ScalePrior(0.5, 0.7, rate=False),
}
LIKENESS = {"spread_like": ScalePrior(0.002, 1.0)}
SPREAD_DYNAMICS = {name: x for name, x in DYNAMICS.items() if name != "long_run"} | {
    "step_level": ScalePrior(0.0015, 1.2),
    "step_smooth": ScalePrior(0.002, 1.2),
    "step_rough": ScalePrior(0.0007, 1.2),
}
OWN = {
    "own": ScalePrior(2e-4, 1.5),
    "own_short": ScalePrior(0.5e-4, 1.5),
    "own_life": ScalePrior(0.25, 1.0, rate=False),
    "effect_life": ScalePrior(1.0, 1.0, rate=False),
}

_LEVEL_SD = 0.1
_EDGES = 0.75, 1.75, 4, 8, 16, 32  # years, at which a shock's window may start or stop
_SHOCK_LENGTH, _SHOCK_ROUGHNESS = 0.7, 0.3
_LEAST_NOISE = 2e-6  # Quotes that come from a formula would otherwise drive the noise to 0.
_DISTANCES = np.abs(np.log1p(2 * SITES)[:, None] - np.log1p(2 * SITES))


class Hyperprior(NamedTuple):
    """The priors of a model's scales, as arrays. The scales' standardised logs are N(0, I)."""

    medians: Any
    log_sds: Any

    @classmethod
    def of(cls, priors: dict[str, ScalePrior], level: Any, xp: ModuleType = np) -> "Hyperprior":
        """The priors at a level of rates, or with one row for each of several levels."""
        medians, log_sds, rates = map(np.array, zip(*priors.values(), strict=True))
        medians = medians * xp.where(rates, move_scale(xp.asarray(level))[..., None], 1)
        return cls(medians, np.broadcast_to(log_sds, medians.shape))

    def values(self, standardised: Any, xp: ModuleType = jnp) -> Any:
        """The scales that have these standardised logs."""
        return self.medians * xp.exp(self.log_sds * standardised)

    def standardised(self, values: Floats) -> Floats:
        """The inverse of `values`."""
        return np.asarray(np.log(values / self.medians) / self.log_sds)


def _three_parts(level: Any, smooth: Any, length: Any, rough: Any) -> Array:
    r = np.sqrt(3) * _DISTANCES / length
    return level**2 + smooth**2 * (1 + r) * jnp.exp(-r) + rough**2 * np.exp(-_DISTANCES / 2)


def curve_covariance(scales: Scales) -> Array:
    """The prior covariance of the curve's coefficients on a date that stands alone."""
    return _three_parts(_LEVEL_SD, scales["smooth"], scales["length"], scales["rough"])


def spread_covariance(scales: Scales) -> Array:
    """That of a member's spread over the common curve. Its shape is freer at long maturities."""
    profile = (np.log(2 + SITES) / np.log(12)) ** scales["spread_growth"]
    parts = (scales[f"spread_{name}"] for name in ("smooth", "length", "rough"))
    return scales["spread_level"] ** 2 + profile[:, None] * _three_parts(0.0, *parts) * profile


def closeness(scales: Any) -> Any:
    """The share that is common, of the variance of a member's shape or else of its steps."""
    moving = "step_level" in scales
    parts = ["step_level", "step_smooth", "step_rough"] if moving else ["smooth", "rough"]
    common, own = (
        sum(scales[whose + name] ** 2 for name in parts)
        for whose in ("common_", "" if moving else "spread_")
    )
    return common / (common + own)


def long_run_covariance(scales: Scales) -> Array:
    """The same for the dynamic model, in which it also sets how fast the curve forgets.

    Only its size is learnt. If its shape were too, the likelihood would use it to fit the drift of
    the quoted rates, and the rates that are seldom quoted would suffer.
    """
    if "spread_level" in scales:
        return spread_covariance(scales)
    return _three_parts(_LEVEL_SD, scales["long_run"], 2.0, 0.35 * scales["long_run"])


def step_covariance(scales: Scales) -> Array:
    """The covariance per year of the changes in the curve's coefficients.

    Short rates may move more or less than the rest, as when a central bank holds them still.
    """
    parts = (scales[f"step_{name}"] for name in ("level", "smooth", "length", "rough"))
    profile = 1 + (scales["short_ratio"] - 1) * jnp.exp(-SITES / scales["short_years"])
    return profile[:, None] * _three_parts(*parts) * profile


def shock_covariances() -> Floats:
    """The shapes of a move of part of the curve: forward rates within soft windows."""
    places = np.log1p(2 * SITES)
    rises = [1 / (1 + np.exp((np.log1p(2 * edge) - places) / 0.15)) for edge in _EDGES]
    pairs = itertools.combinations([1 + 0 * places, *rises, 0 * places], 2)
    windows = np.array([start - stop for start, stop in pairs])[..., None]
    r = np.sqrt(3) * _DISTANCES / _SHOCK_LENGTH
    return windows * ((1 + r) * np.exp(-r) + _SHOCK_ROUGHNESS**2 * np.eye(len(r))) * windows.mT


def _tick(durations: Any) -> Any:
    """The shape of an error in price, as an error in yield. It is large for short bonds."""
    return 1 / (durations + 0.05)


def noise_variances(scales: Scales, durations: Any) -> Any:
    """The variance of the noise in quotes of these durations, as rates."""
    short, long = scales["noise_short"] * _tick(durations), scales["noise_long"] * durations / 10
    return _LEAST_NOISE**2 + scales["noise"] ** 2 + short**2 + long**2


def own_sds(scales: Scales, durations: Any) -> Any:
    """The standard deviation of a bond's own effect, or 0 if the model has none."""
    if "own" not in scales:
        return 0 * durations
    return (scales["own"] ** 2 + (scales["own_short"] * _tick(durations)) ** 2) ** 0.5


def named(names: tuple[str, ...], values: Array | Floats) -> Scales:
    """Scales by name, from their values along the last axis."""
    return {name: values[..., i] for i, name in enumerate(names)}
