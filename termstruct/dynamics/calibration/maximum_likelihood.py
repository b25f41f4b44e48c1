"""Maximum likelihood, with standard errors, for any `Specification`.

`modes.py` finds the maximum. The covariance of the estimates is the inverse of minus the Hessian of
the log-likelihood, and the delta method carries it to the reported parameters. A `ClosedForm` model
has a bootstrap instead.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from termstruct.array_types import Floats
from termstruct.dynamics.calibration.data import CalibrationData
from termstruct.dynamics.calibration.lockstep import Call, Plan, Subject, run_plan
from termstruct.dynamics.calibration.modes import (
    RIDGE,
    ZERO,
    Mode,
    best_mode,
    local_search,
    undetermined,
)
from termstruct.dynamics.calibration.specification import (
    ClosedForm,
    ParameterSpace,
    Specification,
    Values,
)
from termstruct.numerics.preconditioned import whitening
from termstruct.runtime.kernel import kernel

_RESAMPLES = 400


@dataclasses.dataclass(frozen=True, eq=False)
class ParameterEstimate:
    """An estimate and its uncertainty.

    Attributes:
        method: "ml" or "bayes".
        values: The model's parameters.
        errors: Standard errors of those, and then of the derived ones.
        loglik: The log-likelihood at `values`.
        fixed: The parameters that were fixed, and their values.
        faults: Warnings about the estimation.
        draws: The posterior draws, by chain, draw and parameter.
        sampler: NUTS's statistics, by chain and draw.
    """

    method: str
    values: Floats
    errors: Floats
    loglik: float
    fixed: dict[str, float]
    faults: tuple[str, ...] = ()
    draws: Floats | None = None
    sampler: dict[str, Any] | None = None


def reported(model: Specification, values: Floats) -> Floats:
    """Return the parameters followed by the derived ones, along the last axis."""
    extra = model.derived(Values(model, values)).values()
    return np.concatenate([values, *(x[..., None] for x in extra)], axis=-1)


def maximum_likelihood(subject: Subject, seed: int) -> Plan[ParameterEstimate]:
    """Estimate the parameters and their standard errors. `seed` is for the bootstrap."""
    model, data, _, fixed = subject
    if isinstance(model, ClosedForm):
        return (yield from _bootstrap(model, data, fixed, seed))
    names = np.array(list(model.parameters))
    space, mode, collapsed = yield from best_mode(subject)
    values, basis = space.values(mode.u), (yield from _exact_basis(space, mode))
    # The delta method, by central differences along each column of the basis.
    nudges = 1e-7 * (space.jacobian(values) @ basis).T
    slopes = (reported(model, values + nudges) - reported(model, values - nudges)) / 2e-7
    errors = np.linalg.norm(slopes, axis=0)

    loose = undetermined(space, basis)
    extreme = (space.positive & (values < ZERO)) | (space.bounded & (np.abs(values) > 0.999))
    at_bound, flat = loose & extreme, loose & ~extreme
    errors[: len(values)][loose] = np.nan
    faults = []
    # If every error is 0, the model fits the data exactly, which needs no warning.
    if 0 < len(collapsed) < sum(name.startswith("error") for name in names):
        faults.append(
            f"The variance of {', '.join(collapsed)} has collapsed to 0, its lower bound, so the "
            "model takes those rates as exact. The other standard errors hold it there. If the "
            "rates have errors, fix a size for them, or use method='bayes'."
        )
    for name, value in zip(names[at_bound], values[at_bound], strict=True):
        faults.append(
            f"{name} is at its bound, {np.round(value) + 0:g}, so its standard error is NaN. Fix "
            "the value, use a simpler model, or use method='bayes'."
        )
    if flat.any():
        faults.append(
            f"The data do not determine {', '.join(names[flat])}: the likelihood is flat "
            "there, so the standard error is NaN. Fix the value, use a simpler model, or use "
            "method='bayes'."
        )
    if not mode.converged:
        faults.append("The search stopped short of a maximum. Use a simpler model, or more data.")
    return ParameterEstimate("ml", values, errors, -mode.cost, dict(fixed), tuple(faults))


def parameter_draws(
    subject: Subject,
    estimate: ParameterEstimate,
    count: int,
    rng: np.random.Generator,
) -> Floats:
    """Return draws from the posterior, or from a normal approximation to it around the maximum.

    The approximation adds the priors' precision, which bounds a parameter that the data leave free.
    It holds the sizes of the yield errors, since they may have collapsed.
    """
    if estimate.draws is not None:
        return rng.permutation(np.concatenate(estimate.draws))[:count]
    model = subject.model
    values = zip(model.parameters, estimate.values, strict=True)
    held = {name: x for name, x in values if name in estimate.fixed or name.startswith("error")}
    space = ParameterSpace.of(model.parameters, held)
    u = space.coordinates(estimate.values)
    basis = run_plan(lambda _: local_search(space, u, 0.0), subject).basis
    if len(u):
        basis = basis @ whitening(np.eye(len(u)), basis, 1.0)
    return np.asarray(space.values(u + rng.standard_normal((count, len(u))) @ basis.T))


def _exact_basis(space: ParameterSpace, mode: Mode) -> Plan[Floats]:
    """Return the mode's basis, recomputed from the exact Hessian.

    At a maximum the gradient is zero, so the change of coordinates adds no term to the Hessian.
    Near a bound the gradient is not zero, but that parameter then rightly comes out as
    undetermined.
    """
    if not (free := len(mode.u)):
        return mode.basis
    values = space.values(mode.u)
    moves = np.zeros((len(values), len(values)))
    moves[:free] = (space.jacobian(values) @ mode.basis).T
    curvature = (yield Call(_curvature, (values, moves, free), (values, moves, 0)))[:free, :free]
    if not np.isfinite(curvature).all():
        return mode.basis
    return np.asarray(mode.basis @ whitening(curvature, mode.basis, RIDGE))


@kernel(static=1, lapack=True, brief=True)
def _curvature(
    model: Specification, arrays: Any, values: Array, moves: Array, count: Array
) -> Array:
    """Return minus the log-likelihood's Hessian along the first `count` rows of `moves`."""
    gradient = jax.grad(lambda x: -model.loglik(Values(model, x), arrays))

    def fill(row: Array, products: Array) -> Array:
        return products.at[row].set(jax.jvp(gradient, (values,), (moves[row],))[1])

    return jax.lax.fori_loop(0, count, fill, jnp.zeros_like(moves)) @ moves.T


def _bootstrap(
    model: ClosedForm, data: CalibrationData, fixed: Mapping[str, float], seed: int
) -> Plan[ParameterEstimate]:
    """Estimate by formula, with standard errors from the Bayesian bootstrap (Rubin, 1981)."""
    steps = len(data.steps)
    # Exponential weights never leave a step out, so every resample can be solved.
    weights = np.random.default_rng(seed).exponential(size=(_RESAMPLES, steps))
    found = model.solve(data, fixed, np.vstack([np.ones(steps), weights]))
    # An estimated mean is a ratio, with heavy tails, so the standard error is taken from the
    # quantiles that lie one standard deviation either side of a normal's centre.
    low, high = np.quantile(found[1:], [0.158655, 0.841345], axis=0)
    loglik = float((yield Call(_loglik, (found[0],), (found[0],))))
    return ParameterEstimate("ml", found[0], (high - low) / 2, loglik, dict(fixed))


@kernel(static=1, lapack=True, brief=True)
def _loglik(model: Specification, arrays: Any, values: Array) -> Array:
    return model.loglik(Values(model, values), arrays)
