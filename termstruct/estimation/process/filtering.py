"""The robust, iterated Kalman filter and the smoother, compiled for a block of dates.

The smoother is that of Rauch, Tung and Striebel (1965). It takes the filter's surprises and
variance multipliers as given.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from termstruct.estimation.process import kalman
from termstruct.estimation.process.kalman import (
    Forecast,
    Innovations,
    Measurement,
    ProcessSystem,
    State,
    Surprises,
    Timing,
    Transition,
)
from termstruct.estimation.process.observations import Covariates, Payments, left_out
from termstruct.estimation.process.pooling import Reply
from termstruct.estimation.process.single_date import Fitted
from termstruct.estimation.process.surprises import weighed, with_suspects
from termstruct.runtime.batched import batched

_LINEAR_ENOUGH = 5e-7  # as a rate; a thin market magnifies it beyond its quotes
_FAR = 0.01  # No wrong price pulls the first guess harder than one that is this far off.


class Dates(NamedTuple):
    """The inputs of one date, or of a block of dates along a first axis."""

    timing: Timing
    payments: Payments
    covariates: Covariates


class OwnEffects(NamedTuple):
    """The effect in each slot is mean + loadings @ normals + an independent error.

    The normals are those that `Fitted.root` multiplies, and `variances` is that of the error. The
    unit is the standard deviation of an own effect.
    """

    means: Array
    loadings: Array
    variances: Array


class FilteredDate(NamedTuple):
    """One date's results. Its gains are in the quotes' targets, which `per_yield` converts."""

    fitted: Fitted
    per_yield: Array
    own: OwnEffects
    multipliers: Array
    linear: tuple[Array, Array]
    surprises: Surprises

    def settled(self, inputs: Dates) -> "SettledDate":
        return SettledDate(inputs.timing, inputs.covariates, self.linear, self.surprises)


class SettledDate(NamedTuple):
    """One date or a block, with the linearisation and the surprises that a filter found."""

    timing: Timing
    covariates: Covariates
    linear: tuple[Array, Array]
    surprises: Surprises

    def model(self, system: ProcessSystem, multipliers: Array) -> tuple[Transition, Measurement]:
        """The step to the date, and its quotes in terms of the state."""
        seen = kalman.measurement(system, multipliers, self.timing, self.covariates, self.linear)
        usual = kalman.usual_transition(system, multipliers, self.timing)
        return kalman.surprised(usual, seen, self.surprises), seen


class Update(NamedTuple):
    """How a settled date changed the state. `gains` are those of `kalman.updated`."""

    step: Transition
    seen: Measurement
    found: Innovations
    gains: Array


class Retraced(NamedTuple):
    """A date as the smoother needs it.

    Attributes:
        mean, covariance: The filter's state on the date before.
        gain: The regression of that state on this date's.
    """

    mean: Array
    covariance: Array
    gain: Array
    step: Transition
    seen: Measurement


class _Solution(NamedTuple):
    """One date's quotes, taken in at one linearisation."""

    linear: tuple[Array, Array]
    seen: Measurement
    surprises: Surprises
    found: Innovations


def _describe(
    system: ProcessSystem, mean: Array, covariance: Array, seen: Measurement
) -> tuple[dict[str, Array], OwnEffects]:
    """The mean, root and gains of a `Fitted`, and the own effects, given the state's posterior."""
    size, (centre, loadings, _) = system.size, system.whole
    factor = jnp.linalg.cholesky(covariance[:size, :size] + 1e-15 * jnp.eye(size))
    crossed = solve_triangular(factor, covariance[:size, size:], lower=True).T
    variances = jnp.maximum(jnp.diag(covariance)[size:] - jnp.sum(crossed**2, axis=1), 0)
    gains = seen(covariance[:, seen.curve]) @ system.curve.loadings.T / seen.variances[:, None]
    known = {"mean": centre + loadings @ mean[:size], "root": loadings @ factor, "gains": gains}
    return known, OwnEffects(mean[size:], crossed, variances)


