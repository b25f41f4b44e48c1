"""A local minimum of a badly scaled function, by rounds of BFGS inside compiled code.

Each round descends, and then measures the Hessian by differences of the gradient, which
preconditions the next round. Without that, variables whose scales differ by many orders of
magnitude would take thousands of steps. One loop makes the trial steps and the differences alike,
so the objective is traced once. BFGS and Wolfe's conditions are in Nocedal and Wright (2006).
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_EVALUATIONS = 150  # the most that one descent may use
_NUDGE = 1e-3  # the step of the differences, as a share of a column of the basis
_RIDGE = 0.1  # this limits the steps along directions in which the objective is flat
_LONGEST_STEP = 2.0


class Round(NamedTuple):
    """Where a search stands after a round.

    Attributes:
        value: The objective at `x`. It is inf if the search could not start.
        basis: The columns along which the Hessian was measured.
        curvature: The Hessian in that basis.
        slope: The norm of the gradient, in coordinates in which the Hessian is the identity.
    """

    x: Any
    value: Any
    basis: Any
    curvature: Any
    slope: Any


class _Descent(NamedTuple):
    """BFGS in coordinates w, where x moves by basis w. The next trial is `length` x `direction`.

    The line search has found the length `short` too short, and `long` too long.
    """

    x: Array
    value: Array
    gradient: Array
    inverse_hessian: Array
    direction: Array
    length: Array
    short: Array
    long: Array
    evaluations: Array
    finished: Array


def whitening(curvature: Any, basis: Any, ridge: float, xp: ModuleType = np) -> Any:
    """Return T such that the Hessian, which is `curvature` in `basis`, is the identity in basis T.

    Negative eigenvalues are reflected, and `ridge` is added to the diagonal of the Hessian in x.
    The root is the symmetric one, so it keeps blocks apart and ignores the eigenvectors' signs.
    """
    sizes, axes = xp.linalg.eigh((curvature + curvature.T) / 2)
    sizes, axes = xp.linalg.eigh(axes * xp.abs(sizes) @ axes.T + ridge * basis.T @ basis)
    return axes / xp.sqrt(xp.maximum(sizes, 1e-15 * sizes.max())) @ axes.T


def local_minimum(
    objective: Callable[[Array], Array], start: Array, free: Array, rounds: Array
) -> Round:
    """Search from `start`, for at most this many rounds. With 0, only evaluate the objective.

    The objective depends on the first `free` variables alone, so that one compilation serves
    problems of any smaller size. It may be NaN where it is not defined.
    """
    eye = jnp.eye(len(start))

    def one_round(state: tuple) -> tuple:
        last, gradient, basis, done, _ = state

        def probes(now: _Descent) -> Array:
            return jnp.where(jnp.isfinite(now.value) & (rounds > 0), 2 * free, 0)

        def evaluate(inner: tuple[_Descent, Array, Array]) -> tuple[_Descent, Array, Array]:
            now, probed, curvature = inner
            nudge = eye[probed // 2] * (1 - 2 * (probed % 2))
            x = now.x + basis @ jnp.where(now.finished, _NUDGE * nudge, now.length * now.direction)
            value, slope = jax.value_and_grad(objective)(x)
            valid = jnp.isfinite(value) & jnp.isfinite(slope).all()
            value, slope = jnp.where(valid, value, jnp.inf), jnp.where(valid, slope, 0) @ basis
            curvature += now.finished * jnp.outer(nudge, slope) / (2 * _NUDGE)
            later = _choose(now.finished, now, _advance(now, x, value, slope, basis))
            return later, probed + now.finished, curvature

        # The first trial is of at most unit length. The first round knows no gradient, so its
        # descent evaluates the start and ends.
        zero, length = jnp.zeros(()), 1 / jnp.maximum(jnp.linalg.norm(gradient), 1)
        line = -gradient, length, zero, zero + jnp.inf
        first = _Descent(last.x, last.value, gradient, eye, *line, 0 * done, jnp.array(False))
        now, _, curvature = jax.lax.while_loop(
            lambda inner: ~inner[0].finished | (inner[1] < probes(inner[0])),
            evaluate,
            (first, 0 * done, 0 * eye),
        )
        turn = whitening(curvature, basis, _RIDGE, jnp)
        gradient = now.gradient @ turn
        slope = jnp.linalg.norm(gradient)
        going = (done < rounds) & (slope > 1e-5) & (last.value - now.value > 1e-7)
        found = Round(now.x, now.value, basis, curvature, slope)
        return found, gradient, basis @ turn, done + 1, going

    blank = Round(start, jnp.array(jnp.inf, float), eye, eye, jnp.zeros(()))
    state = blank, jnp.zeros_like(start), 0.01 * eye, 0 * rounds, jnp.array(True)
    return jax.lax.while_loop(lambda state: state[-1], one_round, state)[0]


def _advance(old: _Descent, x: Array, value: Array, gradient: Array, basis: Array) -> _Descent:
    """Move to the trial point if it meets Wolfe's conditions, and otherwise try another length."""
    before, after = old.gradient @ old.direction, gradient @ old.direction
    gain, evaluations = old.value - value, old.evaluations + 1
    # The last steps gain less than the objective's rounding error, so that much is forgiven.
    lower = gain >= -1e-4 * old.length * before - 1e-14 * jnp.abs(old.value)
    lower &= jnp.isfinite(value)
    longest = _LONGEST_STEP / jnp.max(jnp.abs(basis @ old.direction))
    spent = evaluations >= _EVALUATIONS
    # Once the step is bracketed tightly, as at a kink, a steep slope no longer rejects it.
    room = jnp.minimum(old.long, longest) > 1.5 * old.length
    too_short = lower & (after < 0.9 * before) & room & ~spent

    s, y = old.length * old.direction, gradient - old.gradient
    curved = s @ y > 1e-10 * jnp.linalg.norm(s) * jnp.linalg.norm(y)
    ratio, pulled = curved / jnp.where(curved, s @ y, 1.0), old.inverse_hessian @ y
    cross = jnp.outer(s, (1 + ratio * y @ pulled) * s / 2 - pulled)
    inverse = old.inverse_hessian + ratio * (cross + cross.T)
    direction = -inverse @ gradient
    length = jnp.minimum(1, _LONGEST_STEP / jnp.max(jnp.abs(basis @ direction)))
    finished = spent | (before == 0) | (gain < 1e-9) | (-gradient @ direction < 1e-13)
    line = direction, length, 0 * length, length + jnp.inf
    moved = _Descent(x, value, gradient, inverse, *line, evaluations, finished)

    short = jnp.where(too_short, old.length, old.short)
    long = jnp.where(too_short, old.long, old.length)
    length = jnp.where(short > 0, jnp.sqrt(short * long), long / 4)
    length = jnp.where(jnp.isinf(long), jnp.minimum(4 * short, longest), length)
    finished = spent | ~(-length * before > 1e-12)
    again = old._replace(
        length=length, short=short, long=long, evaluations=evaluations, finished=finished
    )
    return _choose(lower & ~too_short, moved, again)


def _choose(condition: Array, first: _Descent, second: _Descent) -> _Descent:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
