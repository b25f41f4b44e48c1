"""Small, strictly convex quadratic programmes, by the dual active-set method.

    minimise x' H x / 2 - c' x  subject to  A x >= b

The method (Goldfarb and Idnani, 1983) starts from the unconstrained minimum and adds violated
constraints one at a time. It is exact, whereas an iterative solver would stall on nearly collinear
columns.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from termstruct.numerics.matrices import apply, times

SLACK = 1e-11
"""The largest violation of a constraint that is put down to rounding."""


class _State(NamedTuple):
    x: Array
    worst: Array  # the row that x violates most
    shortfall: Array  # and by how much
    active: Array  # row numbers, or -1; there are never more than there are unknowns
    multipliers: Array
    entering: Array  # the violated row that is being added, or -1
    entering_multiplier: Array
    stuck: Array
    steps: Array


def solve(
    root: Array, linear: Array, rows: Array, floors: Array
) -> tuple[Array, Array, Array, Array]:
    """Minimise x' H x / 2 - linear' x subject to rows @ x >= floors, where root root' = H^-1.

    Returns x, the numbers of the active rows, their Lagrange multipliers, and whether all the
    constraints could be met. Places that no active row takes have the multiplier 0.
    """
    size = len(linear)

    def most_violated(x: Array) -> tuple[Array, Array]:
        missing = floors - sum(column * x[i] for i, column in enumerate(rows.T))
        # On a CPU, these two reductions take a fraction of the time of argmax.
        most = jnp.max(missing)
        return jnp.min(jnp.where(missing == most, jnp.arange(len(floors)), len(floors) - 1)), most

    def unfinished(s: _State) -> Array:
        return (s.shortfall > SLACK / 10) & ~s.stuck & (s.steps < 40 * size)

    def step(s: _State) -> _State:
        entering, used = jnp.where(s.entering < 0, s.worst, s.entering), s.active >= 0
        missing = floors[entering] - jnp.sum(rows[entering] * s.x)
        normal = apply(root.T, rows[entering])
        active_normals = jnp.where(used[:, None], times(rows[s.active], root), 0.0)
        dual_step, primal_step = _split(normal, active_normals)
        curvature = jnp.sum(primal_step**2)
        can_move = curvature > 1e-20 * jnp.sum(normal**2)
        full = jnp.where(can_move, missing / curvature, jnp.inf)
        ratios = jnp.where(used & (dual_step > 0), s.multipliers / dual_step, jnp.inf)
        length = jnp.minimum(full, jnp.min(ratios))
        stuck = ~jnp.isfinite(length)
        length = jnp.where(stuck, 0.0, length)
        # Either the entering row is met, or first an active row's multiplier reaches zero.
        met = (full <= jnp.min(ratios)) & ~stuck
        slot = (jnp.arange(size) == jnp.where(met, jnp.argmin(used), jnp.argmin(ratios))) & ~stuck
        multiplier = s.entering_multiplier + length
        x = s.x + jnp.where(can_move, length, 0.0) * apply(root, primal_step)
        return _State(
            x,
            *most_violated(x),
            jnp.where(slot, jnp.where(met, entering, -1), s.active),
            jnp.where(slot, jnp.where(met, multiplier, 0.0), s.multipliers - length * dual_step),
            jnp.where(met, -1, entering),
            jnp.where(met, 0.0, multiplier),
            stuck,
            s.steps + 1,
        )

    none, zero = jnp.array(-1), jnp.zeros(())
    x = apply(root, apply(root.T, linear))
    empty = jnp.full(size, none), jnp.zeros(size)
    start = _State(x, *most_violated(x), *empty, none, zero, zero > 0, none)
    end = jax.lax.while_loop(unfinished, step, start)
    return end.x, end.active, end.multipliers * (end.active >= 0), end.shortfall <= SLACK


def differentiable(hessian: Array, linear: Array, rows: np.ndarray, floors: np.ndarray) -> Array:
    """The solution, with the derivatives that it has while the same rows stay active."""
    held, size = jax.lax.stop_gradient((hessian, linear)), len(linear)
    root = jax.scipy.linalg.solve_triangular(
        jnp.linalg.cholesky(held[0]), jnp.eye(size), lower=True
    )
    _, places, multipliers, _ = solve(root.T, held[1], jnp.asarray(rows), jnp.asarray(floors))
    active = jnp.zeros(len(floors)).at[places].add(multipliers) > 0
    binding = active[:, None] * rows
    system = jnp.block([[hessian, binding.T], [binding, jnp.diag(1.0 * ~active)]])
    return jnp.linalg.solve(system, jnp.concatenate([linear, active * floors]))[:size]


def _split(vector: Array, normals: Array) -> tuple[Array, Array]:
    """Return a and r such that vector = a @ normals + r, with r orthogonal to every normal."""

    def orthonormalise(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, combinations = state  # basis = combinations @ normals
        rest, combination = normals[i], jnp.eye(len(normals))[i]
        for _ in range(2):  # one pass of Gram-Schmidt is not enough for nearly parallel rows
            overlap = apply(basis, rest)
            rest -= apply(basis.T, overlap)
            combination -= apply(combinations.T, overlap)
        length = jnp.linalg.norm(rest)
        scale = jnp.where(length > 0, 1 / length, 0.0)
        return basis.at[i].set(rest * scale), combinations.at[i].set(combination * scale)

    blank = jnp.zeros_like(normals)
    basis, combinations = jax.lax.fori_loop(0, len(normals), orthonormalise, (blank, blank))
    overlap = apply(basis, vector)
    residual = vector - apply(basis.T, overlap)
    return apply(combinations.T, overlap), residual - apply(basis.T, apply(basis, residual))
