"""The Gaussian process on one date alone.

Write the curve's and the effects' coefficients as their prior mean plus L w, with w ~ N(0, I). Let
y be the linearised spreads and A their derivatives in w, both divided by the noise. The posterior
of w has the precision M = I + A'A and the mean m = M^-1 A'y, and

    -2 log marginal likelihood = |y - A m|^2 + |m|^2 + log det M + sum of log noise variances.

The scales maximise that likelihood times their prior, by Fisher scoring. With V the covariance of
y, V_i its derivative in a scale, and a = V^-1 y, its gradient is trace(V^-1 V_i) - a' V_i a. Each
turn factorises M once, which serves for the outliers, the curve's step and the scales' step.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag, solve_triangular

from termstruct.curves.processes.forward_spline import SIZE
from termstruct.estimation.process import scales as covariances
from termstruct.estimation.process.effects import Term, term_sds
from termstruct.estimation.process.observations import Covariates, Payments, discounted, left_out
from termstruct.estimation.process.pooling import Reply
from termstruct.estimation.process.scales import Hyperprior
from termstruct.numerics.rare import when
from termstruct.numerics.scoring import scoring_step
from termstruct.numerics.stragglers import while_each
from termstruct.numerics.whitening import whitening
from termstruct.runtime.batched import batched

Linear = tuple[Array, Array]

_MOST_TURNS = 60
_TOLERANCE = 0.01  # in the log likelihood
_MANY = 140  # A curve of fewer quotes leans more on its scales, which are then found more closely.
_LONGEST_MOVE = 0.05  # of a quote's yield in one turn
_LINEAR_ENOUGH = 2e-7  # a quote's duration times the square of its move since it was linearised


class Fitted(NamedTuple):
    """The posterior on one date, and what it makes of each quote.

    Attributes:
        mean: The curve's coefficients, and then the effects'.
        root: A square root of their covariance, in which the curve has the first normals alone.
        gains: For each quote, the derivatives of the curve's coefficients in its continuous yield.
        outliers: Which quotes were discounted.
        gaps, scores: Each quote's own effect, as a rate, and the z-score of that.
    """

    mean: Array
    root: Array
    gains: Array
    outliers: Array
    gaps: Array
    scores: Array


class Borrowed(NamedTuple):
    """What a member of a joint fit takes from the others, beside the common curve's mean.

    Attributes:
        common: A root of the covariance of that mean's error.
        shapes: The covariance of the others' spreads, each scaled to a size of 1.
        effects: The mean of their effects' coefficients.
    """

    common: Array
    shapes: Array
    effects: Array


class _Regression(NamedTuple):
    """The posterior of w, in the notation above, in which every quote's usual noise is 1.

    Attributes:
        loadings: L.
        sds: The usual noise, as a rate.
        root: A square root of M^-1 if no quote is discounted. Call its normals z.
        whitened: The spreads' derivatives in z.
        noise: The variances, which are over 1 for the outliers.
        mean, covariance: Those of z.
        explained: The variance of each quote's signal.
    """

    loadings: Array
    sds: Array
    root: Array
    whitened: Array
    noise: Array
    mean: Array
    covariance: Array
    residuals: Array
    explained: Array

    @property
    def weighted(self) -> Array:
        return self.residuals / self.noise

    @property
    def precisions(self) -> Array:
        return (self.noise - self.explained) / self.noise**2

    def widened(self, quote: Array, added: Array) -> Self:
        own = self.noise[quote]
        gain = added / (own**2 + added * (own - self.explained[quote]))  # Sherman and Morrison
        crossed = self.whitened @ (column := self.covariance @ self.whitened[quote])
        return self._replace(
            noise=self.noise.at[quote].add(added),
            mean=self.mean - gain * self.residuals[quote] * column,
            covariance=self.covariance + gain * jnp.outer(column, column),
            residuals=self.residuals + gain * self.residuals[quote] * crossed,
            explained=self.explained + gain * crossed**2,
        )


class _Turn(NamedTuple):
    """The search's state: the regression at x, and where to go next."""

    x: Array
    found: _Regression
    gradient: Array
    step: Array
    point: Array
    linear: Linear
    unsettled: Array
    turns: Array


