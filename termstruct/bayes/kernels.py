"""The two samplers of one date's posterior: importance sampling and NUTS.

Both work on the nonlinear parameters of `marginal.py`, and start from a proposal that `learn` fits
by adaptive importance sampling with a normal mixture (Cappe, Douc, Guillin, Marin and Robert,
2008). `importance` then resamples points with weights posterior / proposal (Rubin, 1988). `nuts`
uses the proposal to scale its steps and to jump between modes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from termstruct.bayes import mixture
from termstruct.bayes.curve_model import Setup
from termstruct.bayes.extension import Extension
from termstruct.bayes.marginal import Conditional, LinearModel, approximate, linear_unknowns
from termstruct.bayes.mixture import Mixture
from termstruct.bayes.nuts import Jump, Trace, run_chain
from termstruct.estimation.least_squares.criterion import Criterion
from termstruct.estimation.least_squares.search import pilot
from termstruct.estimation.priors.factor_priors import PriorArrays
from termstruct.estimation.problem.measures import Problem
from termstruct.runtime.kernel import kernel

_POINTS = 1024  # in each round of `learn`
_MOST_ROUNDS = 30
_POWERS = np.geomspace(1, 1e-6, 28)
_CELLS, _REACH = 4096, 5.0  # the grid of decays: its size, and its half-width in prior sds
_PATCHES, _PATCH_SHARE = 24, 0.15  # the components that `_patched` adds, and their total weight


class Guide(NamedTuple):
    """The approximate model of a date, and a proposal for its nonlinear parameters."""

    linear: LinearModel
    proposal: Mixture


def _log_marginals(
    setup: Setup, problem: Problem, prior: PriorArrays, linear: LinearModel, points: Array
) -> Array:
    values = jax.vmap(lambda x: Conditional(setup, problem, prior, linear, x).log_marginal)(points)
    return jnp.where(jnp.isfinite(values), values, -jnp.inf)


@kernel(static=1, lapack=True)
def learn(setup: Setup, problem: Problem, prior: PriorArrays, key: Array) -> Guide:
    """Fit a proposal by tempering from the prior to the posterior, so that it keeps every mode.

    Each round weights its points by (posterior / proposal)^power, with the largest power that
    leaves an effective sample size of a quarter of the points.
    """
    exact = setup.is_gaussian(problem)
    rates = pilot(Criterion(setup.model, "squared", 0), problem)
    start = approximate(setup, problem, prior, rates, jnp.array(1.0))

    def advance(state: tuple[Array, Array, Guide]) -> tuple[Array, Array, Guide]:
        done, settled, (linear, proposal) = state
        drawing, fitting = jax.random.split(jax.random.fold_in(key, done))
        points = proposal.sample(drawing, _POINTS)
        density = _log_marginals(setup, problem, prior, linear, points)
        ratios = density - proposal.log_density(points)
        enough = mixture.effective_size(ratios * _POWERS[:, None]) > _POINTS / 4
        power = jnp.max(jnp.where(enough, _POWERS, _POWERS[-1]))
        if not exact:
            best = Conditional(setup, problem, prior, linear, points[jnp.argmax(density)])
            rates = best.draw(jnp.zeros(linear_unknowns(setup, linear))).rates
            linear = approximate(setup, problem, prior, rates, best.noise)
        guide = Guide(linear, mixture.fit(fitting, points, power * ratios))
        return done + 1, settled + (power == 1), guide

    def unsettled(state: tuple[Array, Array, Guide]) -> Array:
        done, settled, _ = state
        return (done < _MOST_ROUNDS) & (settled < (2 if exact else 3))

    first = Guide(start, Mixture.standard(len(setup.nonlinear)))
    return jax.lax.while_loop(unsettled, advance, (jnp.array(0), jnp.array(0), first))[2]


@kernel(static=2, lapack=True)
def importance(
    setup: Setup, draws: int, problem: Problem, prior: PriorArrays, key: Array, guide: Guide
) -> tuple[Array, Array, Array]:
    """Equally weighted draws of the parameters and discrepancy steps, and their effective size."""
    proposing, thinning, filling, correcting, shuffling = jax.random.split(key, 5)
    linear, proposal = guide
    points = proposal.sample(proposing, 3 * draws)
    ratios = _log_marginals(setup, problem, prior, linear, points) - proposal.log_density(points)
    chosen = mixture.resample(thinning, ratios, draws)
    normals = jax.random.normal(filling, (draws, linear_unknowns(setup, linear)))
    drawn = jax.vmap(lambda x, z: Conditional(setup, problem, prior, linear, x).draw(z))(
        points[chosen], normals
    )
    corrections = jnp.where(jnp.isfinite(drawn.correction), drawn.correction, -jnp.inf)
    kept = mixture.resample(correcting, corrections, draws)
    # Copies of one point count once. The first stage's effective size caps the result, since a few
    # heavy weights there suggest heavier ones that were never drawn.
    copies = jnp.zeros(len(points)).at[chosen].add(jax.nn.softmax(corrections))
    size = jnp.minimum(1 / jnp.sum(copies**2), mixture.effective_size(ratios))
    kept = kept[jax.random.permutation(shuffling, draws)]
    usable = jnp.isfinite(jnp.max(ratios) + jnp.max(corrections))
    return drawn.values[kept], drawn.steps[kept], jnp.where(usable, size, jnp.nan)


def _patched(
    setup: Setup, problem: Problem, prior: PriorArrays, guide: Guide, key: Array
) -> Mixture:
    """The proposal, plus narrow components wherever a grid of the decays shows it to be too thin.

    `learn` misses a mode with under a hundredth of the mass. A chain that wandered into it would
    get stuck there, since every jump out of it would be rejected.
    """
    linear, proposal = guide
    decays, (centre, root) = len(setup.model.decays), proposal.overall
    axis = np.linspace(-_REACH, _REACH, min(round(_CELLS ** (1 / decays)), 128))
    cells = np.stack(np.meshgrid(*[axis] * decays), axis=-1).reshape(-1, decays)
    points = jnp.tile(centre, (len(cells), 1)).at[:, :decays].set(cells)
    wanted = jax.nn.softmax(_log_marginals(setup, problem, prior, linear, points))
    lacking = jnp.maximum(wanted - 2 * jax.nn.softmax(proposal.log_density(points)), 1e-300)
    # The square root favours small modes, which need a component as much as large ones do.
    means = points[mixture.resample(key, jnp.log(jnp.nan_to_num(lacking, nan=1.0)) / 2, _PATCHES)]
    variances = (2 * jnp.sum(root**2, axis=1)).at[:decays].set((1.5 * (axis[1] - axis[0])) ** 2)
    shares = jnp.full(_PATCHES, _PATCH_SHARE / _PATCHES)
    patches = Mixture.of(shares, means, jnp.stack([jnp.diag(variances)] * _PATCHES))
    rest = proposal._replace(log_weights=proposal.log_weights + np.log1p(-_PATCH_SHARE))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), patches, rest)


@kernel(static=4, shared=None)
def nuts(
    setup: Setup,
    extension: Extension | None,
    warmup: int,
    draws: int,
    problem: Problem,
    prior: PriorArrays,
    key: Array,
    guide: Guide,
    acceptance: Array,
) -> tuple[Array, Array, Trace]:
    """One chain's parameters, discrepancy steps and statistics.

    `acceptance` is the target acceptance probability, to which the warm-up tunes the step size.
    """
    patching, starting, running, filling = jax.random.split(key, 4)
    linear, proposal = guide.linear, _patched(setup, problem, prior, guide, patching)
    size, unknowns = len(setup.nonlinear), linear_unknowns(setup, linear)
    unknowns += len(extension.centre) if extension else 0
    # In an exactly normal model, the normals are drawn directly, outside the chain.
    exact = setup.is_gaussian(problem) and extension is None
    centre, root = proposal.overall

    def at(position: Array) -> Conditional:
        return Conditional(setup, problem, prior, linear, centre + root @ position[:size])

    def log_density(position: Array) -> Array:
        given, normals = at(position), position[size:]
        if extension is not None:
            return given.log_marginal + extension.draw(given, normals)[1]
        rest = 0.0 if exact else given.draw(normals).correction - normals @ normals / 2
        return given.log_marginal + rest

    selection = jnp.eye(size, size if exact else size + unknowns)
    jump = Jump(proposal, root @ selection, selection.T @ jnp.linalg.inv(root), centre)
    start = jump.propose(starting, jnp.zeros(selection.shape[1]))[0]
    settings = {"step_size": 0.2, "adapt_mass_matrix": False, "max_tree_depth": 8}
    trace = run_chain(
        log_density, start, running, warmup, draws, jump, target_accept_prob=acceptance, **settings
    )
    normals = jax.random.normal(filling, (draws, unknowns)) if exact else trace.position[:, size:]
    if extension is None:
        drawn = jax.vmap(lambda x, z: at(x).draw(z))(trace.position, normals)
    else:  # It calls LAPACK, so it must not be batched: see `Kernel`.
        drawn = jax.lax.map(lambda x: extension.draw(at(x), x[size:])[0], trace.position)
    return drawn.values, drawn.steps, trace
