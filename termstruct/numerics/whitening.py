"""Algebra on covariances, with derivatives that use their symmetry to save half the work."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular


@jax.custom_jvp
def whitening(covariance: Array) -> tuple[Array, Array]:
    """A matrix W such that W covariance W' is the identity, and the covariance's log determinant.

    Derivatives hold only for what depends on W' W.
    """
    factor = jax.lax.linalg.cholesky(covariance, symmetrize_input=False)
    whitener = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
    return whitener, 2 * jnp.log(jnp.diag(factor)).sum()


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
