"""The solvers that run inside compiled code, against SciPy and NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from termstruct.numerics.bounded import Minimum, descend
from termstruct.numerics.conjugate import conjugate_gradients
from termstruct.numerics.matrices import inverse_root

SEEDS = st.integers(0, 10_000)
root_of = jax.jit(inverse_root)


@jax.jit
def least_within(design, target, low, high):
    objective = jax.value_and_grad(lambda x: jnp.sum((design @ x - target) ** 2))
    return descend(objective, Minimum.start(jnp.zeros(4), jnp.ones(4)), low, high, 1e-14, 200)[0].x


@given(SEEDS)
def test_bfgs_within_bounds_agrees_with_scipy(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(7, 4)) + 2 * rng.normal(size=(7, 1))
    target, low, high = 3 * rng.normal(size=7), -rng.random(4), rng.random(4)
    expected = optimize.lsq_linear(design, target, (low, high), "bvls", max_iter=99).x
    np.testing.assert_allclose(least_within(design, target, low, high), expected, atol=1e-5)


def test_bfgs_follows_a_curved_valley_to_its_bound_and_backs_out_of_nan():
    def valley(x):
        return jnp.where(x[1] < 1.3, 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, jnp.nan)

    start, high = Minimum.start(jnp.array([-1.2, 1.0]), jnp.ones(2)), jnp.array([0.5, 9])
    found, (value, _) = descend(jax.value_and_grad(valley), start, -9 + 0 * high, high, 1e-16, 500)
    assert (*found.x.tolist(), float(value)) == pytest.approx((0.5, 0.25, 0.25))


@given(SEEDS)
def test_the_root_of_an_inverse_and_the_sign_of_a_matrix(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(9, 5)) * 10.0 ** rng.integers(-6, 6, 5)
    matrix, scale = design.T @ design, np.linalg.norm(design, axis=0)
    root, pivot = root_of(matrix)
    np.testing.assert_allclose(root.T @ matrix @ root, np.eye(5), atol=1e-10)
    least = np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0]
    assert pivot > 0 > root_of(matrix - 1.01 * least * np.diag(scale**2))[1]


def test_a_variable_that_adds_nothing_is_left_out_of_the_root():
    design = np.array([[1.0, 0, 2, 1], [1, 0, 2, 3]])
    root = root_of(design.T @ design)[0]
    np.testing.assert_allclose(design @ root @ root.T @ design.T, np.eye(2), atol=1e-12)
    assert not root[:, 1:3].any()


def test_conjugate_gradients_say_whether_they_converged():
    design = np.random.default_rng(0).normal(size=(40, 20))
    matrix, right = design.T @ design, jnp.arange(20.0)
    (x, settled), (_, early) = (
        conjugate_gradients(lambda x: matrix @ x, lambda x: x, right, most) for most in (60, 5)
    )
    np.testing.assert_allclose(x, np.linalg.solve(matrix, right), rtol=1e-9)
    assert (bool(settled), bool(early)) == (True, False)
