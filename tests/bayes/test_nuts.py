"""The chain that is assembled from NumPyro's parts, on densities whose answer is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from termstruct.bayes.mixture import Mixture
from termstruct.bayes.nuts import Jump, run_chain


def test_jumps_from_a_wrong_proposal_give_each_mode_its_share():
    def log_density(x):
        modes = jnp.log(jnp.array([0.8, 0.2])) - (x[0] - jnp.array([-10, 10])) ** 2 / 2
        return jax.nn.logsumexp(modes) - x[1] ** 2 / 2

    @jax.jit
    def chain(key):
        means, variances = jnp.array([[-9.5], [10]]), jnp.array([[[2.0]], [[0.8]]])
        proposal = Mixture.of(jnp.array([0.4, 0.6]), means, variances)
        jump = Jump(proposal, np.eye(1, 2), np.eye(2, 1))
        trace = run_chain(log_density, jnp.ones(2), key, 200, 10_000, jump, adapt_mass_matrix=False)
        return trace, jax.vmap(log_density)(trace.position)

    trace, densities = jax.device_get(chain(jax.random.key(0)))
    x, y = trace.position.T
    assert np.mean(x > 0) == pytest.approx(0.2, abs=0.025)
    assert [np.std(np.abs(x)), np.std(y)] == pytest.approx([1, 1], rel=0.04)
    np.testing.assert_allclose(trace.lp, densities)
    assert not trace.diverging.any()


def test_a_dense_mass_is_learnt_without_jumps():
    covariance = np.array([[100, 9.9], [9.9, 1]])

    def log_density(x):
        return -x @ np.linalg.inv(covariance) @ x / 2

    chain = jax.jit(
        lambda key: run_chain(log_density, jnp.ones(2), key, 500, 5000, dense_mass=True)
    )
    trace = jax.device_get(chain(jax.random.key(0)))
    np.testing.assert_allclose(np.cov(trace.position.T), covariance, rtol=0.1)
    assert trace.n_steps.mean() < 8
