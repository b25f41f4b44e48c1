"""NumPyro's No-U-Turn Sampler (NUTS; Hoffman and Gelman, 2014) as a pure function.

One compilation then serves any number of data sets.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from termstruct.bayes.mixture import Mixture
from termstruct.runtime.threads import map_threads

Chain = TypeVar("Chain")


class Jump(NamedTuple):
    """A Metropolis-Hastings move that draws `offset + part @ position` afresh from `proposal`.

    A NUTS trajectory rarely crosses between modes, so one such move follows each trajectory. `lift`
    is a right inverse of `part`, and maps the change back to a change in the position.
    """

    proposal: Mixture
    part: Any
    lift: Any
    offset: Any = 0.0

    def propose(self, key: Array, position: Array) -> tuple[Array, Array]:
        """A new position, and log q(position) - log q(new position)."""
        old, new = self.offset + self.part @ position, self.proposal.sample(key, 1)[0]
        densities = self.proposal.log_density(jnp.stack([old, new]))
        return position + self.lift @ (new - old), densities[0] - densities[1]


class Trace(NamedTuple):
    """A chain's positions and statistics, with one row per draw. The names are ArviZ's."""

    position: Array
    lp: Array
    energy: Array
    diverging: Array
    acceptance_rate: Array
    n_steps: Array
    step_size: Array


def run_chain(
    log_density: Callable[[Array], Array],
    start: Array,
    key: Array,
    warmup: int,
    draws: int,
    jump: Jump | None = None,
    **settings: Any,
) -> Trace:
    """One chain over an unconstrained vector. Call it inside `jit`, and `vmap` or map it.

    `settings` go to NumPyro's NUTS initialiser, such as dense_mass or target_accept_prob.
    """
    from numpyro.infer.hmc import hmc

    def potential(x: Array) -> Array:
        return -log_density(x)

    begin, advance = hmc(potential, algo="NUTS")
    chain_key, jump_key = jax.random.split(key)
    settings = {"target_accept_prob": 0.9, "trajectory_length": None, **settings}
    state = begin(start, warmup, rng_key=chain_key, **settings)

    def step(state: Any, key: Array) -> tuple[Any, Trace]:
        state = advance(state)
        if jump is not None:
            proposing, deciding = jax.random.split(key)
            proposal, correction = jump.propose(proposing, state.z)
            energy, gradient = jax.value_and_grad(potential)(proposal)
            odds = state.potential_energy - energy + correction
            accept = (jnp.log(jax.random.uniform(deciding)) < odds) & jnp.isfinite(gradient).all()
            moved = state._replace(z=proposal, potential_energy=energy, z_grad=gradient)
            state = jax.lax.cond(accept, lambda: moved, lambda: state)
        return state, Trace(
            state.z,
            -state.potential_energy,
            state.energy,
            state.diverging,
            state.accept_prob,
            state.num_steps,
            state.adapt_state.step_size,
        )

    trace = jax.lax.scan(step, state, jax.random.split(jump_key, warmup + draws))[1]
    return jax.tree.map(lambda x: x[warmup:], trace)


def run_chains(
    chain: Callable[[int, int], Chain],
    posteriors: int,
    chains: int,
    progress: bool | None,
) -> list[Chain]:
    """Run chain(posterior, number) for each posterior, and stack its chains on a first axis."""
    jobs = [(i, number) for i in range(posteriors) for number in range(chains)]
    found = map_threads(lambda job: chain(*job), jobs, title="NUTS", progress=progress)
    starts = range(0, len(jobs), chains)
    return [jax.tree.map(lambda *x: np.stack(x), *found[at : at + chains]) for at in starts]
