"""The dynamic model's scales, by marginal likelihood.

The Kalman filter gives the likelihood as a product of one-date forecasts, and automatic
differentiation gives its exact gradient. Fisher scoring also needs the average information, which
takes two passes of a vector through the dates. The linearisation and the surprises are held fixed
during a search, and found again between searches.

Some twenty scales do not need a long history of hundreds of bonds. So they are learnt from at most
four evenly spread runs of 64 dates, and from at most 64 quotes per date, chosen by their ids. Over
136 dates are filtered as two overlapping halves, side by side.
"""

import zlib
from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from termstruct.array_types import Floats, Ints
from termstruct.estimation.process.effects import Term
from termstruct.estimation.process.filtering import (
    Dates,
    FilteredDate,
    SettledDate,
    Update,
    replayed,
    scan_active,
)
from termstruct.estimation.process.history import History, Memory
from termstruct.estimation.process.kalman import (
    ProcessSystem,
    State,
)
from termstruct.estimation.process.observations import ProcessPacker
from termstruct.estimation.process.scales import Hyperprior, ScalePrior, named
from termstruct.market.arrays import QuoteArrays
from termstruct.numerics.scoring import scoring
from termstruct.runtime.batched import batched
from termstruct.runtime.driver import Chunk
from termstruct.runtime.threads import map_threads

_RUNS, _RUN = 4, 64
_OVERLAP = 16  # dates on which the second half's filter only warms up
_PART = (_RUNS * _RUN + _OVERLAP) // 2
_MOST_QUOTES = 64
_SEARCHES = 3
_TOLERANCE = 0.1  # in the log likelihood
_ROUGH = 3e-3  # of a search's gain: after a long way, the next linearisation moves the mode anyway


@batched(static=2, shared=None)
def system_at(
    names: tuple[str, ...], terms: tuple[Term, ...], hyperprior: Hyperprior, level: Array, x: Array
) -> ProcessSystem:
    """The system whose scales have the standardised logs x."""
    return ProcessSystem.of(named(names, hyperprior.values(x)), terms, level)


def _costs(
    system: ProcessSystem, first: State, dates: SettledDate
) -> tuple[Array, tuple[Array, Update]]:
    """Minus the log likelihood of each date, its squared shocks, and its update."""

    def step(state: State, date: SettledDate) -> tuple[State, Any]:
        new, update = replayed(system, state, date)
        fading = jnp.exp(-1 / system.scales["memory"])
        shocks = new.realised - fading * state.realised, new.expected - fading * state.expected
        kept = jax.lax.stop_gradient((jnp.stack(shocks), update))
        return new, (update.found.deviance, kept)

    # Recomputing each step on the way back takes less time than storing its matrices.
    _, (deviances, kept) = scan_active(jax.checkpoint(step), first, dates.timing.active, dates)
    return deviances / 2, kept


def _covariance_times(
    weights: Array, system: ProcessSystem, multipliers: Array, dates: SettledDate
) -> Array:
    """The prior covariance of all the quotes of all the dates, times a weight for each quote."""
    loadings, size = system.whole.loadings, system.size

    def signals(date: SettledDate, own: Array, state: Array) -> Array:
        """As `Measurement` gives them, but with no product of matrices to differentiate."""
        rows = jnp.hstack([date.linear[0], date.covariates.design])
        return rows @ (loadings @ state[:size]) + own * state[size + date.timing.slots]

    def backward(later: Array, inputs: tuple) -> tuple[Array, Array]:
        date, weights, multipliers = inputs
        step, seen = date.model(system, multipliers)
        pull = later + jax.linear_transpose(partial(signals, date, seen.own), later)(weights)[0]
        return step.persistence * pull, pull

    def forward(state: Array, inputs: tuple) -> tuple[Array, Array]:
        date, weights, multipliers, pull = inputs
        step, seen = date.model(system, multipliers)
        state = step.persistence * state + step.variances * pull
        noise = (seen.variances + date.surprises.noise) * weights
        return state, signals(date, seen.own, state) + noise

    inputs, zeros = (dates, weights, multipliers), jnp.zeros(size + dates.timing.fresh.shape[1])
    _, pulls = scan_active(backward, zeros, dates.timing.active, inputs, reverse=True)
    return scan_active(forward, zeros, dates.timing.active, (*inputs, pulls))[1]


