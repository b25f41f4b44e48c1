"""One date's estimate by maximum likelihood, the posterior mode or GMM, with its covariances.

With H the Hessian of the loss and S the sum of the outer products of the quotes' scores, they are

    "hessian":   H^-1
    "sandwich":  H^-1 S H^-1   (White, 1982),

each multiplied by n / (n - k) for n quotes and k free parameters.
"""

import itertools
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from termstruct.estimation.least_squares.constraints import Region
from termstruct.estimation.least_squares.quadratic import NOISE_FLOOR, Quadratic, linearise
from termstruct.estimation.likelihood.targets import Date, Target
from termstruct.estimation.problem.measures import Problem
from termstruct.estimation.problem.node_packer import Packed
from termstruct.numerics.bounded import Minimum, descend
from termstruct.numerics.matrices import inverse_root
from termstruct.runtime.kernel import kernel

_TOLERANCE, _MOST_EVALUATIONS = 1e-11, 600
_LEAST_CURVATURE = 0.01  # of the Hessian, relative to the expected information


class Found(NamedTuple):
    """One date's estimate.

    Attributes:
        values: The betas and decays.
        statistic: Twice the loss, which for GMM is the J statistic.
        roots: A square root of each covariance of the betas and log decays.
        expected: Whether the expected information stood in for the Hessian.
    """

    values: Any
    noise: Any
    loglik: Any
    statistic: Any
    roots: Any
    expected: Any
    settled: Any


@kernel(static=1, shared=2, at_once=8, brief=True)
def maximise(
    target: Target,
    region: Region,
    axes: Array,
    packed: Problem | Packed,
    start: Array,
    prior: tuple[Array, Array] | None,
    instruments: Array | None,
) -> Found:
    """Estimate one date from `start`, its least-squares betas and decays.

    `axes` span the moves of the betas that keep the equalities. `instruments` has a row per quote.
    """
    problem, model, (p, free) = packed.unpacked(), target.model, axes.shape
    betas, log_decays = start[:p], jnp.log(start[p:])
    date = Date(problem, betas - axes @ (betas @ axes), axes, prior, None)
    quadratic = linearise(model, problem, model.rate(problem.measure.times, betas, log_decays))
    endless = np.full(free, np.inf)
    low = jnp.concatenate([-endless, region.space.low, np.log([NOISE_FLOOR])])
    high = jnp.concatenate([endless, region.space.high, np.zeros(1)])
    date, best = _minimum(target, date, quadratic, log_decays, instruments, low, high)

    x, blocked = target.unwhitened(date, quadratic, best.x), best.blocked(low, high)
    moving = np.flatnonzero([True] * free + [not fixed for fixed in region.fixed_decays])
    errors = target.errors(date, x)
    roots, expected = _roots(target, date, x, moving, blocked[moving].any())
    to_natural = jax.scipy.linalg.block_diag(axes, jnp.eye(len(log_decays)))[:, moving]
    roots = jnp.pad(to_natural @ roots, ((0, 0), (0, 0), (0, len(start) - len(moving))))
    level = jnp.max(jnp.abs(jnp.where(blocked, 0, best.gradient))) < 0.1
    betas, log_decays, log_noise = target.split(date, x)
    return Found(
        jnp.concatenate([betas, jnp.exp(log_decays)]),
        jnp.sqrt(errors @ errors / problem.size) if target.method == "gmm" else jnp.exp(log_noise),
        jnp.sum(target.pointwise(date, x)),
        2 * best.value,
        roots,
        expected,
        level & jnp.isfinite(best.value) & jnp.isfinite(roots).all(),
    )


