"""Variable projection (Golub and Pereyra, 1973): search over the log decays alone.

At given decays the rates are X betas, where the columns of X are the loadings at the nodes. The
best betas then solve the ridge regression

    (X' G X + ridge J) betas = X' y,

subject to any equality constraints. G and y are the `gram` and `xty` of a `Quadratic`, and J is the
identity with a zero for the level. What is left is a function of the log decays, which is scored on
a grid and then minimised by a trust-region Newton method.

Small vectors and matrices are lists of arrays, so that each operation covers all starts at once.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from termstruct.array_types import Floats
from termstruct.curves.factor.formula import FactorModel
from termstruct.estimation.least_squares.quadratic import SHRINKAGE, Quadratic, objective
from termstruct.numerics import ldl

_COARSE = 3  # the coarse grid takes every third cell along each axis


class SearchSpace(NamedTuple):
    """Where a date's parameters may lie: low <= log decays <= high, and rows @ betas = values."""

    low: Any
    high: Any
    rows: Any
    values: Any

    def free_axes(self) -> Floats:
        """Orthonormal columns that span the moves of the betas that keep the equalities."""
        return scipy.linalg.null_space(self.rows) if len(self.rows) else np.eye(self.rows.shape[1])


class Point(NamedTuple):
    """Log decays with their best betas, and half the gradient and Hessian of the SSE there.

    `decays` holds the logs, and `value` the objective. Each array has one entry per start.
    """

    decays: list[Array]
    betas: list[Array]
    sse: Array
    value: Array
    gradient: list[Array]
    hessian: list[list[Array]]


def _normal_equations(
    gram: list[list[Array]], xty: list[Array], ridge: Array, unit: Array, space: SearchSpace
) -> tuple[ldl.Factors, list[Any]]:
    """Factorise the ridge regression for the betas, bordered by the equality constraints."""
    rows: list[list[Any]] = [
        [x + ridge if i == j > 0 else x for j, x in enumerate(row)] for i, row in enumerate(gram)
    ]
    # A penalty that is zero on the constraints changes no solution, and keeps the pivots
    # away from zero when the quotes alone do not determine a beta.
    for row, value in zip(space.rows, space.values, strict=True):
        rows = [[x + unit * row[i] * row[j] for j, x in enumerate(r)] for i, r in enumerate(rows)]
        xty = [x + unit * row[i] * value for i, x in enumerate(xty)]
    rows += [[*row, *[0.0] * (k + 1)] for k, row in enumerate(space.rows)]
    return ldl.factorise(rows), [*xty, *space.values]


def grid_scores(
    model: FactorModel,
    quadratic: Quadratic,
    space: SearchSpace,
    sizes: tuple[int, ...],
    tenors: Array | None = None,
) -> tuple[list[Array], Array, Array]:
    """Score a grid of log decays. Returns its axes, the scores, and the ridge that they use.

    With `tenors` that all the dates of a chunk share, they share the loadings too.
    """
    quadratic = quadratic.on(tenors)
    axes = [jnp.linspace(space.low[a], space.high[a], size) for a, size in enumerate(sizes)]
    columns = model.loadings(quadratic.times, [axis[:, None] for axis in axes])
    weighed = [quadratic.weigh(column) for column in columns]
    owners = model.owners

    def on_grid(values: Array, *along: int | None) -> Array:
        return values.reshape([size if a in along else 1 for a, size in enumerate(sizes)])

    def product(i: int, j: int) -> Array:
        a, b = owners[i], owners[j]
        if a is None or b is None or a == b:
            return on_grid(jnp.sum(columns[i] * weighed[j], axis=-1), a, b)
        return on_grid(weighed[i] @ columns[j].T if a < b else weighed[j] @ columns[i].T, a, b)

    gram = [[product(i, j) for j in range(i + 1)] for i in range(len(columns))]
    xty = [on_grid(x @ quadratic.xty, a) for x, a in zip(columns, owners, strict=True)]
    at_zero = quadratic.at(jnp.zeros_like(quadratic.centre))

    def misfits(ridge: Array, step: int) -> Array:
        """The SSE plus the ridge's penalty, at every `step`-th cell along each axis."""
        cells = (slice(None, None, step),) * len(sizes)
        left, right = jax.tree.map(lambda x: x[cells], (gram, xty))
        factors, right = _normal_equations(left, right, ridge, quadratic.unit, space)
        # The penalty on the equalities, which is zero where they hold, has this constant term.
        return at_zero + quadratic.unit * jnp.sum(space.values**2) - factors.form(right, right)

    # The ridge is proportional to the SSE, and a wrong ridge ranks the basins wrongly. So a coarse
    # grid first estimates the SSE, using the ridge that errors of 1 bp would give.
    least = jnp.nanmin(misfits(SHRINKAGE * 1e-8 * quadratic.unit, _COARSE))
    ridge = SHRINKAGE * jnp.maximum(least, 1e-8 * quadratic.unit)
    return axes, misfits(ridge, 1), ridge


