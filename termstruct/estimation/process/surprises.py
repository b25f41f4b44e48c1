"""What the filter does with quotes that lie far from their forecast.

The curve's steps and the quotes' noise both have heavy tails: each is normal with a variance that
is itself uncertain. The filter finds the likeliest variances for the date, and then is normal.

- If most quotes have moved far, the market has jumped, and the curve's whole step is widened. One
  quote alone may be a wrong price, so its jump is limited until the next quote agrees.
- Quotes that then lie far from the others are outliers, or else part of the curve has moved. The
  likelier account wins. One wrong price is always likelier than a move, and several that lie side
  by side and agree are not.
- A bond that is an outlier twice running has moved, so its own effect takes the gap. But if the
  curve leant on an earlier quote of that bond which nothing could check, that quote was the wrong
  one, and today's quotes set the curve again.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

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
from termstruct.estimation.process.observations import OUTLIER, discounted
from termstruct.estimation.process.scales import shock_covariances

_JUMP = 2.0  # standard deviations of the median quote's forecast error
_LONE_JUMP = 4.0  # the largest multiplier for one quote, until the next quote agrees
_UNCHECKED = 3.0  # A quote was unchecked if its forecast was this many times as vague as today's.
_UNSHARED = 0.25  # about the part of a yield's long-run deviation that shorter bonds do not reveal
_SHOCKS = np.geomspace(3e-4, 0.1, 11)  # the standard deviations that a shock's forwards may have
_SHOCK_COST = 12.0  # minus twice the log of a shock's prior odds
_TAIL = 4.0  # the degrees of freedom of the noise's tails


class _Account(NamedTuple):
    """One explanation of a date's quotes, in which outliers are still to be discounted.

    Attributes:
        moved: Which quotes' bonds would take a gap into their own effect.
        own: The variances that they have taken so.
    """

    seen: Measurement
    found: Innovations
    moved: Array
    own: Array

    @property
    def weighted(self) -> Array:
        return self.found.weighted

    @property
    def precisions(self) -> Array:
        return self.found.precisions

    def widened(self, quote: Array, added: Array) -> Self:
        # An own effect is in every quote of its bond, and noise is in one alone.
        places, sds, alone = self.seen.places, self.seen.own, jnp.arange(len(self.own)) == quote
        same, moved = places == places[quote], self.moved[quote]
        direction = jnp.where(moved, same * sds / sds[quote], alone)
        found = self.found.plus(jnp.sqrt(added) * direction)
        return self._replace(
            found=found, moved=self.moved & ~same, own=self.own + moved * added * alone
        )


def weighed(
    robust: bool,
    system: ProcessSystem,
    state: State,
    usual: Transition,
    seen: Measurement,
    timing: Timing,
    real: Array,
) -> tuple[Surprises, Innovations]:
    """A date's surprises, and its quotes against the forecast that allows for them."""
    suspect = (state.suspect & ~timing.fresh)[timing.slots] & real
    signed, sds = _forecast_errors(state, usual, seen)
    errors = jnp.abs(signed)

    steps = seen.shared[:, seen.curve] ** 2 @ usual.variances[seen.curve] + ~real
    needed, count = 1 + ((errors / _JUMP) ** 2 - sds**2) / steps, jnp.sum(real)
    median = jnp.sort(jnp.where(real, needed, jnp.inf))[(count - 1) // 2]
    agrees = jnp.abs(jnp.sum(signed * real) - state.unconfirmed) < jnp.abs(state.unconfirmed) / 2
    most = jnp.where((count > 1) | agrees, jnp.inf, _LONE_JUMP)
    jump = jnp.clip(median, 1, jnp.where(count > 0, most, 1))

    then = state.predictive_sd[timing.slots]
    could_have_passed = (then > _UNCHECKED * sds) & (errors < (OUTLIER + 1) * then)
    misled = suspect & could_have_passed & (errors > _JUMP * sds)
    long_run = system.scales["long_run" if "long_run" in system.scales else "spread_smooth"]
    inflation = jnp.max(errors / (_UNSHARED * long_run), where=misled, initial=0) ** 2

    def forecast(surprises: Surprises) -> Innovations:
        step = kalman.surprised(usual, seen, surprises)
        return kalman.innovations(Forecast.of(state, step, seen), seen)

    loadings = system.curve.loadings
    surprises = Surprises(jump, inflation * loadings @ loadings.T, 0.0 * real, 0.0 * real)
    plain = forecast(surprises)
    if not robust:
        return surprises, plain
    # Two lone outliers that disagree are two wrong prices, not a bond that has moved.
    moved = suspect & ("own" in system.scales) & ((count > 1) | (state.unconfirmed == 0))

    def explained(surprises: Surprises, found: Innovations) -> tuple[Surprises, Innovations, Array]:
        """The same with the outliers discounted, and minus twice the log posterior density."""
        (_, after, _, own), extra = discounted(_Account(seen, found, moved, 0.0 * real), real)
        # Wrong prices are common enough that the worst costs no more than its wider variance.
        tails = (
            -_TAIL * (1 + suspect) * jnp.log1p(-jnp.minimum(extra * after.precisions, 1 - 1e-16))
        )
        cost = after.deviance + tails.sum() - tails.max()
        return surprises._replace(noise=extra - own, own=own), after, cost

    outliers = explained(surprises, plain)
    surprising = jnp.any(plain.weighted**2 > OUTLIER**2 * plain.precisions) | (
        plain.errors @ plain.weighted > count + _SHOCK_COST
    )
    shock, gain = jax.lax.cond(
        timing.shockable & surprising, _likeliest_shock, lambda *_: (0 * loadings, 0.0), seen, plain
    )

    def or_shock() -> tuple[Surprises, Innovations, Array]:
        shocked = surprises._replace(shock=surprises.shock + shock)
        move = explained(shocked, forecast(shocked))
        wins = move[2] + _SHOCK_COST < outliers[2]
        return jax.tree.map(lambda a, b: jnp.where(wins, a, b), move, outliers)

    return jax.lax.cond(gain > _SHOCK_COST, or_shock, lambda: outliers)[:2]


def _likeliest_shock(seen: Measurement, found: Innovations) -> tuple[Array, Array]:
    """The covariance of the shock that best explains the errors, and the deviance that it saves.

    With A and b the information and the score in a shape's normals, a shock of the variance v saves
    v b' (I + v A)^-1 b - log det(I + v A). Once A is tridiagonal in a basis that starts with b, one
    short recurrence gives that for every v.
    """
    rows = jnp.column_stack([found.errors, seen.shared[:, seen.curve] @ seen.unmix])
    rows = found.whitener @ rows
    bordered, shapes, variances = rows.T @ rows, shock_covariances(), jnp.square(_SHOCKS)
    roots = [block_diag(1, np.linalg.cholesky(x + 1e-12 * np.eye(len(x)))) for x in shapes]
    diagonals, sides = jax.lax.map(
        lambda root: jax.lax.linalg.tridiagonal(root.T @ bordered @ root)[1:3], np.array(roots)
    )

    def eliminate(below: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        pivots = 1 + jnp.outer(row[0], variances) - below
        return jnp.outer(row[1], variances) ** 2 / pivots, jnp.log(pivots)

    start = jnp.zeros((len(shapes), len(variances)))
    last, logs = jax.lax.scan(eliminate, start, (diagonals.T[1:], sides.T), reverse=True)
    saved = last / variances - logs.sum(axis=0)
    shape, size = jnp.divmod(jnp.argmax(saved), len(variances))
    return jnp.asarray(shapes)[shape] * variances[size], saved.max()


def with_suspects(
    state: State, timing: Timing, real: Array, surprises: Surprises, found: Innovations
) -> State:
    """The state, with a record of how each of the date's quotes fared."""
    quoted = jnp.where(real, timing.slots, len(timing.fresh))  # Padding is out of range.
    outliers = surprises.noise + surprises.own > 0
    before = (state.predictive_sd * ~timing.fresh)[timing.slots]
    predictive_sd = jnp.where(outliers, before, found.precisions**-0.5)
    return state._replace(
        suspect=state.suspect.at[quoted].set(outliers, mode="drop"),
        predictive_sd=state.predictive_sd.at[quoted].set(predictive_sd, mode="drop"),
        unconfirmed=jnp.where(jnp.sum(real) == 1, surprises.noise @ found.weighted, 0.0),
    )


def _forecast_errors(state: State, usual: Transition, seen: Measurement) -> tuple[Array, Array]:
    """Each quote's forecast error, and its standard deviation."""
    mean, covariance = usual.ahead(state.mean, state.covariance)
    size = seen.shared.shape[1]
    crossed = seen(covariance[:, :size]) + seen.own[:, None] * covariance[seen.places, :size]
    own = seen.own**2 * jnp.diag(covariance)[seen.places]
    variances = jnp.sum(crossed * seen.shared, axis=1) + own + seen.variances
    return seen.targets - seen(mean), jnp.sqrt(variances)