def _rough_move(state: State, usual: Transition, seen: Measurement) -> Array:
    """The move of the curve's part of the state, if all else were noise."""
    rows, errors = seen.shared[:, seen.curve], seen.targets - seen(usual.persistence * state.mean)
    weighted = rows.T / (seen.variances + seen.own**2 * usual.variances[seen.places])
    prior = usual.ahead(state.mean, state.covariance)[1][seen.curve, seen.curve]
    pull = weighted @ errors.clip(-_FAR, _FAR)
    return jnp.linalg.solve(jnp.eye(len(prior)) + prior @ (weighted @ rows), prior @ pull)


def _taken_in(
    robust: bool, system: ProcessSystem, state: State, usual: Transition, date: Dates
) -> tuple[State, FilteredDate, Innovations, Measurement]:
    (timing, payments, covariates), real = date, date.covariates.real
    multipliers = state.multipliers(system.scales)

    def solve(linear: tuple[Array, Array]) -> _Solution:
        seen = kalman.measurement(system, multipliers, timing, covariates, linear)
        return _Solution(linear, seen, *weighed(robust, system, state, usual, seen, timing, real))

    def unsettled(loop: tuple) -> Array:
        _, _, error, turns = loop
        return (error > _LINEAR_ENOUGH) & (turns < 20)

    def relinearise(loop: tuple) -> tuple:
        _, linear, _, turns = loop
        solution = solve(linear)
        step = kalman.surprised(usual, solution.seen, solution.surprises)
        mean, covariance = step.ahead(state.mean, state.covariance)
        pull = solution.seen.transposed(solution.found.weighted, len(mean))
        coefficients = system.coefficients(mean + covariance @ pull)
        again = payments.linearised(coefficients, covariates)
        error = (again[1] - linear[1]) - (again[0] - linear[0]) @ coefficients
        return solution, again, jnp.max(jnp.abs(error)), turns + 1

    # A rough guess at the day's move usually makes one pass enough.
    forecast = usual.persistence * state.mean
    linear = payments.linearised(system.coefficients(forecast), covariates)
    seen = kalman.measurement(system, multipliers, timing, covariates, linear)
    linear = payments.linearised(
        system.coefficients(forecast[seen.curve] + _rough_move(state, usual, seen)), covariates
    )
    first = _zeros(jax.eval_shape(solve, linear)), linear, jnp.ones(()), 0
    linear, seen, surprises, found = jax.lax.while_loop(unsettled, relinearise, first)[0]

    extra = surprises.noise + surprises.own
    step = kalman.surprised(usual, seen, surprises)
    ahead = Forecast.of(state, step, seen)
    new, _ = kalman.updated(system, state, timing, step, seen, ahead, found, surprises.jump, real)
    new = with_suspects(new, timing, real, surprises, found)
    discounted = seen._replace(variances=seen.variances + surprises.noise)
    posterior, own = _describe(system, new.mean, new.covariance, discounted)
    gaps, scores = left_out(found.weighted, found.precisions, extra)
    fitted = Fitted(**posterior, outliers=extra > 0, gaps=gaps, scores=scores)
    multipliers = multipliers.at[0].multiply(surprises.jump)
    per_yield = payments.per_yield(system.coefficients(new.mean), covariates)
    filtered = FilteredDate(fitted, per_yield, own, multipliers, linear, surprises)
    return new, filtered, found, discounted