@dataclasses.dataclass(frozen=True)
class DateModel:
    """One date's model, inside compiled code. The prior's mean has the coefficients `level`.

    For a member of a joint fit that mean is the common curve.
    In its methods, x holds the standardised log scales, and `linear` is the result of
    `Payments.linearised`.
    """

    names: tuple[str, ...]
    terms: tuple[Term, ...]
    robust: bool
    hyperprior: Hyperprior
    level: Array
    payments: Payments
    covariates: Covariates
    borrowed: Borrowed | None = None

    @property
    def flat(self) -> Array:
        """The coefficients of the prior's mean."""
        return jnp.full(SIZE, self.level)

    def variances(self, x: Array) -> tuple[Array, Array, Array]:
        """The prior covariance of the curve, and the variances of the effects and of the noise."""
        scales, covariates = (
            covariances.named(self.names, self.hyperprior.values(x)),
            self.covariates,
        )
        if self.borrowed is None:
            curve = covariances.curve_covariance(scales)
        else:
            common, shapes, _ = self.borrowed
            curve = covariances.spread_covariance(scales) + scales["spread_like"] ** 2 * shapes
            curve += common @ common.T
        usual = covariances.noise_variances(scales, covariates.durations)
        noise = jnp.where(covariates.real, usual / (covariates.weights + ~covariates.real), 1.0)
        return curve, term_sds(self.terms, scales, jnp) ** 2, noise

    def regress(self, x: Array, linear: Linear) -> _Regression:
        """The posterior at these scales, with its outliers discounted."""
        (rows, targets), (curve, effects, noise) = linear, self.variances(x)
        if self.borrowed is not None:
            targets = targets - self.covariates.design @ self.borrowed.effects
        curve_root, sizes, sds = jnp.linalg.cholesky(curve), jnp.sqrt(effects), jnp.sqrt(noise)
        design = jnp.hstack([rows @ curve_root, self.covariates.design * sizes]) / sds[:, None]
        targets, unit = (targets - rows @ self.flat) / sds, jnp.eye(design.shape[1])
        # In reverse order the root is lower triangular, so the curve has normals of its own.
        root = jnp.flip(whitening(jnp.flip(unit + design.T @ design))[0].T)
        whitened = design @ root
        mean = targets @ whitened
        fit = mean, unit, targets - whitened @ mean, jnp.sum(whitened**2, axis=1)
        loadings = block_diag(curve_root, jnp.diag(sizes))
        found = _Regression(loadings, sds, root, whitened, jnp.ones_like(sds), *fit)
        return discounted(found, self.covariates.real)[0] if self.robust else found

    def coefficients(self, found: _Regression) -> Array:
        """The posterior mean of the curve's coefficients."""
        return self.flat + found.loadings[:SIZE] @ (found.root @ found.mean)

    def score(self, x: Array, found: _Regression) -> tuple[Array, Array]:
        """The gradient of minus the log posterior of x, and the average information."""
        curve, effects, noise = jax.vmap(jax.linearize(self.variances, x)[1])(jnp.eye(len(x)))
        # These are the derivatives of the variances of w and of the noise, which are 1 at x.
        unmix = solve_triangular(found.loadings[:SIZE, :SIZE], jnp.eye(SIZE), lower=True)
        effects, noise = effects / jnp.diag(found.loadings)[SIZE:] ** 2, noise / found.sds**2
        mean, weighted = found.root @ found.mean, found.weighted
        half = found.root @ found.covariance
        squares = half[:SIZE] @ found.root[:SIZE].T + jnp.outer(mean[:SIZE], mean[:SIZE])
        gradient = (
            curve.reshape(len(x), -1) @ (unmix.T @ (jnp.eye(SIZE) - squares) @ unmix).ravel()
            + effects @ (1 - jnp.sum(half * found.root, axis=1) - mean**2)[SIZE:]
            + noise @ (found.precisions - weighted**2)
        )
        # V_i a is u + A d, and V^-1 A is A M^-1 but for the noise. So A itself is not needed.
        u = noise * weighted
        d = jnp.hstack([curve @ (mean[:SIZE] @ unmix) @ unmix.T, effects * mean[SIZE:]])
        both = (u / found.noise) @ found.whitened - d @ found.root
        information = (u / found.noise) @ u.T + d @ d.T - both @ found.covariance @ both.T
        return gradient / 2 + x, information / 2

    def conditions(self, coefficients: Array, x: Array) -> Array:
        """The equations that `search` solves: each is zero at the fit."""
        found = self.regress(x, self.payments.linearised(coefficients, self.covariates))
        return jnp.concatenate([self.coefficients(found) - coefficients, self.score(x, found)[0]])

    def search(self, start: Any = 0.0, learn: Any = True) -> tuple[Array, _Regression]:
        """Return x and the posterior at the fit. Unless it is to `learn`, x stays at its start."""
        least_gain = _TOLERANCE * jnp.minimum((1 + jnp.sum(self.covariates.real)) / _MANY, 1) ** 2

        def turn(last: _Turn) -> _Turn:
            x, linear = last.x + last.step, last.linear
            found = self.regress(x, linear)
            move = self.coefficients(found) - last.point
            moves = jnp.abs(linear[0] @ move)
            excess = jnp.maximum(moves.max() / _LONGEST_MOVE, 1)
            curved = jnp.max(self.covariates.durations * moves**2) > _LINEAR_ENOUGH
            point = last.point + curved * move / excess
            linear = when(curved, lambda: self.payments.linearised(point, self.covariates), linear)

            gradient, information = self.score(x, found)
            secants = [(last.step, gradient - last.gradient)]
            step, gain = scoring_step(
                x, self.hyperprior.log_sds, gradient, information, secants, jnp
            )
            step, unsettled = step * (learn & (excess == 1)), curved | learn & (gain > least_gain)
            return _Turn(x, found, gradient, step, point, linear, unsettled, last.turns + 1)

        x = jnp.zeros(len(self.names)) + start
        linear = self.payments.linearised(self.flat, self.covariates)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.regress, x, linear))
        first = _Turn(x, blank, 0 * x, 0 * x, self.flat, linear, jnp.array(True), jnp.array(0))
        last = while_each(lambda s: s.unsettled & (s.turns < _MOST_TURNS), turn, first)
        return last.x, last.found