def _whitened(updates: Update, active: Array, quotes: Array) -> Array:
    """Filter some columns of made-up quotes, and return their standardised forecast errors."""

    def step(means: Array, date: tuple[Update, Array]) -> tuple[Array, Array]:
        (transition, seen, found, gains), quotes = date
        means = transition.persistence[:, None] * means
        errors = found.whitener @ (quotes - seen(means))
        return means + gains.T @ errors, errors

    zeros = jnp.zeros((updates.gains.shape[-1], quotes.shape[-1]))
    return scan_active(step, zeros, active, (updates, quotes))[1]


@batched(static=2, shared=None)
def score(
    names: tuple[str, ...],
    terms: tuple[Term, ...],
    hyperprior: Hyperprior,
    level: Array,
    x: Array,
    first: State,
    dates: SettledDate,
    counted: Array,
) -> tuple[Array, Array, Array]:
    """Minus the log likelihood of the `counted` dates, its gradient and its information in x."""
    at, (rows, targets) = partial(system_at.function, names, terms, hyperprior, level), dates.linear

    def cost(x: Array, targets: Array) -> tuple[Array, Any]:
        costs, kept = _costs(at(x), first, dates._replace(linear=(rows, targets)))
        return counted @ costs, kept

    def product(x: Array, shifts: Array) -> Array:
        system, ages = at(x), np.subtract.outer(*[np.arange(len(counted))] * 2) - 1
        fading = jnp.exp(-np.abs(ages) / system.scales["memory"]) * (ages >= 0)
        sums = first._replace(realised=fading @ shocks[:, 0], expected=fading @ shocks[:, 1])
        return _covariance_times(
            weights, system, sums.multipliers(system.scales) * jnp.exp(shifts), dates
        )

    differentiated = jax.value_and_grad(cost, (0, 1), has_aux=True)
    (value, (shocks, updates)), (gradient, weights) = differentiated(x, targets)
    moves = jnp.concatenate(jax.jacfwd(product, (0, 1))(x, jnp.zeros(2)), axis=-1)
    whitened = counted[:, None, None] * _whitened(updates, dates.timing.active, moves)
    whole, scales = jnp.tensordot(whitened, whitened, [(0, 1)] * 2) / 2, at(x).scales
    # The multipliers undo much of any change in the scales, as if they were two more unknowns.
    stiffness = scales["inertia"] / 2 * (1 + counted.sum() / scales["memory"])
    undone = jnp.linalg.solve(whole[-2:, -2:] + stiffness * jnp.eye(2), whole[-2:, :-2])
    return value, gradient, whole[:-2, :-2] - whole[:-2, -2:] @ undone


def learn(
    packer: ProcessPacker, days: Ints, times: Floats, priors: dict[str, ScalePrior], robust: bool
) -> ProcessSystem:
    """The system that best explains the quotes of these days."""
    learner = Learner(packer, learning_days(days), times, priors)
    for _ in range(_SEARCHES):
        learner.improve(learner.history.run(learner.system, lambda *block: block, robust)[0])
    return learner.system


def learning_days(days: Ints) -> Ints:
    """The dates to learn from."""
    if len(days) <= _RUNS * _RUN:
        return days
    starts = np.linspace(0, len(days) - _RUN, _RUNS).astype(int)
    return days[(starts[:, None] + np.arange(_RUN)).ravel()]


