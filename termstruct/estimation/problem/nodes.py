"""Chebyshev interpolation of the discount function, so that a few dozen times price every bond.

For a smooth discount function d, (d(t) - 1) / t is close to a polynomial in log(t + shift). So

    d(t) - 1 = sum over the nodes k of w_k(t) (d(t_k) - 1),

where the interpolation weights w, called blends here, do not depend on the curve. Any price is then
linear in the discount factors at the nodes. See Trefethen (2013) for the rate of convergence.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from termstruct.array_types import Floats

_TOLERANCE = 1e-8


def horizons(maturities: Floats) -> Floats:
    """Round maturities up to the next power of 2^(1/4).

    Dates can then share nodes without reaching far past their quotes, where a curve may be wild.
    """
    return np.asarray(2 ** (np.ceil(4 * np.log2(maturities) - 1e-9) / 4))


def nodes_needed(horizon: float, shift: float) -> int:
    """The number of nodes that interpolates exp(-t / decay) well for any decay > shift / 3."""
    # That function is bounded on a strip of half-height pi / 2, which sets the rate.
    rate = math.asinh(math.pi / math.log1p(max(horizon, 32) / shift))
    return 8 * math.ceil(-math.log(_TOLERANCE) / rate / 8)


def node_times(horizons: Floats, shift: float, size: int) -> Floats:
    """For each horizon, `size` Chebyshev nodes in log(t + shift), in years from 0 to it."""
    widths = np.log1p(horizons / shift)[:, None]
    return shift * np.expm1((chebyshev.chebpts1(size) + 1) / 2 * widths)


def blends(times: Array, nodes: Array, horizon: Array, shift: Array) -> tuple[Array, Array]:
    """Rows and a factor per column, such that (rows x factors) @ (d(nodes) - 1) = d(times) - 1.

    This is Lagrange's formula in its first barycentric form, which is stable even beside a node.
    Interpolating (d - 1) / t makes short rates as accurate as long ones.
    """
    points = chebyshev.chebpts1(len(nodes))
    x = 2 * jnp.log1p(jnp.minimum(times, horizon) / shift) / jnp.log1p(horizon / shift) - 1

    def gap(x: Array, point: Array | Floats) -> Array:
        return jnp.where(x == point, 1e-30, x - point)

    product, _ = jax.lax.scan(lambda p, at: (p * gap(x, at), None), times, points, unroll=True)
    product = jax.lax.optimization_barrier(product)  # or XLA computes it again for each node
    weights = 1 / np.prod(points[:, None] - points + np.eye(len(points)), axis=1)
    return product[:, None] / gap(x[:, None], points), weights / nodes
