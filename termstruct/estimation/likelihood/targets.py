"""The loss functions of maximum likelihood, the posterior mode and GMM, for one date.

The unknowns are x = (the betas' free coordinates, the log decays, the log noise). With weighted
errors e(x), the losses are

    ml:   -sum of log p(e | noise) + wall
    map:  -sum of log p(e | noise) - log prior
    gmm:  |Z e|^2 / 2 + wall,

where the rows of Z are the whitened instruments, and the wall is a penalty on betas beyond WALL.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from termstruct.curves.factor.formula import FactorModel
from termstruct.estimation.least_squares.constraints import BETA_BOUNDS
from termstruct.estimation.least_squares.quadratic import NOISE_FLOOR, Quadratic
from termstruct.estimation.likelihood.distribution import Likelihood
from termstruct.estimation.problem.measures import Problem
from termstruct.numerics import ldl
from termstruct.numerics.matrices import apply, times

COVARIANCES = ("hessian", "sandwich")

WALL = BETA_BOUNDS[1] - 0.1
"""Betas beyond this size are penalised steeply, since they can diverge where two decays meet."""

_WALL_WIDTH = 0.01


def is_held(betas: Any) -> Any:
    """Which betas are at the wall. The loss is so flat there that a search may stop just short."""
    return abs(betas) > WALL - _WALL_WIDTH / 10


class Date(NamedTuple):
    """One date's inputs.

    Attributes:
        origin, axes: betas = origin + axes @ free coordinates, which meets the equalities.
        prior: The prior's means and standard deviations, for the posterior mode.
        instruments: For GMM, one row per moment, already multiplied by a root of the weight matrix.
        held: For each beta, 1 or -1 if the search expects it to rest on that wall, and otherwise 0.
    """

    problem: Problem
    origin: Any
    axes: Any
    prior: Any
    instruments: Any
    held: Any


@dataclasses.dataclass(frozen=True)
class Target:
    """A model, a likelihood and "ml", "map" or "gmm". Compiled code is specialised on it."""

    model: FactorModel
    likelihood: Likelihood
    method: str

    def split(self, date: Date, x: Array) -> tuple[Array, Array, Array]:
        """The betas, log decays and log noise."""
        free = date.axes.shape[1]
        return date.origin + apply(date.axes, x[:free]), x[free:-1], x[-1]

    def errors(self, date: Date, x: Array) -> Array:
        """The weighted errors."""
        rates = self.model.rate(date.problem.measure.times, *self.split(date, x)[:2])
        return date.problem.errors(self.model, rates)

    def pointwise(self, date: Date, x: Array) -> Array:
        """Each error's log likelihood."""
        return self.likelihood.pointwise(date.problem, self.errors(date, x), jnp.exp(x[-1]))

    def penalty(self, date: Date, x: Array) -> Array:
        """Minus the log prior for "map", and otherwise the penalty on betas beyond WALL."""
        betas = self.split(date, x)[0]
        if date.prior is None:
            return jnp.sum((jnp.maximum(jnp.abs(betas) - WALL, 0) / _WALL_WIDTH) ** 2)
        values = jnp.concatenate([betas, x[date.axes.shape[1] :]])
        return 0.5 * jnp.sum(((values - date.prior[0]) / date.prior[1]) ** 2)

    def penalty_hessian(self, date: Date, x: Array) -> Array:
        """The Hessian of the penalty. A beta that has all but reached the wall counts as on it."""
        p = len(date.origin)
        if date.prior is None:
            held = 2 * is_held(self.split(date, x)[0]) / _WALL_WIDTH**2
            precisions = jnp.pad(held, (0, len(x) - date.axes.shape[1]))
        else:
            precisions = date.prior[1] ** -2.0
        of_betas = (date.axes.T * precisions[:p]) @ date.axes
        return jax.scipy.linalg.block_diag(of_betas, jnp.diag(precisions[p:]))

    def loss(self, date: Date, x: Array) -> Array:
        """Minus the log likelihood or log posterior, or half the J statistic."""
        if self.method == "gmm":
            moments = date.instruments @ self.errors(date, x)
            return 0.5 * jnp.sum(moments**2) + self.penalty(date, x)
        return self.penalty(date, x) - jnp.sum(self.pointwise(date, x))

    def unwhitened(self, date: Date, quadratic: Quadratic, y: Array) -> Array:
        """The unknowns x at the optimiser's point y.

        In y, the betas are measured in standard errors from their least-squares values at y's
        decays. The optimiser then need not crawl along the valley in which betas and decays offset
        each other. Nor need it crawl along the wall, since a held beta is measured from there.
        """
        p, free = date.axes.shape
        if not free:
            return y
        variance = quadratic.sse / date.problem.size + NOISE_FLOOR**2
        columns = jnp.stack(self.model.loadings(quadratic.times, y[free:-1]))
        walls = WALL * date.held, jnp.where(date.held, _WALL_WIDTH / 2**0.5, 10 * WALL)
        centre, sd = (x[:p] for x in date.prior or walls)
        left, axes = times(date.axes.T, columns), date.axes.T / sd
        hessian = times(quadratic.weigh(left), left.T) / variance + times(axes, axes.T)
        rest = quadratic.xty - quadratic.weigh(apply(columns.T, date.origin))
        xty = apply(left, rest) / variance + apply(axes, (centre - date.origin) / sd)
        coordinates = ldl.factorise(list(hessian)).solve(list(xty), list(y[:free]))
        return jnp.concatenate([jnp.stack(coordinates), y[free:]])
