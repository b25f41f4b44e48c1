"""The modified Bessel function of the first kind, in logs and differentiable in its order.

Near the origin it is the power series, and elsewhere Debye's uniform asymptotic expansion:

    I(v, z) = (z / 2)^v sum over k of (z^2 / 4)^k / (k! Gamma(v + k + 1))
    I(v, z) ~ exp(r) (z / (v + r))^v / sqrt(2 pi r) x sum over k of u_k(v / r) / v^k

Here r = sqrt(v^2 + z^2). Both are in Abramowitz and Stegun (1964).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from numpy.polynomial import Polynomial

from termstruct.numerics.rare import when

_FAR = 30.0  # beyond this radius in (order, argument), the expansion is good to 1e-12
_TERMS = 48  # enough terms of the power series inside that radius


def _debye_polynomials(count: int) -> list[np.ndarray]:
    """u_k(p) / p^k as polynomials in p^2, highest power first, by Debye's recurrence."""
    p, u, found = Polynomial([0, 1]), Polynomial([1]), []
    for k in range(count):
        found.append(u.coef[k::2][::-1])
        u = p**2 * (1 - p**2) * u.deriv() / 2 + ((1 - 5 * p**2) * u).integ() / 8
    return found


_DEBYE = _debye_polynomials(9)


@jax.custom_jvp
def log_scaled_bessel(order: Array, z: Array) -> Array:
    """log I(order, z) - z, for an order above -1 and z above 0."""
    return _with_slopes(order, z)[0]


@log_scaled_bessel.defjvp
def _jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value, by_order, by_z = _with_slopes(*primals)
    return value, by_order * tangents[0] + by_z * tangents[1]


def _with_slopes(order: Array, z: Array) -> Array:
    """The value and both derivatives. In forward mode, no term of either sum has to be stored."""

    def evaluate(formula: Callable[[Array, Array], Array], z: Array) -> Array:
        value, by_order = jax.jvp(lambda x: formula(x, z), (order,), (jnp.ones_like(order),))
        by_z = jax.jvp(lambda x: formula(order, x), (z,), (jnp.ones_like(z),))[1]
        return jnp.stack([value, by_order, by_z])

    near = order**2 + z**2 < _FAR**2
    far = evaluate(_expansion, jnp.where(near, _FAR, z))
    # The series is the costly part, and daily data seldom need it.
    return when(
        near.any(), lambda: jnp.where(near, evaluate(_series, jnp.where(near, z, 1.0)), far), far
    )


def _expansion(order: Array, z: Array) -> Array:
    """Debye's uniform expansion, in powers of 1 / radius so that it holds at order 0 too."""
    radius = jnp.sqrt(order**2 + z**2)
    total = jnp.zeros_like(z)
    for coefficients in reversed(_DEBYE):
        total = total / radius + jnp.polyval(coefficients, (order / radius) ** 2)
    excess = order**2 / (radius + z)
    exponent = excess - order * jnp.log1p((order + excess) / z)
    return exponent + jnp.log(total / jnp.sqrt(2 * np.pi * radius))


def _series(order: Array, z: Array) -> Array:
    def nest(total: Array, k: Array) -> tuple[Array, None]:
        return 1 + total * z**2 / (4 * k * (order + k)), None

    total = jax.lax.scan(nest, jnp.ones_like(order * z), jnp.arange(_TERMS, 0.0, -1))[0]
    return order * jnp.log(z / 2) - gammaln(order + 1) + jnp.log(total) - z
