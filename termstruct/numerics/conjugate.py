"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952).

JAX has this method too, but it does not say whether it converged.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

_TOLERANCE = 1e-12  # the size of a step, relative to the solution, at which it has converged


def conjugate_gradients(
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    most: int,
) -> tuple[Array, Array]:
    """Solve product(x) = right for a positive definite matrix, in at `most` this many iterations.

    `precondition` is roughly a multiple of its inverse. Returns x, and whether it converged.
    """

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, last, _, done = state
        guess = precondition(residual)
        size = residual @ guess
        direction = guess + size / last * direction
        change = product(direction)
        length = jnp.where(size == 0, 0.0, size / (direction @ change))
        step = length * direction
        settled = step @ step <= _TOLERANCE**2 * (x @ x)
        return x + step, residual - length * change, direction, size, settled, done + 1

    zeros = jnp.zeros_like(right)
    start: tuple[Array, ...] = zeros, right, zeros, jnp.ones(()), jnp.array(False), jnp.array(0)
    x, *_, settled, _ = jax.lax.while_loop(lambda s: ~s[4] & (s[5] < most), advance, start)
    return x, settled
