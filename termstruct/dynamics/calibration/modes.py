"""The search for the maxima of a likelihood or a posterior.

A local search is compiled, in the unconstrained coordinates u of `ParameterSpace`. The host
chooses where each one starts and which parameters it holds. Those choices are data to that code,
so one compilation serves every search of a model. The functions here take a batch of series, and
dicts by position in that batch, so that one call serves all the series that need the same stage.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from termstruct.array_types import Floats, Mask
from termstruct.dynamics.calibration.batches import CalibrationProblem, SeriesBatch, map_batches
from termstruct.dynamics.calibration.specification import ParameterSpace, Specification, Values
from termstruct.errors import FitError
from termstruct.numerics.bfgs import bfgs
from termstruct.numerics.rare import when
from termstruct.runtime.batched import batched

ZERO = 1e-5
"""A positive parameter below this, which for an error is 0.1 bp, is at its bound."""

_RIDGE = 1e-4  # the precision added to each coordinate, so that every covariance is finite
_SEARCH_RIDGE = 0.1  # this limits the steps along directions in which the cost is flat
_LONGEST_STEP = 2.0  # in prior standard deviations
_STEPS = 150  # the most evaluations in one round of BFGS
_TOLERANCE = 1e-5  # on a step and on the gradient, in standard errors
_NUDGE = 3e-3  # the step of the differences that give the Hessian, in standard errors
_ROUNDS = 12
_TRIAL_ROUNDS = 1  # enough to show whether a released error does better
_UNDETERMINED = 3.0  # a standard error of this many prior standard deviations is uninformative
_LEAST_GAIN = 1e-3  # in log-likelihood, for a released error to stay released
_HELD_ERROR = 1e-6  # 0.01 bp, at which an error that has collapsed is fixed


class Position(NamedTuple):
    """Coordinates `u` in a space, which may hold some `collapsed` errors just above 0."""

    space: ParameterSpace
    u: Floats
    collapsed: tuple[str, ...] = ()

    @property
    def values(self) -> Floats:
        """The parameters there."""
        return np.asarray(self.space.values(self.u))


class Mode(NamedTuple):
    """A local maximum of the likelihood or posterior, and so a minimum of the cost.

    Attributes:
        cost: -(log-likelihood + prior weight x log prior) there, or inf if that is not finite.
        basis: Columns along which the cost's Hessian is the identity, so that basis basis' is the
            approximate covariance of u.
        converged: Whether the gradient is close to zero.
    """

    point: Position
    cost: float
    basis: Floats
    converged: bool

    @property
    def undetermined(self) -> Mask:
        """Whether each parameter's standard error is so large that it is uninformative."""
        loose = np.linalg.norm(self.basis, axis=1) > _UNDETERMINED
        return np.asarray((self.point.space.scales != 0) @ loose)

    def checked(self) -> "Mode":
        """Return the mode, or raise an error if the search could not start."""
        if not np.isfinite(self.cost):
            raise FitError(
                "The likelihood is not finite at the starting values. Check the data for wild "
                "rates, and that any fixed values leave the model stationary."
            )
        return self


def likeliest_values(problems: Sequence[CalibrationProblem]) -> list[Floats]:
    """Return each problem's parameters at the maximum of its likelihood."""
    return [mode.checked().point.values for mode in map_batches(best_modes, problems)]


def best_modes(batch: SeriesBatch) -> list[Mode]:
    """Maximise each series' likelihood.

    A model can fit a few maturities exactly, and their errors' standard deviations then head for 0.
    There the likelihood is flat in them and loses precision, so they are fixed just above 0 and the
    other parameters are searched again. The flatness can also trap an error that belongs above 0,
    so each one is then released in turn, at the size of the smallest error that is left.
    """
    spaces = [ParameterSpace.of(batch.model.parameters, x.fixed) for x in batch.problems]
    prior_weight = float(batch.model.penalised)
    modes = {i: found[0] for i, found in enumerate(find_modes(batch, spaces, prior_weight))}
    modes = _hold_collapsed(batch, modes)
    collapsed = {i: mode.point.collapsed for i, mode in modes.items()}
    for turn in range(max(map(len, collapsed.values()))):
        starts = {
            i: _released(batch.problems[i], modes[i].point, names[turn])
            for i, names in collapsed.items()
            if turn < len(names) and _free_errors(batch.model, modes[i].point).any()
        }
        trials = local_search(batch, starts, 0.0, _TRIAL_ROUNDS)
        better = {i: x.point for i, x in trials.items() if x.cost < modes[i].cost - _LEAST_GAIN}
        modes |= _hold_collapsed(batch, local_search(batch, better, 0.0))
    return list(modes.values())


