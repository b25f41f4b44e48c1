"""A mixture of normals that is fitted to weighted points, as a proposal for the samplers.

The density is q(x) = sum over k of w_k Normal(x; mean_k, covariance_k). It is fitted by weighted
expectation-maximisation (EM), and wide "defensive" components are added (Hesterberg, 1995).
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

COMPONENTS = 14
"""The number of fitted components. Two wide ones follow, which keep importance weights bounded: a
normal with twice the points' overall standard deviation, and the standard normal prior."""

_WIDE_SHARES = np.array([0.08, 0.02])


class Mixture(NamedTuple):
    """Log weights, means, and the Cholesky roots of the covariances and their inverses."""

    log_weights: Array
    means: Array
    roots: Array
    inverse_roots: Array

    @classmethod
    def of(cls, weights: Array, means: Array, covariances: Array) -> Self:
        """A mixture from its components' weights, means and covariances."""
        roots = jnp.linalg.cholesky(covariances)
        identity = jnp.broadcast_to(jnp.eye(means.shape[1]), roots.shape)
        inverses = jax.scipy.linalg.solve_triangular(roots, identity, lower=True)
        return cls(jnp.log(weights), means, roots, inverses)

    @classmethod
    def standard(cls, size: int) -> Self:
        """The standard normal, in the shape of a fitted mixture."""
        count = COMPONENTS + len(_WIDE_SHARES)
        roots = jnp.broadcast_to(jnp.eye(size), (count, size, size))
        return cls(jnp.full(count, -np.log(count)), jnp.zeros((count, size)), roots, roots)

    @property
    def overall(self) -> tuple[Array, Array]:
        """The mean and a root of the covariance of the points that it was fitted to."""
        return self.means[-2], self.roots[-2] / 2

    def sample(self, key: Array, count: int) -> Array:
        """Random points, one per row, sorted by component."""
        choosing, placing = jax.random.split(key)
        which = resample(choosing, self.log_weights, count)
        normals = jax.random.normal(placing, (count, 1, self.means.shape[1]))
        return self.means[which] + jnp.sum(self.roots[which] * normals, axis=-1)

    def at(self, uniforms: Array, normals: Array) -> Array:
        """The independent points that these uniforms and rows of standard normals map to."""
        edges = jnp.cumsum(jax.nn.softmax(self.log_weights))[:-1]
        which = jnp.sum(uniforms[:, None] >= edges, axis=1)
        return self.means[which] + jnp.sum(self.roots[which] * normals[:, None], axis=-1)

    def terms(self, points: Array) -> Array:
        """Each point's weighted log density in each component, up to one constant."""
        count, size = self.means.shape
        offsets = jnp.einsum("kij,kj->ik", self.inverse_roots, self.means)
        flat = self.inverse_roots.transpose(2, 1, 0).reshape(size, -1)
        z = (points @ flat).reshape(len(points), size, count) - offsets
        scales = jnp.sum(jnp.log(jnp.diagonal(self.roots, axis1=1, axis2=2)), axis=1)
        return self.log_weights - scales - 0.5 * sum(z[:, i] ** 2 for i in range(size))

    def log_density(self, points: Array) -> Array:
        """The log density at each point, up to one constant."""
        return jax.nn.logsumexp(self.terms(points), axis=1)


def resample(key: Array, log_weights: Array, count: int) -> Array:
    """`count` sorted indices, by systematic resampling, which is less noisy than multinomial."""
    edges = jnp.cumsum(jax.nn.softmax(log_weights)) * count + jax.random.uniform(key)
    starts = jnp.zeros(count + 1, int).at[edges[:-1].astype(int)].add(1, mode="drop")
    return jnp.cumsum(starts)[:count]


def effective_size(log_weights: Array) -> Array:
    """Kish's effective number of weighted points, along the last axis."""
    return 1 / jnp.sum(jax.nn.softmax(log_weights) ** 2, axis=-1)


def fit(key: Array, points: Array, log_weights: Array) -> Mixture:
    """The mixture after three steps of EM, started from centres drawn among the points."""
    weights, size = jax.nn.softmax(log_weights), points.shape[1]
    mean = weights @ points
    centred = points - mean
    squares = (centred[:, :, None] * centred[:, None]).reshape(len(points), -1)
    covariance = (weights @ squares).reshape(size, size) + 1e-12 * jnp.eye(size)
    # A component with few points is shrunk towards a quarter of the overall covariance.
    shrinkage = 3 / effective_size(log_weights)

    def improve(_: Array, parts: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        responsibilities = weights * jax.nn.softmax(Mixture.of(*parts).terms(centred), axis=1).T
        shares = jnp.sum(responsibilities, axis=1) + 1e-100
        means = responsibilities @ centred / shares[:, None]
        scatter = (responsibilities @ squares).reshape(-1, size, size)
        scatter -= shares[:, None, None] * means[:, :, None] * means[:, None]
        scatter += shrinkage * covariance / 4
        return shares, means, scatter / (shares + shrinkage)[:, None, None]

    centres = centred[resample(key, log_weights, COMPONENTS)]
    equal = jnp.full(COMPONENTS, 1 / COMPONENTS, float)
    first = equal, centres, jnp.stack([covariance / 8] * COMPONENTS)
    shares, means, covariances = jax.lax.fori_loop(0, 3, improve, first)
    return Mixture.of(
        jnp.concatenate([shares * (1 - _WIDE_SHARES.sum()), _WIDE_SHARES]),
        jnp.vstack([means + mean, mean, jnp.zeros(size)]),
        jnp.concatenate([1.2 * covariances, jnp.stack([4 * covariance, jnp.eye(size)])]),
    )
