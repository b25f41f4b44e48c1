"""The global least-squares search for one date.

1. Linearise the errors around a rough pilot curve (see `quadratic.py`).
2. Score a grid of log decays, and run Newton's method from its best basins (see `projection.py`).
3. Linearise again at the best point and repeat, until it solves the exact problem.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from termstruct.estimation import huber
from termstruct.estimation.least_squares import projection
from termstruct.estimation.least_squares.constraints import Region
from termstruct.estimation.least_squares.criterion import Criterion
from termstruct.estimation.least_squares.projection import Point, SearchSpace
from termstruct.estimation.least_squares.quadratic import SHRINKAGE, Quadratic, linearise
from termstruct.estimation.problem.measures import FlowMeasure, Problem
from termstruct.estimation.problem.node_packer import Packed
from termstruct.numerics import ldl
from termstruct.numerics.active_set import SLACK
from termstruct.numerics.matrices import inverse_root
from termstruct.numerics.stragglers import while_each
from termstruct.runtime.batched import batched

# tests/estimation/test_search.py checks these against a far longer search.
GRID = 48
STARTS_PER_DECAY = 6
STEPS = 3

SETTLED = 1e-9
"""Fitting stops once a round moves the quotes' rates by less than this."""

GOOD_ENOUGH = 1e-6
"""A fit that still moves by more than this (0.01 bp) after its last round has not converged."""

_FIRST_RADIUS = 0.3  # in log decays


class Solution(NamedTuple):
    """One date's fit.

    Attributes:
        value: The objective.
        slope: The derivative of its logarithm in each log decay, as the betas are refitted.
        log_decay_errors: The standard error of each log decay, with the other decays held fixed.
        scores: Each error divided by the robust scale, or None under the squared loss.
        feasible: Whether the inequality constraints hold.
    """

    betas: Array
    log_decays: Array
    value: Array
    slope: Array
    log_decay_errors: Array
    scores: Array | None
    converged: Array
    feasible: Array


@batched(static=1, shared=1, at_once=32, brief=True)
def search(criterion: Criterion, region: Region, packed: Problem | Packed) -> Solution:
    """Fit a date under the bounds on the decays and the equality constraints."""
    problem = packed.unpacked().with_gram()
    model, space = criterion.model, region.on_date(problem.anchor)
    sizes = tuple(1 if fixed else GRID for fixed in region.fixed_decays)
    moving = sum(size > 1 for size in sizes)

    def explore(rates: Array) -> tuple[Point, Array]:
        quadratic = criterion.around(problem, rates)
        axes, grid, ridge = projection.grid_scores(model, quadratic, space, sizes, problem.tenors)
        cells = projection.basins(grid, STARTS_PER_DECAY * moving or 1)
        starts = [axis[cell] for axis, cell in zip(axes, cells, strict=True)]
        radius = jnp.array(_FIRST_RADIUS)
        points = projection.polish(model, quadratic, space, starts, ridge, radius, STEPS)
        winner = jnp.argmin(points[0].value)
        return jax.tree.map(lambda x: x[winner][None], points)

    def explore_again(rates: Array, _: None) -> tuple[Array, tuple[Array, tuple[Point, Array]]]:
        found = explore(rates)
        value = criterion.value(problem, *_parameters(found[0]))
        return _rates(criterion, problem, found[0]), (value, found)

    if criterion.robust:
        # A robust fit learns which quotes to down-weight as it goes, which can change the basin.
        values, passes = jax.lax.scan(explore_again, pilot(criterion, problem), length=4)[1]
        chosen = jnp.argmin(jnp.nan_to_num(values, nan=jnp.inf))
        start = jax.tree.map(lambda x: x[chosen], passes)
    else:
        start = explore(pilot(criterion, problem))
    best, moved = _finish(criterion, problem, space, *start)

    betas, log_decays = _parameters(best)
    rows, floors = region.inequalities(model, problem.anchor, log_decays)
    sse = best.sse[0]
    curvature = jnp.concatenate([row[-1] for row in best.hessian])
    return Solution(
        betas,
        log_decays,
        criterion.value(problem, betas, log_decays),
        2 * jnp.concatenate(best.gradient) / sse,
        jnp.sqrt(sse / criterion.dof(problem) / jnp.maximum(curvature, 1e-300)),
        scores(criterion, problem, _rates(criterion, problem, best)),
        moved < GOOD_ENOUGH,
        jnp.all(rows @ betas >= floors - SLACK),
    )


