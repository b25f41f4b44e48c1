"""Algebra on covariances, with derivatives that use their symmetry to save half the work."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

_WHOLE = 96  # rows


def _inverse(lower: Array) -> Array:
    """The inverse of a triangular matrix. A large one goes by halves, which skips its zeros."""
    if len(lower) <= _WHOLE:
        return solve_triangular(lower, jnp.eye(len(lower)), lower=True)
    cut = len(lower) // 2
    first, second = _inverse(lower[:cut, :cut]), _inverse(lower[cut:, cut:])
    below = -second @ lower[cut:, :cut] @ first
    return jnp.block([[first, jnp.zeros_like(below.T)], [below, second]])


@jax.custom_jvp
def whitening(covariance: Array) -> tuple[Array, Array]:
    """A matrix W such that W covariance W' is the identity, and the covariance's log determinant.

    Derivatives hold only for what depends on W' W.
    """
    factor = jax.lax.linalg.cholesky(covariance, symmetrize_input=False)
    return _inverse(factor), 2 * jnp.log(jnp.diag(factor)).sum()


@whitening.defjvp
def _whitening_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    whitener, log_determinant = whitening(*primals)
    change = whitener @ ((tangents[0] + tangents[0].T) / 2) @ whitener.T
    return (whitener, log_determinant), (-change @ whitener / 2, jnp.trace(change))


@jax.custom_jvp
def gram(rows: Array) -> Array:
    """The product rows' rows."""
    return rows.T @ rows


@gram.defjvp
def _gram_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    half = tangents[0].T @ primals[0]
    return gram(*primals), half + half.T
