"""Several curves on each date alone: a common curve, and a spread over it for each member.

The members and the common curve take turns to learn their scales. The last turn learns nothing, so
that all the results belong to one normal posterior.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from termstruct.array_types import Floats, Ints
from termstruct.curves.processes.forward_spline import SIZE
from termstruct.estimation.process import scales
from termstruct.estimation.process.observations import ProcessPacker
from termstruct.estimation.process.passes import Pass, degrees_of_freedom, marked
from termstruct.estimation.process.pooling import (
    Evidence,
    Reply,
    alike,
    common_scales,
    shared_loadings,
    spread_shapes,
    usual_effects,
)
from termstruct.estimation.process.posterior import ProcessPosterior
from termstruct.estimation.process.scales import Hyperprior
from termstruct.estimation.process.single_date import Borrowed, fit_member
from termstruct.runtime.driver import Chunk, in_chunks
from termstruct.runtime.threads import map_threads

_SEARCHES = 3


def levels_of(packers: Sequence[ProcessPacker]) -> Floats:
    """Each member's median yield on each date, or that of the typical member where it has none."""
    medians = {
        i: pd.Series(x.quotes.yields[0][x.order]).groupby(x.quotes.day[x.order]).median()
        for i, x in enumerate(packers)
    }
    table = pd.DataFrame(medians, range(len(packers[0].quotes.dates))).T
    return table.fillna(table.median()).fillna(0.0).to_numpy()


def by_kind(packers: Sequence[ProcessPacker], pool: Callable[..., Any], *columns: Any) -> list[Any]:
    """Pool some lists by member, among the members that have one kind of quote and of effects."""
    kinds = pd.Series(
        [str((x.quotes.kind, x.effects.terms, x.effects.categories)) for x in packers]
    )
    found: dict[int, Any] = {}
    for own in kinds.groupby(kinds).indices.values():
        found |= dict(zip(own, pool(*([x[i] for i in own] for x in columns)), strict=True))
    return [found[i] for i in range(len(packers))]


def each_date_jointly(
    packers: Sequence[ProcessPacker],
    days: Ints,
    robust: bool,
    earlier: Sequence[ProcessPosterior | None],
    progress: bool | None,
) -> list[Pass]:
    """Fit the members together on each of these days, which follow any `earlier` posteriors."""
    dates, levels = packers[0].quotes.dates, levels_of(packers)
    level, counts = np.median(levels, axis=0), [np.diff(x.offsets) for x in packers]
    names = [scales.SPREAD | scales.LIKENESS | scales.NOISE | x.effects.priors for x in packers]
    usual = [Hyperprior.of(*pair) for pair in zip(names, levels, strict=True)]
    priors, values = usual, [x.medians for x in usual]

    def fit(learning: bool, k: int) -> Any:
        packer = packers[k]
        start = np.nan_to_num(priors[k].standardised(values[k])) * (counts[k] > 0)[:, None]
        fixed, curve = (
            (tuple(names[k]), packer.effects.terms, robust),
            level[:, None] + given.mean[k],
        )
        borrowed = Borrowed._make([given.root[k], shapes[k], effects[k]])

        def work(chunk: Chunk) -> Any:
            inputs = *chunk.take((start, priors[k], curve)), *packer.observed(chunk)
            found = fit_member(*fixed, np.asarray(learning), *inputs, chunk.take(borrowed))
            return found[0], marked(found[1]), found[2]

        return packer.run(work, packer.chunks(days))

    def learn(evidence: Evidence) -> tuple[Floats, Floats]:
        rows = jax.tree.map(lambda x: x[:, None], evidence), np.ones((len(dates), 1))
        search = partial(common_scales, tuple(scales.CURVE), scales.curve_covariance)
        return in_chunks(search, Hyperprior.of(scales.CURVE, level), *rows)

    shape = len(packers), len(dates), SIZE
    evidence = Evidence(np.zeros((*shape, SIZE)), np.zeros(shape))
    shapes = np.zeros((*shape, SIZE))
    effects = [np.zeros((len(dates), len(x.effects.terms))) for x in packers]
    _, covariance = learn(evidence.total())
    for turn in range(_SEARCHES + 1):
        precision = np.asarray(np.linalg.inv(covariance), float)
        given = evidence.of_others().posterior(precision)
        work, title = partial(fit, turn < _SEARCHES), f"Fitting, pass {turn + 1}"
        found = map_threads(work, range(len(packers)), title=title, progress=progress)
        values, fitted, replies = map(list, zip(*found, strict=True))
        reply = Reply(*map(np.stack, zip(*replies, strict=True)))
        evidence = Evidence.of(given, reply)
        if turn < _SEARCHES - 1:
            evidence = evidence.trusted(precision)
            priors = by_kind(packers, alike, usual, values, counts)
            priors = list(map(_as_far_as_before, priors, names, values, counts, earlier))
            effects = by_kind(packers, usual_effects, [x.mean[:, SIZE:] for x in fitted], counts)
            shapes = spread_shapes(np.array([x.mean[:, :SIZE] for x in fitted]), counts)
            common, covariance = learn(evidence.total())

    pooled = evidence.total().posterior(precision)
    loadings, spans = shared_loadings(given, reply, pooled), widest_spans(packers)
    passes = []
    for k, own in enumerate(values):
        table = pd.DataFrame(own, dates, list(names[k]))
        table[[f"common_{name}" for name in scales.CURVE]] = common
        table["closeness"] = scales.closeness(table)
        dof = degrees_of_freedom(packers[k])
        passes.append(Pass(fitted[k], table, dof, spans.copy(), shared=loadings[k]))
    return passes


def _as_far_as_before(
    prior: Hyperprior,
    names: Iterable[str],
    values: Floats,
    counts: Ints,
    earlier: ProcessPosterior | None,
) -> Hyperprior:
    """On a date with no quote, a member's scales are no smaller than those that it last had.

    An issuer in distress would otherwise pass for a typical one whenever it did not trade.
    """
    quoted = counts[:, None] > 0
    known = pd.DataFrame(np.where(quoted, values, np.nan), columns=list(names)).ffill()
    if earlier is not None:
        known = known.fillna(earlier.scales.ffill().iloc[-1].to_dict())
    medians = np.where(quoted, prior.medians, np.fmax(prior.medians, known.to_numpy()))
    return prior._replace(medians=medians)


def widest_spans(packers: Sequence[ProcessPacker]) -> Floats:
    """Each date's shortest and longest maturity, among all the members."""
    shortest, longest = np.array([x.quotes.spans(x.precisions) for x in packers]).T
    return np.column_stack([np.fmin.reduce(shortest, axis=1), np.fmax.reduce(longest, axis=1)])