def pilot(criterion: Criterion, problem: Problem) -> Array:
    """Rates at the nodes that price the quotes roughly, so that errors are nearly linear there."""
    model, size = criterion.model, len(problem.measure.times)
    flat = jnp.full(size, problem.level)
    if problem.is_linear(model) and not criterion.robust:
        return problem.observed
    if not isinstance(problem.measure, FlowMeasure):
        # Each quote is met exactly, so a robust fit starts with equal weights.
        def meet(_: Array, rates: Array) -> Array:
            at = linearise(model, problem, rates)
            return rates - at.gradient / jnp.where(at.gram > 0, at.gram, 1.0)

        return jax.lax.fori_loop(0, 3, meet, flat)

    basis = chebyshev.chebvander(chebyshev.chebpts1(size), 7)  # polynomials in log time
    roughness = 1e-6 * np.diag(np.arange(8.0) ** 4)

    def improve(_: Array, weights: Array) -> Array:
        at = linearise(model, problem, flat + basis @ weights)
        penalty = at.unit * roughness
        hessian = basis.T @ at.gram @ basis + penalty
        gradient = basis.T @ at.gradient + penalty @ weights
        root = inverse_root(hessian)[0]
        return weights - root @ (gradient @ root)

    return flat + basis @ jax.lax.fori_loop(0, 2, improve, jnp.zeros(8))


def scores(criterion: Criterion, problem: Problem, rates: Array) -> Array | None:
    """Each error in units of the robust scale, if the loss is robust."""
    if not criterion.robust:
        return None
    errors = problem.errors(criterion.model, rates)
    return errors / huber.scale(errors, criterion.dof(problem))


def distance(quadratic: Quadratic, rates: Array) -> Array:
    """The root mean square move of the fitted quotes from the quadratic's centre, as a rate."""
    change = rates - quadratic.centre
    return jnp.sqrt(jnp.abs(change @ quadratic.weigh(change)) / quadratic.unit)


def _finish(
    criterion: Criterion, problem: Problem, space: SearchSpace, best: Point, radius: Array
) -> tuple[Point, Array]:
    """Linearise again at each new best point, so that the result solves the exact problem."""
    rounds = 200 if criterion.robust else 40

    def unsettled(state: tuple[Point, Array, Array, Array]) -> Array:
        *_, moved, done = state
        return (moved > SETTLED) & (done < rounds)

    def advance(state: tuple[Point, Array, Array, Array]) -> tuple[Point, Array, Array, Array]:
        best, radius, _, done = state
        quadratic = criterion.around(problem, _rates(criterion, problem, best))
        ridge = SHRINKAGE * quadratic.at(quadratic.centre)
        best, radius = projection.polish(
            criterion.model, quadratic, space, best.decays, ridge, radius, 2
        )
        # A round whose steps were all rejected moves nothing, yet has not converged. So the gain
        # that the next Newton step predicts counts as movement too.
        radius = jnp.maximum(radius, 1e-7)
        gain = -ldl.dot(best.gradient, projection.newton_step(best, space, radius))[0]
        ahead = jnp.sqrt(jnp.maximum(gain - 1e-10 * best.sse[0], 0) / quadratic.unit)
        moved = distance(quadratic, _rates(criterion, problem, best))
        return best, radius, jnp.maximum(moved, ahead), done + 1

    start = best, radius, jnp.array(jnp.inf), jnp.array(0)
    best, _, moved, _ = while_each(unsettled, advance, start)
    return best, moved


def _parameters(point: Point) -> tuple[Array, Array]:
    return jnp.concatenate(point.betas), jnp.concatenate(point.decays)


def _rates(criterion: Criterion, problem: Problem, point: Point) -> Array:
    return criterion.model.rate(problem.measure.times, *_parameters(point))