class Learner:
    """The search for one curve's scales, on a sample of its quotes.

    The priors are those at the `level` of rates, and the curve reverts to a flat one at `centre`.
    Both are the sample's median yield by default.
    """

    def __init__(
        self,
        packer: ProcessPacker,
        days: Ints,
        times: Floats,
        priors: dict[str, ScalePrior],
        level: float | None = None,
        centre: float | None = None,
    ) -> None:
        packer = packer.subset(days, _sample(packer.quotes, days, packer.precisions))
        sample = packer.quotes
        # A slot is free after its bond's last quote, which keeps the state small.
        quoted = pd.Series(times[days][sample.day])
        lives = (quoted.groupby(sample.table.id).transform("max") - quoted).to_numpy()
        level = pd.Series(sample.yields[0]).median() if level is None else level
        self.centre = np.asarray(level if centre is None else centre)
        self.fixed = tuple(priors), packer.effects.terms
        self.hyperprior = Hyperprior.of(priors, level)
        self.point = np.zeros(len(priors))
        # A shock would be held fixed and so come free, and the steps would be learnt too small.
        blank = Memory.blank(self.system)
        self.history = History(packer, np.arange(len(days)), times[days], lives, blank, False)

    @property
    def system(self) -> ProcessSystem:
        """The system at the best scales so far."""
        return system_at(*self.fixed, self.hyperprior, self.centre, self.point)

    @property
    def values(self) -> Floats:
        """Those scales."""
        return np.asarray(self.hyperprior.values(self.point, np))

    def assume(self, hyperprior: Hyperprior) -> None:
        """Search under another prior from now on."""
        self.point = hyperprior.standardised(self.values)
        self.hyperprior = hyperprior

    def improve(
        self,
        blocks: Sequence[tuple[Chunk, Dates, FilteredDate]],
        path: Floats | None = None,
        steps: Floats | None = None,
    ) -> None:
        """Search again, given what the filter made of each block of the `history`.

        A member of a joint fit is a spread over a `path`, whose steps have the covariances `steps`.
        """
        held = [found.settled(inputs) for _, inputs, found in blocks]
        count = sum(len(block.days) for block, *_ in blocks)
        dates = jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *held)
        if path is not None and steps is not None:
            (rows, targets), surprises = dates.linear, dates.surprises
            linear = rows, targets - (rows @ path[..., None])[..., 0]
            dates = dates._replace(
                linear=linear, surprises=surprises._replace(shock=surprises.shock + steps)
            )
        first, parts = self.history.start.state_with(self.history.slots), _parts(dates, count)

        def evaluate(x: Floats) -> Any:
            work = partial(score, *self.fixed, self.hyperprior, self.centre, x, first)
            return tuple(map(sum, zip(*map_threads(lambda part: work(*part), parts), strict=True)))

        self.point = scoring(evaluate, self.point, self.hyperprior.log_sds, _TOLERANCE, _ROUGH)


def _parts(dates: SettledDate, count: int) -> list[tuple[SettledDate, Floats]]:
    """The dates in one or two padded parts, each with 1 for the dates that it counts."""
    length, cut, parts = _RUN if count <= _RUN else _PART, (count + _OVERLAP) // 2, []
    halves = [(0, 0, count)] if count <= _PART else [(0, 0, cut), (cut - _OVERLAP, cut, count)]
    for start, counted, stop in halves:
        days = start + np.arange(length)
        part = jax.tree.map(itemgetter(np.minimum(days, stop - 1)), dates)
        part.timing.elapsed[0], part.timing.active[days >= stop] = -1, False
        parts.append((part, ((counted <= days) & (days < stop)).astype(float)))
    return parts


def _sample(quotes: QuoteArrays, days: Ints, weights: Floats) -> Ints:
    """The quotes to learn from."""
    rows = quotes.rows(days)
    rows = rows[weights[rows] > 0]
    # A hash of the id picks the same bonds on every date, which shows how their effects persist.
    codes, ids = pd.factorize(quotes.table.id.iloc[rows])
    hashes = pd.Series(np.array([zlib.crc32(str(name).encode()) for name in ids])[codes])
    ranks = hashes.groupby(quotes.day[rows]).rank(method="first").to_numpy()
    return rows[ranks <= _MOST_QUOTES]
