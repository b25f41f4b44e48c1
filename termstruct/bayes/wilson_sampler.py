"""The posterior of a Smith-Wilson curve (Smith and Wilson, 2001), read as a Gaussian process.

With w the continuously compounded UFR, the discount function is

    P(t) = exp(-w t) (1 + g(t)),   Cov(g(t), g(u)) = s^2 H(t, u; alpha).

Wilson's kernel H is the covariance of an integrated Ornstein-Uhlenbeck process, and the usual curve
is the mean of P given the quotes. Here s, the UFR and alpha are uncertain too. The variance s^2 is
integrated out, and the other two are drawn by importance sampling.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from termstruct.bayes import mixture
from termstruct.bayes.draws import Draws, streams
from termstruct.bayes.factor_sampler import Effort, Pool
from termstruct.curves.base import log_discount_at
from termstruct.curves.direct import Instruments
from termstruct.curves.extended import ALPHA_RANGE
from termstruct.curves.regulatory.shocks import basic_of
from termstruct.curves.regulatory.smith_wilson import SmithWilson, SmithWilsonCurve, System
from termstruct.curves.regulatory.smith_wilson import kernel as wilson
from termstruct.errors import InputError, choose
from termstruct.estimation import direct_fit
from termstruct.estimation.estimate import Statuses
from termstruct.estimation.likelihood.distribution import Likelihood
from termstruct.estimation.priors.factor_priors import RATE_LIMITS
from termstruct.estimation.priors.prior import Prior, centres_and_sds, describe
from termstruct.estimation.problem.matrix_packer import EXACT, MatrixPacker
from termstruct.market.arrays import QuoteArrays
from termstruct.runtime.driver import Chunk, as_batch, only_date
from termstruct.runtime.kernel import kernel
from termstruct.status import Status

UFR_SD = 0.005
ALPHA_LOG_SD = 0.3
_LIMITS = {"ufr": RATE_LIMITS, "alpha": (*ALPHA_RANGE, "Give a speed per year, such as 0.11.")}
# A path is drawn at these times and interpolated. They avoid round tenors, where a quote would
# already fix the path.
_PATH = 200 * (np.arange(1, 41) / 40) ** 2.2 + 0.07


def _with_basic(path: SmithWilsonCurve, va: Any) -> SmithWilsonCurve:
    """One draw with its basic curve, the curve before the volatility adjustment, attached.

    The basic curve has the same UFR, alpha and random path. Its rates are lower by `va` in the
    years to which the adjustment was added.
    """
    years = path.times[: -len(_PATH)]
    prices = (jnp.exp(-log_discount_at(path, years) / years) - va) ** -years
    real = jnp.diff(years, prepend=0) > 1e-9
    system = System(years, jnp.eye(len(years)), prices, real, path.ufr, path.alpha)
    explained = system.discounted @ wilson(years, path.times, path.alpha) @ path.calibration
    weights = path.calibration + jnp.pad(system.calibration(explained), (0, len(_PATH)))
    return dataclasses.replace(path, basic=dataclasses.replace(path, calibration=weights))


def with_basic(draws: SmithWilsonCurve, va: float) -> SmithWilsonCurve:
    """Give each draw of a batch, whose volatility adjustment is `va`, its basic curve."""
    row = jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(draws.shape) :]), draws)
    found = jax.lax.map(lambda path: _with_basic(path, va), row)
    return jax.tree.map(lambda x: np.reshape(np.asarray(x), draws.shape + x.shape[1:]), found)


@kernel(static=2, shared=None)
def draw(
    model: SmithWilson,
    count: int,
    settings: dict[str, float],
    quotes: Instruments,
    centre: Array,
    sd: Array,
    key: Array,
) -> tuple[SmithWilsonCurve, Array, Array]:
    """One date's curves, the volatility of the forward rate in each, and their effective size.

    `centre` and `sd` are the prior's, for the UFR and the log of alpha.
    """
    model = model.joined(settings)
    quotes, basic, _ = model.adjusted(quotes)
    path_times = jnp.asarray(_PATH)
    size, times = jnp.sum(quotes.real), jnp.concatenate([quotes.times, path_times])
    proposing, scaling, walking, thinning, shuffling = jax.random.split(key, 5)

    def system(x: Array) -> tuple[System, Array, Array]:
        alpha = jnp.clip(jnp.exp(x[1]), *ALPHA_RANGE)
        solved = System(quotes.times, quotes.cash, quotes.prices, quotes.real, x[0], alpha)
        whitened = jax.scipy.linalg.solve_triangular(solved.root, solved.gaps, lower=True)
        return solved, alpha, whitened @ whitened + 1e-300

    def log_marginal(x: Array) -> Array:
        """The log likelihood, with the variance integrated out under a flat prior on its log."""
        solved, _, squares = system(x)
        return -jnp.sum(jnp.log(jnp.diag(solved.root))) - size / 2 * jnp.log(squares)

    def path(x: Array, chi: Array, normals: Array) -> tuple[SmithWilsonCurve, Array]:
        solved, alpha, squares = system(x)
        scale = jnp.sqrt(squares / chi)
        root = jnp.linalg.cholesky(wilson(path_times, path_times, alpha))
        free = scale * jax.scipy.linalg.solve_triangular(root, normals, lower=True, trans="T")
        # Matheron's rule: a path from the prior, plus the curve that fits what it leaves over.
        explained = solved.discounted @ wilson(quotes.times, path_times, alpha) @ free
        weights = jnp.concatenate([solved.calibration(explained), free])
        curve = SmithWilsonCurve(x[0], alpha, times, weights)
        volatility = scale * alpha * jnp.sqrt(2 * alpha)
        return curve if basic is None else _with_basic(curve, model.va), volatility

    def is_positive(curve: SmithWilsonCurve) -> Array:
        logs = log_discount_at(curve, path_times) + log_discount_at(basic_of(curve), path_times)
        return jnp.isfinite(logs).all()

    # The quotes can pull alpha well away from its prior, so the proposal is wider.
    z = jax.random.normal(proposing, (4 * count, 2)) * np.array([1.2, 2.0])
    points = centre + sd * z
    ratios = jax.lax.map(log_marginal, points) - 0.5 * z**2 @ (1 - np.array([1.2, 2.0]) ** -2)
    ratios = jnp.nan_to_num(ratios, nan=-jnp.inf)
    chosen = points[mixture.resample(thinning, ratios, 2 * count)]
    chi = jax.random.chisquare(scaling, size, (2 * count,))
    normals = jax.random.normal(walking, (2 * count, len(_PATH)))
    curves, volatilities = jax.lax.map(lambda args: path(*args), (chosen, chi, normals))
    # The process can wander to a negative discount factor. The posterior is conditioned on none.
    positive = jax.vmap(is_positive)(curves)
    kept = mixture.resample(shuffling, jnp.log(positive), count)
    kept = kept[jax.random.permutation(shuffling, count)]
    effective = jnp.minimum(mixture.effective_size(ratios), jnp.minimum(positive.sum(), count))
    return jax.tree.map(lambda x: x[kept], curves), volatilities[kept], effective


def sample(
    quotes: QuoteArrays,
    model: SmithWilson,
    given: Mapping[str, Any],
    effort: Effort,
    progress: bool | None,
) -> Draws:
    """Draws for every date that the model can fit."""
    if effort.method == "nuts":
        raise InputError("Smith-Wilson has two unknowns, and needs no chain. Leave method out.")
    point = direct_fit.estimate(quotes, model)
    statuses = Statuses.after(quotes, point.stats)
    statuses.require_quotes(None, 3, "A posterior", "Add quotes.")
    priors = {
        "ufr": Prior("normal", model.ufr, UFR_SD),
        "alpha": Prior.of("log-normal", point.params.alpha.to_numpy(), ALPHA_LOG_SD),
    }
    for key, value in given.items():
        name = choose("smith-wilson prior", key, priors)
        priors[name] = priors[name].replaced(name, value, *_LIMITS[name])
    dates = len(quotes.dates)
    centre, sd = centres_and_sds(priors, dates)
    packer, days = MatrixPacker(quotes, model, EXACT), statuses.remaining()
    keys, pool = streams(effort.seed, quotes.dates)[0], Pool(effort.chains * effort.length(dates))

    def work(chunk: Chunk) -> Any:
        day, (blank, settings) = chunk.days[0], model.split()
        date = only_date(packer.pack(chunk))
        *drawn, ess = draw(blank, pool.size, settings, date, centre[day], sd[day], keys[day])
        return as_batch((*jax.tree.map(lambda x: x[: pool.kept], drawn), ess))

    curves, volatility, ess = packer.run(work, packer.chunks(days, 1), "Sampling", progress)
    for day in days:
        if warning := pool.warning(ess[day]):
            statuses.fail(day, Status.UNSAFE, warning)
    ess = pool.effective(ess)
    stats = statuses.to_frame(method="importance", r_hat=np.nan, ess=ess, divergences=np.nan)
    table = describe(priors, quotes.dates).reset_index()
    values = {"ufr": curves.ufr, "alpha": curves.alpha, "volatility": volatility}
    notes = ("Model: the Gaussian process of Wilson's kernel, with an uncertain UFR and alpha.",)
    return Draws(curves, values, {}, effort.chains, Likelihood(), stats, table, notes)