def _hold_collapsed(batch: SeriesBatch, modes: dict[int, Mode]) -> dict[int, Mode]:
    """Hold each error that has vanished at its mode, and search again, until no more vanish."""
    names, starts = np.array(list(batch.model.parameters)), {}
    for i, mode in modes.items():
        point = mode.point
        # A tiny error that the data determine well is no collapse: the rates are merely precise.
        vanished = point.values < np.where(mode.undetermined, ZERO, _HELD_ERROR)
        if new := names[vanished & _free_errors(batch.model, point)].tolist():
            starts[i] = _holding(batch.problems[i], point.values, (*point.collapsed, *new))
    return modes | _hold_collapsed(batch, local_search(batch, starts, 0.0)) if starts else modes


def _free_errors(model: Specification, point: Position) -> Mask:
    return np.asarray(point.space.positive & np.char.startswith(list(model.parameters), "error"))


def _holding(problem: CalibrationProblem, values: Floats, collapsed: tuple[str, ...]) -> Position:
    held = {**problem.fixed, **dict.fromkeys(collapsed, _HELD_ERROR)}
    space = ParameterSpace.of(problem.model.parameters, held)
    return Position(space, space.coordinates(values), collapsed)


def _released(problem: CalibrationProblem, point: Position, name: str) -> Position:
    values, model = point.values, problem.model
    values[list(model.parameters).index(name)] = values[_free_errors(model, point)].min()
    return _holding(problem, values, tuple(other for other in point.collapsed if other != name))


def find_modes(
    batch: SeriesBatch, spaces: Sequence[ParameterSpace], prior_weight: float
) -> list[list[Mode]]:
    """Search each series' space from each of its starting values. Return its modes, best first."""
    model, problems = batch.model, batch.problems

    def search(spaces: Sequence[ParameterSpace], guesses: Sequence[Floats], weight: float) -> list:
        starts = (
            Position(x, x.coordinates(guess)) for x, guess in zip(spaces, guesses, strict=True)
        )
        return list(local_search(batch, dict(enumerate(starts)), weight).values())

    def filled(space: ParameterSpace, guess: Mapping[str, float]) -> Floats:
        medians = zip(model.parameters, space.constrain(space.centre), strict=True)
        return np.array([guess.get(name, median) for name, median in medians])

    # Each row of guesses or of modes has an entry for each series.
    rows = [list(map(filled, spaces, x)) for x in zip(*(p.starts for p in problems), strict=True)]
    if model.restarts and any(problem.fixed for problem in problems):
        # With many local maxima, the unrestricted one is a good start.
        whole = [ParameterSpace.of(model.parameters, {})] * len(problems)
        unrestricted = batch._replace(problems=[x._replace(fixed={}) for x in problems])
        rows.append([modes[0].point.values for modes in find_modes(unrestricted, whole, 0.0)])
    if model.held_first:
        held = [{**problem.fixed, **model.held_first} for problem in problems]
        fewer = [ParameterSpace.of(model.parameters, values) for values in held]
        rows = [[mode.point.values for mode in search(fewer, row, 0.0)] for row in rows]
    found = [search(spaces, row, prior_weight) for row in rows]
    streams = [np.random.default_rng(0) for _ in problems] if model.restarts else []
    for _ in range(model.restarts):
        starts = {}
        for i, rng in enumerate(streams):
            point, _, basis, _ = min((row[i] for row in found), key=lambda mode: mode.cost)
            starts[i] = point._replace(u=point.u + 3 * basis @ rng.normal(size=len(point.u)))
        found.append(list(local_search(batch, starts, prior_weight).values()))
    return [sorted(modes, key=lambda mode: mode.cost) for modes in zip(*found, strict=True)]


def local_search(
    batch: SeriesBatch, starts: Mapping[int, Position], prior_weight: float, rounds: int = _ROUNDS
) -> dict[int, Mode]:
    """Return the mode that a search from each start reaches. With 0 rounds, only the cost."""

    def padded(start: Position) -> tuple:
        """There is one coordinate for each parameter, so that fixing some changes no shape."""
        size, free = start.space.scales.shape
        scales, u = np.zeros((size, size)), np.zeros(size)
        scales[:, :free], u[:free] = start.space.scales, start.u
        return start.space._replace(scales=scales), u, free, prior_weight, rounds

    def mode(start: Position, found: _Iterate) -> Mode:
        free = len(start.u)
        basis = found.basis[:free, :free]
        if free:
            basis = basis @ whitening_turn(found.hessian[:free, :free], basis, _RIDGE)
        point = start._replace(u=found.u[:free])
        return Mode(point, float(found.cost), basis, bool(found.slope < 0.05))

    results = batch.call(_search, {i: padded(start) for i, start in starts.items()})
    return {i: mode(starts[i], found) for i, found in results.items()}