def basins(scores: Array, starts: int) -> list[Array]:
    """The cells of the lowest basins of a grid, as an array of indices for each axis.

    The best cells all lie in one valley, so they would waste starts. These are the local minima
    of the grid's profile along each axis.
    """
    scores = jnp.where(jnp.isnan(scores), jnp.inf, scores)
    axes = [a for a, size in enumerate(scores.shape) if size > 1] or [0]
    found = []
    for a in axes:
        profile = _least(scores, *(b for b in range(scores.ndim) if b != a))
        padded = jnp.pad(profile, 1, constant_values=jnp.inf)
        dips = (profile <= padded[:-2]) & (profile <= padded[2:])
        # Spare starts go to the best slices that are not local minima.
        low = _least(profile, 0)
        high = -_least(-jnp.where(profile < jnp.inf, profile, low), 0)
        rank = (low - profile) / (high - low + 1e-300) - 2 * ~dips
        best = jax.lax.top_k(rank.astype(jnp.float32), min(starts // len(axes), len(rank)))[1]
        slices = jnp.moveaxis(jnp.take(scores, best, axis=a, mode="clip"), a, 0)
        # The first cell of each slice that attains its minimum, found faster than by argmin.
        lowest = slices.reshape(len(best), -1) <= profile[best, None]
        places = jnp.arange(lowest.shape[1], dtype=jnp.int32)
        rest = _least(jnp.where(lowest, places, places[-1]), 1)
        cell = list(jnp.unravel_index(rest, slices.shape[1:])) if scores.ndim > 1 else []
        found.append([*cell[:a], best, *cell[a:]])
    return [jnp.concatenate(indices) for indices in zip(*found, strict=True)]


def _least(values: Array, *axes: int) -> Array:
    """The minimum along these axes. A long axis is folded first, which a CPU does far faster."""
    for axis in axes:
        while values.shape[axis] > 12 and values.shape[axis] % 2 == 0:
            values = jnp.minimum(*jnp.split(values, 2, axis))
    return jnp.min(values, axes)


def evaluate(
    model: FactorModel,
    quadratic: Quadratic,
    space: SearchSpace,
    decays: Sequence[Array],
    ridge: Array,
) -> Point:
    """The best betas at these log decays, with the derivatives of the SSE as the betas follow."""
    owners = model.owners
    ones = [jnp.ones_like(x) for x in decays]

    def loadings(at: Sequence[Array]) -> list[Array]:
        return model.loadings(quadratic.times, [x[:, None] for x in at])

    # Each loading has one decay, so one forward pass differentiates each by its own.
    (columns, firsts), (_, seconds) = jax.jvp(
        lambda at: jax.jvp(loadings, (at,), (ones,)), (list(decays),), (ones,)
    )
    weighed = [quadratic.weigh(column) for column in columns]

    def inner(x: Array, y: Array) -> Array:
        return jnp.sum(x * y, axis=-1)

    gram = [[inner(x, y) for y in weighed[: i + 1]] for i, x in enumerate(columns)]
    xty = [inner(x, quadratic.xty) for x in columns]
    factors, xty = _normal_equations(gram, xty, ridge, quadratic.unit, space)
    betas = factors.solve(xty)[: len(columns)]

    def combine(parts: Sequence[Array], decay: int | None = None) -> Array:
        chosen = [i for i, owner in enumerate(owners) if decay is None or owner == decay]
        return ldl.dot([betas[i][:, None] for i in chosen], [parts[i] for i in chosen])

    residual = combine(weighed) - quadratic.xty
    change = combine(columns) - quadratic.centre
    sse = quadratic.sse + inner(change, residual + quadratic.gradient)
    sse = jnp.maximum(sse, 0) + quadratic.floor
    value = objective(sse, betas)

    axes = range(len(decays))
    moves = [combine(firsts, a) for a in axes]
    couplings = [
        [
            inner(weighed[i], moves[a]) + (inner(residual, firsts[i]) if owner == a else 0.0)
            for i, owner in enumerate(owners)
        ]
        + [0.0] * len(space.values)
        for a in axes
    ]
    hessian = [
        [
            inner(moves[b], quadratic.weigh(moves[a]))
            + (inner(residual, combine(seconds, a)) if a == b else 0.0)
            - factors.form(couplings[a], couplings[b])
            for b in range(a + 1)
        ]
        for a in axes
    ]
    gradient = [inner(residual, move) for move in moves]
    return Point(list(decays), betas, sse, jnp.where(value > 0, value, jnp.inf), gradient, hessian)


def newton_step(point: Point, space: SearchSpace, radius: Array) -> list[Array]:
    """A damped Newton step in the log decays, about `radius` long at most."""
    free = [
        ~(((x <= space.low[a]) & (g >= 0)) | ((x >= space.high[a]) & (g <= 0)))
        for a, (x, g) in enumerate(zip(point.decays, point.gradient, strict=True))
    ]
    gradient = [jnp.where(f, g, 0.0) for f, g in zip(free, point.gradient, strict=True)]
    hessian = [
        [jnp.where(free[a] & free[b], h, point.sse * (a == b)) for b, h in enumerate(row)]
        for a, row in enumerate(point.hessian)
    ]
    lowest = _lowest_eigenvalue(hessian)
    # Shift the Hessian just enough that no eigenvalue lets the step exceed the radius.
    least = jnp.sqrt(ldl.dot(gradient, gradient)) / radius + 1e-12 * point.sse

    def solve(shift: Array) -> list[Array]:
        rows = [[h + shift * (a == b) for b, h in enumerate(r)] for a, r in enumerate(hessian)]
        return ldl.factorise(rows).solve([-g for g in gradient])

    # That shift is too cautious in a narrow valley, so the plain step is tried first.
    plain = solve(2 * jnp.maximum(-lowest, 0) + 1e-12 * point.sse)
    damped = solve(jnp.maximum(least - lowest, 0))
    fits = ldl.dot(plain, plain) <= radius**2
    return [jnp.where(fits, x, y) for x, y in zip(plain, damped, strict=True)]


def _lowest_eigenvalue(rows: list[list[Array]]) -> Array:
    """Exact for one or two decays, and a lower bound for more (Wolkowicz and Styan, 1980)."""
    size = len(rows)
    mean = sum(row[-1] for row in rows) / size
    variance = sum((row[-1] - mean) ** 2 + 2 * ldl.dot(row[:-1], row[:-1]) for row in rows) / size
    return mean - jnp.sqrt(variance * (size - 1))


def polish(
    model: FactorModel,
    quadratic: Quadratic,
    space: SearchSpace,
    decays: Sequence[Array],
    ridge: Array,
    radius: Array,
    steps: int,
) -> tuple[Point, Array]:
    """Take `steps` Newton steps from each start. Returns the best points and their trust radii."""
    at = functools.partial(evaluate, model, quadratic, space)

    def step(_: Array, state: tuple[Point, list[Array], Array, Array]) -> tuple:
        best, trial_decays, ridge, radius = state
        trial = at(trial_decays, ridge)
        moved = [x - y for x, y in zip(trial.decays, best.decays, strict=True)]
        length = jnp.sqrt(ldl.dot(moved, moved))
        # The allowance lets Newton finish where the gain is lost in rounding.
        better = trial.value <= best.value * (1 + 1e-10)
        radius = jnp.where(better, jnp.maximum(radius, 2 * length), jnp.maximum(length / 4, 1e-9))
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, best)
        move = newton_step(best, space, radius)
        ahead = [
            jnp.clip(x + jnp.nan_to_num(move[a]), space.low[a], space.high[a])
            for a, x in enumerate(best.decays)
        ]
        return best, ahead, SHRINKAGE * best.sse, radius

    # The first pass of the loop evaluates the starts, so that its body is compiled just once.
    ones = jnp.ones_like(decays[0])
    unknown = jnp.inf * ones
    hessian = [[unknown] * (a + 1) for a in range(len(decays))]
    betas, gradient = [unknown] * len(model.betas), [unknown] * len(decays)
    blank = Point(list(decays), betas, unknown, unknown, gradient, hessian)
    state = (blank, list(decays), ridge * ones, radius * ones)
    best, _, _, radius = jax.lax.fori_loop(0, steps + 1, step, state)
    return best, radius
