"""Errors that are correlated along maturity ("waves"): a test for them, and their covariance.

A curve that is too stiff for the quotes leaves neighbouring errors alike. Standard errors that
count each quote as independent are then far too small. Here the errors at maturities t and u get
the covariance

    variance x ((1 - share) I + share exp(-|log(1 + t) - log(1 + u)| / length)),

whose three parameters are estimated by restricted maximum likelihood (REML; Patterson and Thompson,
1971). That allows for the part of each wave that the fit has absorbed, which a Newey-West estimate
from the residuals would miss.
"""

import numpy as np
import pandas as pd
import scipy

from termstruct.array_types import Floats
from termstruct.errors import count
from termstruct.estimation.problem.objective import Objective
from termstruct.market.arrays import QuoteArrays
from termstruct.market.screening import label

GRID = np.append(1e-4, 200 * np.linspace(0, 1, 160)[1:] ** 3)
"""The maturities at which `correlated` needs the moves of the zero rate."""

_CRITICAL = 3.1  # standard deviations, which independent errors exceed once in a thousand
_EXACT = 1e-6  # errors under 0.01 bp are rounding
_LENGTHS = np.geomspace(0.02, 0.4, 6)  # a longer wave would be the curve itself, not an error
_SHARES = np.append(0, 1 / (1 + np.exp(-np.linspace(-4, 7, 23))))


def rate_weights(quotes: QuoteArrays, objective: Objective) -> Floats:
    """The fit's multiplier of each error in rate, scaled to a root mean square of 1 per date."""
    weighting = objective.weighting(quotes)
    weights = pd.Series(np.abs(weighting.weights * weighting.per_rate))
    size = (weights**2).where(weights > 0).groupby(quotes.day).transform("mean") ** 0.5
    return np.asarray((weights / size).fillna(0).to_numpy())


def waves_warning(quotes: QuoteArrays, errors: Floats, weights: Floats) -> str:
    """A warning if, on any date, the errors of neighbouring maturities are correlated.

    It is a Durbin-Watson test on ranks, which one wild quote cannot sway. Fitting makes residuals
    slightly negatively correlated, so the test is conservative.
    """
    table = pd.DataFrame({"day": quotes.day, "t": quotes.column("years"), "e": errors * weights})
    table = table[(weights > 0) & np.isfinite(errors)].sort_values(["day", "t"], kind="stable")
    days = table.groupby("day")
    ranks = days.e.rank() - (days.e.transform("size") + 1) / 2
    pairs = (ranks * ranks.groupby(table.day).shift()).groupby(table.day).sum()
    correlation = pairs / (ranks**2).groupby(table.day).sum()
    inexact = table.e.abs().groupby(table.day).median() > _EXACT
    wavy = correlation[(correlation * np.sqrt(days.size()) > _CRITICAL) & inexact]
    if wavy.empty:
        return ""
    dates, worst = len(quotes.dates), label(quotes.dates[wavy.index[int(wavy.argmax())]])
    share = f" on {len(wavy):,} of {count(dates, 'date')}, such as {worst}" if dates > 1 else ""
    return (
        f"The model shows a lack of fit{share}: its errors run in waves along "
        f"maturity, with a correlation of {wavy.max():.2f} between neighbours. The usual standard "
        "errors and bands assume independent errors, so they are too small. Ask for them with "
        "covariance='correlated', or use ts.sample or a more flexible model."
    )


def correlated(
    quotes: QuoteArrays, errors: Floats, weights: Floats, moves: Floats, noise: Floats
) -> tuple[Floats, Floats]:
    """For each date, a correction to the estimate's covariance, and a quote's standard deviation.

    If the quotes' errors were independent with standard deviation `noise`, the estimation error
    would be linear in some independent standard normals z. `moves` is the response to z of the zero
    rates on `GRID`, with the axes date, z and maturity. The correction is a matrix R such that
    R R' is the covariance of z under correlated errors.
    """
    dates, size, _ = moves.shape
    roots, deviations = np.full((dates, size, size), np.nan), np.full(dates, np.nan)
    for day in np.flatnonzero(noise > 0).tolist():
        rows = quotes.rows(day)
        roots[day], deviations[day] = _one_date(
            quotes.on(day), errors[rows], weights[rows], moves[day], noise[day]
        )
    return roots, deviations


def _one_date(
    quotes: QuoteArrays, errors: Floats, weights: Floats, moves: Floats, noise: float
) -> tuple[Floats, float]:
    flows, used = quotes.flows, weights > 0
    years = flows.years
    # A yield moves by the mean of the zero rates' moves, weighted by value times time.
    exposure = flows.amounts * years * np.exp(-np.repeat(quotes.yields[0], flows.counts) * years)
    zeros = np.array([np.interp(years, GRID, row) for row in moves])
    design = (flows.total(zeros * exposure) / flows.total(exposure) * weights).T[used] / noise
    left, sizes, axes = np.linalg.svd(design, full_matrices=False)
    sizes = np.minimum(sizes, 1)  # below 1 where a prior or a penalty also informs the fit
    places = np.log1p(quotes.column("years")[used])
    absorbed = left[:, sizes**2 > 0.5]
    covariance = _reml_covariance(places, (errors * weights)[used], absorbed) / noise**2
    influence = left * sizes @ axes
    total = influence.T @ covariance @ influence + np.eye(len(moves)) - influence.T @ influence
    values, vectors = np.linalg.eigh(total)
    return vectors * np.sqrt(np.maximum(values, 0)), noise * np.sqrt(covariance[0, 0])


def _reml_covariance(places: Floats, errors: Floats, absorbed: Floats) -> Floats:
    """The errors' covariance by REML on a grid. The fit has absorbed the columns of `absorbed`."""
    contrasts = scipy.linalg.null_space(absorbed.T) if absorbed.size else np.eye(len(errors))
    size, best, found = contrasts.shape[1], np.inf, np.full((len(errors), len(errors)), np.nan)
    for length in _LENGTHS if size else ():
        wave = np.exp(-np.abs(places[:, None] - places) / length)
        values, vectors = np.linalg.eigh(contrasts.T @ wave @ contrasts)
        spectrum = 1 + _SHARES[:, None] * (values - 1)
        variances = np.mean((errors @ contrasts @ vectors) ** 2 / spectrum, axis=1) + 1e-300
        costs = size * np.log(variances) + np.log(spectrum).sum(axis=1)
        if costs[i := np.argmin(costs)] < best:
            best = costs[i]
            # A wave smoother than this covariance's takes small steps, and the likelihood then
            # understates its height. The variance must at least account for the residuals' own.
            variance = max(variances[i], np.sum((errors @ contrasts) ** 2) / spectrum[i].sum())
            found = variance * (_SHARES[i] * wave + (1 - _SHARES[i]) * np.eye(len(errors)))
    return found
