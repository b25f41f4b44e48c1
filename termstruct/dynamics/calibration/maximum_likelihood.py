"""Maximum likelihood, with standard errors, for any `Specification`.

`modes.py` finds the maximum. The covariance of the estimates is the inverse of minus the Hessian of
the log-likelihood, and the delta method carries it to the reported parameters. A `ClosedForm` model
has a bootstrap instead.
"""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from termstruct.array_types import Floats
from termstruct.dynamics.calibration.batches import CalibrationProblem, SeriesBatch, attempt
from termstruct.dynamics.calibration.modes import (
    ZERO,
    Mode,
    Position,
    best_modes,
    local_search,
    whitening_turn,
)
from termstruct.dynamics.calibration.specification import (
    ClosedForm,
    ParameterSpace,
    Specification,
    Values,
)
from termstruct.errors import TermstructError
from termstruct.runtime.batched import batched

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


def maximum_likelihood(batch: SeriesBatch, seed: int) -> list[ParameterEstimate | TermstructError]:
    """Estimate each series' parameters and their standard errors. `seed` is for the bootstrap.

    A series that fails has its error in place of an estimate.
    """
    if isinstance(batch.model, ClosedForm):
        return _bootstrap(batch.model, batch, seed)
    pairs = zip(batch.problems, best_modes(batch), strict=True)
    return [attempt(_estimate_at, problem, mode) for problem, mode in pairs]


def _estimate_at(problem: CalibrationProblem, mode: Mode) -> ParameterEstimate:
    """Return the estimate at a maximum of the likelihood, with warnings about it."""
    model, point, basis = problem.model, mode.checked().point, mode.basis
    names, space, values = np.array(list(model.parameters)), point.space, point.values
    collapsed = [name for name in model.parameters if name in point.collapsed]
    # The delta method, by central differences along each column of the basis.
    nudges = 1e-7 * (space.jacobian(values) @ basis).T
    slopes = (reported(model, values + nudges) - reported(model, values - nudges)) / 2e-7
    errors = np.linalg.norm(slopes, axis=0)

    loose = mode.undetermined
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
    loglik = model.penalised * float(point.u @ point.u) / 2 - mode.cost
    return ParameterEstimate("ml", values, errors, loglik, dict(problem.fixed), tuple(faults))


def parameter_draws(
    problem: CalibrationProblem,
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
    model = problem.model
    values = zip(model.parameters, estimate.values, strict=True)
    held = {name: x for name, x in values if name in estimate.fixed or name.startswith("error")}
    space = ParameterSpace.of(model.parameters, held)
    u = space.coordinates(estimate.values)
    basis = local_search(SeriesBatch([problem]), {0: Position(space, u)}, 0.0)[0].basis
    if len(u):
        basis = basis @ whitening_turn(np.eye(len(u)), basis, 1.0)
    return np.asarray(space.values(u + rng.standard_normal((count, len(u))) @ basis.T))


def _bootstrap(
    model: ClosedForm, batch: SeriesBatch, seed: int
) -> list[ParameterEstimate | TermstructError]:
    """Estimate by formula, with standard errors from the Bayesian bootstrap (Rubin, 1981)."""

    def solve(problem: CalibrationProblem) -> ParameterEstimate:
        steps = len(problem.data.steps)
        # Exponential weights never leave a step out, so every resample can be solved.
        weights = np.random.default_rng(seed).exponential(size=(_RESAMPLES, steps))
        found = model.solve(problem.data, problem.fixed, np.vstack([np.ones(steps), weights]))
        # An estimated mean is a ratio, with heavy tails, so the standard error is taken from the
        # quantiles that lie one standard deviation either side of a normal's centre.
        low, high = np.quantile(found[1:], [0.158655, 0.841345], axis=0)
        return ParameterEstimate("ml", found[0], (high - low) / 2, np.nan, dict(problem.fixed))

    outcomes = [attempt(solve, problem) for problem in batch.problems]
    solved = {i: x for i, x in enumerate(outcomes) if isinstance(x, ParameterEstimate)}
    for i, loglik in batch.call(_loglik, {i: (x.values,) for i, x in solved.items()}).items():
        outcomes[i] = dataclasses.replace(solved[i], loglik=float(loglik))
    return outcomes


@batched(static=1, lapack=True, brief=True)
def _loglik(model: Specification, arrays: Any, values: Array) -> Array:
    return model.loglik(Values(model, values), arrays)
