"""The search for the maxima of a likelihood or a posterior.

A local search runs in a kernel, in the unconstrained coordinates u of `ParameterSpace`. The plans
here choose where each one starts and which parameters it holds. Those choices are data to the
kernel, so one compilation serves every search of a model.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from termstruct.array_types import Floats, Mask
from termstruct.dynamics.calibration.lockstep import Call, Plan, Subject
from termstruct.dynamics.calibration.specification import ParameterSpace, Specification, Values
from termstruct.errors import FitError
from termstruct.numerics.preconditioned import Round, local_minimum, whitening
from termstruct.runtime.kernel import kernel

ZERO = 1e-5
"""A positive parameter below this, which for an error is 0.1 bp, is at its bound."""

RIDGE = 1e-4
"""The precision added to each coordinate, so that a flat likelihood has a finite covariance."""

_ROUNDS = 12
_TRIAL_ROUNDS = 1  # enough to show whether a released error does better
_UNDETERMINED = 3.0  # a standard error of this many prior standard deviations is uninformative
_LEAST_GAIN = 1e-3  # in log-likelihood, for a released error to stay released
_HELD_ERROR = 1e-6  # 0.01 bp, at which an error that has collapsed is fixed


class Mode(NamedTuple):
    """A local maximum of the likelihood or posterior, and so a minimum of the cost.

    Attributes:
        u: Its coordinates in the `ParameterSpace`.
        cost: -(log-likelihood + prior weight x log prior) there, or inf if that is not finite.
        basis: Columns along which the cost's Hessian is the identity, so that basis basis' is the
            approximate covariance of u.
        converged: Whether the gradient is close to zero.
    """

    u: Floats
    cost: float
    basis: Floats
    converged: bool


def best_mode(subject: Subject) -> Plan[tuple[ParameterSpace, Mode, list[str]]]:
    """Maximise the likelihood. Return the space searched, the mode and the collapsed errors.

    A model can fit a few maturities exactly, and their errors' standard deviations then head for 0.
    There the likelihood is flat in them and loses precision, so they are fixed just above 0 and the
    other parameters are searched again. The flatness can also trap an error that belongs above 0,
    so each one is then released in turn, at the size of the smallest error that is left.
    """
    parameters = subject.model.parameters
    space = ParameterSpace.of(parameters, subject.fixed)
    mode = (yield from find_modes(subject, space, prior_weight=0.0))[0]
    space, mode, collapsed = yield from _hold_collapsed(subject, space, mode, [])
    names = np.array(list(parameters))
    for name in list(collapsed):
        values, left = space.values(mode.u), space.positive & np.char.startswith(names, "error")
        if not left.any():
            break
        values[names == name] = values[left].min()
        others = [other for other in collapsed if other != name]
        wider = _holding(subject, others)
        trial = yield from local_search(wider, wider.coordinates(values), 0.0, _TRIAL_ROUNDS)
        if trial.cost < mode.cost - _LEAST_GAIN:
            trial = yield from local_search(wider, trial.u, 0.0)
            space, mode, collapsed = yield from _hold_collapsed(subject, wider, trial, others)
    return space, mode, [other for other in parameters if other in collapsed]


def _hold_collapsed(
    subject: Subject, space: ParameterSpace, mode: Mode, collapsed: list[str]
) -> Plan[tuple[ParameterSpace, Mode, list[str]]]:
    """Hold each error that has vanished at the mode, and search again, until no more vanish."""
    names = np.array(list(subject.model.parameters))
    while True:
        values = space.values(mode.u)
        # A tiny error that the data determine well is no collapse: the rates are merely precise.
        vanished = values < np.where(undetermined(space, mode.basis), ZERO, _HELD_ERROR)
        new = names[vanished & space.positive & np.char.startswith(names, "error")].tolist()
        if not new:
            return space, mode, collapsed
        collapsed = collapsed + new
        space = _holding(subject, collapsed)
        mode = yield from local_search(space, space.coordinates(values), 0.0)


def _holding(subject: Subject, collapsed: list[str]) -> ParameterSpace:
    held = {**subject.fixed, **dict.fromkeys(collapsed, _HELD_ERROR)}
    return ParameterSpace.of(subject.model.parameters, held)


def undetermined(space: ParameterSpace, basis: Floats) -> Mask:
    """Mark the parameters whose standard error is so large that it is uninformative."""
    return np.asarray((space.scales != 0) @ (np.linalg.norm(basis, axis=1) > _UNDETERMINED))


def find_modes(subject: Subject, space: ParameterSpace, prior_weight: float) -> Plan[list[Mode]]:
    """Search from each of the model's starting values, and return the modes found, best first."""
    model, data, _, fixed = subject
    medians = dict(zip(model.parameters, space.constrain(space.centre), strict=True))
    guesses = [
        np.array([guess.get(name, median) for name, median in medians.items()])
        for guess in model.starts(data, fixed)
    ]
    if model.restarts and fixed:  # with many local maxima, the unrestricted one is a good start
        whole = ParameterSpace.of(model.parameters, {})
        unrestricted = yield from find_modes(subject._replace(fixed={}), whole, 0.0)
        guesses.append(whole.values(unrestricted[0].u))
    modes = []
    for guess in guesses:
        if model.held_first:
            fewer = ParameterSpace.of(model.parameters, {**fixed, **model.held_first})
            first = yield from local_search(fewer, fewer.coordinates(guess), 0.0)
            guess = fewer.values(first.u)
        modes.append((yield from local_search(space, space.coordinates(guess), prior_weight)))
    if not any(np.isfinite(mode.cost) for mode in modes):
        raise FitError(
            "The likelihood is not finite at the starting values. Check the data for wild rates, "
            "and that any fixed values leave the model stationary."
        )
    rng = np.random.default_rng(0)
    for _ in range(model.restarts):
        best = min(modes, key=lambda mode: mode.cost)
        u = best.u + 3 * best.basis @ rng.normal(size=len(best.u))
        modes.append((yield from local_search(space, u, prior_weight)))
    return sorted((mode for mode in modes if np.isfinite(mode.cost)), key=lambda mode: mode.cost)