@batched(static=3, lapack=True)
def fit_date(*fields: Any) -> tuple[Array, Fitted]:
    """One date's scales and posterior, given the fields of `DateModel`."""
    model = DateModel(*fields)
    x, found = model.search()
    return model.hyperprior.values(x), _fitted(model, found)


@batched(static=3, shared=1, lapack=True)
def fit_member(
    names: tuple[str, ...],
    terms: tuple[Term, ...],
    robust: bool,
    learn: Array,
    start: Array,
    *fields: Any,
) -> tuple[Array, Fitted, Reply]:
    """The same for a member of a joint fit, with what it has learnt of the common curve."""
    model = DateModel(names, terms, robust, *fields)
    x, found = model.search(start, learn)
    curve_root, root = found.loadings[:SIZE, :SIZE], found.root[:SIZE]
    shares = solve_triangular(curve_root, fields[-1].common, lower=True)
    left = root @ found.covariance @ root.T @ shares
    covariance = jnp.eye(SIZE) - shares.T @ (shares - left)
    reply = Reply(root @ found.mean @ shares, covariance, curve_root @ left)
    return model.hyperprior.values(x), _fitted(model, found), reply


def _fitted(model: DateModel, found: _Regression) -> Fitted:
    effects = jnp.zeros(len(model.terms)) if model.borrowed is None else model.borrowed.effects
    loadings = found.loadings @ found.root
    mean = jnp.append(model.flat, effects) + loadings @ found.mean
    root = loadings @ jnp.linalg.cholesky(found.covariance)
    gains = found.whitened @ (loadings[:SIZE] @ found.covariance).T
    gaps, scores = left_out(found.weighted, found.precisions, found.noise - 1)
    per_yield = model.payments.per_yield(mean[:SIZE], model.covariates)
    gains *= (per_yield / (found.noise * found.sds))[:, None]
    return Fitted(mean, root, gains, found.noise > 1, gaps * found.sds, scores)