def _minimum(
    target: Target,
    date: Date,
    quadratic: Quadratic,
    log_decays: Array,
    instruments: Array | None,
    low: Array,
    high: Array,
) -> tuple[Date, Minimum]:
    """The minimum of the loss in the whitened unknowns, and the date with GMM's final weights."""
    problem, free = date.problem, date.axes.shape[1]
    noise = jnp.sqrt(quadratic.sse / problem.size) + NOISE_FLOOR
    variances = jnp.append(jnp.ones(free), jnp.full(len(log_decays) + 1, 0.5 / problem.size))

    def search(date: Date, log_decays: Array, z: Array | None = None) -> Minimum:
        y = jnp.concatenate([jnp.zeros(free) if z is None else z, log_decays, jnp.log(noise)[None]])
        loss = jax.value_and_grad(
            lambda y: target.loss(date, target.unwhitened(date, quadratic, y))
        )
        limits = low, high, _TOLERANCE, _MOST_EVALUATIONS, range(free, len(y))
        return descend(loss, Minimum.start(y, variances), *limits)[0]

    if date.prior is not None:  # The prior may favour another basin, so it gives starts too.
        centre, sd = (x[len(date.origin) : -1] for x in date.prior)
        corners = np.array(list(itertools.product((-1, 1), repeat=len(centre))))
        starts = jnp.vstack([log_decays, centre, centre + corners * sd])
        ends = jax.lax.map(partial(search, date), starts)
        return date, jax.tree.map(lambda x: x[jnp.argmin(ends.value)], ends)
    if instruments is None:
        return date, search(date, log_decays)

    # The first step of GMM assumes equal variances, and the second estimates them.
    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple]:
        y, errors = state
        raw = instruments.T * (problem.weights > 0)
        whitened = inverse_root((raw * (errors**2 + NOISE_FLOOR**2)) @ raw.T)[0].T @ raw
        weighted = date._replace(instruments=whitened)
        found = search(weighted, y[free:-1], y[:free])
        errors = target.errors(date, target.unwhitened(date, quadratic, found.x))
        return (found.x, errors), (whitened, found)

    first = jnp.pad(log_decays, (free, 1)), jnp.full_like(problem.weights, noise)
    whitened, found = jax.tree.map(lambda x: x[-1], jax.lax.scan(step, first, length=2)[1])
    return date._replace(instruments=whitened), found


def _roots(
    target: Target, date: Date, x: Array, moving: np.ndarray, bound: Array
) -> tuple[Array, Array]:
    """Square roots of the two covariances of the `moving` unknowns, corrected for small samples.

    The flag says whether the expected information replaced the Hessian. It does if the Hessian is
    not safely positive definite, or if a decay is at a `bound`.
    """

    if not len(moving):
        return jnp.zeros((2, 0, 0)), jnp.array(False)

    def at(function: Any) -> Any:
        return lambda own: function(date, x.at[moving].set(own))

    errors, own, size = target.errors(date, x), x[moving], date.problem.size
    slopes = jax.jacfwd(at(target.errors))(own)
    if target.method == "gmm":
        moved = date.instruments @ slopes
        root, expected = _root_of_inverse(moved.T @ moved)[0], jnp.array(False)
        scores = (date.instruments * errors).T @ moved @ root
    else:
        likelihood, noise = target.likelihood, jnp.exp(x[-1])
        penalty = target.penalty_hessian(date, x)[np.ix_(moving, moving)]
        information = likelihood.information * slopes.T @ slopes / noise**2 + penalty
        metric, singular = _root_of_inverse(information)
        # Whitened by the expected information, a sound Hessian is near the identity.
        curvature = jax.hessian(lambda own: -jnp.sum(at(target.pointwise)(own)))(own)
        whitened, identity = metric.T @ (curvature + penalty) @ metric, np.eye(len(own))
        shifted = jnp.stack([whitened, whitened - _LEAST_CURVATURE * identity])
        roots, pivots = jax.vmap(inverse_root)(shifted)
        expected = bound | ~(pivots[1] > 0)
        root = jnp.where(expected, metric, metric @ roots[0])
        pulls = likelihood.irls_weights(errors, noise) * errors / noise**2
        of_prior = jnp.sqrt(jnp.abs(jnp.diag(penalty)))[:, None] * root
        # No score moves along a singular direction, so there the sandwich follows the Hessian.
        unseen = singular * (identity - root.T @ information @ root)
        scores = jnp.vstack([pulls[:, None] * slopes @ root, of_prior, unseen])
    meat = scores.T @ scores
    sandwich = root @ meat @ inverse_root(meat)[0]
    return jnp.sqrt(size / (size - len(own))) * jnp.stack([root, sandwich]), expected


def _root_of_inverse(information: Array) -> tuple[Array, Array]:
    """A root of the inverse, and whether the information is singular, as when a hump's beta is 0.

    A tiny ridge then gives a huge variance. Leaving that direction out would report an
    undetermined parameter as known exactly.
    """
    root, pivot = inverse_root(information * (1 + 1e-13 * np.eye(len(information))))
    return root, pivot < 1e-10
