import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from termstruct.numerics import active_set


@given(st.integers(0, 10_000))
def test_the_quadratic_programme_agrees_with_slsqp(seed):
    rng = np.random.default_rng(seed)
    root, rows, pull = rng.normal(size=(6, 4)), rng.normal(size=(20, 4)), 5 * rng.normal(size=4)
    hessian, floors = root.T @ root, rows @ rng.normal(size=4) - rng.random(20)
    inverse_root = np.linalg.cholesky(np.linalg.inv(hessian))
    x, active, sizes, feasible = jax.jit(active_set.solve)(inverse_root, pull, rows, floors)
    multipliers = np.bincount(np.maximum(active, 0), sizes, len(rows))
    expected = optimize.minimize(
        lambda x: x @ hessian @ x / 2 - pull @ x,
        np.zeros(4),
        method="SLSQP",
        constraints=optimize.LinearConstraint(rows, floors),
        tol=1e-12,
    )
    assert feasible
    np.testing.assert_allclose(x, expected.x, atol=1e-5)
    np.testing.assert_allclose(hessian @ x - pull, multipliers @ rows, atol=1e-8)