def local_search(
    space: ParameterSpace, u: Floats, prior_weight: float, rounds: int = _ROUNDS
) -> Plan[Mode]:
    """Return the mode that a search from `u` reaches."""
    found, free = (yield _search_call(space, u, prior_weight, rounds)), len(u)
    basis = found.basis[:free, :free]
    if free:
        basis = basis @ whitening(found.curvature[:free, :free], basis, RIDGE)
    return Mode(found.x[:free], float(found.value), basis, bool(found.slope < 0.05))


def cost_at(space: ParameterSpace, u: Floats, prior_weight: float) -> Plan[float]:
    """Return the cost at `u`, from the code that the search has compiled already."""
    return float((yield _search_call(space, u, prior_weight, 0)).value)


def _search_call(space: ParameterSpace, u: Floats, prior_weight: float, rounds: int) -> Call:
    """Pad the coordinates to one per parameter, so that fixing some changes no shape."""
    size, free = space.scales.shape
    scales, start = np.zeros((size, size)), np.zeros(size)
    scales[:, :free], start[:free] = space.scales, u
    inputs = space._replace(scales=scales), start, free, prior_weight
    return Call(_search, (*inputs, rounds), (*inputs, 0))


@kernel(static=1, lapack=True)
def _search(
    model: Specification,
    arrays: Any,
    space: ParameterSpace,
    start: Array,
    free: Array,
    prior_weight: Array,
    rounds: Array,
) -> Round:
    def cost(u: Array) -> Array:
        return prior_weight * u @ u / 2 - model.loglik(Values(model, space.values(u, jnp)), arrays)

    return local_minimum(cost, start, free, rounds)