@batched(static=1, shared=None, local=True)
def member_step(
    robust: bool, system: ProcessSystem, state: State, date: Dates, loadings: Array, common: Array
) -> tuple[State, FilteredDate, Reply]:
    """Take in one date of a member of a joint fit, whose state is its gap from the common curve.

    Before the step, `loadings` is the response of that gap to some shared normals. After it,
    `common` is that of the common curve's coefficients. The first column of each is a known move.
    """
    usual = kalman.usual_transition(system, state.multipliers(system.scales), date.timing)
    moves = jnp.linalg.solve(system.curve.loadings, common)
    shared = (usual.persistence[:, None] * loadings).at[: len(moves)].add(moves)
    move, root = shared[:, 0], shared[:, 1:]
    mean, covariance = usual._replace(variances=0 * move).ahead(state.mean, state.covariance)
    ahead = state._replace(mean=mean + move, covariance=covariance + root @ root.T)
    still = usual._replace(persistence=jnp.ones_like(move))
    new, filtered, found, seen = _taken_in(robust, system, ahead, still, date)
    whitened = found.whitener @ seen(root)
    _, covariance = kalman.surprised(still, seen, filtered.surprises).ahead(*ahead[:2])
    reply = Reply(
        found.whitener @ found.errors @ whitened,
        jnp.eye(root.shape[1]) - whitened.T @ whitened,
        root - seen(covariance).T @ (found.whitener.T @ whitened),
    )
    return new, filtered, reply


def _zeros(shapes: Any) -> Any:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


def scan_active(step: Any, carry: Any, active: Array, dates: Any, reverse: bool = False) -> Any:
    """Like `jax.lax.scan`, but it skips the dates that are padding, whose outputs are zero."""
    step = jax.jit(step)  # so that finding the outputs' shapes does not trace it a second time

    def guarded(carry: Any, inputs: tuple) -> Any:
        blank = _zeros(jax.eval_shape(step, carry, inputs[1])[1])
        return jax.lax.cond(inputs[0], step, lambda carry, _: (carry, blank), carry, inputs[1])

    return jax.lax.scan(guarded, carry, (active, dates), reverse=reverse)


@batched(static=1, shared=None)
def filter_block(
    robust: bool, system: ProcessSystem, state: State, block: Dates
) -> tuple[State, FilteredDate]:
    """The state after a block of dates, and each date's results."""

    def step(state: State, date: Dates) -> tuple[State, FilteredDate]:
        usual = kalman.usual_transition(system, state.multipliers(system.scales), date.timing)
        return _taken_in(robust, system, state, usual, date)[:2]

    return scan_active(step, state, block.timing.active, block)


def replayed(system: ProcessSystem, state: State, date: SettledDate) -> tuple[State, Update]:
    """Take in a settled date, which needs no iteration."""
    (step, seen), surprises = date.model(system, state.multipliers(system.scales)), date.surprises
    ahead, real = Forecast.of(state, step, seen), date.covariates.real
    found = kalman.innovations(ahead, seen, surprises.noise)
    new, gains = kalman.updated(
        system, state, date.timing, step, seen, ahead, found, surprises.jump, real
    )
    return new, Update(
        step, seen._replace(variances=seen.variances + surprises.noise), found, gains
    )


@batched(static=0, shared=None, local=True)
def retrace_block(system: ProcessSystem, state: State, block: SettledDate) -> Retraced:
    """Filter a block again for the smoother, so that only one covariance per block need be kept."""

    def forward(state: State, date: SettledDate) -> tuple[State, Retraced]:
        new, (step, seen, *_) = replayed(system, state, date)
        spread = step.ahead(state.mean, state.covariance)[1]
        factor = jax.lax.linalg.cholesky(spread, symmetrize_input=False)
        gain = cho_solve((factor, True), step.persistence[:, None] * state.covariance).T
        return new, Retraced(state.mean, state.covariance, gain, step, seen)

    return scan_active(forward, state, block.timing.active, block)[1]


@batched(static=0, shared=None, local=True)
def smooth_block(
    system: ProcessSystem, last: tuple[Array, Array], active: Array, block: Retraced
) -> tuple[tuple[Array, Array], tuple[dict[str, Array], OwnEffects]]:
    """Smooth a block from the state on its last date. Returns that before it, and each date's."""

    def backward(smoothed: tuple[Array, Array], date: Retraced) -> tuple[Any, Any]:
        (mean, covariance), (ahead, spread) = smoothed, date.step.ahead(date.mean, date.covariance)
        before = (
            date.mean + date.gain @ (mean - ahead),
            date.covariance + date.gain @ (covariance - spread) @ date.gain.T,
        )
        return before, _describe(system, mean, covariance, date.seen)

    return scan_active(backward, last, active, block, reverse=True)