def whitening_turn(hessian: Any, basis: Any, ridge: float, xp: ModuleType = np) -> Any:
    """Return T such that a Hessian, which is `hessian` in `basis`, is the identity in basis T.

    Negative eigenvalues are reflected, and `ridge` is added to the diagonal of the Hessian in u.
    The root is the symmetric one, so it keeps blocks apart and ignores the eigenvectors' signs.
    """
    sizes, axes = xp.linalg.eigh((hessian + hessian.T) / 2)
    sizes, axes = xp.linalg.eigh(axes * xp.abs(sizes) @ axes.T + ridge * basis.T @ basis)
    return axes / xp.sqrt(xp.maximum(sizes, 1e-15 * sizes.max())) @ axes.T


class _Iterate(NamedTuple):
    """Where a search stands after a round.

    Attributes:
        cost: The cost at `u`. It is inf if the search could not start.
        hessian: The cost's Hessian along the columns of `basis`.
        slope: The norm of the gradient, in coordinates in which the Hessian is the identity.
    """

    u: Any
    cost: Any
    basis: Any
    hessian: Any
    slope: Any


@batched(static=1, lapack=True)
def _search(
    model: Specification,
    arrays: Any,
    space: ParameterSpace,
    start: Array,
    free: Array,
    prior_weight: Array,
    rounds: Array,
) -> _Iterate:
    """Minimise the cost in the first `free` coordinates, by at most this many rounds of BFGS.

    The Hessian preconditions each round. Without that, parameters whose standard errors differ by
    many orders of magnitude would take thousands of steps. It comes from central differences of the
    gradient. In a whitened basis they keep three digits or more, and are quick to compile.
    """
    eye = jnp.eye(len(start))

    @jax.jit  # so that it is traced once
    @jax.value_and_grad
    def evaluate(u: Array) -> Array:
        return prior_weight * u @ u / 2 - model.loglik(Values(model, space.values(u, jnp)), arrays)

    def measure(u: Array, basis: Array) -> tuple[Array, Array, Array]:
        """Return the cost, and its gradient and Hessian along the basis."""

        def probe(i: Array, last: tuple) -> tuple:
            """Step to one side or the other of column i // 2. The last probe is at u itself."""
            side = jnp.where(i < probes, 1 - 2 * (i % 2), 0) * eye[i // 2]
            cost, gradient = evaluate(u + _NUDGE * basis @ side)
            gradient = gradient @ basis
            return cost, gradient, last[2] + jnp.outer(side, gradient) / (2 * _NUDGE)

        probes = 2 * free * (rounds > 0)
        cost, gradient, hessian = jax.lax.fori_loop(0, probes + 1, probe, (0.0, 0 * u, 0 * eye))
        valid = jnp.isfinite(cost) & jnp.isfinite(gradient).all()
        return jnp.where(valid, cost, jnp.inf), jnp.where(valid, gradient, 0), hessian

    descend = partial(
        bfgs, evaluate, longest_step=_LONGEST_STEP, most_steps=_STEPS, least_gain=_TOLERANCE**2
    )

    def one_round(state: tuple) -> tuple:
        last, u, basis, done, _ = state
        cost, gradient, hessian = measure(u, basis)
        # Without a Hessian the search goes on in the last basis, but cannot count as converged.
        hessian = jnp.where(known := jnp.isfinite(hessian).all(), hessian, eye)
        turn = whitening_turn(hessian, basis, _SEARCH_RIDGE, jnp)
        slope, whitened = jnp.where(known, jnp.linalg.norm(gradient @ turn), jnp.inf), basis @ turn
        unfinished = (slope > _TOLERANCE) | (done == 0)  # the first basis is only a guess
        going = (done < rounds) & unfinished & (last.cost - cost > 1e-7)
        later = when(going, lambda: descend(u, whitened)[0], u)
        # The cost's rounding error hides the last gains from a line search, but not from Newton.
        u -= (rounds > 0) * (slope < 10 * _TOLERANCE) * whitened @ (gradient @ turn)
        return _Iterate(u, cost, basis, hessian, slope), later, whitened, done + 1, going

    blank = _Iterate(start, jnp.array(jnp.inf, float), eye, eye, jnp.zeros(()))
    state = blank, start, 0.01 * eye, 0 * rounds, jnp.array(True)
    return jax.lax.while_loop(lambda state: state[-1], one_round, state)[0]
