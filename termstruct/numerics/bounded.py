"""BFGS within bounds, for a few unknowns inside compiled code.

A variable that the gradient presses against its bound is held there, and the others take a
quasi-Newton step, as far as the first bound (Bertsekas, 1982). Each pass of the one loop
evaluates the objective once, so the objective is traced once and a batch of problems stays in step.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from termstruct.numerics.matrices import apply
from termstruct.numerics.stragglers import while_each

Outcome = TypeVar("Outcome", bound=tuple)

_LONGEST_STEP = 1.0
_NEAR = 1e-10  # A point this near a bound is put on it, since the last step would be lost in noise.


class Minimum(NamedTuple):
    """The best point so far, with the objective's value and gradient there.

    `inverse` estimates the inverse of the Hessian, and lets a later search carry on from here.
    """

    x: Array
    value: Array
    gradient: Array
    inverse: Array

    @classmethod
    def start(cls, x: Array, variances: Array) -> "Minimum":
        """A point to start from, given a guess at the diagonal of the inverse Hessian."""
        return cls(x, jnp.full((), jnp.inf, float), jnp.zeros_like(x), jnp.diag(variances))

    def blocked(self, low: Any, high: Any) -> Array:
        """Which variables the gradient presses against a bound."""
        return jnp.where(self.gradient > 0, self.x <= low, self.x >= high) | (low == high)


def descend(
    objective: Callable[[Array], Outcome],
    start: Minimum,
    low: Any,
    high: Any,
    tolerance: Any,
    most: Any,
    bounded: range | None = None,
) -> tuple[Minimum, Outcome]:
    """A local minimum between `low` and `high`, in at `most` this many evaluations.

    The objective returns a tuple that starts with its value and gradient, and that tuple at the
    minimum is returned too. The search stops when the next step promises to gain less than
    `tolerance`. The variables should be of order one. Only those in `bounded`, if it is given, may
    have finite bounds.
    """

    def newton_step(at: Minimum) -> Array:
        inverse, blocked = at.inverse, at.blocked(low, high)
        for i in bounded or range(len(at.x)):  # the inverse of the free variables' own Hessian
            held = inverse - inverse[i][:, None] * inverse[i] / inverse[i, i]
            inverse = jnp.where(blocked[i], held, inverse)
        step = -apply(inverse, at.gradient * ~blocked) * ~blocked
        step /= jnp.maximum(1, jnp.max(jnp.abs(step)) / _LONGEST_STEP)
        # Stopping at the first bound keeps the direction, which clipping would not.
        room = jnp.where(step > 0, high - at.x, low - at.x) / step
        return step * jnp.min(jnp.where(room > 0, room, 1.0), initial=1.0)

    objective = jax.jit(objective)  # so that finding its result's shapes does not trace it again

    def advance(state: tuple[Minimum, Outcome, Array, Array]) -> tuple:
        old, kept, step, evaluations = state
        x = old.x + step
        x = jnp.where(x < low + _NEAR, low, jnp.where(x > high - _NEAR, high, x))
        outcome = objective(x)
        value, gradient = outcome[:2]
        s, promised = x - old.x, jnp.sum(old.gradient * (x - old.x))
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        accepted = finite & (value <= old.value + 1e-4 * jnp.minimum(promised, 0))  # Armijo's rule
        new = Minimum(x, value, gradient, _updated(old.inverse, s, gradient - old.gradient))
        new = jax.tree.map(partial(jnp.where, accepted), new, old)
        kept = jax.tree.map(partial(jnp.where, accepted | (evaluations == 0)), outcome, kept)
        # After a failure, the step shrinks towards the minimum of a parabola along it.
        share = jnp.nan_to_num(promised / (2 * (promised + old.value - value)))
        step = jnp.where(accepted, newton_step(new), step * jnp.clip(share, 0.1, 0.5))
        return new, kept, step, evaluations + 1

    def unfinished(state: tuple[Minimum, Outcome, Array, Array]) -> Array:
        at, _, step, evaluations = state
        ahead = at.x + step
        lands = ((ahead < low + _NEAR) & (at.x > low)) | ((ahead > high - _NEAR) & (at.x < high))
        promising = (-jnp.sum(at.gradient * step) / 2 > tolerance) | lands.any()
        return (evaluations == 0) | (promising & (evaluations < most))

    first = start._replace(value=jnp.full((), jnp.inf, float), gradient=jnp.zeros_like(start.x))
    blank = jax.tree.map(jnp.zeros_like, objective.eval_shape(start.x))
    state = first, blank, jnp.zeros_like(start.x), jnp.array(0)
    return while_each(unfinished, advance, state)[:2]


def _updated(inverse: Array, s: Array, y: Array) -> Array:
    """The inverse Hessian after a step s changed the gradient by y.

    Where the objective does not curve upwards along the step, the next step is twice as long.
    """
    curvature, turned = jnp.sum(s * y), apply(inverse, y)
    along = (1 + jnp.sum(y * turned) / curvature) * s - turned
    updated = inverse + (along[:, None] * s - s[:, None] * turned) / curvature
    return jnp.where(curvature > 0, updated, jnp.where(jnp.any(s != 0), 2, 1) * inverse)
