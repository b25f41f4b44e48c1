"""The state-space form of the dynamic Gaussian process, and one step of its Kalman filter.

With C the curve's covariance in the long run and Q that of its steps, the curve x follows

    dx = -v / (1 + v) Q C^-1 (x - level) dt + dW,   Cov(dW) = v Q dt.

So it moves by v Q over a day. Where no quote is seen for years it forgets towards a covariance of
(1 + v) C / 2, which a crisis can widen without limit but a calm spell can at most halve. In
the eigenvectors of Q C^-1 it is a set of independent Ornstein-Uhlenbeck processes. The coefficients
of the effects and each bond's own effect are such processes too. Each is scaled to a variance of 1.

Two variance multipliers adapt: v for the curve's steps, and one for the noise and the effects.
Each is a ratio of realised to expected squared shocks, discounted from date to date, as in West and
Harrison (1997, section 10.8).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag, solve_triangular

from termstruct.estimation.process import scales as covariances
from termstruct.estimation.process.effects import Term, term_sds
from termstruct.estimation.process.observations import Covariates
from termstruct.estimation.process.scales import Scales
from termstruct.numerics.whitening import gram, whitening


class Block(NamedTuple):
    """Some coefficients of the model, which are centre + loadings @ their part of the state.

    `speeds` are that part's speeds of mean reversion, per year.
    """

    centre: Array
    loadings: Array
    speeds: Array


class ProcessSystem(NamedTuple):
    """The constants of the state-space model.

    The state holds each of the `blocks` in turn, of which the curve's is the first, and then a slot
    for each bond's own effect. A quote has a row of derivatives for each block.
    """

    scales: Scales
    blocks: tuple[Block, ...]

    @classmethod
    def of(cls, scales: Scales, terms: tuple[Term, ...], level: Array) -> "ProcessSystem":
        """The system that these scales describe. `level` is the prior's mean forward rate."""
        root = jnp.linalg.cholesky(covariances.long_run_covariance(scales))
        half = solve_triangular(root, covariances.step_covariance(scales), lower=True)
        variances, rotation = jnp.linalg.eigh(solve_triangular(root, half.T, lower=True))
        curve = Block(jnp.full(len(root), level), root @ rotation, variances / 2)
        sds = term_sds(terms, scales, jnp)
        fading = jnp.full(len(terms), 1 / scales.get("effect_life", 1.0))
        return cls(scales, (curve, Block(jnp.zeros_like(sds), jnp.diag(sds), fading)))

    @property
    def curve(self) -> Block:
        """The block of the curve's coefficients."""
        return self.blocks[0]

    @property
    def whole(self) -> Block:
        """All the blocks as one."""
        centres, loadings, speeds = zip(*self.blocks, strict=True)
        return Block(jnp.concatenate(centres), block_diag(*loadings), jnp.concatenate(speeds))

    @property
    def size(self) -> int:
        """The length of the state without its slots."""
        return sum(len(block.speeds) for block in self.blocks)

    def coefficients(self, mean: Array) -> Array:
        """The curve's coefficients at this mean of the state."""
        return self.curve.centre + self.curve.loadings @ mean[: len(self.curve.speeds)]


class State(NamedTuple):
    """What the filter knows after a date.

    Attributes:
        realised, expected: The discounted sums of squared shocks, for each variance multiplier.
        suspect: Whether the last quote of the bond in each slot was an outlier.
        predictive_sd: That of its last quote that was no outlier, given all else.
        unconfirmed: The gap that was discounted, if the date had only one quote. Otherwise 0.
    """

    mean: Array
    covariance: Array
    realised: Array
    expected: Array
    suspect: Array
    predictive_sd: Array
    unconfirmed: Array

    def multipliers(self, scales: Scales) -> Array:
        """The multipliers of the variance of the curve's steps, and of the noise."""
        return (scales["inertia"] + self.realised) / (scales["inertia"] + self.expected)


