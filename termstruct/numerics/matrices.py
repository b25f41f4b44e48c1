"""Algebra on tiny matrices, in elementwise operations that XLA fuses. BLAS would cost more."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def times(a: Array, b: Array) -> Array:
    """The matrix product."""
    return jnp.sum(a[..., :, :, None] * b[..., None, :, :], axis=-2)


def apply(a: Array, x: Array) -> Array:
    """A matrix times a vector."""
    return jnp.sum(a * x[..., None, :], axis=-1)


def sandwich(a: Array, b: Array) -> Array:
    """The product a b a'."""
    return times(times(a, b), a.mT)


@jax.custom_jvp
def invert(a: Array) -> tuple[Array, Array]:
    """A symmetric matrix's inverse and log determinant. The log is NaN if a pivot is negative."""
    log_determinant = jnp.zeros(())
    for i, unit in enumerate(np.eye(len(a))):  # the sweep operator
        pivot, column = a[i, i], a[i] * (1 - unit) - unit
        a = a * np.outer(1 - unit, 1 - unit) - column[:, None] * column / pivot
        log_determinant += jnp.log(pivot)
    return -a, log_determinant


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    inverse, log_determinant = invert(*primals)
    change = -sandwich(inverse, tangents[0]), jnp.sum(inverse * tangents[0])
    return (inverse, log_determinant), change


def root(covariance: Array) -> Array:
    """The Cholesky factor. Unlike LAPACK's it allows a singular matrix, as when a sigma is 0."""
    columns = []
    for i in range(covariance.shape[-1]):
        pivot = covariance[..., i, i, None]
        alive = pivot > 0
        column = jnp.where(alive, covariance[..., i] / jnp.sqrt(jnp.where(alive, pivot, 1.0)), 0.0)
        covariance = covariance - column[..., :, None] * column[..., None, :]
        columns.append(column)
    return jnp.tril(jnp.stack(columns, axis=-1))


def inverse_root(matrix: Array) -> tuple[Array, Array]:
    """A matrix R such that R R' is the inverse of a symmetric one, and the least relative pivot.

    The matrix is positive definite if that pivot is positive. A variable that the earlier ones
    explain is left out, so R has a zero column for it. This is Gram-Schmidt in the matrix's inner
    product, as a loop, which compiles quickly and needs no LAPACK.
    """
    size, diagonal = len(matrix), jnp.diag(matrix)
    scale = jnp.where(diagonal == 0, 0.0, jnp.abs(diagonal) ** -0.5)

    def eliminate(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, axes, least = state
        pivot, place = rest[i, i], jnp.arange(size)
        length = jnp.where(pivot <= 1e-14, 0.0, pivot**-0.5)
        row, axis = rest[i] * length * (place > i), axes[i] * length
        axes = jnp.where(place[:, None] == i, axis, axes - row[:, None] * axis)
        return rest - row[:, None] * row, axes, jnp.minimum(least, pivot)

    start = matrix * jnp.outer(scale, scale), jnp.diag(scale), jnp.ones(())
    _, axes, least = jax.lax.fori_loop(0, size, eliminate, start)
    return axes.T, least