class Timing(NamedTuple):
    """One date's place in the history.

    Attributes:
        elapsed: The years since the date before. It is negative on the first date.
        slots: For each quote, the position of its bond among the own effects.
        fresh: Which slots have been given to a new bond.
        active: False for a date that only pads a block.
        shockable: Whether part of the curve may take a shock.
    """

    elapsed: Array
    slots: Array
    fresh: Array
    active: Array
    shockable: Array


class Transition(NamedTuple):
    """new state = persistence x old state + independent steps with these variances + a shock.

    `shock` is the covariance of any move of part of the curve.
    """

    persistence: Array
    variances: Array
    shock: Array

    def ahead(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """The state's mean and covariance after the step."""
        kept = self.persistence[:, None] * covariance * self.persistence
        shock = jnp.pad(self.shock, (0, len(mean) - len(self.shock)))
        return self.persistence * mean, kept + jnp.diag(self.variances) + shock


class Surprises(NamedTuple):
    """Extra variance for one date, where its quotes were too far from their forecast.

    Attributes:
        jump: The multiplier of the variance of the curve's step, for a move of the market.
        shock: The covariance added to the curve's coefficients, if part of it has moved, or if a
            wrong price misled it.
        noise: The variance added to each quote's noise.
        own: The variance added to the step of each quote's own effect, as a rate.
    """

    jump: Array
    shock: Array
    noise: Array
    own: Array


class Measurement(NamedTuple):
    """targets = shared @ (the blocks) + own x (the effect in each quote's slot) + noise.

    `unmix` maps a move of the curve's coefficients to one of the state.
    """

    targets: Array
    shared: Array
    own: Array
    places: Array
    variances: Array
    unmix: Array

    @property
    def curve(self) -> slice:
        """The curve's part of the state."""
        return slice(len(self.unmix))

    def __call__(self, states: Array) -> Array:
        """The signal in each quote, for a state or for each column of a matrix of states."""
        return self.shared @ states[: self.shared.shape[1]] + (self.own * states[self.places].T).T

    def transposed(self, weights: Array, size: int) -> Array:
        """The derivatives of a weighted sum of the signals, in a state of this size."""
        shared = jnp.pad(weights @ self.shared, (0, size - self.shared.shape[1]))
        return shared.at[self.places].add(weights * self.own)


class Forecast(NamedTuple):
    """The state before a date's quotes, and the covariance of their signals with it."""

    mean: Array
    covariance: Array
    crossed: Array

    @classmethod
    def of(cls, state: State, step: Transition, seen: Measurement) -> "Forecast":
        mean, covariance = step.ahead(state.mean, state.covariance)
        return cls(mean, covariance, seen(covariance))


class Innovations(NamedTuple):
    """The errors of a date's forecast, whose covariance S has the inverse whitener' whitener."""

    errors: Array
    whitener: Array
    log_determinant: Array

    @property
    def weighted(self) -> Array:
        """S^-1 errors."""
        return (self.whitener @ self.errors) @ self.whitener

    @property
    def precisions(self) -> Array:
        """The diagonal of S^-1."""
        return jnp.sum(self.whitener**2, axis=0)

    @property
    def deviance(self) -> Array:
        """Minus twice the log density of the quotes, apart from a constant."""
        return jnp.sum((self.whitener @ self.errors) ** 2) + self.log_determinant

    def plus(self, direction: Array) -> "Innovations":
        """The same if S had direction direction' added, by Potter's update of a square root."""
        whitened = self.whitener @ direction
        growth = jnp.sqrt(1 + whitened @ whitened)
        change = jnp.outer(whitened / (growth + growth**2), whitened @ self.whitener)
        return Innovations(
            self.errors, self.whitener - change, self.log_determinant + 2 * jnp.log(growth)
        )


def usual_transition(system: ProcessSystem, multipliers: Array, timing: Timing) -> Transition:
    """The step to this date, before any surprise."""
    slots, (curve, noise) = len(timing.fresh), multipliers
    long_run, size = (1 + curve) / 2, len(system.curve.speeds)
    of_curve = jnp.arange(system.size + slots) < size
    speeds = jnp.append(
        system.whole.speeds, jnp.full(slots, 1 / system.scales.get("own_life", 1.0))
    )
    decay = speeds * jnp.where(of_curve, curve / long_run, 1.0) * jnp.abs(timing.elapsed)
    new = jnp.pad(timing.fresh, (system.size, 0)) | (timing.elapsed < 0)
    variances = jnp.where(of_curve, long_run, noise) * -jnp.expm1(-2 * decay)
    persistence = jnp.where(new, 0.0, jnp.exp(-decay))
    return Transition(persistence, jnp.where(new, 1.0, variances), jnp.zeros((size, size)))


def measurement(
    system: ProcessSystem,
    multipliers: Array,
    timing: Timing,
    covariates: Covariates,
    linear: tuple[Array, Array],
) -> Measurement:
    """The date's linearised quotes, in terms of the state."""
    (rows, targets), scales, real = linear, system.scales, covariates.real
    usual = covariances.noise_variances(scales, covariates.durations) * multipliers[1]
    pairs = list(zip((rows, covariates.design), system.blocks, strict=True))
    return Measurement(
        targets - sum(design @ block.centre for design, block in pairs),
        jnp.hstack([design @ block.loadings for design, block in pairs]),
        covariances.own_sds(scales, covariates.durations) * real,
        system.size + timing.slots,
        jnp.where(real, usual / (covariates.weights + ~real), 1.0),
        jnp.linalg.inv(system.curve.loadings),
    )


def surprised(usual: Transition, seen: Measurement, surprises: Surprises) -> Transition:
    """The step to this date, allowing for its surprises."""
    variances = usual.variances.at[seen.curve].multiply(surprises.jump)
    own_steps = surprises.own / jnp.where(seen.own > 0, seen.own, 1.0) ** 2
    shock = seen.unmix @ surprises.shock @ seen.unmix.T
    return Transition(usual.persistence, variances.at[seen.places].add(own_steps), shock)


def innovations(ahead: Forecast, seen: Measurement, extra: Array | float = 0.0) -> Innovations:
    """The quotes against their forecast, with `extra` variances added to their noise."""
    total = seen(ahead.crossed.T) + jnp.diag(seen.variances + extra)
    return Innovations(seen.targets - seen(ahead.mean), *whitening(total))


def updated(
    system: ProcessSystem,
    state: State,
    timing: Timing,
    step: Transition,
    seen: Measurement,
    ahead: Forecast,
    found: Innovations,
    jump: Array,
    real: Array,
) -> tuple[State, Array]:
    """The state after the date's quotes, with its variance multipliers adapted.

    Also returns the covariance of the whitened errors with the state.
    """
    weighted, curve_rows = found.weighted, seen.shared[:, seen.curve]
    steps, noise = step.variances[seen.curve], seen.variances * real
    # For a part B of S, weighted' B weighted has the expected value trace(S^-1 B).
    realised = jnp.array([jump * steps @ (weighted @ curve_rows) ** 2, noise @ weighted**2])
    resolved = jnp.sum((found.whitener @ curve_rows) ** 2, axis=0)
    expected = jnp.array([steps @ resolved, noise @ found.precisions])
    kept, counts = jnp.exp(-1 / system.scales["memory"]), timing.elapsed >= 0
    gains = found.whitener @ ahead.crossed
    new = state._replace(
        mean=ahead.mean + found.whitener @ found.errors @ gains,
        covariance=ahead.covariance - gram(gains),
        realised=kept * state.realised + counts * state.multipliers(system.scales) * realised,
        expected=kept * state.expected + counts * expected,
    )
    return new, gains
